"""The methods `lensing`, `muse` and `forecast`, on a model with an unknown field."""

import ducc0
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import cmbframe as cf
from cmbframe.report import Report
from cmbframe.report.comparison import compare_forecasts
from cmbframe_distortions import Lensing
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import GaussianField
from cmbframe_healpix import Healpix
from cmbframe_lensing import LensingReconstruction, Muse
from cmbframe_lensing.calibration import Calibration
from cmbframe_lensing.estimators import Estimator
from cmbframe_lensing.scores import Score
from cmbframe_lensing.sky import SkyFit
from support import z_limit

LCDM = cf.unlensed_lcdm()
PIXEL, LMAX = 5.0, 2000


def beam(fwhm=5):
    return {"kind": "gaussian", "fwhm_arcmin": fwhm, "pixel_window": False}


def white(rms):
    return {"kind": "white", "rms": rms}


def lensed_maps(size, rng, amplitude=1.0):
    """I, Q, U and the convergence, on the corner of a periodic square. No cmbframe is used."""
    side, step = 3 * size, np.radians(PIXEL / 60) / 2
    ky, kx = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side, step)] * 2, indexing="ij")
    ell = np.hypot(ky, kx)
    tt, ee, te, pp = (
        np.interp(ell, np.arange(LCDM[n].size), LCDM[n]) * (ell <= LMAX)
        for n in ("TT", "EE", "TE", "PP")
    )
    a, b, c = np.fft.fft2(rng.standard_normal((3, side, side))) / step
    share = te / np.sqrt(tt + 1e-30)
    t, e = np.sqrt(tt) * a, share * a + np.sqrt(np.maximum(ee - share**2, 0)) * b
    phi = np.sqrt(amplitude * pp) * c
    moved = np.indices(ell.shape) + np.fft.ifft2([1j * ky * phi, 1j * kx * phi]).real / step
    options = {"coord": moved.reshape(2, -1).T * 2 * np.pi / side, "epsilon": 1e-7}
    t, p = (
        ducc0.nufft.u2nu(grid=waves / side**2, forward=False, fft_order=True, **options)
        for waves in (t, -e * np.exp(2j * np.arctan2(kx, ky)))
    )
    transfer = np.exp(-((ell * np.radians(5 / 60)) ** 2) / (16 * np.log(2))) * (ell <= LMAX)
    t, p = np.fft.ifft2(np.fft.fft2(np.reshape([t, p], (2, side, side))) * transfer)
    maps = np.array([t.real, p.real, p.imag, np.fft.ifft2(ell**2 / 2 * phi).real])
    return maps[:, : 2 * size : 2, : 2 * size : 2]


def patch(stokes="QU", size=48, seed=0, amplitude=1.0, spectrum=None, stated=1.0, **lens):
    """A masked patch of uneven depth, about 1 uK arcmin; and its true convergence."""
    rng = np.random.default_rng(seed)
    *iqu, kappa = lensed_maps(size, rng, amplitude)
    y, x = np.indices(kappa.shape) / size
    mask, rms = np.hypot(y - 0.3, x - 0.6) > 0.05, 0.2 * (0.7 + 0.6 * x)
    maps = [iqu["IQU".index(s)] + rms * rng.standard_normal(x.shape) for s in stokes]
    channel = cf.MapChannel(map=np.squeeze(maps), mask=mask, beam=beam(), noise=white(stated * rms))
    geometry = FlatSky(shape=size, pixel_arcmin=PIXEL, lmax=LMAX, stokes=stokes, refined=True)
    spectrum = spectrum or cf.BandPowers(bands=[2, LMAX + 1])
    return cf.Model(geometry, channel, spectrum, distortions=[Lensing(**lens)]), kappa


def correlation(found, true):
    """Of the scales that are measured well, away from the edges."""
    a, b = (ndimage.gaussian_filter(np.asarray(m), 1.5)[6:-6, 6:-6].ravel() for m in (found, true))
    return np.corrcoef(a, b)[0, 1]


def reconstruct(model, **options):
    return cf.infer(model, LensingReconstruction(**options), seed=1)


@pytest.fixture(scope="module")
def deep():
    model, kappa = patch()
    return model, kappa, reconstruct(model)


