"""The lensing potential as an unknown field: its operator, its gradient and its closed forms."""

import numpy as np
import pytest
from scipy.special import eval_jacobi, factorial

import cmbframe as cf
from cmbframe.interfaces import UnknownField
from cmbframe.model.spectra.spectrum import spectrum_table, unlensed_lcdm
from cmbframe.testing import check_distortion, check_operator
from cmbframe_distortions import Lensing
from cmbframe_distortions.correlations import Wigner, lensed, potential_fisher
from cmbframe_distortions.potential import UnknownPotential
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix

LCDM = unlensed_lcdm()


def model_on(geometry, rms=0.3, boost=1.0, fwhm=0, mask=None, **options):
    beam = {"kind": "gaussian", "fwhm_arcmin": fwhm, "pixel_window": False}
    channel = cf.MapChannel(beam=beam, noise={"kind": "white", "rms": rms}, mask=mask)
    start = LCDM | {"PP": boost * LCDM["PP"]}
    spectrum = cf.BandPowers(start=start, bands=[2, geometry.lmax + 1])
    return cf.Model(geometry, channel, spectrum, distortions=[Lensing(**options)])


def dense_log_likelihood(system, data):
    """With the templates projected out, by NumPy alone."""
    values, vectors = np.linalg.eigh(system.projector.as_matrix())
    basis = vectors[:, values > 0.5]
    gain = basis.T @ system.gain.as_matrix()
    covariance = gain @ gain.T + basis.T @ system.noise.as_matrix() @ basis
    weight = basis @ np.linalg.solve(covariance, basis.T)
    return -(data @ weight @ data + np.linalg.slogdet(covariance)[1]) / 2, weight


@pytest.mark.parametrize(
    ("geometry", "rms", "boost"),
    [
        (FlatSky(shape=(5, 6), pixel_arcmin=6, lmax=1500, stokes="IQU", refined=False), 1, 1),
        (FlatSky(shape=5, pixel_arcmin=8, lmax=1200, stokes="QU", padding=0), 0.3, 10),
        (Healpix(nside=2, lmax=4, stokes="IQU"), 0.03, 1e5),
    ],
    ids=["padded", "periodic", "sphere"],
)
def test_the_gradient_is_that_of_the_dense_likelihood(geometry, rms, boost, rng):
    """Its mean field, the slope of the determinant, is summed here over a basis of the samples."""
    mask = rng.random(geometry.map_shape) > 0.2
    model = model_on(geometry, rms, boost, mask=mask, accuracy=1e-7)
    unknown, plain = model.unknown_field, model.system()
    field, step = unknown.draw(rng), 1e-4 * unknown.draw(rng)
    system = unknown.distorting(plain, field)
    data = system.gain @ rng.standard_normal(system.gain.shape[1])
    data += rms * rng.standard_normal(data.size)
    weight = dense_log_likelihood(system, data)[1]

    def quadratic(weighted):
        sky = system.priors[0].power @ (system.response.T @ weighted)
        return unknown.gradient(field, sky, plain.response.T @ weighted)

    values, vectors = np.linalg.eigh(weight)
    mean_field = sum(quadratic(u) for u in (vectors * np.sqrt(abs(values))).T)
    above, below = (
        dense_log_likelihood(unknown.distorting(plain, field + sign * step), data)[0]
        for sign in (1, -1)
    )
    assert abs(mean_field @ step) > 1e-3 * abs(above - below)
    assert (quadratic(weight @ data) - mean_field) @ step == pytest.approx(
        (above - below) / 2, rel=1e-5
    )


def test_the_conformance_kit_finds_a_wrong_gradient(rng, monkeypatch):
    geometry = FlatSky(shape=8, pixel_arcmin=6, lmax=1200, stokes="QU", padding=0)
    check_distortion(Lensing(), geometry, rng)
    right = UnknownPotential.gradient
    monkeypatch.setattr(UnknownPotential, "gradient", lambda *arguments: 2 * right(*arguments))
    with pytest.raises(AssertionError, match="`gradient` is 2 times"):
        check_distortion(Lensing(), geometry, rng)


