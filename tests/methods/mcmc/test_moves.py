"""The parts of the moves that can be checked without Monte Carlo error."""

import numpy as np
import pytest
from scipy import optimize

import cmbframe as cf
from chains import tiny
from cmbframe.interfaces import ChainState
from cmbframe.methods.mcmc import rescaling
from cmbframe.methods.mcmc.approximation import approximate
from cmbframe.methods.mcmc.target import ChainSetup, Posterior
from cmbframe.testing import DenseReference
from support import DENSE

BANDS = (2, 1900, 2501)


def with_dust():
    alone = tiny(cf.BandPowers(bands=BANDS), size=5)
    channels = [alone.channels[0].replace(map=None, frequency_ghz=ghz) for ghz in (100, 150)]
    sed = {"kind": "power_law", "beta": 1.5, "pivot_ghz": 100}
    dust = cf.Registry().create(
        "foreground", "gaussian", name="dust", sed=sed, spectrum={"dl": 300}
    )
    model = cf.Model(alone.geometry, channels, alone.spectrum, [dust])
    return model.simulate(np.random.default_rng(0)).model


MODELS = {
    "temperature": lambda: tiny(
        cf.BandPowers(bands=BANDS, prior={"lower": 0.1, "upper": 9}), size=5
    ),
    "polarisation": lambda: tiny(cf.BandPowers(bands=BANDS), 2, size=5, stokes="IQU"),
    "fixed TE": lambda: tiny(
        cf.BandPowers(bands=BANDS, spectra=("TT", "EE")), 2, size=5, stokes="IQU"
    ),
    "parametric": lambda: tiny(cf.AmplitudeTilt(pivot_ell=1200), size=5),
    "foreground": with_dust,
}


@pytest.fixture(scope="module", params=MODELS)
def setup(request):
    model = MODELS[request.param]()
    like = cf.Likelihood(model, seed=1, solver=DENSE)
    return ChainSetup(like, approximate(like, False, model.data, None), model.data)


def test_every_position_is_a_valid_spectrum_with_the_stated_jacobian(setup, rng):
    chart, family = setup.chart, setup.model.parameters
    offsets = []
    for position in 1.5 * rng.standard_normal((4, family.start.size)):
        point = chart.locate(position)
        assert family.feasible(point.theta)
        assert family.prior.log_density(point.theta) > -np.inf
        np.testing.assert_allclose(chart.position(point.theta), position, atol=1e-6)
        jacobian = np.atleast_2d(optimize.approx_fprime(position, lambda v: chart.locate(v).theta))
        offsets.append(np.linalg.slogdet(jacobian)[1] - point.log_jacobian.sum())
    assert np.ptp(offsets) < 1e-3


def rescaled(setup, sky, monkeypatch):
    """The function that the move hands to Hamiltonian Monte Carlo, for a sky at the centre."""
    caught = []

    def catch(evaluate, position, state, rng):
        caught.append(evaluate)
        return None, state

    monkeypatch.setattr(rescaling, "hamiltonian_move", catch)
    target = Posterior(setup, np.empty((0, 0)))
    target.rescale(ChainState(setup.chart.centre, sky), np.random.default_rng(0))
    return caught[0]


def test_rescaling_has_the_joint_density_times_its_jacobian(setup, rng, monkeypatch):
    model, chart = setup.model, setup.chart
    dense, root = DenseReference(model), model.system(chart.centre).root
    sky = setup.run.posterior(chart.centre).draw(model.data, rng).sky
    alive = np.flatnonzero(root @ np.ones(root.shape[1]))
    nudged = [rescaled(setup, sky + np.eye(1, sky.size, k)[0], monkeypatch) for k in alive]
    evaluate, offsets = rescaled(setup, sky, monkeypatch), []
    for position in rng.standard_normal((3, chart.centre.size)):
        found = evaluate(position)
        theta, moved = found.found
        # The posterior of the sky and the likelihood, both dense, make the joint density.
        offset = (moved - dense.mean(theta))[alive]
        covariance = dense.covariance(theta)[np.ix_(alive, alive)]
        joint = dense.log_likelihood(theta) - np.linalg.slogdet(covariance)[1] / 2
        joint -= offset @ np.linalg.solve(covariance, offset) / 2
        jacobian = [(other(position).found[1] - moved)[alive] for other in nudged]
        volume = np.linalg.slogdet(jacobian)[1] + chart.locate(position).log_jacobian.sum()
        offsets.append(found.value - joint - volume)
    assert np.ptp(offsets) < 1e-5


def test_rescaling_follows_the_gradient_of_its_density(setup, rng, monkeypatch):
    sky = setup.run.posterior(setup.chart.centre).draw(setup.model.data, rng).sky
    evaluate = rescaled(setup, sky, monkeypatch)
    position = rng.standard_normal(setup.peak.size)
    steps = 1e-4 * np.eye(position.size)
    slopes = [(evaluate(position + h).value - evaluate(position - h).value) / 2e-4 for h in steps]
    np.testing.assert_allclose(evaluate(position).gradient, slopes, atol=1e-4, rtol=1e-4)
    np.testing.assert_allclose(evaluate(0 * position).found[1], sky, atol=1e-9)
