"""An emulated spectrum gives the exact one's answers, from few calls."""

import json

import numpy as np
import pytest
from scipy import interpolate

import cmbframe as cf
from cmbframe.interfaces import Modes
from cmbframe.methods.emulation import discrepancy, emulate
from cmbframe.testing import DenseReference
from cmbframe_flatsky import FlatSky

KNOTS = np.r_[2:200, 200:6000:10]
SHAPES = {name: interpolate.CubicSpline(KNOTS, cl[KNOTS]) for name, cl in cf.lcdm().items()}
CALLS = []


class Acoustic(cf.ParametricSpectrum):
    """LCDM with its peaks moved. Its amplitude is fast, as CAMB's is."""

    ranges = {"amplitude": (0, np.inf), "scale": (0, np.inf)}  # noqa: RUF012
    fast = frozenset({"amplitude"})
    start: dict[str, float] = {"amplitude": 1, "scale": 1, "tilt": 0}  # noqa: RUF012
    ripple: float = 0

    def first_guess(self):
        return self.start

    def evaluate(self, ell, values):
        return self.evaluate_together(ell, [values])[0]

    def evaluate_together(self, ell, points):
        CALLS.append(points[0])
        return [self.spectra(ell, **values) for values in points]

    def spectra(self, ell, amplitude, scale=1.05, tilt=0):
        if scale > 1.2:
            raise cf.InputError("no such universe")
        factor = (ell >= 2) * amplitude * (np.maximum(ell, 2) / 1000) ** tilt
        factor *= 1 + self.ripple * np.sin(3000 * scale + ell / 100)
        return {name: factor * shape(np.maximum(ell * scale, 2)) for name, shape in SHAPES.items()}


def observed(spectrum, size=24, stokes="I", **channel):
    """Data from several sigma away from the start."""
    sky = FlatSky(shape=size, pixel_arcmin=5, lmax=2000, padding=0, stokes=stokes)
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 3}, {"kind": "white", "rms": 0.5}
    truth = Acoustic(start={"amplitude": 1.4, "scale": 1.05, "tilt": 0.1})
    mock = cf.Model(sky, cf.MapChannel(beam=beam, noise=noise, **channel), truth)
    return cf.Model(sky, mock.simulate(np.random.default_rng(3)).model.channels, spectrum)


def values(group, names, end=""):
    return np.array([group[name + end] for name in names])


@pytest.mark.parametrize(("stokes", "fit"), [("IQU", []), ("I", ["noise_scale"])])
def test_ml_finds_the_dense_maximum_of_the_exact_spectrum(stokes, fit):
    model = observed(
        Acoustic(emulate=True), size={"I": 22, "IQU": 13}[stokes], stokes=stokes, fit=fit
    )
    dense, names = DenseReference(model), model.parameters.names
    best = dense.maximum()
    error = np.sqrt(np.diag(np.linalg.inv(dense.fisher(best))))
    CALLS.clear()
    result = cf.infer(model, "ml", seed=1)
    assert np.max(abs(values(result["estimate"], names) - best) / error) < 0.15
    np.testing.assert_allclose(values(result["estimate"], names, "_error"), error, rtol=0.1)
    assert len(CALLS) <= result["emulator"].attrs["exact_calls"] < 45
    assert result["emulator"]["error"].item() < 0.15
    assert json.loads(result.attrs["settings"])["spectrum"]["class"] == "Acoustic"


@pytest.mark.filterwarnings("ignore:the chains are too short")
def test_mcmc_matches_dense_integration_and_does_not_depend_on_threads():
    spectrum = Acoustic(start={"amplitude": 1, "tilt": 0}, emulate=True)
    model, names = observed(spectrum, size=16), ["amplitude", "tilt"]
    CALLS.clear()
    result = cf.infer(model, cf.MCMC(chains=2, draws=120, warmup=30), seed=1)
    assert len(CALLS) < 45
    assert result["emulator"]["error"].size == 6
    mean, error = (values(result["estimate"], names, end) for end in ("", "_error"))
    steps = np.linspace(-4, 4, 9)
    grid = mean + error * np.array(np.meshgrid(steps, steps)).reshape(2, -1).T
    weights = np.array([*map(DenseReference(model).log_likelihood, grid)])
    weights = np.exp(weights - weights.max())
    expected = np.average(grid, 0, weights)
    assert np.all(abs(mean - expected) < 4 * values(result["estimate"], names, "_mc_error"))
    np.testing.assert_allclose(error**2, np.average((grid - expected) ** 2, 0, weights), rtol=0.5)
    one, two = (cf.infer(model, cf.ML(), seed=2, threads=n)["estimate"] for n in (1, 2))
    assert one.identical(two)


