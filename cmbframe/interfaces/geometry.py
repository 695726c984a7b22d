"""The geometry interface: sky modes, a pixel grid, and the transform between them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from cmbframe.arrays import Array, Flags, Indices
from cmbframe.errors import InputError
from cmbframe.interfaces.beam import Beam
from cmbframe.interfaces.modes import Modes
from cmbframe.interfaces.operator import Operator
from cmbframe.interfaces.options import Options
from cmbframe.interfaces.scan import Pointing

if TYPE_CHECKING:
    from cmbframe.interfaces.likelihood import ExactLikelihood
    from cmbframe.interfaces.system import System


class Neighbours(NamedTuple):
    """The pixels next to some others. Both arrays have shape ``(pixel, neighbour)``."""

    pixel: Indices
    """Grid index of each neighbour, or -1 for none. The relation is symmetric."""
    distance: Array
    """Radians between the centres."""


def z_order(row: Indices, column: Indices) -> Indices:
    """Interleave the bits of rows and columns, which numbers a rectangular grid as a quadtree."""
    values = np.arange(max(row.max(initial=0), column.max(initial=0)) + 1)
    spread = np.zeros_like(values)
    for bit in range(values.size.bit_length()):
        spread |= (values >> bit & 1) << 2 * bit
    return np.asarray(spread[row] << 1 | spread[column])


class Geometry(Options):
    """A band-limited sky and the grid that it is drawn on.

    A *map* is what users hold, of shape ``map_shape``. The *grid* is a flat list of ``n_pixels``
    pixels that covers the whole domain of the modes, and so may be larger than the map.

    Implement ``modes``, ``map_shape``, ``pixel_area`` and ``synthesis``. The other methods have
    defaults, or add a capability.
    """

    lmax: int = Field(ge=2, le=100_000)
    """The sky has no power above this multipole."""
    stokes: Literal["I", "QU", "IQU"] = "I"
    """The Stokes parameters in the maps, in the COSMO (HEALPix) convention."""

    dims: ClassVar[tuple[str, ...]] = ("pixel",)
    """Names of a map's axes in results."""

    @property
    def fields(self) -> str:
        """The harmonic fields behind ``stokes``: T for I, and E and B for Q and U."""
        return self.stokes.translate(str.maketrans("IQU", "TEB"))

    @property
    @abstractmethod
    def modes(self) -> Modes:
        """The modes up to ``lmax``, for ``fields``. Make it a ``cached_property``."""

    @property
    @abstractmethod
    def map_shape(self) -> tuple[int, ...]:
        """Shape of the map of one Stokes parameter."""

    @property
    @abstractmethod
    def pixel_area(self) -> float | Array:
        """Steradians, for all pixels or for each pixel of the grid."""

    @abstractmethod
    def synthesis(self, pixels: Flags | None = None) -> Operator:
        """``Y``, from modes to values at the centres of the chosen pixels.

        Parameters
        ----------
        pixels
            Shape ``(stokes, n_pixels)``; the output holds the flagged pixels in that order.
            Default: all. Over the whole grid, ``Y^T diag(pixel_area) Y`` is close to ``I``.
        """

    @property
    def n_pixels(self) -> int:
        """Size of the grid."""
        return int(np.prod(self.map_shape))

    @property
    def ell_limit(self) -> float:
        """The highest multipole that a map on this grid can carry."""
        return float(4.1 / np.sqrt(np.min(self.pixel_area)))

    def flagged(self, pixels: Flags | None) -> Flags:
        """The argument of :meth:`synthesis` with its default filled in."""
        return np.ones((len(self.stokes), self.n_pixels), bool) if pixels is None else pixels

    def to_grid(self, maps: Array, fill: float) -> Array:
        """Lay maps ``(..., *map_shape)`` on the grid ``(..., n_pixels)``, with ``fill`` around."""
        return maps.reshape(*maps.shape[: -len(self.map_shape)], -1)

    def to_map(self, grids: Array) -> Array:
        """Undo :meth:`to_grid`."""
        return grids.reshape(*grids.shape[:-1], *self.map_shape)

    def pixel_window(self) -> Array | float:
        """The effect of averaging over a pixel, broadcastable to ``modes.shape``."""
        return 1.0

    def offsets(self) -> dict[str, Array]:
        """Named grids that a temperature map does not measure, and that are marginalised."""
        return {"mean": np.ones(self.n_pixels)}

    def neighbours(self, pixels: Indices) -> Neighbours | None:
        """The neighbours of these pixels, which the fastest preconditioners need; else ``None``."""
        return None

    def quadtree(self, pixels: Indices) -> Indices | None:
        """Distinct numbers for these pixels, such that ``number // 4**k`` names a square of side
        ``2**k``; else ``None``. Preconditioners coarsen the grid by it.
        """
        return None

    def positions(self, pixels: Indices) -> Array | None:
        """Coordinates ``(pixel, axis)`` for :meth:`correlation`, or ``None``.

        On the sphere they are unit vectors. The preconditioner for uneven surveys needs them.
        """
        return None

    def correlation(self, power: Array, distance: Array) -> Array:
        """The covariance of a field at two ``positions`` this far apart in a straight line.

        ``power`` is the field's C_l at l = 0, 1, ... The default is that of the sphere.
        """
        terms = power * (2 * np.arange(power.size) + 1) / (4 * np.pi)
        return np.asarray(np.polynomial.legendre.legval(np.maximum(1 - distance**2 / 2, -1), terms))

    def pointing(self, pixels: Indices) -> Pointing | None:
        """Where these pixels lie on a sphere, with psi the angle of the axis that Q refers to.

        The sphere may be turned as a whole. The preconditioner for polarised surveys needs it.
        """
        return None

    def quadrature(self) -> Geometry:
        """The same modes on the cheapest grid that resolves them, for preconditioners to use."""
        return self

    def sampling(self, pointing: Pointing, beam: Beam) -> Operator:
        """``R``, from modes to the beam-smoothed sky along a pointing, as rows ``(stokes, time)``.

        Q and U are in the detector's frame, turned by psi. Time streams need it.
        """
        raise InputError(f"the geometry {type(self).__name__} cannot be read along a pointing")

    def locate(self, pointing: Pointing) -> tuple[Indices, Array]:
        """Each sample's pixel of the grid, and its psi from the axis that Q refers to there."""
        raise InputError(f"the geometry {type(self).__name__} cannot be read along a pointing")

    def exact_likelihood(self, system: System) -> ExactLikelihood | None:
        """The likelihood in closed form, where the geometry's symmetry gives it for these data."""
        return None

    def for_map(self, shape: tuple[int, ...]) -> Geometry:
        """The geometry with these same modes whose maps have the given shape."""
        if shape != self.map_shape:
            raise InputError(f"has shape {shape}, but the geometry's maps have {self.map_shape}")
        return self

    def regrid_mask(self, mask: Flags) -> Flags:
        """Bring a mask to ``map_shape``. A pixel is kept only if all of it was."""
        if mask.shape != self.map_shape:
            raise InputError(f"has shape {mask.shape}, but the map has {self.map_shape}")
        return mask

    @classmethod
    def options_from_map(cls, shape: tuple[int, ...], header: Mapping[str, Any]) -> dict[str, Any]:
        """The options that a run file can leave out, given a map's shape and FITS cards."""
        return {}

    @classmethod
    def options_from_pointing(cls, pointing: Pointing) -> dict[str, Any]:
        """The options that a run file can leave out, given a pointing with NaN where flagged."""
        return {}

    def header(self) -> dict[str, Any]:
        """FITS cards from which :meth:`options_from_map` recovers this geometry."""
        return {}

    def image(self, values: Array) -> Array:
        """A map as a picture: rows from the bottom up, and NaN for the background."""
        return np.atleast_2d(values)