@pytest.mark.parametrize(
    ("geometry", "rms", "boost"),
    [
        (FlatSky(shape=7, pixel_arcmin=6, lmax=1500, stokes="QU", refined=False), 0.3, 1),
        (Healpix(nside=2, lmax=4, stokes="IQU"), 0.03, 1e4),
    ],
    ids=["patch", "sphere"],
)
def test_the_maximum_is_that_of_the_dense_posterior(geometry, rms, boost, rng):
    mask = rng.random(geometry.map_shape) > 0.2
    channel = cf.MapChannel(beam=beam(0), noise=white(rms), mask=mask)
    spectrum = cf.BandPowers(start=LCDM | {"PP": boost * LCDM["PP"]}, bands=[2, geometry.lmax + 1])
    model = cf.Model(geometry, channel, spectrum, distortions=[Lensing(accuracy=1e-6)])
    like = cf.Likelihood(model.simulate(rng).model, seed=1)
    unknown, plain = like.model.unknown_field, like.model.system()
    values, vectors = np.linalg.eigh(plain.projector.as_matrix())
    basis = vectors[:, values > 0.5]
    noise, data = basis.T @ plain.noise.as_matrix() @ basis, basis.T @ like.data

    def covariance(field):
        gain = basis.T @ unknown.distorting(plain, field).gain.as_matrix()
        return gain @ gain.T + noise

    prior = unknown.modes.spread(unknown.spectrum)
    estimator = Estimator.of(like, unknown.unresolved(), 1e-3, 0.1)
    field = estimator.maximum(SkyFit(like, like.start, estimator.added), like.data).field

    def log_posterior(f):
        chi2 = data @ np.linalg.solve(covariance(f), data) + np.sum(
            f[prior > 0] ** 2 / prior[prior > 0]
        )
        return -chi2 / 2 - estimator.mean_field @ f

    # Along the field, the slope falls from about twice the gain to nothing.
    gain = log_posterior(field) - log_posterior(0 * field)
    assert gain > 0.1
    for step in (
        1e-2 * field,
        1e-2 * np.linalg.norm(field) / np.sqrt(prior.sum()) * unknown.draw(rng),
    ):
        assert abs(log_posterior(field + step) - log_posterior(field - step)) < 0.02 * 0.01 * gain


def test_the_mean_field_is_the_slope_of_the_dense_determinant(rng):
    geometry = FlatSky(shape=6, pixel_arcmin=6, lmax=1500, refined=False)
    channel = cf.MapChannel(beam=beam(), noise=white(3), mask=rng.random((6, 6)) > 0.3)
    model = cf.Model(
        geometry, channel, cf.BandPowers(bands=[2, 1501]), (), [Lensing(accuracy=1e-6)]
    )
    like, unknown, plain = cf.Likelihood(model, seed=1), model.unknown_field, model.system()
    values, vectors = np.linalg.eigh(plain.projector.as_matrix())
    basis = vectors[:, values > 0.5]
    noise = basis.T @ plain.noise.as_matrix() @ basis

    def half_log_determinant(field):
        gain = basis.T @ unknown.distorting(plain, field).gain.as_matrix()
        return np.linalg.slogdet(gain @ gain.T + noise)[1] / 2

    # Along one estimate, the noise of an independent one averages out.
    first, second = (
        Estimator.of(one, unknown.unresolved(), 0.1, 0.1).mean_field
        for one in (like, cf.Likelihood(model, seed=2))
    )
    step = 1e-3 * unknown.modes.spread(unknown.spectrum) * first
    expected = (half_log_determinant(step) - half_log_determinant(-step)) / 2
    assert second @ step == pytest.approx(expected, rel=0.4)


def test_iterating_improves_on_the_quadratic_estimator(deep):
    model, kappa, iterated = deep
    quadratic = reconstruct(model, estimator="quadratic")
    found = [correlation(one["maps"]["convergence"], kappa) for one in (quadratic, iterated)]
    assert 0.8 < found[0] < found[1] and found[1] > 0.92
    noise = [one["reconstruction"]["noise"].sel(ell=100).item() for one in (quadratic, iterated)]
    assert noise[1] < noise[0] / 2
    for one in quadratic, iterated:
        assert abs(np.mean((one["maps"]["convergence"].values - kappa)[6:-6, 6:-6])) < 0.01
        assert one["reconstruction"]["chi2"] / one["reconstruction"]["dof"] == pytest.approx(
            1, abs=0.1
        )


