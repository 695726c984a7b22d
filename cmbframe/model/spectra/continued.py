"""A family of spectra that is free up to lmax, and fixed above."""

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array, Flags
from cmbframe.interfaces import ModeMatrix, Modes
from cmbframe.model.parameters.derivatives import Derivative
from cmbframe.model.parameters.family import Parameters
from cmbframe.model.spectra.spectrum import Spectrum


class Continued(Parameters):
    """A spectrum's parameters on modes that go on above its ``lmax``.

    Parameters
    ----------
    fixed
        The power ``(field, field, mode)`` of the modes above.

    Attributes
    ----------
    free
        The family on the modes up to ``lmax`` alone.
    """

    def __init__(self, spectrum: Spectrum, modes: Modes, lmax: int, fixed: Array) -> None:
        self._inside, self._fixed = np.flatnonzero(modes.ell <= lmax), ModeMatrix(fixed).compact()
        free = self.free = spectrum.bind(Modes(modes.ell[self._inside], lmax, modes.fields))
        self.names, self.start, self.prior = free.names, free.start, free.prior
        self.lower, self.upper = free.lower, free.upper
        if free.bands is not None:
            of_mode = np.full(modes.ell.size, -1)
            of_mode[self._inside] = free.bands.of_mode
            self.bands = free.bands._replace(of_mode=of_mode)

    def power(self, theta: Array) -> ModeMatrix:
        blocks = self._fixed.blocks.copy()
        blocks[..., self._inside] = self.free.power(theta).blocks
        return ModeMatrix(blocks)

    def derivatives(self, theta: Array) -> list[Derivative]:
        found = self.free.derivatives(theta)
        return [Derivative(self._inside[d.support], d.matrix) for d in found]

    def feasible(self, theta: Array) -> bool:
        return self.free.feasible(theta)

    def cuts(self, theta: Array) -> list[tuple[Array, float]]:
        return self.free.cuts(theta)

    def pull_in(self, theta: Array) -> Array:
        return self.free.pull_in(theta)

    def idle(self, theta: Array) -> Flags:
        return self.free.idle(theta)

    def off_bounds(self, theta: Array) -> Array:
        return self.free.off_bounds(theta)

    def label(self, theta: Array, leading: tuple[str, ...] = ()) -> xr.Dataset:
        return self.free.label(theta, leading)

    def label_estimate(self, theta: Array, covariance: Array, mc_error: Array) -> xr.Dataset:
        return self.free.label_estimate(theta, covariance, mc_error)
