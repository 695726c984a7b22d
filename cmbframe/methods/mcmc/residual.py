"""How well a changed CMB fits the data, after shifting the foregrounds to compensate."""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import Observation, System
from cmbframe.model.model import Model


class Residual:
    """``ln p(d | s) + ln p(foregrounds)`` as a function of the CMB.

    Fixed foregrounds would pin the CMB wherever the channels cannot tell them apart. So a change
    ``ds`` shifts each foreground by ``-F F^T L ds``, its own Wiener estimate of that change. The
    Jacobian of such a shift is 1, and the approximation behind ``L`` only sets the chain's pace.
    """

    def __init__(self, model: Model) -> None:
        self._shape = model.modes.shape
        shifts = model.mixing.shape[1] > 1 and not model.system().correlations
        self._leaks = _leaks(model) if shifts else np.empty((0, 0))

    def at(
        self, system: System, data: Array, start: Array, cmb: Array
    ) -> tuple[Array, float, Array]:
        """The whole sky with this CMB, its log density, and that density's gradient in the CMB.

        The foregrounds' part is counted from the sky ``start``.
        """
        before = start.reshape(len(system.priors), -1)
        sky, value = before.copy(), 0.0
        sky[0] = cmb.ravel()
        roots = [prior.root for prior in system.priors]
        for p, leak in enumerate(self._leaks, start=1):
            push = leak * (sky[0] - before[0])
            sky[p] -= roots[p].apply(roots[p].apply_adjoint(push))
            value += float(push @ (before[p] + sky[p])) / 2
        misfit = data - system.response.apply(sky.ravel())
        weighted = system.weight.apply(misfit)
        pulls = system.response.apply_adjoint(weighted).reshape(sky.shape)
        for p, leak in enumerate(self._leaks, start=1):
            pulls[0] += leak * (sky[p] - roots[p].apply(roots[p].apply_adjoint(pulls[p])))
        return sky.ravel(), value - float(misfit @ weighted) / 2, pulls[0].reshape(self._shape)


def _leaks(model: Model) -> Array:
    """``L = (1 + W_ff C_f)^-1 W_fs``, for the channels' mean weights ``W``, by foreground."""
    sensitivity, system = model.sensitivity, model.system()
    weights = [
        _mean_depth(observation) * sensitivity.average(observation.transfer**2)
        for observation in model.observations
    ]
    coupled = np.einsum("jp,jq,jfl->flpq", system.mixing, system.mixing, np.array(weights))
    power = np.stack([sensitivity.average(p.power.diagonal) for p in system.priors[1:]], axis=-1)
    matrix = np.eye(power.shape[-1]) + coupled[..., 1:, 1:] * power[:, :, None, :]
    leaks = np.linalg.solve(matrix, coupled[..., 1:, :1])[:, sensitivity.pool, :, 0]
    return np.asarray(leaks.reshape(model.modes.size, -1).T, float, order="C")


def _mean_depth(observation: Observation) -> Array:
    """The inverse noise power of the observed pixels, of shape ``(field, 1)``."""
    total = (observation.depth / observation.geometry.pixel_area).sum(axis=1, keepdims=True)
    return np.asarray(total / np.maximum((observation.depth > 0).sum(axis=1, keepdims=True), 1))