def test_long_waves_are_lensed_as_by_a_geometry_that_declares_nothing(rng):
    class Undeclared(FlatSky):
        def synthesis(self, pixels=None):
            return super().synthesis(pixels)

    options = {"shape": (40, 48), "pixel_arcmin": 3, "lmax": 3000, "stokes": "IQU"}
    fast, slow = FlatSky(**options, north_deg=20), Undeclared(**options, north_deg=20)
    assert slow.lattice_waves() is None
    ell, (y, x) = np.tile(fast.modes.ell, 3), np.indices(fast.grid_shape)
    sky = rng.standard_normal(ell.size) * (ell < 1500) / (ell + 100)
    lens = Lensing(potential=2e-6 * np.sin(2 * np.pi * (2 * y / 60 + x / 72)))
    found, expected = (
        fast.to_map((fast.synthesis() @ (lens.operator(g) @ sky - sky)).reshape(3, -1))
        for g in (fast, slow)
    )
    assert np.std(found - expected) < 2e-3 * np.std(expected)


@pytest.mark.parametrize("flat", [True, False], ids=["patch", "cap"])
def test_by_default_the_data_cannot_see_the_operators_error(flat, rng):
    if flat:
        geometry, fwhm, boost = FlatSky(shape=32, pixel_arcmin=3, lmax=3400, stokes="IQU"), 5, 1
        mask = None
    else:
        geometry, fwhm, boost = Healpix(nside=32, lmax=80, stokes="IQU"), 330, 300
        mask = geometry.positions(np.arange(geometry.n_pixels)) @ [0.6, 0, -0.8] > 0.93
    quick, exact = (
        model_on(geometry, 0.5, boost, fwhm, mask, **options)
        for options in ({}, {"accuracy": 1e-6})
    )
    system, field = quick.system(), quick.unknown_field.draw(rng)
    white = rng.standard_normal(system.gain.shape[1])
    found, expected = (
        m.unknown_field.distorting(system, field).gain @ white for m in (quick, exact)
    )
    assert np.std(expected - system.gain @ white) > 0.5
    assert np.std(found - expected) < 2 * 0.03 * 0.5  # its aim, met on another sky
    sky, weights = system.root @ white, system.response.T @ rng.standard_normal(found.size)
    found, expected = (m.unknown_field.gradient(field, sky, weights) for m in (quick, exact))
    rms = np.sqrt(quick.unknown_field.modes.spread(quick.unknown_field.spectrum))
    assert np.std(rms * (found - expected)) < 0.02 * np.std(rms * expected)
    if not flat:
        assert quick.unknown_field._plan.grid.weights.sum() < 3 * 2 * np.pi  # part of the sphere
    check_operator(exact.unknown_field.operator(field), rng)


def test_wigner_sums_are_those_of_jacobi_polynomials():
    wigner, ell = Wigner(9), 6
    theta, one = wigner._theta, np.eye(10)[ell] * 4 * np.pi / (2 * ell + 1)
    for m in range(-3, 4):
        for n in range(-3, 4):
            a, b, k = abs(m - n), abs(m + n), ell - max(abs(m), abs(n))
            norm = factorial(k) * factorial(k + a + b) / (factorial(k + a) * factorial(k + b))
            d = norm**0.5 * np.sin(theta / 2) ** a * np.cos(theta / 2) ** b
            d *= eval_jacobi(k, a, b, np.cos(theta)) * (-1) ** max(m - n, 0)
            np.testing.assert_allclose(wigner.correlation(one, m, n), d, atol=1e-12)
            np.testing.assert_allclose(wigner.spectrum(d, m, n), one, atol=1e-12)