def test_deep_maps_of_i_q_and_u_converge():
    model, kappa = patch("IQU", 32)
    maps = reconstruct(model, tolerance=0.15, mc_error=0.3)["maps"]
    assert correlation(maps["convergence"], kappa) > 0.8
    assert "b_template" in maps


@pytest.mark.slow
def test_temperature_alone_gives_the_correlation_that_its_noise_allows():
    """A Wiener filter's correlation is the root of the share of the variance that it recovers.

    Over n independent modes, that has the error ``(1 - rho^2) / sqrt(n)``.
    """
    model, kappa = patch("I", 96)
    result = reconstruct(model, tolerance=0.15, mc_error=0.3)
    power, noise = (result["reconstruction"][name].squeeze() for name in ("power", "noise"))
    ell, side = power["ell"], np.radians((96 - 12) * PIXEL / 60)
    modes = side**2 * ell / (2 * np.pi) * (ell > 2 * np.pi / side)
    true = power * np.exp(-((ell * np.radians(1.5 * PIXEL / 60)) ** 2))
    found = true * power / (power + noise)
    expected = np.sqrt((modes * found).sum() / (modes * true).sum())
    count = (modes * found).sum() * (modes * true).sum() / (modes * found * true).sum()
    limit = z_limit() * (1 - expected**2) / np.sqrt(count)
    assert abs(correlation(result["maps"]["convergence"], kappa) - expected) < limit < expected
    assert "b_template" not in result["maps"]


def test_the_template_predicts_b_modes_that_were_held_out():
    """On a periodic patch, where B is a plain Fourier transform."""
    geometry = FlatSky(shape=64, pixel_arcmin=PIXEL, lmax=LMAX, stokes="QU", padding=0)
    channel, spectrum = (
        cf.MapChannel(beam=beam(), noise=white(0.2)),
        cf.BandPowers(bands=[2, LMAX + 1]),
    )
    mock, _ = cf.Model(geometry, channel, spectrum, (), [Lensing()]).simulate(
        np.random.default_rng(1)
    )
    chosen, left = (geometry.modes.ell >= 30) & (geometry.modes.ell <= 300), []

    def b_modes(maps):
        return (geometry.synthesis().T @ np.ravel(maps)).reshape(2, -1)[1, chosen]

    for hold_out in (30, 300), None:
        result = reconstruct(mock, hold_out=hold_out)
        cleaned = b_modes(mock.data) - b_modes(result["maps"]["b_template"].values)
        left.append(np.sum(cleaned**2) / np.sum(b_modes(mock.data) ** 2))
    expected = result["reconstruction"]["bb_left_fraction"].item() + (1 / 4.8) ** 2  # with noise
    # The ratio of two powers in n modes has a relative error under 2 / sqrt(n).
    assert abs(np.log(left[0] / expected)) < z_limit() * 2 / np.sqrt(chosen.sum())
    assert left[1] < left[0] / 2  # it fits what it was given


@pytest.mark.slow
def test_channels_with_dust_and_red_noise_on_the_sphere(rng):
    """The potential is raised, so that few modes can measure it."""
    geometry = Healpix(nside=16, lmax=36, stokes="QU")
    mask = geometry.positions(np.arange(geometry.n_pixels))[:, 2] > -0.3
    noises = white(0.003), {"kind": "red", "rms": 0.003, "knee_ell": 8, "slope": -2}
    channels = [
        cf.MapChannel(beam=beam(200), noise=noise, mask=mask, frequency_ghz=ghz)
        for noise, ghz in zip(noises, (100, 220), strict=True)
    ]
    dust = GaussianField(
        name="dust",
        sed={"kind": "power_law", "beta": 1.5, "pivot_ghz": 220},
        spectrum={"ee": 0.05, "bb": 0.05, "pivot_ell": 10, "slope": 0},
    )
    ell = np.arange(200.0)
    start = {
        "EE": 1e-3 * (ell > 1),
        "BB": 0 * ell,
        "PP": 3e-4 * (ell > 1) * (ell < 12) / (ell + 1) ** 3,
    }
    spectrum = cf.BandPowers(start=start, bands=[2, 37])
    mock, sky = cf.Model(geometry, channels, spectrum, [dust], [Lensing()]).simulate(rng)
    for estimator, least in ("quadratic", 0.7), ("map", 0.9):
        maps = reconstruct(mock, estimator=estimator)["maps"]
        assert np.corrcoef(maps["convergence"][mask], sky["convergence"][mask])[0, 1] > least
    found, true = (m.sel(component="dust").values[:, mask].ravel() for m in (maps["mean"], sky))
    assert np.corrcoef(found, true)[0, 1] > 0.95


