"""Dust with EB and TB spectra, on maps that healpy made, against a likelihood built with healpy."""

import healpy as hp
import numpy as np
import pytest
from scipy import optimize

import cmbframe as cf
from cmbframe.testing import DenseReference
from cmbframe_foregrounds import GaussianField
from cmbframe_healpix import Healpix
from support import PATHS, z_limit

NSIDE, LMAX, TOP, FWHM_DEG = 2, 5, 14, 35
GHZ, RMS = np.array([100.0, 353.0]), np.array([2.0, 0.1, 0.1])
ELL = np.arange(TOP + 1)
FLAT = 2 * np.pi * (ELL > 1) / (ELL * (ELL + 1)).clip(1)
"""The C_l of D_l = 1."""
CMB = {"TT": 900, "EE": 30, "BB": 0.3, "TE": 60}
DUST = {"dl": 4000, "ee": 300, "bb": 150, "te": 300, "eb": 130, "tb": 400}
BETA_DEG, ALPHA_DEG = 9.0, 3.0


def matrix(tt, ee, bb, te, eb=0, tb=0):
    return np.array([[tt, te, tb], [te, ee, eb], [tb, eb, bb]], float)


def turn(degrees):
    """What becomes of T, E and B, or of I, Q and U, when Q + iU is multiplied by exp(2i angle)."""
    c, s = np.cos(np.radians(2 * degrees)), np.sin(np.radians(2 * degrees))
    return np.array([[1, 0, 0], [0, c, -s], [0, s, c]])


def brightness():
    """A modified black body of 1.5 and 20 K, in thermodynamic units, over that at 353 GHz."""
    x = 0.0479924 * GHZ / 2.7255
    law = GHZ**4.5 / np.expm1(0.0479924 * GHZ / 20) / (x**4 * np.exp(x) / np.expm1(x) ** 2)
    return law / law[-1]


def healpy_modes():
    """The I, Q and U maps of each real mode of unit D_l, as ``(field, mode, pixel)``; and its l."""
    ell, m = hp.Alm.getlm(TOP)
    units = [(k, 1.0) for k in np.flatnonzero(m == 0)]
    units += [(k, phase / np.sqrt(2)) for k in np.flatnonzero(m) for phase in (1, 1j)]
    rms = np.sqrt(FLAT) * hp.gauss_beam(np.radians(FWHM_DEG), TOP)
    maps = np.zeros((3, len(units), 36 * NSIDE**2))
    for field, mode in np.ndindex(maps.shape[:2]):
        (k, value), alm = units[mode], np.zeros((3, ell.size), complex)
        alm[field, k] = value * rms[ell[k]]
        maps[field, mode] = np.ravel(hp.alm2map(alm, NSIDE))
    return maps, ell[[k for k, _ in units]]


MODES, MODE_ELL = healpy_modes()
KEEP = abs(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[0]) < 0.9


def healpy_maps(above, seed):
    """Only the CMB is turned by beta. ``above`` is the dust's spectrum above LMAX."""
    white = np.random.default_rng(seed).standard_normal((3, 3, MODE_ELL.size))
    roots = np.linalg.cholesky([matrix(*spectra.values()) for spectra in (CMB, DUST, above)])
    cmb, low, high = roots @ white
    alm = cmb, np.where(MODE_ELL <= LMAX, low, high)
    cmb, dust = (np.tensordot(one, MODES, 2).reshape(3, -1) for one in alm)
    skies = [turn(ALPHA_DEG) @ (turn(BETA_DEG) @ cmb + a * dust) for a in brightness()]
    return skies + RMS[:, None] * np.random.default_rng([seed, 1]).standard_normal((2, *cmb.shape))


