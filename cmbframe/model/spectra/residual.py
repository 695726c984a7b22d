"""A forecast's view of an unknown field: the B modes that it leaves are fixed Gaussian power."""

from collections.abc import Mapping

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import ModeMatrix, Modes
from cmbframe.model.model import Model
from cmbframe.model.parameters.family import Parameters
from cmbframe.model.spectra.continued import Continued
from cmbframe.model.spectra.spectrum import Spectrum


def delensed(model: Model) -> Model:
    """The model after iterated reconstruction, with no unknown field."""
    unknown, spectrum = model.unknown_field, model.spectrum
    assert unknown is not None
    if "B" in model.modes.fields:
        left = unknown.power_left(unknown.iterated_fisher) + unknown.unresolved()
        spectrum = WithResidual(spectrum=spectrum, bb=np.maximum(left[-1, -1], 0))
    return Model(model.geometry, model.channels, spectrum, model.foregrounds, model.distortions[1:])


class WithResidual(Spectrum):
    """Another spectrum, plus B power that is fixed."""

    spectrum: Spectrum
    """The free parameters."""
    bb: Array
    """``C_l`` from l = 0, which is zero beyond its end."""

    def bind(self, modes: Modes) -> Parameters:
        return _Sum(self.spectrum, modes, modes.spread(self._padded(modes.lmax + 1)))

    def start_spectra(self, fields: str, lmax: int) -> Mapping[str, Array]:
        start = self.spectrum.start_spectra(fields, lmax)
        return {**start, "BB": start["BB"] + self._padded(start["BB"].size)}

    def _padded(self, size: int) -> Array:
        return np.pad(self.bb, (0, size))[:size]


class _Sum(Continued):
    """Every mode is free, and has the fixed power besides."""

    def __init__(self, spectrum: Spectrum, modes: Modes, bb: Array) -> None:
        super().__init__(spectrum, modes, modes.lmax, np.zeros((len(modes.fields), *modes.shape)))
        self._bb = bb

    def power(self, theta: Array) -> ModeMatrix:
        blocks = super().power(theta).blocks
        blocks[-1, -1] += self._bb
        return ModeMatrix(blocks)
