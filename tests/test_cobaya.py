import warnings
from pathlib import Path
from types import SimpleNamespace

import ducc0
import healpy as hp
import numpy as np
import pytest
from scipy import linalg

import cmbframe as cf
from cmbframe.model.spectra.cosmologies import PLANCK_2018
from cmbframe_car import CAR
from cmbframe_healpix import Healpix
from pixel_space import PixelSpace
from stored import model_of, result_of

cobaya = pytest.importorskip("cobaya")

SAMPLES = Path(__file__).parent / "results/samples"
NAMES, FORMS = ("TT", "EE", "BB", "TE"), ("hamimeche_lewis", "gaussian")


def log_likelihood(file, **options):
    """The likelihood as a function of spectra by name, with no theory code behind it."""
    from cmbframe.cobaya import Result

    likelihood = Result({"file": str(file), **options})

    def of(cl):
        lower = {name.lower(): values for name, values in cl.items()}
        likelihood.provider = SimpleNamespace(get_Cl=lambda **_: lower)
        return likelihood.logp()

    return of


def saved(result, folder, name="result"):
    cf.save_result(result, folder / f"{name}.nc")
    return folder / f"{name}.nc"


def analysis(kind, folder, **options):
    """Cobaya's input for a theory that is the run's start spectrum times an amplitude."""

    class Scaled(cobaya.Theory):
        def get_can_support_params(self):
            return ["a"]

        def must_provide(self, Cl):
            self.lmax = max(Cl.values())

        def calculate(self, state, want_derived=True, **values):
            state["a"] = values["a"]

        def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
            assert not ell_factor and units == "FIRASmuK2"
            start = model_of(kind).spectrum.start.items()
            return {k.lower(): self.current_state["a"] * cl[: self.lmax + 1] for k, cl in start}

    cf.save_result(result_of(kind), folder / "result.nc")
    return {
        "likelihood": {"cmbframe.cobaya.Result": {"file": str(folder / "result.nc"), **options}},
        "theory": {"scaled": Scaled},
        "params": {"a": {"prior": {"min": 0.1, "max": 5}}},
        "debug": 40,
    }


def test_the_gaussian_form_is_the_chi_square_of_the_chosen_bands(tmp_path):
    options = {"form": "gaussian", "spectra": ["te", "TT"], "lmin": 4}
    model = cobaya.get_model(analysis("polarised", tmp_path, **options))
    chosen = {"spectrum": ["TT", "TE"], "spectrum_2": ["TT", "TE"], "band": 1, "band_2": 1}
    estimate = result_of("polarised")["estimate"].sel(chosen)
    misfit = estimate["amplitude"].values - 1.3
    chi2 = misfit @ np.linalg.solve(estimate["covariance"].values, misfit)
    assert model.loglike({"a": 1.3}, return_derived=False) == pytest.approx(-chi2 / 2)


def test_cobaya_finds_the_best_amplitude(tmp_path):
    sampler = {"minimize": {"method": "scipy", "best_of": 1, "seed": 1}}
    _, minimiser = cobaya.run(analysis("flat", tmp_path) | {"sampler": sampler})
    exact, grid = PixelSpace(model_of("flat")), np.linspace(0.7, 1.3, 31)
    curve = [exact.log_likelihood({"TT": a * cf.lcdm()["TT"]}) for a in grid]
    assert minimiser.products()["minimum"]["a"] == pytest.approx(grid[np.argmax(curve)], abs=0.04)


@pytest.mark.filterwarnings("ignore:.*the chains are too short")
@pytest.mark.parametrize("method", ["ml", "mcmc"])
def test_the_default_form_is_exact_on_a_full_sky_even_on_a_bound_or_with_a_prior(method, tmp_path):
    white = (np.arange(5) >= 2) * 1.0
    start = {"TT": 400 * white, "EE": white, "BB": 0.5 * white, "TE": 12 * white}
    sky = CAR(shape=(9, 9), step_arcmin=(1200, -2400), first_deg=(-80, 160), lmax=4, stokes="IQU")
    # These rings integrate products of the modes exactly, and the noise follows their weights.
    weights = np.outer(ducc0.sht.get_gridweights("F1", 9), np.ones(9) / 9)
    rms = np.multiply.outer([15, 2, 2], np.sqrt(4 * np.pi / 192 / weights))
    channel = cf.MapChannel(
        beam={"kind": "gaussian", "fwhm_arcmin": 0, "pixel_window": False},
        noise={"kind": "white", "rms": rms},
    )
    truth = cf.Model(sky, channel, cf.BandPowers(start=start | {"BB": 1e-9 * white}))
    prior = {"TT": {"kind": "gaussian", "mean": 2, "sigma": 0.5}, "BB": {"lower": 0.5}}
    spectrum = cf.BandPowers(start=start, bands=(2, 5), prior=prior)
    model = cf.Model(sky, truth.simulate(np.random.default_rng(0)).model.channels, spectrum)
    chosen = cf.MCMC(chains=1, draws=20, warmup=5) if method == "mcmc" else method
    file = saved(cf.infer(model, chosen, seed=1, solver=cf.Solver(dense=True)), tmp_path)
    factors = [(1, 1, 1, 1), (3, 1, 1, 1), (0.5, 0.6, 1, 0.2), (1, 2, 0, -1), (1, 1, 4, 1.5)]
    points = [{k: f * start[k] for k, f in zip(NAMES, row, strict=True)} for row in factors]
    right = np.array(list(map(PixelSpace(model).log_likelihood, points)))

    def worst(form):
        found = np.array(list(map(log_likelihood(file, form=form), points)))
        return np.ptp(found - right)

    assert worst("hamimeche_lewis") < 0.02 and worst("gaussian") > 1


