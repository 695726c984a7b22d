"""Every preconditioner is sound on any model, and the strong ones need few iterations."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cmbframe as cf
from cmbframe.interfaces import ApproximateInverse, Diagonal, Preconditioner
from cmbframe.model.drawing import draw_data
from cmbframe.solve.error_bound import ErrorBound
from cmbframe.testing import DenseReference, check_operator, check_preconditioner, strategies
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from cmbframe_preconditioners import (
    Auto,
    DiagonalPreconditioner,
    Extension,
    Modulated,
    PseudoInverse,
    Vecchia,
    wiener,
)
from cmbframe_preconditioners.colour import weight_by_mode
from cmbframe_preconditioners.inpainting import Inpainting
from cmbframe_preconditioners.vecchia import combinations, cover, pairs, prediction, templates
from cmbframe_preconditioners.vecchia.cover import Cover
from cmbframe_preconditioners.vecchia.inverse import Factors
from cmbframe_preconditioners.vecchia.single import Map
from cmbframe_preconditioners.vecchia.spectra import Spectra
from solving import (
    channel,
    create,
    curved_survey,
    cut_sphere,
    flat_survey,
    galactic_cut,
    iterations,
    many_bands,
    patch,
    simulated,
    stream,
    survey,
    under_atmosphere,
)

NAMES = ["none", "diagonal", "modulated", "extension", "pseudo_inverse", "vecchia", "auto"]
SYNCHROTRON = {"kind": "power_law", "beta": -3.0, "pivot_ghz": 30}


@pytest.mark.filterwarnings("ignore:start. .. has the shape")
@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=8)
@given(data=st.data())
def test_any_small_model_is_served_soundly_or_declined(name, data):
    geometries = strategies.geometries(stokes=("I", "QU", "IQU"))
    model = data.draw(strategies.models(geometries, max_channels=1 if name == "vecchia" else 2))
    preconditioner = create("preconditioner", name)
    if name == "vecchia" and not model.data.size:
        assert preconditioner.cost(model.system()) == np.inf
        return
    check_preconditioner(preconditioner, model, np.random.default_rng(0))


@pytest.mark.parametrize("name", ["extension", "vecchia"])
def test_coarsened_levels_are_sound_too(name, rng):
    """Large enough for splines in the mask, and for a level of tiles above the dense one."""
    geometry = FlatSky(shape=(21, 23), pixel_arcmin=4, lmax=1500)
    model = simulated(geometry, channel(10 ** rng.uniform(0.5, 2.5, (21, 23)), 6))
    check_preconditioner(create("preconditioner", name), model, rng)


@pytest.mark.parametrize("name", ["diagonal", "modulated", "extension", "pseudo_inverse", "auto"])
def test_components_and_channels_are_coupled_soundly(name, rng):
    channels = [
        channel(3, 900, frequency_ghz=ghz, mask=galactic_cut(nside), map=np.ones(12 * nside**2))
        for ghz, nside in ((30, 2), (90, 4))
    ]
    spectrum = {"dl": 500, "slope": -0.5}
    foreground = create("foreground", "gaussian", name="s", sed=SYNCHROTRON, spectrum=spectrum)
    model = simulated(Healpix(nside=4, lmax=6), channels, [foreground])
    check_preconditioner(create("preconditioner", name), model, rng)


def test_an_anisotropic_prior_is_served_or_declined(rng):
    dust = create("foreground", "pixel", name="s", sed=SYNCHROTRON, rms=rng.uniform(1, 3, 48))
    channels = [channel(1, 900, mask=galactic_cut(2), frequency_ghz=ghz) for ghz in (30, 60)]
    model = simulated(Healpix(nside=2, lmax=5), channels, [dust])
    assert not model.system().is_isotropic
    for preconditioner in DiagonalPreconditioner(), Extension(), Auto():
        check_preconditioner(preconditioner, model, rng)
    for preconditioner in PseudoInverse(), Modulated():
        assert preconditioner.cost(model.system()) == np.inf
        with pytest.raises(cf.InputError, match="isotropic"):
            preconditioner.prepare(model.system())


@pytest.mark.parametrize("preconditioner", [Extension(), Vecchia()])
def test_preconditioners_for_maps_decline_a_time_stream(preconditioner):
    system = stream(0).system()
    assert preconditioner.cost(system) == np.inf
    with pytest.raises(cf.InputError, match="map"):
        preconditioner.prepare(system)


@pytest.mark.parametrize("name", ["diagonal", "extension", "pseudo_inverse"])
def test_even_noise_on_a_periodic_patch_is_inverted_exactly(name):
    geometry = FlatSky(shape=(15, 18), pixel_arcmin=3, lmax=3000, padding=0, stokes="IQU")
    model = simulated(geometry, channel(0.5, 4, marginalise_offsets=False))
    assert iterations(model, name) <= 1


@pytest.mark.parametrize("name", ["extension", "pseudo_inverse"])
@pytest.mark.parametrize("build", [cut_sphere, patch, lambda: patch(padding=0)])
def test_a_mask_costs_few_iterations(name, build):
    model = build()
    assert iterations(model, name) <= 8 < iterations(model, "diagonal") / 5


@pytest.mark.parametrize("build", [curved_survey, flat_survey])
def test_a_tapered_survey_costs_few_iterations(build):
    model = build()
    assert iterations(model, "vecchia") <= 10 < iterations(model, "diagonal") / 5


def test_vecchia_resolves_noise_a_millionth_of_the_signal():
    radius = np.hypot(*np.indices((47, 47)) - 23) / 23
    model = survey(FlatSky(shape=47, pixel_arcmin=2, lmax=5000), radius, 0.1, 6)
    assert iterations(model, "vecchia") <= 60


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_vecchia_is_sound_for_several_maps_under_the_atmosphere(stokes, rng):
    check_preconditioner(Vecchia(), under_atmosphere(2, 2, stokes), rng)


@pytest.mark.parametrize(("stokes", "channels", "most"), [("I", 1, 15), ("QU", 3, 40)])
def test_maps_under_the_atmosphere_cost_vecchia_few_iterations(stokes, channels, most):
    model = under_atmosphere(16, channels, stokes)
    assert Auto().choose(model.system()) == Vecchia()
    assert iterations(model, "vecchia") <= most


def iterations_on_a_draw(model):
    system = model.system()
    data = draw_data(system, np.random.default_rng(1))[1]
    return cf.Solver(preconditioner="vecchia").prepare(system)(system).solve(data).info.iterations


def test_filters_between_unlike_beams_save_iterations(monkeypatch):
    model = many_bands()
    filtered = iterations_on_a_draw(model)
    monkeypatch.setattr(combinations, "_CORRELATED", np.inf)
    assert filtered < 0.7 * iterations_on_a_draw(model)


def test_predicted_sums_are_trusted_less_in_three_rings_around_the_mask():
    sky, hole = Healpix(nside=16, lmax=16, stokes="QU"), 1500
    variance = prediction.rim_variance(sky, np.tile(np.arange(3072) != hole, (2, 1)))
    apart = np.array(hp.pix2vec(16, hole)) @ hp.pix2vec(16, np.arange(3072))
    sides = np.arccos(apart.clip(-1, 1)) / hp.nside2resol(16)
    assert np.all(variance[(sides > 0.5) & (sides < 1.2)] == variance.max())
    assert np.unique(variance).size == 4
    assert np.all(variance[sides > 5] == 1)


def test_vecchia_is_sound_with_filters(monkeypatch, rng):
    monkeypatch.setattr(combinations, "_CORRELATED", 0)
    model = many_bands(2, "IQU")
    model = cf.Model(model.geometry, model.channels[::3], model.spectrum, model.foregrounds[:1])
    system = model.system()
    assert Cover(system, Spectra.of(system), slice(1, 3)).plans[0].transforms()
    check_preconditioner(Vecchia(), model, rng)


def test_a_tapered_survey_gets_no_filters():
    system = many_bands(8, hits=np.geomspace(1e-3, 10, 768)).system()
    assert not Cover(system, Spectra.of(system), slice(0, 2)).plans[0].transforms()


@pytest.mark.parametrize("refitted", [4, 300])
def test_vecchia_solves_a_faint_map_with_lmin_almost_at_once(monkeypatch, refitted):
    """Its noise is then all there is, and the weighted fit of the low modes inverts that."""
    monkeypatch.setattr(templates, "_COUNTS", (refitted, refitted))
    x = hp.pix2vec(8, np.arange(768))[0]
    faint = channel(1e4 * 30**x, 2500, mask=x > -0.5, lmin=5)
    assert iterations(simulated(Healpix(nside=8, lmax=16), faint), "vecchia") <= 3


def test_lmin_costs_a_deep_polarised_survey_few_more_iterations(monkeypatch):
    model = curved_survey(16, "QU", rms=0.003)
    cut = cf.Model(model.geometry, model.channels[0].replace(lmin=8), model.spectrum)
    refitted = iterations(cut, "vecchia")
    assert refitted <= 1.2 * iterations(model, "vecchia")
    monkeypatch.setattr(templates, "_COUNTS", (0, 0))
    assert iterations(cut, "vecchia") > 1.5 * refitted


def test_a_bright_rim_does_not_ring_into_a_survey_with_lmin(monkeypatch):
    monkeypatch.setattr(templates, "_COUNTS", (0, 0))
    plain = under_atmosphere(16, 3)
    rim = np.exp(-6 * hp.pix2vec(64, np.arange(12 * 64**2))[0].clip(0.3) + 6)
    parts = [one.replace(lmin=7) for one in plain.channels], plain.spectrum
    model = cf.Model(plain.geometry, *parts, [plain.foregrounds[0].replace(modulation=rim)])
    weighted = iterations(model, "vecchia")
    monkeypatch.setattr(Map, "variance_of_long_waves", lambda self: np.ones(np.sum(self.depth > 0)))
    assert iterations(model, "vecchia") > 1.15 * weighted


def with_long_waves(boost, lmin=0):
    start, ell = curved_survey(16, "QU", rms=0.03), np.arange(33.0)
    extra = boost * cf.lcdm()["EE"][2] * (ell >= 2) * (2 / ell.clip(2)) ** 6
    power = {name: cf.lcdm()[name][:33] + extra for name in ("EE", "BB")}
    spectrum = cf.BandPowers(start=power, bands=(6, 33))
    return cf.Model(start.geometry, start.channels[0].replace(lmin=lmin), spectrum)


def test_long_waves_need_little_margin_in_vecchia(monkeypatch):
    model = with_long_waves(3000)
    found = iterations(model, "vecchia")
    monkeypatch.setattr(pairs, "_ROUNDING", 1)
    assert iterations(model, "vecchia") > 1.5 * found


def test_power_below_lmin_does_not_slow_vecchia():
    strong, none = (iterations(with_long_waves(boost, lmin=6), "vecchia") for boost in (300, 0))
    assert strong <= 1.5 * none


def test_steps_far_from_the_start_share_their_factors(monkeypatch):
    model, built = curved_survey(16), []
    prepared = cf.Solver(preconditioner="vecchia").prepare(model.system())
    far = model.system(np.array([260.0]))
    best = cf.Solver(preconditioner="vecchia").prepare(far)(far).solve(model.data).info.iterations
    monkeypatch.setattr(cover, "Factors", lambda plan: built.append(plan) or Factors(plan))
    for amplitude in (250.0, 260.0, 270.0):
        posterior = prepared(model.system(np.array([amplitude])))
        assert posterior.solve(model.data).info.iterations <= 1.2 * best
    assert len(built) == 1


def test_unlike_noise_in_i_and_p_is_no_uneven_depth():
    assert Auto().choose(cut_sphere(rms=[10, 0.7, 0.7], stokes="IQU").system()) == Extension()


def test_vecchia_follows_a_spectral_index_with_the_same_factors():
    start, moved = (under_atmosphere(16, 3, beta=beta) for beta in (1.5, 1.7))
    posterior = cf.Solver(preconditioner="vecchia").prepare(start.system())(moved.system())
    assert posterior.solve(moved.data).info.iterations <= 1.3 * iterations(moved, "vecchia")


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_vecchia_needs_no_factor_where_the_details_are_noise(stokes):
    geometry = Healpix(nside=16, lmax=32, stokes=stokes)
    noisy, deep = (
        simulated(geometry, channel(rms * (1 if stokes == "I" else 3e-3), 2500))
        for rms in (100, 0.1)
    )
    assert Vecchia().memory(noisy.system()) < Vecchia().memory(deep.system()) / 2
    assert iterations(noisy, "vecchia") <= 8


def test_a_corrector_tightens_the_bound_and_keeps_it_true():
    model = cut_sphere(nside=4, rms=0.01)
    system, dense = model.system(), DenseReference(model)
    inverse, residual = Vecchia().prepare(system)(system), system.projector @ model.data
    plain = np.sqrt(residual @ (system.inverse_noise @ residual))
    found = ErrorBound(system, inverse)(residual, lambda _: 0.9 * plain, prove=True)
    error = found.correction - dense.white_mean()
    assert np.sqrt(error @ dense.precision() @ error) <= found.error < plain / 10


def test_vecchia_follows_a_spectrum_far_from_the_start():
    model = curved_survey()
    assert iterations(model, "vecchia", 1e-3 * model.parameters.start) <= 10


def test_a_masked_time_stream_costs_few_iterations():
    model = stream(0, mask=galactic_cut(8))
    assert iterations(model, "pseudo_inverse") < iterations(model, "diagonal") / 3


def test_the_weight_that_drifts_take_from_each_multipole_is_found():
    model = stream(0.1)
    (seen,), ell = model.observations, model.modes.ell
    found = weight_by_mode(seen, model.modes)[0]
    for degree in 3, 8, 15:
        columns = [seen.response @ unit for unit in np.eye(ell.size)[ell == degree]]
        true = sum(c @ seen.noise.solve(c) for c in columns)
        white = sum(c @ (c / seen.noise.variance) for c in columns)
        assert found[ell == degree][0] == pytest.approx(true / white, rel=0.35)
    assert found[ell == 3][0] < found[ell == 15][0] / 5


@pytest.mark.parametrize("angle", [0, 5])
def test_transforms_that_stop_with_the_filter_leave_the_bound_true(monkeypatch, angle):
    """Q and U are far below the noise at lmax. A turned channel is not one that it can cut."""
    monkeypatch.setattr(wiener, "_LEAST_SAMPLES", 0)
    one = channel(1, 2400, mask=galactic_cut(6), polarisation_angle_deg=angle)
    model = simulated(Healpix(nside=6, lmax=14, stokes="IQU"), one)
    system, dense = model.system(), DenseReference(model)
    assert (Extension().prepare(system)(system).guide is None) == bool(angle)
    found = cf.Solver(preconditioner="extension").prepare(system)(system).solve(model.data)
    error = found.white - dense.white_mean()
    assert np.sqrt(error @ dense.precision() @ error) <= found.info.error <= 0.1


def test_no_guide_can_make_the_bound_wrong():
    model = cut_sphere(nside=4, rms=1)
    system, dense = model.system(), DenseReference(model)
    wrong = model.system(2 * model.parameters.start)
    inverse = ApproximateInverse.from_wiener_filter(
        system, Extension().prepare(wrong)(wrong).wiener, wrong
    )
    bound, residual = ErrorBound(system, inverse), system.projector @ model.data
    claimed = bound(residual, lambda _: np.inf, prove=False).error
    found = bound(residual, lambda _: 2 * claimed, prove=True)
    error = found.correction - dense.white_mean()
    assert claimed < np.sqrt(error @ dense.precision() @ error) <= found.error


def test_the_bound_with_a_wiener_correction_is_the_duality_gap():
    model = cut_sphere(nside=4, rms=1)
    system, dense = model.system(), DenseReference(model)
    posterior = cf.Solver(preconditioner="extension").prepare(system)(system)
    found = posterior.solve(model.data, tolerance=3)
    exact = posterior.solve(model.data, tolerance=1e-8)
    x, u = found.white - dense.white_mean(), found.weighted - exact.weighted
    seen = system.gain.T @ u
    gap = x @ dense.precision() @ x + seen @ seen + u @ (system.noise @ u)
    assert found.info.error == pytest.approx(np.sqrt(gap), rel=1e-5)


@pytest.mark.parametrize("polynomial", [[0, 1], [0, 0.1, 1], [0, 0.1, 0, 1]])
def test_inpainting_continues_a_slope_across_a_wide_hole(polynomial):
    geometry = FlatSky(shape=90, pixel_arcmin=2, lmax=100, padding=0)
    y, x = np.indices(geometry.shape).reshape(2, -1)
    observed, slope = np.hypot(y - 45, x - 45) > 35, 2.0 * x - y
    filled = Inpainting(geometry, observed, np.array(polynomial, float)) @ slope[observed]
    assert np.array_equal(filled[observed], slope[observed])
    assert np.std((filled - slope)[~observed]) < 0.15 * np.std(slope[~observed])


def test_denoising_the_rim_keeps_its_noise_out_of_the_hole(rng):
    geometry = FlatSky(shape=60, pixel_arcmin=2, lmax=100, padding=0)
    y, x = np.indices(geometry.shape).reshape(2, -1)
    observed = np.hypot(y - 30, x - 30) > 15
    noise, stiff = rng.normal(size=observed.sum()), np.array([0, 0, 100.0])
    plain, denoised = (Inpainting(geometry, observed, stiff, rings) for rings in (0, 2))
    check_operator(denoised, rng)
    assert np.std((denoised @ noise)[~observed]) < 0.7 * np.std((plain @ noise)[~observed])


@pytest.mark.parametrize(
    ("build", "best"),
    [
        (cut_sphere, Extension),
        (patch, Extension),
        (curved_survey, Vecchia),
        (flat_survey, Vecchia),
        (lambda: cut_sphere(rms=3000), DiagonalPreconditioner),
        (lambda: simulated(Healpix(nside=16, lmax=32), channel(1, 500)), DiagonalPreconditioner),
    ],
)
def test_auto_takes_the_method_that_suits_the_data(build, best):
    assert Auto().choose(build().system()) == best()


def test_auto_takes_a_cheaper_plugin_that_it_has_never_heard_of():
    class Cheap(Preconditioner):
        def prepare(self, system):
            return lambda _: ApproximateInverse("data", Diagonal(np.ones(system.noise.shape[0])))

        def cost(self, system):
            return 0.5

    class NeedsOptions(Cheap):
        setting: int

    registry = cf.Registry()
    registry.add("cheap", Cheap)
    registry.add("awkward", NeedsOptions)
    auto = registry.create("preconditioner", "auto")
    assert auto.choose(cut_sphere(nside=4).system()) == Cheap()


@pytest.mark.parametrize(
    "geometry",
    [Healpix(nside=6, lmax=12), FlatSky(shape=(60, 75), pixel_arcmin=(4, 3), lmax=1500, padding=0)],
)
def test_a_geometry_correlates_its_positions_as_its_modes_do(geometry):
    power = np.exp(-(((np.arange(geometry.lmax + 1) / geometry.lmax - 0.5) / 0.2) ** 2))
    synthesis, pixels = geometry.synthesis(), np.arange(20)
    point = synthesis.T @ np.eye(1, geometry.n_pixels)[0]
    expected = (synthesis @ (geometry.modes.spread(power) * point))[pixels]
    position = geometry.positions(pixels)
    found = geometry.correlation(power, np.linalg.norm(position - position[0], axis=1))
    assert found == pytest.approx(expected, abs=0.01 * expected[0])


def test_the_quadtree_of_healpix_has_the_squares_of_the_nested_order():
    pixels = np.arange(12 * 8**2)
    code, nested = Healpix(nside=8, lmax=2).quadtree(pixels), hp.ring2nest(8, pixels)
    for level in range(4):
        ours, theirs = code >> 2 * level, nested >> 2 * level
        assert np.array_equal(ours[:, None] == ours, theirs[:, None] == theirs)


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_a_modulated_foreground_costs_vecchia_few_more_iterations(stokes):
    """Its power varies a hundredfold over the survey, and is far greater beyond."""
    plain, (x, _, z) = under_atmosphere(16, 3, stokes), hp.pix2vec(16, np.arange(3072))
    envelope = np.exp(z - 2 * x + 1.5)
    dust = plain.foregrounds[0].replace(modulation=envelope)
    model = cf.Model(plain.geometry, plain.channels, plain.spectrum, [dust])
    model = model.simulate(np.random.default_rng(0)).model
    assert iterations(model, "vecchia") <= 1.5 * iterations(plain, "vecchia")