def maximum(maps, start, free):
    """The posterior's maximum in the CMB's EE, the dust's EB and TB, alpha and beta; and errors.

    Spectra stay at their start above LMAX, and alpha has the prior 0 +- 2 degrees.
    """
    keep = np.tile(KEEP, 3)
    parts = [MODES[:, part][..., keep] for part in (MODE_ELL <= LMAX, MODE_ELL > LMAX)]
    pairs = np.array([np.einsum("fmp,gmq->fgpq", part, part, optimize=True) for part in parts])

    def covariance(theta):
        ee, eb, tb, alpha, beta = theta
        cmb = [matrix(*(CMB | {"EE": a * CMB["EE"]}).values()) for a in (ee, 1)]
        dust = [matrix(*(start | own).values()) for own in ({"eb": eb, "tb": tb}, {})]
        total = np.diag(np.tile(np.repeat(RMS**2, KEEP.sum()), 2))
        for spectra, law, angle in [(cmb, np.ones(2), alpha + beta), (dust, brightness(), alpha)]:
            sky = np.tensordot(turn(angle) @ np.array(spectra) @ turn(angle).T, pairs, 3)
            total += np.kron(np.outer(law, law), sky)
        return total

    theta, data = np.array([1.0, start["eb"], start["tb"], 0, 8]), maps[..., KEEP].ravel()
    prior = np.diag([0, 0, 0, 2.0**-2, 0])
    for _ in range(100):
        inverse, steps = np.linalg.inv(covariance(theta)), 1e-3 * np.eye(5)[free]
        slopes = np.array([covariance(theta + h) - covariance(theta - h) for h in steps]) / 2e-3
        weighted, terms = inverse @ data, inverse @ slopes
        score = (slopes @ weighted @ weighted - np.trace(terms, axis1=1, axis2=2)) / 2
        fisher = np.einsum("aij,bji->ab", terms, terms) / 2 + prior[np.ix_(free, free)]
        step = np.linalg.solve(fisher, score - (prior @ theta)[free])
        if step @ fisher @ step < 1e-5:
            return theta[free], np.sqrt(np.diag(np.linalg.inv(fisher)))
        theta[free] += 0.7 * step
    raise AssertionError("no maximum was found")


def run_file(folder, maps, dust, fit):
    """Both maps share one unknown angle, and the CMB has another."""
    text = f"""
        seed = 1
        geometry = {{ kind = "healpix", lmax = {LMAX}, stokes = "IQU", beyond_lmax = "start" }}
        spectrum = {{ start = "cmb.txt", bands = [2, {LMAX + 1}], spectra = ["EE"] }}
        distortion = [{{ kind = "rotation", angle_deg = 8.0, fit = ["angle_deg"] }}]
        [[foreground]]
        kind = "gaussian"
        name = "dust"
        sed = {{ kind = "modified_black_body", beta = 1.5, temperature_k = 20, pivot_ghz = 353 }}
        spectrum = {{ {", ".join(f"{key} = {value}" for key, value in dust.items())} }}
        fit = {fit}
    """
    for ghz, values in zip(GHZ, maps, strict=True):
        values = np.where(KEEP, values, hp.UNSEEN)
        hp.write_map(folder / f"{ghz}.fits", values, column_units="uK", dtype=float)
        text += f"""
        [[channel]]
        map = "{ghz}.fits"
        frequency_ghz = {ghz}
        marginalise_offsets = false
        beam = {{ kind = "gaussian", fwhm_arcmin = {60 * FWHM_DEG}, pixel_window = false }}
        noise = {{ kind = "white", rms = {RMS.tolist()} }}
        fit.polarisation_angle_deg = {{ kind = "gaussian", mean = 0, sigma = 2, shared = "alpha" }}
        """
    rows = [[ell, *CMB.values()] for ell in range(2, 100)]
    np.savetxt(folder / "cmb.txt", rows, header="L TT EE BB TE")
    (folder / "run.toml").write_text(text)
    return folder / "run.toml"