def test_a_misfit_is_not_taken_for_lensing_in_silence():
    model, _ = patch(size=32, stated=0.75)
    with pytest.warns(cf.CmbframeWarning, match="noise is understated"):
        reconstruct(model, tolerance=0.2)


def test_the_result_is_reported_and_exported(deep, tmp_path):
    cf.save_result(deep[2], tmp_path / "result.nc")
    result = cf.open_result(tmp_path / "result.nc")
    for text in "Spectrum of the convergence", "Maps: convergence", "Reconstruction noise":
        assert text in Report(result).html
    assert tmp_path / "a_convergence.fits" in cf.export(result, "fits", tmp_path / "a")
    (table,) = cf.export(result, "text", tmp_path / "a")
    assert np.loadtxt(table, usecols=(1, 2)).min() > 0


def small_muse(**lens):
    return patch(size=24, amplitude=1.6, spectrum=cf.TensorRatio(), **lens)[0]


PROBES = cf.Solver(dense=False)
QUICK = Muse(simulations=8, tolerance=0.3)


def assert_same(found, expected):
    for name in "estimate", "maps":
        xr.testing.assert_equal(found[name].to_dataset(), expected[name].to_dataset())


@pytest.fixture(scope="module")
def fitted():
    return cf.infer(small_muse(), QUICK, seed=1, threads=1)