def test_lensed_spectra_are_cambs():
    found = lensed(spectrum_table(LCDM, "TEB", 4000), LCDM["PP"][:4001])[..., 2:2500]
    expected = spectrum_table(cf.lcdm(), "TEB", 4000)[..., 2:2500]
    scale = np.sqrt(np.einsum("iil,jjl->ijl", expected, expected))
    errors = np.max(abs(found - expected) / scale, axis=2)
    assert errors[:2, :2].max() < 0.01  # lensing changes them by up to 20%
    assert errors[2, 2] < 0.04


@pytest.mark.parametrize("stokes", ["I", "QU", "IQU"])
def test_the_closed_form_of_the_information_is_the_gradients_variance(stokes):
    geometry = FlatSky(shape=128, pixel_arcmin=4, lmax=2000, stokes=stokes, padding=0)
    unknown = model_on(geometry, fwhm=5).unknown_field
    power = unknown.scattered(unknown.experiment.power, unknown.spectrum)
    tables = power, unknown.filtering(power)
    ratio = UnknownField.fisher(unknown, *tables)[300:1900] / unknown.fisher(*tables)[300:1900]
    # Each quarter has over 4000 modes, and so an error under sqrt(2 / 4000) = 2.2%.
    np.testing.assert_allclose(ratio.reshape(4, -1).mean(axis=1), 1, atol=0.07)


@pytest.mark.parametrize("fields", ["T", "EB"])
def test_the_reconstruction_noise_is_symlens(fields):
    symlens = pytest.importorskip("symlens")
    from pixell import enmap

    ell, cl = np.arange(2501.0), cf.lcdm()
    noise = np.radians(2 / 60) ** 2 * np.exp((ell * np.radians(4 / 60)) ** 2 / (8 * np.log(2)))
    power, used = spectrum_table(cl, fields, 2500), ell >= 50
    filtering = np.eye(len(fields))[..., None] * used / (power + noise)
    if fields == "EB":  # the pairs of E with B alone
        only_e = filtering * np.diag([1, 0])[..., None]
        power[1, 1] = 0
        found = potential_fisher(power, filtering) - potential_fisher(power, only_e)
    else:
        found = potential_fisher(power, filtering)

    shape, wcs = enmap.geometry((0, 0), np.radians(2 / 60), (384, 384), proj="plain")
    radius, feed = enmap.modlmap(shape, wcs), {}
    for x in fields:
        signal = cl[2 * x][:2501]
        feed[f"uC_{x}_{x}"] = np.interp(radius, ell, signal * (x != "B"))
        feed[f"tC_{x}_{x}"] = np.interp(radius, ell, signal + noise)
    mask = ((radius >= 50) & (radius <= 2500)).astype(float)
    pair = fields if len(fields) > 1 else "TT"
    norm = symlens.A_l(shape, wcs, feed, "hu_ok", pair, xmask=mask, ymask=mask)
    expected = symlens.N_l_from_A_l_optimal(shape, wcs, norm)  # of the convergence
    some = (radius > 100) & (radius < 2000)
    ours = radius[some] ** 4 / 4 / np.interp(radius[some], ell, found)
    np.testing.assert_allclose(ours, np.asarray(expected)[some], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("stokes", "estimator"), [("I", "TT"), ("QU", "MVPOL")])
def test_the_noise_of_an_experiment_is_tempuras(stokes, estimator):
    tempura = pytest.importorskip("pytempura")
    geometry = FlatSky(shape=48, pixel_arcmin=3, lmax=2000, stokes=stokes, beyond_lmax="start")
    model = model_on(geometry, rms=1, fwhm=8)
    group, lmax = model.unknown_field.describe("quadratic"), model.sky_geometry.lmax
    ell, signal = np.arange(lmax + 1.0), {name: cl[: lmax + 1] for name, cl in cf.lcdm().items()}
    noise = np.radians(3 / 60) ** 2 * np.exp((ell * np.radians(8 / 60)) ** 2 / (8 * np.log(2)))
    total = {name: cl + noise * (name != "TE") for name, cl in signal.items()}
    norms = tempura.get_norms([estimator], signal, signal, total, 2, lmax)
    expected = (ell * (ell + 1) / 2) ** 2 * norms[estimator][0]
    found = group["noise"].sel(estimator="quadratic", ell=slice(10, 2000))
    np.testing.assert_allclose(found, expected[10:2001], rtol=0.05)


