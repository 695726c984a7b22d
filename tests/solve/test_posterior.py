"""The sky's posterior against dense algebra, over random problems."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import cmbframe as cf
from cmbframe.interfaces import ApproximateInverse, Diagonal, Preconditioner
from cmbframe.testing import DenseReference, check_draw_covariance
from cmbframe.testing.strategies import geometries, models
from cmbframe_car import CAR
from cmbframe_noise import WhiteNoise
from cmbframe_ringset import RingSet
from recipes import Recipe, parts_of
from support import FALSE_ALARM, patch, sphere, z_limit

ANY_STOKES = geometries(("I", "QU", "IQU"))


class Scaled(Preconditioner):
    """A multiple of the identity, in the space of one's choice."""

    space: str
    factor: float = 1

    def prepare(self, system):
        size = system.root.shape[1] if self.space == "mode" else system.noise.shape[0]
        return lambda _: ApproximateInverse(self.space, Diagonal(np.full(size, self.factor)))


def posterior(model, preconditioner="auto", **options):
    system = model.system()
    return cf.Solver(preconditioner=preconditioner, **options).prepare(system)(system)


def solver_for(model, data):
    """Any installed preconditioner that serves the model."""
    solvers = [cf.Solver(preconditioner=name) for name in cf.Registry().names("preconditioner")]
    usable = [s for s in solvers if np.isfinite(s.preconditioner.cost(model.system()))]
    return data.draw(st.sampled_from([*usable, cf.Solver(preconditioner="none")]))


@given(models(), st.data())
def test_draws_have_exactly_the_posterior_covariance(model, data):
    check_draw_covariance(model, solver_for(model, data))


