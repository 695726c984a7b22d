"""The likelihood of filtered maps by explicit matrices, with no filter of the package's own."""

import numpy as np
import pytest
from scipy import linalg

import cmbframe as cf

BOTH_PATHS = pytest.mark.parametrize(
    "dense",
    [pytest.param(True, id="dense"), pytest.param(False, id="probes", marks=pytest.mark.slow)],
)


def sky_covariances(sky, beam, spectrum, chosen=slice(None), **keys):
    """The signal between chosen pixels of the maps: what is fixed, and each parameter's part."""
    channel = cf.MapChannel(beam=beam, noise={"kind": "white", "rms": 1}, **keys)
    model = cf.Model(sky, channel, spectrum)
    observation, family = model.observations[0], model.cmb_parameters
    order = np.cumsum(observation.pixels).reshape(observation.pixels.shape) - 1.0
    order = observation.geometry.to_map(order).astype(int).ravel()[chosen]
    rows = [observation.response.T @ np.eye(1, observation.count, k)[0] for k in order]
    response = np.reshape(rows, (order.size, *model.modes.shape))

    def signal(theta):
        weighted = np.einsum("pfm,fgm->pgm", response, family.power(theta).blocks)
        return weighted.reshape(order.size, -1) @ response.reshape(order.size, -1).T

    fixed = signal(np.zeros(family.start.size))
    return fixed, np.array([signal(unit) - fixed for unit in np.eye(family.start.size)])


def maximum(data, rest, parts, templates):
    """The amplitudes, their errors, chi-square and its degrees of freedom.

    The covariance is `rest` plus the amplitudes times `parts`, and `templates` are columns.
    """
    blind = linalg.null_space(templates.T, 1e-8) if templates.size else np.eye(data.size)
    data, rest, parts = data @ blind, blind.T @ rest @ blind, blind.T @ parts @ blind
    theta = np.ones(len(parts))
    for _ in range(100):
        inverse = np.linalg.inv(rest + np.tensordot(theta, parts, 1))
        products, weighted = inverse @ parts, inverse @ data
        score = (weighted @ parts @ weighted - np.trace(products, axis1=1, axis2=2)) / 2
        fisher = np.tensordot(products, products, ((1, 2), (2, 1))) / 2
        step = np.linalg.solve(fisher, score)
        if step @ score < 1e-6:
            return theta, np.sqrt(np.diag(np.linalg.inv(fisher))), data @ weighted, data.size
        theta = np.maximum(theta + step, theta / 3)
    raise AssertionError("no maximum inside the bounds")


def fit(model, dense):
    """The same from `ml`, with iterations of the sky's solver even in so small a problem."""
    result = cf.infer(model, cf.ML(mc_error=0.04), solver=cf.Solver(dense=dense), seed=1, threads=1)
    estimate, goodness = result["estimate"], result["fit"]
    amplitude, error = (estimate[name].values.ravel() for name in ("amplitude", "amplitude_error"))
    return amplitude, error, goodness["chi2"].item(), goodness["dof"].item()


def assert_agree(found, exact):
    """Within 0.15 sigma, with errors within 10%, and with the same degrees of freedom."""
    assert np.max(abs(1 - exact[0]) / exact[1]) > 0.3, "the start itself would pass"
    np.testing.assert_array_less(abs(found[0] - exact[0]) / exact[1], 0.15)
    np.testing.assert_allclose(found[1], exact[1], rtol=0.1)
    assert found[3] == exact[3]
    # At the maximum, a step of 0.15 sigma in the overall amplitude moves it by 0.15 sqrt(2 dof).
    assert abs(found[2] - exact[2]) < 0.15 * np.sqrt(2 * exact[3])