@pytest.mark.parametrize("dense", [True, False])
def test_bands_of_one_multipole_on_half_the_sky_give_the_exact_amplitude(dense, tmp_path):
    sky, grid = Healpix(nside=4, lmax=9), np.linspace(0.2, 3.5, 45)
    channel = cf.MapChannel(
        mask=sky.offsets()["dipole x"] > 0,
        beam={"kind": "gaussian", "fwhm_arcmin": 700},
        noise={"kind": "white", "rms": 8},
    )
    model = cf.Model(sky, channel, cf.BandPowers(bands=range(2, 11)))
    model = model.simulate(np.random.default_rng(0)).model

    def moments(of):
        density = np.exp((curve := np.array([of({"TT": a * tt}) for a in grid])) - curve.max())
        mean = np.average(grid, weights=density)
        return mean, np.average((grid - mean) ** 2, weights=density) ** 0.5

    tt, solver = cf.lcdm()["TT"][:10], cf.Solver(preconditioner="dense", dense=dense)
    right, width = moments(PixelSpace(model).log_likelihood)
    result = cf.infer(model, "ml", seed=1, solver=solver)
    jagged, smooth = (np.ptp(result[k]["dl"].values) for k in ("estimate", "band_likelihood"))
    assert smooth < jagged
    file = saved(result, tmp_path)
    default, gaussian = (moments(log_likelihood(file, form=form))[0] for form in FORMS)
    assert abs(default - right) < 0.2 * width < abs(gaussian - right)


def test_the_foregrounds_parameters_are_marginalised(tmp_path):
    result = result_of("bands and dust")
    of, estimate = log_likelihood(saved(result, tmp_path)), result["estimate"]
    best, step = estimate["amplitude"].item(), 0.01
    curve = [of({"TT": (best + shift) * cf.lcdm()["TT"]}) for shift in (-step, 0, step)]
    width = (-np.diff(curve, 2).item() / step**2) ** -0.5
    assert width == pytest.approx(estimate["amplitude_error"].item(), rel=0.03)


@pytest.fixture(scope="module")
def camb_analysis(tmp_path_factory):
    """Cobaya with CAMB, and both forms of the likelihood for skies that healpy has drawn."""
    pytest.importorskip("camb")
    folder, nside, lmax = tmp_path_factory.mktemp("camb"), 4, 10
    truth = cf.TensorRatio().evaluate(np.arange(lmax + 1.0), {"r": 0.05})
    rms, likelihoods, models = np.array([[10], [0.01], [0.01]]), {}, []
    for seed in range(16):
        np.random.seed(seed)  # noqa: NPY002 (healpy has no other source)
        alm = hp.synalm([truth[name] for name in NAMES], new=True)
        noise = rms * np.random.default_rng(seed).standard_normal((3, 12 * nside**2))
        channel = cf.MapChannel(
            map=hp.alm2map(alm, nside, fwhm=np.radians(12)) + noise,
            mask=hp.pix2vec(nside, np.arange(12 * nside**2))[0] > -0.3,
            beam={"kind": "gaussian", "fwhm_arcmin": 720, "pixel_window": False},
            noise={"kind": "white", "rms": rms.ravel().tolist()},
        )
        sky = Healpix(nside=nside, lmax=lmax, stokes="IQU")
        start = cf.TensorRatio().evaluate(np.arange(lmax + 1.0), {"r": 0.01})
        models.append(cf.Model(sky, channel, cf.BandPowers(start=start, bands=(2, 6, 11))))
        with warnings.catch_warnings(action="ignore", category=cf.CmbframeWarning):
            file = saved(cf.infer(models[-1], "ml", seed=seed), folder, seed)
        for form in FORMS:
            options = {"class": "cmbframe.cobaya.Result", "file": str(file), "form": form}
            likelihoods[f"{form}_{seed}"] = options
    free = {name: {"prior": {"min": 0, "max": 1}} for name in ("As", "tau", "r")}
    info = {"likelihood": likelihoods, "theory": {"camb": {"stop_at_error": True}}, "debug": 50}
    return cobaya.get_model(info | {"params": PLANCK_2018 | free}), models


