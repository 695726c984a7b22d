"""Many maps are transformed as sums, each only as far as it sees the sky."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import cmbframe as cf
from cmbframe.approx.small_scales import sums
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.linalg.matrices import error_bars, invert
from cmbframe.model.drawing import draw_data
from cmbframe.sphere import to_alm
from cmbframe.testing import check_operator
from solving import many_bands


@pytest.fixture(scope="module")
def model():
    """While it is in use, maps of any size get sums."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sums, "_LEAST_SAMPLES", 0)
        patch.setattr(sums, "_WORTHWHILE", 1)
        yield many_bands()


def by_healpy(model, mixing, skies):
    """Each channel's samples from its own transform."""
    modes, nside, parts = model.modes, model.geometry.nside, []
    for observation, row in zip(model.observations, mixing, strict=True):
        sky = np.tensordot(row, skies.reshape(-1, *modes.shape), 1) * observation.transfer
        maps = hp.alm2map_spin(list(to_alm(sky, modes.lmax)), nside, 2, modes.lmax)
        parts.append(np.array(maps)[observation.pixels])
    return np.concatenate(parts)


def test_the_sums_are_exact_up_to_lmax_and_within_their_budget_above(model, rng):
    theta = model.parameters.start + np.eye(model.parameters.start.size)[-1] * 0.03
    system = model.system(theta)
    assert np.median(system.joint.limits) < 0.6 * model.modes.lmax
    check_operator(system.response, rng)
    sky = system.root @ rng.standard_normal(system.root.shape[1])
    low = sky * np.tile(model.modes.ell <= model.geometry.lmax, sky.size // model.modes.ell.size)
    np.testing.assert_allclose(
        system.response @ low, by_healpy(model, system.mixing, low), atol=1e-9
    )
    missed = system.response @ sky - by_healpy(model, system.mixing, sky)
    assert 0 < missed @ (system.inverse_noise @ missed) < 0.1 * np.sqrt(2 * missed.size)


def test_the_sums_move_no_parameter(model, rng):
    system, forecast = model.system(), ApproximateFisher(model, model.parameters.start)
    apart = replace(system, joint=None)
    data, prepared = draw_data(apart, rng)[1], cf.Solver(tolerance=0.01).prepare(system)
    powers = [forecast.power(prepared(one).solve(data)) for one in (system, apart)]
    shift = invert(forecast.fisher) @ np.subtract(*powers) / 2
    assert np.all(abs(shift) < 0.1 * error_bars(forecast.fisher))


def test_replaced_observations_are_not_answered_by_the_sums(model, rng):
    system = model.system()
    doubled = tuple(replace(o, response=2 * o.response) for o in system.observations)
    sky = rng.standard_normal(system.response.shape[1])
    found = replace(system, observations=doubled).response @ sky
    np.testing.assert_allclose(found, 2 * (replace(system, joint=None).response @ sky))


@pytest.mark.parametrize(
    "change",
    [
        lambda one: one.replace(polarisation_angle_deg=1),
        lambda one: one.replace(fit=["calibration"]),
        lambda one: one.replace(mask=one.mask * (np.arange(one.mask.size) > 9)),
        lambda one: one.replace(noise={"kind": "white", "rms": 2}),
    ],
    ids=["turned", "fitted", "another mask", "other hits"],
)
def test_maps_that_are_not_alike_keep_their_own_transforms(model, change):
    channels = [change(model.channels[0]), *model.channels[1:]]
    other = cf.Model(model.geometry, channels, model.spectrum, model.foregrounds)
    assert other.system().joint is None
