"""The filter of a map's Fourier modes."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from pydantic import NonNegativeFloat, model_validator

from cmbframe import InputError
from cmbframe.interfaces import Array, Filter, Flags, FourierGrid, Timeline


class FourierFilter(Filter):
    """The modes of a map's own FFT with |lx| < `lx`, and those with |ly| < `ly`.

    They are marginalised in I, Q and U apart. So it does not matter whether they hold pick-up, or
    were removed from the map before it was masked or after.

    Examples
    --------
    >>> from cmbframe_flatsky import FlatSky
    >>> grid = FourierGrid(FlatSky(shape=64, pixel_arcmin=8, lmax=1000))
    >>> [functions.shape for functions in FourierFilter(lx=90, ly=50).stripes(grid)]
    [(64, 3), (64, 5)]
    """

    lx: NonNegativeFloat = 0
    """The limit along the map's rows. On a CAR grid it holds at the map's mean cos(dec)."""
    ly: NonNegativeFloat = 0
    """The limit along its columns."""

    @model_validator(mode="after")
    def _removes_something(self) -> Self:
        if not (self.lx or self.ly):
            raise InputError("give `lx`, `ly` or both")
        return self

    def templates(self, timeline: Timeline) -> Any:
        raise InputError("the filter `fourier` is for maps, not time streams")

    def stripes(self, grid: FourierGrid) -> tuple[Array, Array]:
        return _waves(abs(grid.ly) < self.ly), _waves(abs(grid.lx) < self.lx)


def _waves(chosen: Flags) -> Array:
    """Real waves that span the chosen frequencies of an FFT, which come in pairs ``k, -k``."""
    phase = 2 * np.pi * np.outer(np.arange(chosen.size), np.flatnonzero(chosen)) / chosen.size
    return np.asarray(np.cos(phase) + np.sin(phase))