def test_camb_is_asked_for_enough_to_get_the_lensed_b_modes_right(camb_analysis):
    analysis, _ = camb_analysis
    analysis.loglikes({"As": PLANCK_2018["As"], "tau": PLANCK_2018["tau"], "r": 0})
    cl = analysis.provider.get_Cl(units="FIRASmuK2")
    for name in ("EE", "BB"):
        np.testing.assert_allclose(cl[name.lower()][30:60], cf.lcdm()[name][30:60], rtol=0.01)


@pytest.mark.parametrize(("name", "step"), [("As", 1e-10), ("r", 0.004), ("tau", 0.002)])
def test_cambs_parameters_are_those_of_the_exact_likelihood_on_average(camb_analysis, name, step):
    """The bias is the difference of the two slopes at the truth, over the Fisher information."""
    analysis, models = camb_analysis
    exact, truth = PixelSpace(models[0]), {k: PLANCK_2018[k] for k in ("As", "tau")} | {"r": 0.05}
    data, ours, right, covariances = [exact.reduce(m.data) for m in models], [], [], []
    for point in (truth, truth | {name: truth[name] + step}):
        ours.append(analysis.loglikes(point, return_derived=False).reshape(-1, 2).T)
        cl = analysis.provider.get_Cl(units="FIRASmuK2")
        covariances.append(total := exact.total({k: cl[k.lower()] for k in NAMES}))
        chi2 = np.sum(data * linalg.solve(total, np.transpose(data)).T, axis=1)
        right.append(-(chi2 + np.linalg.slogdet(total)[1]) / 2)
    change = linalg.solve(covariances[0], covariances[1] - covariances[0])
    sigmas_a_step = np.sqrt(np.sum(change * change.T) / 2)
    default, gaussian = np.mean(ours[1] - ours[0] - right[1] + right[0], axis=1) / sigmas_a_step
    assert abs(default) < 0.2 < abs(gaussian)


def test_the_blackwell_rao_form_is_that_likelihood(tmp_path):
    with pytest.warns(cf.CmbframeWarning, match="its run warned: the chains are too short"):
        model = cobaya.get_model(analysis("chains", tmp_path, form="blackwell_rao", lmax=7))
    expected = cf.BlackwellRao(result_of("chains"), lmax=7).log_likelihood(0.8 * cf.lcdm()["TT"])
    assert model.loglike({"a": 0.8}, return_derived=False) == pytest.approx(expected)


def test_every_chosen_spectrum_counts_or_is_refused(tmp_path):
    file, start = saved(result_of("polarised"), tmp_path), model_of("polarised").spectrum.start
    of = log_likelihood(file)
    assert of(start) == of(start | {"EB": 0 * start["EE"]})  # as CAMB gives no EB
    for name in (*NAMES, "EB"):
        assert abs(of(start | {name: 0.3 * start.get(name, start["BB"])}) - of(start)) > 1e-3
    for cl in ({"TT": start["TT"]}, start | {"EE": start["EE"][:8]}):
        with pytest.raises(cf.InputError, match="does not give EE up to l = 10"):
            of(cl)
    assert (
        of(start | {"TT": np.nan * start["TT"]}) == of(start | {"TE": 9 * start["TE"]}) == -np.inf
    )


@pytest.mark.parametrize("method", ["ml", "mcmc"])
def test_a_result_of_the_first_release_serves_with_a_warning(method):
    file = SAMPLES / f"format_1_{method}.nc"
    with pytest.warns(cf.CmbframeWarning) as said:
        of = log_likelihood(file)
    assert all(any(text in str(w.message) for w in said) for text in ("mask's coupling", "skew"))
    result = cf.open_result(file)
    windows, estimate = result["windows"]["dl_start"], result["estimate"]
    ell = windows["multipole"].values
    start = {
        str(dl.spectrum.item()): 2 * np.pi * dl.values / (ell * ell + ell).clip(1) for dl in windows
    }
    misfit = estimate["amplitude"].values.ravel() - 1
    chi2 = misfit @ np.linalg.solve(estimate["covariance"].values.reshape(misfit.size, -1), misfit)
    assert of(start) == pytest.approx(-chi2 / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("flat", {"form": "blackwell_rao"}, "needs a result of mcmc"),
        ("flat", {"form": "gauss"}, "did you mean 'gaussian'"),
        ("flat", {"spectra": ["EE"]}, "no spectrum 'EE'"),
        ("flat", {"lmax": 30}, "no band that lies within"),
        ("flat", {"theory_lmax": 100}, "below the last band's end"),
        ("parametric", {}, "no band powers"),
    ],
)
def test_bad_options_are_explained(kind, options, message, tmp_path):
    with pytest.raises(cf.InputError, match=message):
        cobaya.get_model(analysis(kind, tmp_path, **options))
