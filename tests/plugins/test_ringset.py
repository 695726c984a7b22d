import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import cmbframe as cf
from cmbframe import sphere
from cmbframe.interfaces import Foreground, ModeMatrix, Pointing, SkyPrior
from cmbframe.testing import DenseReference, check_geometry, check_operator, check_preconditioner
from cmbframe_beams import EllipticalBeam, GaussianBeam, HarmonicBeam
from cmbframe_healpix import Healpix
from cmbframe_noise import OneOverF, WhiteNoise
from cmbframe_ringset import RingPreconditioner, RingSet
from cmbframe_ringset.wigner import wigner
from cmbframe_scans import PlanckScan, RingScan

ELLIPSE = EllipticalBeam(fwhm_arcmin=700, ellipticity=1.5, angle_deg=20)
DRIFTS = OneOverF(rms=20, knee_hz=0.03, alpha=1.5, periodic=True)


def nodes_of(geometry, psi=0.0):
    """The pointing of a ring set, from its definition."""
    r, p = np.indices(geometry.map_shape).reshape(2, -1)
    turn = (1 if geometry.direction == "east" else -1) * 360 * r / geometry.rings
    longitude, phase = geometry.longitude_deg + turn, geometry.phase_deg + 360 * p / geometry.phases
    axis, opening = np.radians([geometry.axis_deg, geometry.opening_deg])
    return Pointing.compose(np.radians(longitude), axis, np.radians(phase), opening, psi)


def detector(geometry, psi=0.0, flag=None, **options):
    pointing = nodes_of(geometry, psi)._asdict()
    stream = cf.Timestream(**pointing, flag=flag, sample_rate_hz=geometry.phases / 60)
    return cf.TimestreamChannel(timestream=stream, **{"beam": ELLIPSE, "noise": DRIFTS} | options)


def simulated(geometry, channels, foregrounds=(), bands=None):
    spectrum = cf.BandPowers(bands=bands or (2, 5, geometry.lmax + 1))
    return (
        cf.Model(geometry, channels, spectrum, foregrounds).simulate(np.random.default_rng(1)).model
    )


def iterations(model, preconditioner):
    system = model.system()
    posterior = cf.Solver(preconditioner=preconditioner).prepare(system)(system)
    return posterior.solve(model.data).info.iterations


ring_sets = st.builds(
    RingSet,
    lmax=st.integers(5, 8),
    rings=st.integers(3, 18),
    phases=st.integers(8, 19),
    opening_deg=st.sampled_from([85, 90, 50, 120]),
    axis_deg=st.sampled_from([90, 70]),
    longitude_deg=st.sampled_from([0, -33]),
    phase_deg=st.sampled_from([0, 100]),
    direction=st.sampled_from(["east", "west"]),
    stokes=st.sampled_from(["I", "QU", "IQU"]),
)


class Dust(Foreground):
    def prior(self, geometry):
        blocks = np.eye(len(geometry.fields))[..., None] * 30 / (1 + geometry.modes.ell) ** 2
        return SkyPrior.isotropic(ModeMatrix(blocks))

    def emission(self, frequency_ghz):
        return frequency_ghz / 100

    def templates(self, geometry):
        return {"stripe": np.cos(np.arange(geometry.n_pixels)).reshape(geometry.map_shape)}


@pytest.mark.parametrize("angle", [0.05, 1.0, np.pi / 2, 3.0])
def test_wigner_matrices_are_the_exponential_of_the_generator(angle):
    table = wigner(30, np.arange(-30, 31), angle)
    for j in (0, 1, 2, 7, 30):
        m = np.arange(-j, j)
        raising = np.diag(np.sqrt(j * (j + 1) - m * (m + 1)), -1)
        expected = np.pad(linalg.expm(angle * (raising.T - raising) / 2), 30 - j)
        np.testing.assert_allclose(table[:, j], expected, atol=1e-12)


@pytest.mark.parametrize("stokes", ["I", "QU", "IQU"])
def test_the_geometry_conforms(rng, stokes):
    check_geometry(RingSet(lmax=8, rings=13, phases=18, stokes=stokes), rng)


def test_its_maps_are_the_sky_at_its_nodes_and_their_areas_tile_the_band(rng):
    geometry = RingSet(lmax=9, rings=7, phases=24, opening_deg=60, stokes="IQU")
    nodes, sky = nodes_of(geometry), rng.standard_normal(300)
    meridian = nodes._replace(psi=0 * nodes.psi)
    expected = sphere.sampling(geometry.modes, meridian, GaussianBeam(fwhm_arcmin=0)) @ sky
    np.testing.assert_allclose(geometry.synthesis() @ sky, expected, atol=1e-8)
    assert geometry.pixel_area.sum() == pytest.approx(4 * np.pi * np.sin(np.radians(60)))


