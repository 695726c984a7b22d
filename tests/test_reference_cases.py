"""Real data, and problems made outside cmbframe, against their known answers."""

import runpy

import numpy as np
import pytest
from scipy import stats

import cmbframe as cf
from cmbframe_beams import GaussianBeam, TabulatedBeam
from cmbframe_flatsky import FlatSky
from cmbframe_healpix.window import pixel_window
from cmbframe_noise import WhiteNoise
from support import FALSE_ALARM, assert_matches, dense_answer


def misshapen(spectrum):
    """The start times 2 and 1/2 in turn, band by band. Only the data can undo those factors."""
    factors = 2.0 ** (-1.0) ** np.arange(len(spectrum.bands) - 1)
    cl = spectrum.start["TT"][: spectrum.bands[-1]].copy()
    cl[spectrum.bands[0] :] *= np.repeat(factors, np.diff(spectrum.bands))
    return spectrum.replace(start=np.append(cl, spectrum.start["TT"][cl.size :])), factors


def test_cobe_gives_the_dense_pixel_space_answer(shared):
    result = cf.load_run(shared / "cases/cobe53.toml").run()
    right, error = np.array([[0.5964, 0.9016, 0.9621, 0.3621], [0.2402, 0.2380, 0.2795, 0.4415]])
    assert_matches(result, right, error)
    assert np.max(abs(1 - right) / error) > 1  # so the start would fail


def test_smica_gives_plancks_published_spectrum(shared):
    model = cf.load_run(shared / "cases/smica.toml").model
    spectrum, factors = misshapen(model.spectrum)
    with pytest.warns(cf.CmbframeWarning, match="power above lmax"):  # aliased by degrading
        estimate = cf.infer(cf.Model(model.geometry, model.channels, spectrum), seed=1)["estimate"]
    amplitude, error = (
        (estimate[name].values[0] * factors)[:7] for name in ("amplitude", "amplitude_error")
    )
    published = np.array([0.955, 0.896, 1.010, 0.981, 1.011, 1.001, 0.993])

    def chi2(over_lcdm):
        return np.sum(((over_lcdm - published) / error) ** 2)

    # Planck saw the same sky, and a quarter more of it: a chi-square near 2 is expected, not 7.
    assert chi2(amplitude) < 4 < chi2(np.ones(7)) < chi2(factors[:7])
    assert error[6] == pytest.approx(0.014, abs=0.002)


@pytest.mark.slow
def test_with_the_sky_above_lmax_so_do_smicas_aliased_bands(shared):
    model = cf.load_run(shared / "cases/smica.toml").model
    sky = model.geometry.replace(beyond_lmax="start")
    channel = model.channels[0].replace(noise=WhiteNoise(rms=2.5))
    result = cf.infer(cf.Model(sky, channel, model.spectrum), seed=1)
    published = [0.983, 1.012, 1.002, 0.994, 1.000, 1.011, 0.999, 1.003]
    amplitude = result["estimate"]["amplitude"].values[0]
    np.testing.assert_allclose(amplitude[3:], published, rtol=0.05)
    assert abs(amplitude[1] - 0.898) < 0.06  # where the start, 1, would fail
    assert result["fit/chi2"].item() / result["fit/dof"].item() == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore:the model does not fit", "ignore:taking the sky as flat")
def test_a_real_patch_that_is_not_periodic_agrees_with_lcdm(shared):
    found = cf.read_map(shared / "data/sky/smica_patch_tan_32deg_uK.fits")
    bl = GaussianBeam(fwhm_arcmin=5).transfer(np.arange(321.0), "T") * pixel_window(128, 320)
    beam = TabulatedBeam(bl=bl, pixel_window=False)
    channel = cf.MapChannel(map=found.values, beam=beam, noise=WhiteNoise(rms=5))
    sky = FlatSky(lmax=320, **FlatSky.options_from_map(found.values.shape, found.header))
    edges = (2, 60, 100, 140, 180, 220, 260, 300, 321)
    spectrum = cf.BandPowers(start=2 * cf.lcdm()["TT"], bands=edges)  # only the data can halve it
    estimate = cf.infer(cf.Model(sky, channel, spectrum), seed=1)["estimate"]

    def p_value(amplitude):
        offset = amplitude[:6] - 0.5
        chi2 = offset @ np.linalg.solve(estimate["covariance"].values[0, :6, 0, :6], offset)
        return stats.chi2.sf(chi2, 6)

    assert p_value(estimate["amplitude"].values[0]) > 0.01
    assert p_value(np.ones(6)) < FALSE_ALARM


@pytest.mark.parametrize("name", [pytest.param("flat48", marks=pytest.mark.slow), "sphere16"])
def test_ml_matches_dense_algebra_on_the_benchmark_problems(shared, tmp_path, name):
    runpy.run_path(str(shared / "bench/make_problem.py"))["write_problem"](name, tmp_path)
    model = cf.load_run(tmp_path / "run.toml").model
    right, error = dense_answer(model)
    assert_matches(cf.infer(model, cf.ML(mc_error=0.03), seed=1), right, error)
    assert np.max(abs(1 - right) / error) > 0.5  # so the start would fail