def test_what_is_unresolved_makes_up_the_lensed_spectra():
    """The model's own sky fades out at the end of its modes."""
    geometry = FlatSky(shape=48, pixel_arcmin=3, lmax=2000, stokes="IQU", beyond_lmax="start")
    unknown = model_on(geometry, rms=1, fwhm=8).unknown_field
    carried = np.diagonal(unknown.scattered_power)[2:]
    expected = np.diagonal(spectrum_table(cf.lcdm(), "TEB", len(carried) + 1))[2:]
    assert (carried[-1] < expected[-1] * 0.8).all()
    np.testing.assert_allclose(carried + np.diagonal(unknown.unresolved())[2:], expected, rtol=0.05)


def test_a_simulation_is_lensed_by_its_own_convergence(rng):
    geometry = FlatSky(shape=64, pixel_arcmin=3, lmax=2500, padding=0)
    mock, sky = model_on(geometry, rms=1e-3).simulate(rng)
    k = 2 * np.pi * np.fft.fftfreq(64, np.radians(3 / 60))
    squared = k[:, None] ** 2 + k**2
    squared[0, 0] = np.inf
    phi = np.fft.ifft2(2 * np.fft.fft2(sky["convergence"].values) / squared).real
    modes = geometry.synthesis().T @ sky.values.ravel() * geometry.pixel_area
    expected = geometry.synthesis() @ (Lensing(potential=phi).operator(geometry) @ modes)
    assert np.std(mock.data - sky.values.ravel()) > 1
    assert np.std(mock.data - expected) < 2e-3


def test_a_start_that_is_left_out_is_unlensed():
    channel = cf.MapChannel(
        beam={"kind": "gaussian", "fwhm_arcmin": 900}, noise={"kind": "white", "rms": 1}
    )
    sky = Healpix(nside=4, lmax=8, stokes="QU")
    model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 9]), distortions=[Lensing()])
    assert model.parameters.names == ["EE 2-8"]
    np.testing.assert_array_equal(model.unknown_field.spectrum, LCDM["PP"][:9])


@pytest.mark.parametrize(
    ("start", "distortions", "message"),
    [
        (cf.lcdm(), [{}], "is lensed already.*and has no PP"),
        (cf.lcdm() | {"PP": LCDM["PP"]}, [{}], "is lensed already[^P]*; to infer"),
        ({name: LCDM[name] for name in ("TT", "EE", "BB")}, [{}], "start: has no PP"),
        (LCDM | {"PP": LCDM["PP"] * 1e9}, [{}], "PP is C_L of phi"),
        (LCDM | {"PP": -LCDM["PP"]}, [{}], "nowhere negative"),
        (LCDM, [{"name": "a"}, {"name": "b"}], "only the first"),
        (LCDM, [{"fit": ["amplitude"]}], "no amplitude to fit"),
        (LCDM, [{"bands": [5, 3]}], "must increase"),
        (LCDM, [{"bands": [2, 5], "potential": np.ones(6, complex)}], "for an unknown potential"),
    ],
)
def test_bad_input_is_named(start, distortions, message):
    channel = cf.MapChannel(
        beam={"kind": "gaussian", "fwhm_arcmin": 900}, noise={"kind": "white", "rms": 1}
    )
    with pytest.raises(cf.InputError, match=message):
        spectrum, lenses = cf.BandPowers(start=start), [Lensing(**one) for one in distortions]
        _ = cf.Model(Healpix(nside=2, lmax=4), channel, spectrum, (), lenses).unknown_field