@settings(max_examples=settings().max_examples // 2)
@given(models(geometries(("QU", "IQU")), max_channels=2), st.data())
def test_so_do_those_of_polarised_skies_seen_by_several_channels(model, data):
    check_draw_covariance(model, solver_for(model, data))


@pytest.mark.parametrize(
    "geometry",
    [
        RingSet(rings=5, phases=6, opening_deg=70, lmax=3),
        CAR(shape=(3, 5), step_arcmin=(1800, -1800), first_deg=(-60, 10), lmax=3),
    ],
    ids=["ring set", "CAR"],
)
@settings(max_examples=settings().max_examples // 2)
@given(stokes=st.sampled_from(["QU", "IQU"]), data=st.data())
def test_so_do_those_of_polarised_skies_on_the_other_geometries(geometry, stokes, data):
    model = data.draw(models(st.just(geometry.replace(stokes=stokes))))
    check_draw_covariance(model, solver_for(model, data))


@pytest.mark.parametrize(
    ("feature", "skies"),
    [
        ({"second": "frame"}, ["healpix", "car"]),
        ({"second": "image"}, ["car", "periodic", "healpix"]),
        ({"filter": "fourier"}, ["car", "periodic"]),
        ({"filter": "transfer"}, ["car", "periodic"]),
        ({"filter": "matrix"}, ["healpix", "car", "periodic"]),
    ],
    ids=["another frame", "another grid", "Fourier filter", "2-D transfer", "observation matrix"],
)
@pytest.mark.parametrize("stokes", ["I", pytest.param("QU", marks=pytest.mark.slow)])
@settings(max_examples=settings().max_examples // 12)
@given(data=st.data())
def test_so_do_those_of_maps_that_are_filtered_or_on_unlike_grids(feature, skies, stokes, data):
    axes = {
        "geometry": skies,
        "noise": ["hits", "white", "2d", "red"],
        "filter": [None, "fourier", "matrix"],
        "second": [None, "frame", "image"],
        "seed": range(100),
    }
    choices = {axis: data.draw(st.sampled_from(values)) for axis, values in axes.items()}
    assume((recipe := Recipe(stokes=stokes, **choices | feature)).is_meaningful())
    check_draw_covariance(cf.Model(*parts_of(recipe)), cf.Solver(preconditioner="dense"))


@given(models(), st.data())
def test_real_draws_whitened_by_the_dense_posterior_are_white(model, data):
    rng, count, dense = np.random.default_rng(1), 40, DenseReference(model)
    sky = solver_for(model, data).replace(tolerance=1e-3).prepare(model.system())(model.system())
    draws = np.array([sky.draw(model.data, rng).white for _ in range(count)])
    white = (draws - dense.white_mean()) @ np.linalg.cholesky(dense.precision())
    assert abs(white.mean(axis=0)).max() * np.sqrt(count) < z_limit(25 * white.shape[1])
    low, high = stats.chi2.interval(1 - FALSE_ALARM / 25, white.size)
    assert low < np.sum(white**2) < high
    # With their mean removed, the products of two modes have variance 1 / count.
    products = (white.T @ white)[np.triu_indices(white.shape[1], 1)] / np.linalg.norm(
        white, axis=0
    )[np.triu_indices(white.shape[1], 1)[0]]
    assert abs(products).max() < z_limit(25 * products.size)


@settings(max_examples=2 * settings().max_examples)
@given(models(ANY_STOKES), st.sampled_from([3, 0.1, 1e-3]), st.data())
def test_the_energy_norm_error_is_within_the_bound_reported(model, tolerance, data):
    solver = solver_for(model, data).replace(tolerance=tolerance)
    found = solver.prepare(model.system())(model.system()).solve(model.data)
    dense = DenseReference(model)
    error = found.white - dense.white_mean()
    assert found.info.error <= tolerance
    assert np.sqrt(error @ dense.precision() @ error) <= found.info.error + 1e-6


@given(models(ANY_STOKES))
def test_both_spaces_give_the_same_draw_from_the_same_white_noise(model):
    mode, data = (
        posterior(model, Scaled(space=space), tolerance=1e-6).draw(
            model.data, np.random.default_rng(0)
        )
        for space in ("mode", "data")
    )
    np.testing.assert_allclose(mode.white, data.white, atol=2e-6)


def test_the_dense_covariance_is_the_papers():
    model = patch(size=8, bands=(2, 2000))
    model = cf.Model(
        model.geometry, model.channels[0].replace(marginalise_offsets=False), model.spectrum
    )
    seen, power = model.observations[0], model.system().priors[0].power.diagonal[0]
    response = seen.response.as_matrix()[:, power > 0]
    inverse = np.diag(1 / power[power > 0]) + response.T / seen.noise.variance @ response
    found = DenseReference(model).covariance()
    np.testing.assert_allclose(
        found[power > 0][:, power > 0] @ inverse, np.eye(len(inverse)), atol=1e-9
    )
    assert not found[power == 0].any()


@pytest.mark.parametrize("name", ["none", "diagonal", "auto"])
def test_with_no_data_a_draw_is_from_the_prior(name, rng):
    model = sphere()
    model = cf.Model(model.geometry, model.channels[0].replace(mask=np.zeros(12)), model.spectrum)
    white = rng.standard_normal(model.modes.size)
    np.testing.assert_allclose(
        posterior(model, name, tolerance=1e-9).transform(model.data, white, np.empty(0)).white,
        white,
    )


@pytest.mark.parametrize("name", ["diagonal", "auto"])
def test_with_no_noise_a_draw_is_the_true_sky(name, rng):
    model = sphere(lmax=8, bands=(2, 9))
    channel = model.channels[0].replace(noise=WhiteNoise(rms=1e-4))
    mock, sky = cf.Model(model.geometry, channel, model.spectrum).simulate(rng)
    drawn = mock.maps(posterior(mock, name).draw(mock.data, rng).sky)
    np.testing.assert_allclose(drawn, sky.values, atol=1e-4 * sky.values.std())


@pytest.mark.parametrize("name", ["none", "diagonal", "auto"])
def test_with_no_power_the_sky_is_zero_and_the_data_are_noise(name, rng):
    model = sphere(bands=(2, 15))
    system = model.system(np.zeros(1))
    sky = cf.Solver(preconditioner=name, tolerance=1e-6).prepare(model.system())(system)
    assert not sky.draw(model.data, rng).sky.any()
    np.testing.assert_allclose(
        sky.solve(model.data).weighted, system.weight @ model.data, atol=1e-6
    )


def test_a_solve_that_does_not_converge_is_an_error():
    model = patch()
    with pytest.raises(cf.ConvergenceError, match=r"after 3 iterations.*max_iterations"):
        posterior(model, "none", max_iterations=3).solve(model.data)


def test_a_tolerance_below_rounding_is_an_error():
    model = patch(size=8, bands=(2, 2000))
    with pytest.raises(cf.ConvergenceError, match="rounding"):
        posterior(model, "diagonal", tolerance=1e-18).solve(model.data)


def test_an_indefinite_preconditioner_is_an_error():
    model = patch()
    with pytest.raises(cf.ConvergenceError, match="preconditioner is not positive definite"):
        posterior(model, Scaled(space="data", factor=-1)).solve(model.data)