@pytest.fixture(scope="module")
def lopsided(tmp_path_factory):
    blm = sphere.to_alm(np.random.default_rng(0).standard_normal((1, 81)), 8)[0]
    file = tmp_path_factory.mktemp("beam") / "blm.fits"
    hp.write_alm(file, blm / 3, mmax=3)
    return HarmonicBeam(file=file, normalise=False)


@given(ring_sets, st.integers(0, 2), st.sampled_from([1, 0.6]))
def test_the_torus_equals_the_off_grid_transform(lopsided, geometry, which, share):
    rng, beam = np.random.default_rng(0), [GaussianBeam(fwhm_arcmin=500), ELLIPSE, lopsided][which]
    pointing = nodes_of(geometry, 0.4).select(rng.random(geometry.n_pixels) < share)
    sky, operator = rng.standard_normal(geometry.modes.size), geometry.sampling(pointing, beam)
    expected = sphere.sampling(geometry.modes, pointing, beam) @ sky
    np.testing.assert_allclose(operator @ sky, expected, atol=1e-8)
    check_operator(operator, rng)


def test_part_of_a_ring_set_is_still_read_by_fft_and_other_scans_off_the_grid(rng, monkeypatch):
    geometry, sky = RingSet(lmax=8, rings=12, phases=20), rng.standard_normal(81)
    other = PlanckScan().pointing(np.arange(50.0))
    expected = Healpix(lmax=8, nside=1).sampling(other, ELLIPSE) @ sky
    np.testing.assert_array_equal(geometry.sampling(other, ELLIPSE) @ sky, expected)
    monkeypatch.delattr(sphere, "sampling")
    keep = rng.random(240) < 0.5
    whole = geometry.sampling(nodes_of(geometry, 2), ELLIPSE) @ sky
    part = geometry.sampling(nodes_of(geometry, 2).select(keep), ELLIPSE) @ sky
    np.testing.assert_allclose(part, whole[keep], atol=1e-12)


@given(ring_sets, st.sampled_from([np.float32, np.float64]))
def test_a_ring_set_is_recognised_from_its_pointing_and_its_header(geometry, precision):
    pointing = Pointing(*np.array(nodes_of(geometry), precision).astype(float))
    pointing.theta[3] = np.nan
    found = RingSet(lmax=2, **RingSet.options_from_pointing(pointing))
    np.testing.assert_allclose(
        nodes_of(found).directions(), nodes_of(geometry).directions(), atol=1e-6
    )
    options = RingSet.options_from_map(geometry.map_shape, geometry.header())
    assert (
        RingSet(lmax=geometry.lmax, stokes=geometry.stokes, **options).model_dump()
        == geometry.model_dump()
    )


def assert_likelihood_is_dense(model):
    exact, dense = model.geometry.exact_likelihood(model.system()), DenseReference(model)
    family = model.parameters
    theta = family.start * np.linspace(1.1, 0.9, family.start.size)
    power, derivatives = family.power(theta), []
    for derivative in family.derivatives(theta):
        derivatives.append(ModeMatrix(np.zeros_like(power.blocks)))
        derivatives[-1].blocks[..., derivative.support] = derivative.matrix.blocks
    assert exact.log_likelihood(power) == pytest.approx(dense.log_likelihood(theta), abs=1e-8)
    fisher = dense.fisher(theta)
    scale = np.sqrt(np.diag(fisher))
    error = (exact.fisher(power, derivatives) - fisher) / np.outer(scale, scale)
    np.testing.assert_allclose(error, 0, atol=1e-8)
    error = (exact.score(power, derivatives) - dense.score(theta)) / scale
    np.testing.assert_allclose(error, 0, atol=1e-8)


@given(ring_sets, st.booleans(), st.booleans())
def test_the_exact_likelihood_equals_the_dense_one(lopsided, geometry, offset, odd):
    beam = lopsided if odd else GaussianBeam(fwhm_arcmin=500)
    channel = detector(geometry, 0.4, beam=beam, polariser_deg=10, marginalise_offsets=offset)
    assert_likelihood_is_dense(simulated(geometry, channel))