def test_the_reported_error_is_the_dense_fisher_length_of_the_difference():
    model = observed(Acoustic(), size=16, stokes="IQU")
    start, step = model.parameters.start, np.array([1e-3, 1e-4, -2e-3])
    modes = Modes(np.arange(2001.0), 2000, "TEB")
    tables = (model.spectrum.table(theta, modes) for theta in (start, start + step))
    expected = np.sqrt(step @ DenseReference(model).fisher() @ step)
    assert discrepancy(model, *tables) == pytest.approx(expected, rel=0.03)


def test_a_spectrum_too_rough_to_emulate_is_reported():
    class Rough(Acoustic):
        step = 0.01

    spectrum = Rough(start={"amplitude": 1.4, "scale": 1.05}, ripple=0.05, emulate=True)
    with pytest.warns(cf.CmbframeWarning, match="emulated spectrum is off by"):
        result = cf.infer(observed(spectrum, size=40), "ml", seed=1)
    assert result["emulator"]["error"].item() > 0.3


def test_other_methods_and_other_spectra_use_no_emulator():
    assert "emulator" not in cf.infer(observed(Acoustic(emulate=True), 12), "wiener", seed=1)
    assert "emulator" not in cf.infer(observed(cf.AmplitudeTilt(), 12), "ml", seed=1)


def test_it_serves_a_sky_that_goes_on_above_lmax_and_is_resumed_and_saved(tmp_path):
    sky = FlatSky(shape=14, pixel_arcmin=5, lmax=1500, padding=0, beyond_lmax="start")
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 9}, {"kind": "white", "rms": 5}
    spectrum = Acoustic(start={"amplitude": 1, "tilt": 0})
    mock = cf.Model(sky, cf.MapChannel(beam=beam, noise=noise), spectrum)
    exact = mock.simulate(np.random.default_rng(0)).model
    model = cf.Model(sky, exact.channels, spectrum.replace(emulate=True))
    options = {"seed": 1, "checkpoint": tmp_path / "run.checkpoint", "resume": True}
    first, resumed = (cf.infer(model, "ml", **options) for _ in range(2))
    assert first["estimate"].identical(resumed["estimate"])
    expected = cf.infer(exact, "ml", seed=1)["estimate"]
    for name in ("amplitude", "tilt"):
        assert abs(first["estimate"][name] - expected[name]) < 0.05 * expected[f"{name}_error"]
    cf.save_result(first, tmp_path / "result.nc")
    assert cf.open_result(tmp_path / "result.nc")["emulator"].attrs["degree"] >= 2


def test_the_search_for_the_peak_ends_soon_where_the_modes_are_many():
    """Its first solves are then so loose that they would not notice a step of a few sigma."""
    sky = FlatSky(shape=400, pixel_arcmin=6, lmax=1700, padding=0)
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 8}, {"kind": "white", "rms": 5}
    channel = cf.MapChannel(mask=np.indices((400, 400))[0] > 40, beam=beam, noise=noise)
    spectrum = Acoustic(start={"amplitude": 1, "tilt": 0}, emulate=True)
    model = cf.Model(sky, channel, spectrum).simulate(np.random.default_rng(0)).model
    steps = []

    def progress(stage, done, _):
        steps.extend([stage] * (stage == "finding the peak" and done == 0))

    emulate(model, cf.ML(), cf.Solver(), 1, progress)
    assert 1 <= len(steps) <= 4
