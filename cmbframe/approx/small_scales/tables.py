"""The spectra of components, beams and noise at every whole multipole, as far as each is known.

Listing a geometry's modes to l = 10,000 would fill the memory, so plugins are asked on a stand-in
that has one mode at each multipole.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry, Modes, ModulatedPrior, Operator, SkyPrior


class Table(NamedTuple):
    """Values along a last axis of l = 0, 1, ..., which are zero beyond ``end``."""

    values: Array
    end: int


class PriorTable(Table):
    """The power ``(field, field, l)`` of an isotropic field."""

    envelope: Array | None = None
    """Any map that multiplies the field."""


class _NeedsPixelsError(Exception):
    """A prior that is defined in pixels has no table."""


class Multipoles(Geometry):
    """A geometry's pixels, with one mode at each whole multipole and no synthesis."""

    grid: Geometry

    @cached_property
    def modes(self) -> Modes:
        return Modes(np.arange(self.lmax + 1.0), self.lmax, self.fields)

    @property
    def map_shape(self) -> tuple[int, ...]:
        return self.grid.map_shape

    @property
    def pixel_area(self) -> float | Array:
        return self.grid.pixel_area

    @property
    def n_pixels(self) -> int:
        return self.grid.n_pixels

    @property
    def ell_limit(self) -> float:
        return self.grid.ell_limit

    def unaliased(self, ell: Array | None = None) -> Array | float:
        return self.grid.unaliased(self.modes.ell if ell is None else ell)

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        raise _NeedsPixelsError

    def quadrature(self) -> Geometry:
        raise _NeedsPixelsError

    def to_grid(self, maps: Array, fill: float) -> Array:
        return self.grid.to_grid(maps, fill)

    def to_map(self, grids: Array) -> Array:
        return self.grid.to_map(grids)


def tabulate(function: Callable[[int], Array], lmax: int, top: int) -> Table:
    """``function(l)`` at the highest l from ``lmax`` to ``top`` that it takes, padded with zeros.

    A table that ends too soon raises an input error, which is how its end is found.
    """
    try:
        return Table(function(top), top)
    except InputError:
        values, low, high = function(lmax), lmax, top
    while high - low > 1:
        middle = (low + high) // 2
        try:
            values, low = function(middle), middle
        except InputError:
            high = middle
    return Table(np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, top - low)]), low)


def isotropic_table(
    prior: Callable[[Geometry], SkyPrior | None], geometry: Geometry, lmax: int, top: int
) -> PriorTable | None:
    """The power of the isotropic field behind a prior, if there is one."""
    envelope = None

    def power(end: int) -> Array:
        nonlocal envelope
        options = {"stokes": geometry.stokes, "beyond_lmax": "start"}
        found = prior(Multipoles.model_validate({"grid": geometry, "lmax": end, **options}))
        if found is None or found.spectrum is None:
            raise _NeedsPixelsError
        envelope = found.modulation.envelope if isinstance(found, ModulatedPrior) else None
        return found.spectrum.blocks

    try:
        table = PriorTable(*tabulate(power, lmax, top))
    except (_NeedsPixelsError, AttributeError):  # it asked for more than the modes
        return None
    table.envelope = envelope
    return table


def square_pixel_window(ell: Array, sides: tuple[float, float]) -> Array:
    """The window of a rectangle with these sides in radians, as an rms over directions."""
    knots = np.linspace(0, ell.max(), 2000)
    angles = (np.arange(64) + 0.5) * np.pi / 128
    cycles = knots[:, None] / (2 * np.pi)
    windows = np.sinc(cycles * sides[0] * np.cos(angles)) * np.sinc(
        cycles * sides[1] * np.sin(angles)
    )
    return np.asarray(np.sqrt(np.interp(ell, knots, np.mean(windows**2, axis=1))))


def pixel_sides(geometry: Geometry, observed: Flags) -> tuple[float, float]:
    """The short and the long side of a typical observed pixel, in radians."""
    pixels = np.flatnonzero(observed) if observed.any() else np.arange(observed.size)
    pixels = pixels[:: 1 + pixels.size // 1000]
    area = float(np.median(np.broadcast_to(geometry.pixel_area, observed.shape)[pixels]))
    short = np.sqrt(area)
    if (found := geometry.neighbours(pixels)) is not None:
        nearest = np.where(found.pixel >= 0, found.distance, np.inf).min(axis=1)
        short = min(short, np.median(nearest))
    return float(short), float(area / short)