def test_muse_goes_on_where_it_was_stopped(fitted, tmp_path, monkeypatch):
    calls, measure = [], Score._measure

    def counted(*arguments):
        calls.append(None)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(Score, "_measure", counted)
    monkeypatch.setattr("cmbframe.runtime.parallel.executor.SMALL", 0)
    options = {"seed": 1, "checkpoint": tmp_path / "run.ckpt", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        cf.infer(small_muse(), QUICK, threads=1, **options)
    assert_same(cf.infer(small_muse(), QUICK, threads=2, **options), fitted)
    made = len(calls)
    assert_same(cf.infer(small_muse(), QUICK, **options), fitted)
    assert len(calls) == made


@pytest.mark.slow
def test_muse_gives_the_same_on_dask(fitted):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same(cf.infer(small_muse(), QUICK, seed=1, client=client), fitted)


@pytest.mark.slow
def test_muse_recovers_band_powers_of_the_potential_and_of_e(tmp_path):
    spectrum = cf.BandPowers(bands=[2, 900, LMAX + 1])
    model, _ = patch(size=40, amplitude=1.6, spectrum=spectrum, bands=[2, 400, LMAX + 1])
    result = cf.infer(model, Muse(simulations=20, tolerance=0.15), seed=1, solver=PROBES)
    estimate = result["estimate"]
    pulls = (estimate["lensing_power"] - 1.6) / estimate["lensing_power_error"]
    pulls = np.r_[pulls, np.ravel((estimate["amplitude"] - 1) / estimate["amplitude_error"])]
    assert abs(pulls).max() < z_limit(4)
    assert (estimate["lensing_power_error"] < 0.6).all()
    # 20 simulations give an error bar to 16%.
    ratio = (
        estimate["amplitude_error"]
        / cf.forecast(model, solver=PROBES)["estimate"]["amplitude_error"]
    )
    assert abs(np.log(ratio)).max() < 0.16 * z_limit(2)
    assert "Band powers of the convergence" in Report(result).html
    for format in "text", "sacc", "fits":
        assert cf.export(result, format, tmp_path / "muse")


def test_muse_reports_r_and_the_amplitude(fitted, tmp_path):
    estimate = fitted["estimate"]
    # With 8 simulations a pull is Student's t, of which 5.4 is the 0.1% point.
    assert abs(estimate["r"]) < 5.4 * estimate["r_error"]
    assert abs(estimate["lensing_power"] - 1.6) < 5.4 * estimate["lensing_power_error"]
    errors = [estimate["r_error"].item(), estimate["lensing_power_error"].item()]
    np.testing.assert_allclose(np.diag(estimate["muse_covariance"]) ** 0.5, errors)
    cf.export(fitted, "text", tmp_path / "a")
    row = np.loadtxt(tmp_path / "a_band_powers_of_the_convergence.txt", usecols=(1, 2))
    np.testing.assert_allclose(row, [estimate["lensing_power"].item(), errors[1]])


def test_cobaya_does_not_take_unlensed_band_powers_for_lensed_ones(fitted, tmp_path):
    pytest.importorskip("cobaya")
    from cmbframe.cobaya import Result

    cf.save_result(fitted, tmp_path / "muse.nc")
    with pytest.raises(cf.InputError, match="band powers are unlensed"):
        Result({"file": str(tmp_path / "muse.nc")})


def test_the_forecast_of_r_is_that_of_the_b_power_left():
    geometry = FlatSky(shape=128, pixel_arcmin=PIXEL, lmax=LMAX, stokes="QU", padding=0)
    channel, spectrum = cf.MapChannel(beam=beam(), noise=white(0.2)), cf.TensorRatio()
    result = cf.forecast(cf.Model(geometry, channel, spectrum, distortions=[Lensing()]))
    group, ell = result["reconstruction"], geometry.modes.ell
    ell = ell[(ell >= 2) & (ell < 1000)]
    left = np.interp(ell, group["ell"], group["bb_left"].sel(estimator="iterated"))
    noise = np.radians(1 / 60) ** 2 * np.exp((ell * np.radians(5 / 60)) ** 2 / (8 * np.log(2)))
    tensor = np.interp(ell, np.arange(1000), spectrum.tensor["BB"][:1000])
    expected = (np.sum((tensor / (left + noise)) ** 2) / 2) ** -0.5
    assert result["estimate"]["r_error"].item() == pytest.approx(expected, rel=0.1)
    quadratic, iterated = group["bb_left_fraction"].values
    assert 0.1 < iterated < quadratic < 0.4
    assert 0.02 < result["estimate"]["lensing_power_error"].item() < 0.1
    (table,) = compare_forecasts({"deep": result})
    assert [row[1] for row in table.rows][-1] == iterated
    assert "Reconstruction noise" in [part[0] for part in cf.FisherForecast.summary(result)]


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ml", {}, 'use the method "lensing" or "muse"'),
        ({"kind": "lensing", "hold_out": [30, 300]}, {"stokes": "I"}, "hold_out is for B modes"),
        ({"kind": "muse", "simulations": 6}, {"bands": range(2, 2000, 300)}, "needs simulations"),
        ("muse", {"bands": [2, 5, 900]}, "L = 2-4, where it has no mode"),
        ("forecast", {"bands": [2, 2500, 3000]}, "L = 2500-2999"),
    ],
)
def test_bad_input_is_named(method, options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.infer(patch(size=16, **options)[0], method, seed=1)


def test_modes_are_held_out_in_order():
    with pytest.raises(cf.InputError, match="least multipole first"):
        LensingReconstruction(hold_out=(300, 30))


@pytest.mark.parametrize("method", ["lensing", "muse"])
def test_a_model_with_no_unknown_field_is_refused(method):
    model, _ = patch(size=16)
    with pytest.raises(cf.InputError, match="needs a distortion with an unknown field"):
        cf.infer(cf.Model(model.geometry, model.channels, model.spectrum), method, seed=1)


def test_deep_temperature_converges_with_short_filters():
    """Near the maximum a step gains less than the filters' errors cost, and must not be refused."""
    model, _ = patch("I", 48)
    iterations = reconstruct(model, mc_error=0.5)["solver"]["iterations"]
    assert iterations.max() < 200


def test_slopes_that_agree_by_chance_are_not_trusted():
    """A parameter of one mode has a chi-square score, and its first three skies are all bright."""
    powers = np.r_[3.0, 3.0, 3.0, np.random.default_rng(0).chisquare(1, 197)]

    class OneMode(Calibration):
        def __init__(self):
            self.scores, self._slopes = powers[:, None] / 2, [[powers[:1] / 2]]

        def _measure_slopes(self, counts):
            self._slopes = [list(self.scores[: max(counts[0], len(self._slopes[0]))])]

    calibration = OneMode()
    calibration.refine()
    assert calibration.slope.item() == pytest.approx(powers.mean() / 2, rel=0.1)