@pytest.mark.parametrize(
    ("fit", "path"),
    [
        (["eb", "tb"], "dense"),
        pytest.param(["eb", "tb"], "probes", marks=pytest.mark.slow),
        pytest.param([], "dense", marks=pytest.mark.slow),
        pytest.param([], "probes", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_birefringence_under_such_dust_matches_the_dense_likelihood(fit, path, tmp_path):
    start = DUST | dict.fromkeys(fit, 0)
    maps, free = healpy_maps(start, seed=1), [0, 1, 2, 3, 4] if fit else [0, 3, 4]
    expected, sigma = maximum(maps, start, free)
    model = cf.load_run(run_file(tmp_path, maps, start, fit)).model
    estimate = cf.infer(model, cf.ML(mc_error=0.15 / z_limit(5)), seed=1, solver=PATHS[path])[
        "estimate"
    ]
    names = ["amplitude", *(f"dust_{key}" for key in fit), "alpha", "rotation_angle_deg"]
    found, error = (np.array([estimate[n + end].item() for n in names]) for end in ("", "_error"))
    assert np.all(abs(found - expected) < 0.15 * sigma)
    np.testing.assert_allclose(error, sigma, rtol=0.1)
    assert abs(found[-1] - BETA_DEG) < z_limit() * error[-1]
    without = maximum(maps, DUST | {"eb": 0, "tb": 0}, [0, 3, 4])[0]
    assert abs(without[-1] - expected[-1]) > 0.5 * sigma[-1], "leaving them out would pass"


def test_a_simulation_has_the_cross_spectra_that_healpy_measures_above_lmax_too():
    """In N modes, a cross spectrum has the variance ``(C_aa C_bb + C_ab^2) / N``."""
    dust = GaussianField(sed={"kind": "power_law", "pivot_ghz": 353}, spectrum=DUST | {"tb": -400})
    beam = {"kind": "gaussian", "fwhm_arcmin": 500, "pixel_window": False}
    noise = {"kind": "white", "rms": 0.1}
    channels = [cf.MapChannel(frequency_ghz=ghz, beam=beam, noise=noise) for ghz in GHZ]
    faint = {name: np.full(200, 1e-9) for name in ("TT", "EE", "BB")}
    sky = Healpix(nside=16, lmax=16, stokes="IQU", beyond_lmax="start")
    model = cf.Model(sky, channels, cf.BandPowers(start=faint, bands=[2, 17]), [dust])
    cl = hp.anafast(model.simulate(np.random.default_rng(0)).model.channels[1].map, lmax=32)
    ell, truth = np.arange(33), matrix(*(DUST | {"tb": -400}).values())
    dl = cl * ell * (ell + 1) / (2 * np.pi) / hp.gauss_beam(np.radians(500 / 60), 32) ** 2
    for band in (slice(2, 17), slice(17, 33)):
        for row, (a, b) in {4: (1, 2), 5: (0, 2)}.items():
            modes = 2 * ell[band] + 1
            limit = z_limit(4) * np.sqrt(
                (truth[a, a] * truth[b, b] + truth[a, b] ** 2) / modes.sum()
            )
            assert abs(dl[row, band] @ modes / modes.sum() - truth[a, b]) < limit < abs(truth[a, b])


@pytest.mark.parametrize(
    ("cross", "reason"),
    [
        ({"eb": 213}, r"eb\^2 must not exceed ee \* bb"),
        ({"tb": -800}, r"tb\^2 must not exceed dl \* bb"),
        ({"te": 900, "tb": 600, "eb": -150}, "too large together"),
    ],
)
def test_spectra_that_no_field_has_are_refused(cross, reason):
    with pytest.raises(cf.InputError, match=reason):
        GaussianField(sed={"kind": "power_law", "pivot_ghz": 353}, spectrum=DUST | cross)


def nearly_singular(spectrum, fit, seed=3):
    """The true dust has B = 0.7 E, and the noise is overstated, so the fit wants eb^2 > ee bb."""
    beam = {"kind": "gaussian", "fwhm_arcmin": 1200, "pixel_window": False}
    noise = {"kind": "white", "rms": 2}
    channels = [cf.MapChannel(frequency_ghz=ghz, beam=beam, noise=noise) for ghz in GHZ]
    cmb = cf.AmplitudeTilt(start={"EE": 30 * FLAT, "BB": FLAT}, free=["amplitude"])

    def model(channels, **options):
        dust = GaussianField(
            name="dust", sed={"kind": "power_law", "pivot_ghz": 353, "beta": 1.5}, **options
        )
        return cf.Model(Healpix(nside=2, lmax=4, stokes="QU"), channels, cmb, [dust])

    truth = model(channels, spectrum={"ee": 300, "bb": 147, "eb": 209.9})
    mock = truth.simulate(np.random.default_rng(seed)).model
    return model([c.replace(noise_scale=2) for c in mock.channels], spectrum=spectrum, fit=fit)


@pytest.mark.filterwarnings("ignore:.*chi-square")
@pytest.mark.parametrize("path", ["dense", pytest.param("probes", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("start", "fit"),
    [
        ({"ee": 200, "bb": 200}, ["ee", "bb", "eb"]),
        ({"ee": 600, "bb": 600, "eb": 400}, ["ee", "bb"]),
    ],
    ids=["eb free", "eb fixed"],
)
def test_a_fit_ends_on_the_edge_of_the_valid_spectra(start, fit, path):
    """SciPy climbs the dense likelihood along that edge."""
    model = nearly_singular(start, fit)
    estimate = cf.infer(model, cf.ML(mc_error=0.1), seed=1, solver=PATHS[path])["estimate"]
    names, dense = model.parameters.names, DenseReference(model)
    found, error = (np.array([estimate[n + end].item() for n in names]) for end in ("", "_error"))

    def on_edge(logs):
        amplitude, ee, *others = np.exp(logs)
        eb = others[0] if others else start["eb"]
        return np.array([amplitude, ee, eb**2 / ee / 0.9996, *others])

    first = np.log(np.delete(found, 2))
    best = optimize.minimize(lambda x: -dense.log_likelihood(on_edge(x)), first, tol=1e-2)
    allowed = 0.02 if path == "dense" else 0.1 * z_limit(found.size)
    assert np.all(abs(found - on_edge(best.x)) < allowed * error)
    assert model.parameters.allows(found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmbframe.CmbframeWarning")  # that they are short
@pytest.mark.parametrize("method", [cf.EM(iterations=4), cf.MCMC(chains=1, draws=20, warmup=10)])
def test_every_step_of_the_other_methods_is_a_valid_spectrum(method):
    result = cf.infer(nearly_singular({"ee": 200, "bb": 200}, ["ee", "bb", "eb"]), method, seed=1)
    steps = result["history" if method.kind == "em" else "posterior"]
    correlation = steps["dust_eb"] / np.sqrt(steps["dust_ee"] * steps["dust_bb"])
    assert 0.95 < correlation.max() < 1


@pytest.mark.parametrize(
    ("start", "reason"),
    [({"ee": 4, "bb": 0}, "bb must start above zero"), ({"ee": 4, "bb": 1, "eb": 2}, "no room")],
)
def test_a_start_from_which_eb_cannot_move_is_refused(start, reason):
    with pytest.raises(cf.InputError, match=reason):
        nearly_singular(start, ["eb"])


def test_a_fitted_stokes_noise_matrix_is_kept_a_covariance_too():
    noise = {"kind": "stokes", "matrix": [4, 1, 9]}
    beam = {"kind": "gaussian", "fwhm_arcmin": 1800}
    channel = cf.MapChannel(beam=beam, noise=noise, fit=["matrix"])
    sky = Healpix(nside=2, lmax=4, stokes="QU")
    family = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5])).parameters
    assert family.allows(np.array([1, 1, 4, -5.9, 9]))
    assert not family.allows(np.array([1, 1, 4, -6.1, 9]))
    assert not family.allows(np.array([1, 1, -4, 0, 9]))
