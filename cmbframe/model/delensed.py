"""A Gaussian model of the data once an unknown field has been reconstructed and undone."""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import ModeMatrix, Modes
from cmbframe.model.model import Model
from cmbframe.model.parameters.family import Parameters
from cmbframe.model.spectra.continued import Continued


def delensed(model: Model) -> Model:
    """The model without its unknown field. What iterated reconstruction leaves is fixed power."""
    unknown = model.unknown_field
    assert unknown is not None
    left = unknown.power_left(unknown.iterated_fisher) + unknown.unresolved()
    residual = np.maximum(np.diagonal(left).T, 0)
    parts = model.geometry, model.channels, model.spectrum, model.foregrounds
    other = Model(*parts, model.distortions[1:])
    other.cmb_parameters = _WithResidual(other.cmb_parameters, other.modes, residual)
    pooled = other.sensitivity.modes
    other.pooled_parameters = _WithResidual(other.pooled_parameters, pooled, residual)
    vars(other).pop("parameters", None)
    return other


class _WithResidual(Continued):
    """A family of spectra plus the power ``(field, l)``, which is zero beyond its end."""

    def __init__(self, free: Parameters, modes: Modes, residual: Array) -> None:
        self.free, self._inside, self.bands = free, np.arange(modes.ell.size), free.bands
        self.names, self.start, self.prior = free.names, free.start, free.prior
        self.lower, self.upper = free.lower, free.upper
        rows = np.pad(residual, [(0, 0), (0, modes.lmax + 1)])[:, : modes.lmax + 1]
        self._fixed = ModeMatrix(np.eye(len(rows))[..., None] * [modes.spread(cl) for cl in rows])

    def power(self, theta: Array) -> ModeMatrix:
        return ModeMatrix(self.free.power(theta).blocks + self._fixed.blocks)
