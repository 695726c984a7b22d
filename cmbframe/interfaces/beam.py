"""The beam interface."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cmbframe._utils.arrays import Array
from cmbframe.options.base import Options

Moments: TypeAlias = NDArray[np.complex128]
"""Azimuthal moments for k >= 0. Those of a real pattern obey ``B_-k = (-1)^k conj(B_k)``."""


class Beam(Options):
    """The instrument's response on the sky.

    Examples
    --------
    >>> class Exponential(Beam):
    ...     scale: float
    ...     def transfer(self, ell, field):
    ...         return np.exp(-ell / self.scale)
    >>> Exponential(scale=10).transfer(np.array([0.0, 10.0]), "T").round(2)
    array([1.  , 0.37])
    """

    plugin_kind: ClassVar[str] = "beam"

    pixel_window: bool = True
    """Whether a map is also averaged over its pixels."""

    @abstractmethod
    def transfer(self, ell: Array, field: str) -> Array:
        """``b_l``, not squared, of the beam's round part, for the field "T", "E" or "B".

        ``ell`` has any shape, and need not hold integers.
        """

    def moments(self, ell: Array, field: str) -> Moments:
        """``B_k(l) = b_lk sqrt(4 pi / (2 l + 1))``, of shape ``(k, l)``; ``B_0`` is ``b_l``.

        ``b_lk`` are the harmonic coefficients of the beam, centred on the z axis of the
        detector's frame. Override this for an asymmetric beam. Only time streams see k > 0.
        """
        return self.transfer(ell, field)[None].astype(complex)

    def stokes_moments(self, ell: Array, fields: str) -> Moments:
        """How I, Q and U in the detector's frame see each field: ``(stokes, field, k, l)``.

        The beam is co-polar: its pattern smooths Q and U as it does I, which shifts its moments
        by the spin, 2.
        """
        patterns = [self.moments(ell, field) for field in fields]
        count = max(map(len, patterns)) + (0 if fields == "T" else 2)
        result = np.zeros((len(fields), len(fields), count, ell.size), complex)
        for column, (field, pattern) in enumerate(zip(fields, patterns, strict=True)):
            if field == "T":
                result[0, column, : len(pattern)] = pattern
                continue
            signed = np.zeros((count + 4, ell.size), complex)  # from k = -2
            signed[2 : 2 + len(pattern)] = pattern
            signed[0], signed[1] = signed[4].conj(), -signed[3].conj()
            even, odd = (signed[4:] + signed[:-4]) / 2, 1j * (signed[4:] - signed[:-4]) / 2
            result[-2:, column] = (-even, -odd) if field == "E" else (odd, -even)
        return result
