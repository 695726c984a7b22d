"""What a flat geometry may declare, to make distortions of its sky several times faster."""

from typing import NamedTuple

from cmbframe._utils.arrays import Array, Indices
from cmbframe.linalg.operator import Operator


class LatticeWaves(NamedTuple):
    """The sky in I, Q and U as a sum of ``(cos k.x + sin k.x) / sqrt(area)`` over a grid's period.

    A geometry offers it from a method ``lattice_waves()``, which may return ``None``.

    Examples
    --------
    >>> from cmbframe_flatsky import FlatSky
    >>> FlatSky(shape=4, pixel_arcmin=60, lmax=100, padding=0).lattice_waves().waves
    array([[ 0,  0,  0,  1, -1],
           [ 0,  1, -1,  0,  0]])
    """

    waves: Indices
    """Whole cycles in a period along y and x, of shape ``(2, wave)``."""
    origin: Array
    """Where x = 0, in radians from the centre of the first pixel."""
    to_waves: Operator
    """From the modes to coefficients ``(stokes, wave)`` that give the same sky on the map."""
    to_modes: Operator
    """A right inverse of that."""