@pytest.mark.parametrize("stokes", ["I", "IQU"])
def test_it_does_with_maps_several_channels_and_foregrounds(stokes):
    geometry = RingSet(lmax=6, rings=8, phases=10, stokes=stokes)
    channels = [
        detector(geometry, frequency_ghz=100, efficiency=0.8),
        detector(geometry, 1.0, frequency_ghz=220, noise=WhiteNoise(rms=5)),
        cf.MapChannel(beam=ELLIPSE, noise=WhiteNoise(rms=30), frequency_ghz=150),
    ]
    assert_likelihood_is_dense(simulated(geometry, channels, [Dust()]))


@pytest.mark.parametrize(
    "options",
    [
        {"flag": np.arange(80) == 9},
        {"noise": DRIFTS.replace(periodic=False)},
        {"noise": WhiteNoise(rms=np.linspace(1, 2, 80))},
        {"hwp_hz": 0.031},
        {"sampling": "nearest"},
        {"psi": np.linspace(0, 1, 80)},
    ],
)
def test_there_is_no_exact_likelihood_when_the_symmetry_is_broken(options):
    geometry = RingSet(lmax=6, rings=8, phases=10, stokes="IQU")
    model = simulated(geometry, detector(geometry, **options))
    assert geometry.exact_likelihood(model.system()) is None


@given(ring_sets)
def test_the_preconditioner_is_exact_on_a_ring_set(geometry):
    noise = DRIFTS.replace(rms=0.1)
    channels = [detector(geometry, noise=noise, polariser_deg=angle) for angle in (0, 60)]
    assert iterations(simulated(geometry, channels), "ringset") == 1


@pytest.mark.parametrize("stokes", ["I", "IQU"])
@pytest.mark.parametrize(
    "scan",
    [
        RingScan(rings=9, phases=16),
        RingScan(rings=9, phases=16, precession_deg=7),
        PlanckScan(orbit_period_s=600, precession_period_s=300),
    ],
)
def test_the_preconditioner_conforms(rng, scan, stokes):
    geometry = Healpix(lmax=6, nside=2, stokes=stokes)
    mask = rng.random(48) < 0.8
    channel = cf.TimestreamChannel(
        scan=scan, sample_rate_hz=16 / 60, beam=ELLIPSE, noise=DRIFTS, mask=mask, hwp_hz=0.02
    )
    check_preconditioner(RingPreconditioner(), simulated(geometry, channel), rng)


def test_it_saves_most_iterations_near_a_ring_set_with_a_cut():
    geometry, scan = Healpix(lmax=24, nside=12), RingScan(rings=54, phases=72, precession_deg=4)
    height = hp.ang2vec(180, 30, lonlat=True) @ hp.pix2vec(12, np.arange(1728))
    channel = cf.TimestreamChannel(
        scan=scan, beam=GaussianBeam(fwhm_arcmin=700), noise=DRIFTS, mask=abs(height) > 0.2
    )
    model = simulated(geometry, channel)
    assert 3 * iterations(model, "ringset") <= iterations(model, "diagonal")


def test_it_refuses_a_map_and_auto_does_not_choose_it_there():
    geometry = RingSet(lmax=6, rings=8, phases=10)
    system = simulated(geometry, cf.MapChannel(beam=ELLIPSE, noise=WhiteNoise(rms=30))).system()
    assert RingPreconditioner().cost(system) == np.inf
    with pytest.raises(cf.InputError, match="needs every channel to be a time stream"):
        RingPreconditioner().prepare(system)


def test_at_lmax_128_auto_takes_it_and_ml_finds_the_exact_maximum():
    geometry = RingSet(lmax=128, rings=260, phases=260)
    beam = EllipticalBeam(fwhm_arcmin=130, ellipticity=1.02)
    channel = detector(geometry, beam=beam, noise=DRIFTS.replace(rms=45))
    model = simulated(geometry, channel, bands=(2, 30, 60, 90, 115))
    result = cf.infer(model, cf.ML(mc_error=0.1), seed=1)
    assert result["solver"]["iterations"].max() == 1

    exact, family = geometry.exact_likelihood(model.system()), model.parameters
    found = result["estimate"]["amplitude"].values.ravel()
    zero = family.power(np.zeros(4)).blocks
    derivatives = [ModeMatrix(family.power(unit).blocks - zero) for unit in np.eye(4)]
    covariance = np.linalg.inv(exact.fisher(family.power(found), derivatives))
    error, step = (
        np.sqrt(np.diag(covariance)),
        covariance @ exact.score(family.power(found), derivatives),
    )
    # The step to the maximum is the Monte Carlo error: within 3.5 of its standard deviations.
    assert np.max(abs(step) / error) < 0.35
    np.testing.assert_allclose(
        result["estimate"]["amplitude_error"].values.ravel(), error, rtol=0.1
    )
