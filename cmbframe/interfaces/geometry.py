"""The geometry interface: sky modes, a pixel grid, and the transform between them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe._utils.frames import require_frame
from cmbframe.data_model.modes import Modes
from cmbframe.errors import InputError
from cmbframe.interfaces.protocols import (
    Flatness,
    SupportsExactLikelihood,
    SupportsFiles,
    SupportsNeighbours,
    SupportsOtherGrids,
    SupportsPointing,
    SupportsPositions,
)
from cmbframe.linalg.operator import Operator
from cmbframe.options.base import Options

_NOTHING_FROM_MAPS = vars(SupportsFiles)["options_from_map"].__func__


class Geometry(
    Options,
    SupportsPointing,
    SupportsNeighbours,
    SupportsPositions,
    SupportsOtherGrids,
    SupportsFiles,
    SupportsExactLikelihood,
):
    """The sky's modes, and the grid that they are drawn on.

    Implement four members: :attr:`modes`, :attr:`map_shape`, :attr:`pixel_area` and
    :meth:`synthesis`. All else has a default. The optional abilities are the protocols
    :class:`SupportsPointing`, :class:`SupportsNeighbours`, :class:`SupportsPositions`,
    :class:`SupportsOtherGrids`, :class:`SupportsFiles` and :class:`SupportsExactLikelihood`.

    Options that :meth:`options_from_map` supplies may be left out, for a model to fill in.

    A *map* is what users hold, of shape ``map_shape``. The *grid* is a flat list of ``n_pixels``
    pixels, and may be larger than the map. It covers the whole domain of the modes, unless
    ``modes.share`` says how much of each mode it holds.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> sky = Healpix(nside=2, lmax=4)
    >>> sky.modes.shape, sky.map_shape, sky.synthesis().shape
    ((1, 25), (48,), (48, 25))
    """

    plugin_kind: ClassVar[str] = "geometry"

    @property
    @abstractmethod
    def modes(self) -> Modes:
        """The modes up to ``lmax``, for ``fields``. Make it a ``cached_property``."""

    @property
    @abstractmethod
    def map_shape(self) -> tuple[int, ...]:
        """Shape of the map of one Stokes parameter.

        If it has several axes, name them in a class variable, such as ``dims = ("y", "x")``.
        """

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
            Where ``modes.share`` is not 1, only ``Y Y^T diag(pixel_area)`` is, on the map.
        """

    lmax: int = Field(default=2, ge=2, le=100_000, json_schema_extra={"automatic": True})
    """The highest multipole that is estimated and mapped. If it is left out, the model takes it
    so high that the data say nothing of what lies above."""
    beyond_lmax: Literal["none", "start"] = "none"
    """The sky above lmax. With "start" the CMB and foregrounds go on with their start spectra,
    as real maps need; ml, em and mcmc fit the amplitudes there if the data contradict them. With
    "none" there is no power there: the default if lmax is given."""
    stokes: Literal["I", "QU", "IQU"] = "I"
    """The Stokes parameters in the maps, in the COSMO (HEALPix) convention."""
    frame: Annotated[str | None, AfterValidator(require_frame)] = None
    """The coordinates of the sky and of output maps: "galactic", "equatorial" or "ecliptic".
    Default: those of the maps that have the geometry's pixels."""

    dims: ClassVar[tuple[str, ...]] = ("pixel",)
    """Names of a map's axes in results."""
    earlier_defaults: ClassVar[dict[str, object]] = {}
    """For options that came later, the values that give the modes of checkpoints without them."""

    if not TYPE_CHECKING:  # type checkers should see the signature made from the fields

        def __init__(self, /, **options):
            try:
                super().__init__(**options)
            except InputError as error:
                from_maps = type(self).options_from_map.__func__ is not _NOTHING_FROM_MAPS
                missing = {f"{name}: is required" for name in type(self).model_fields}
                if not (from_maps and missing.issuperset(error.problems)):
                    raise
                self.__setstate__(self.model_construct(**options).__getstate__())

        __init__.__pydantic_base_init__ = True

        def __getattr__(self, name):
            if name in type(self).model_fields:
                raise InputError(
                    f"{type(self).__name__}: {name}: is required, unless a Model can take it from "
                    "a channel's map"
                )
            return super().__getattr__(name)

    @property
    def missing_options(self) -> list[str]:
        """Those that are left for a model to take from its maps."""
        return [name for name in type(self).model_fields if name not in vars(self)]

    @model_validator(mode="before")
    @classmethod
    def _whole_sky_without_lmax(cls, value: object) -> object:
        open_ended = cls.model_fields["lmax"].default == 2
        if isinstance(value, dict) and open_ended and "lmax" not in value:
            return {"beyond_lmax": "start"} | value
        return value

    @model_validator(mode="after")
    def _provisional_lmax(self) -> Self:
        """Until a model chooses, a geometry with no lmax has all that its pixels can carry."""
        if self.lmax == 2 and "lmax" not in self.model_fields_set:
            vars(self)["lmax"] = int(np.clip(self.ell_limit, 2, 100_000))
        return self

    @property
    def has_lmax(self) -> bool:
        """Whether ``lmax`` is given, and not left for the model to choose."""
        return "lmax" in self.model_fields_set or type(self).model_fields["lmax"].default != 2

    @property
    def fields(self) -> str:
        """The harmonic fields behind ``stokes``: T for I, and E and B for Q and U."""
        return self.stokes.translate(str.maketrans("IQU", "TEB"))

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

    def round_window(self, lmax: int) -> Array:
        """The window's rms at each whole multipole, of shape ``(field, lmax + 1)``."""
        wider = self.extended(lmax)
        ell, rows = wider.modes.ell, np.broadcast_to(wider.pixel_window(), wider.modes.shape)
        whole, pool = np.unique(np.rint(ell), return_inverse=True)
        means = (np.bincount(pool, row**2) / np.bincount(pool) for row in rows)
        return np.sqrt([np.interp(np.arange(lmax + 1), whole, mean) for mean in means])

    def unaliased(self, ell: Array | None = None) -> Array | float:
        """1 for each mode that the pixels resolve, and 0 for one that they take for a lower one.

        Given multipoles, it is the mean over each ring. Where no mode is an exact alias, it is 1.
        """
        return 1.0

    def offsets(self) -> dict[str, Array]:
        """Named grids that a temperature map does not measure, and that are marginalised."""
        return {"mean": np.ones(self.n_pixels)}

    def for_map(self, shape: tuple[int, ...]) -> Geometry:
        """The geometry with these same modes whose maps have the given shape."""
        if shape != self.map_shape:
            raise InputError(f"has shape {shape}, but the geometry's maps have {self.map_shape}")
        return self

    def conflicts(self, shape: tuple[int, ...], header: Mapping[str, Any]) -> list[str]:
        """How a map's FITS cards put its pixels elsewhere than this geometry does.

        Each phrase follows the file's name in an error. By default the options that the cards
        imply, tables aside, are compared with those of :meth:`for_map`.
        """
        try:
            expected, stated = self.for_map(shape), self.options_from_map(shape, header)
        except InputError:
            return []  # whatever uses the map reports a wrong shape
        return [
            f"has {key} = {value}, but it needs {own}"
            for key, value in stated.items()
            if not isinstance(value, Mapping) and _differ(value, own := getattr(expected, key))
        ]

    def regrid_mask(self, mask: Flags) -> Flags:
        """Bring a mask to ``map_shape``. A pixel is kept only if all of it was."""
        if mask.shape != self.map_shape:
            raise InputError(f"has shape {mask.shape}, but the map has {self.map_shape}")
        return mask

    def quadrature(self) -> Geometry:
        """The same modes on the cheapest grid that resolves them, for preconditioners to use."""
        return self

    def flatness(self, depth: Array) -> Flatness | None:
        """The error of modes that treat the sky as flat, where the grid ``depth`` is positive.

        A model warns if it could move a band by 0.3 sigma. By default ``None``, for no error.
        """
        return None

    def extended(self, lmax: int) -> Geometry:
        """The same pixels and grid, with all of the sky's modes up to another ``lmax``.

        It may be far above :attr:`ell_limit`; the synthesis must then alias those modes into the
        pixels, as sampling the sky does. Override this if the grid or the set of modes would
        otherwise depend on ``lmax``. A sky that goes on above ``lmax`` is built on it.
        """
        return self.replace(lmax=lmax)

    def subdivided(self, factor: int) -> tuple[Geometry, Indices] | None:
        """The same modes on pixels that cut each of these ``factor`` by ``factor``, or ``None``.

        With it comes the pixel of this grid in which each of those lies. Offer it if
        :meth:`pixel_window` is only an average over pixels of different shapes.
        """
        return None

    def coarsened(self, factor: int) -> tuple[Geometry, Indices] | None:
        """The same modes on pixels that each join ``factor`` by ``factor`` of these, or ``None``.

        With it comes the coarse pixel of each pixel of this grid, or -1 for none. ``factor`` is a
        power of 2. It makes the low multipoles of a fine map cheap to analyse.
        """
        return None


def same_grid(first: Geometry, second: Geometry) -> bool:
    """Whether two of a model's grids have the same pixels, with Q referred to the same axes.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> same_grid(Healpix(nside=2, lmax=4), Healpix(nside=2, lmax=6))
    True
    """
    if first is second or first.n_pixels != second.n_pixels:
        return first is second
    some = np.linspace(0, first.n_pixels - 1, 12).astype(np.intp)
    ours, theirs = first.pointing(some), second.pointing(some)
    if ours is None or theirs is None:
        return first.map_shape == second.map_shape
    apart = abs(ours.directions() - theirs.directions()).max()
    return bool(max(apart, abs(np.sin(ours.psi - theirs.psi)).max()) < 1e-9)


def _differ(stated: Any, expected: Any) -> bool:
    """Numbers in headers are rounded, so they need only be close."""
    if stated == expected:
        return False
    return isinstance(expected, str) or not np.allclose(stated, expected, rtol=1e-5, atol=1e-3)
