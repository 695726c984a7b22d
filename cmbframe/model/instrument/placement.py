"""Where one map's pixels lie on the model's sky."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import prod
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError, warn
from cmbframe.interfaces import Geometry
from cmbframe.plugins import Registry
from cmbframe.sphere.frames import Turn, turn_between
from cmbframe.sphere.own_grids import Cutout, Sampled
from cmbframe.sphere.patch.projection import stated_q_axis
from cmbframe.sphere.resampling import Pixels

MOST_GROWTH = 16
"""The most pixels in an image that is made to hold several, over the number that they have."""


class Placement(NamedTuple):
    """A map's pixels, and how the sky is drawn on them.

    Attributes
    ----------
    host
        The shape of the map of which it is a part, or its own.
    grid
        That map's geometry, unless the sky's own ``for_map`` gives it.
    turn
        From its frame to the sky's.
    corner
        Its first pixel in the host, if it is only a part.
    """

    pixels: Pixels
    host: tuple[int, ...]
    grid: Geometry | None = None
    turn: Turn | None = None
    corner: tuple[int, int] | None = None

    def on(self, sky: Geometry) -> Geometry:
        """These pixels with the modes of the model's geometry, at any band limit."""
        options = {"stokes": sky.stokes, "beyond_lmax": sky.beyond_lmax}
        if self.grid is None:
            host = sky.for_map(self.host)
        elif self.turn is None and sky.has_harmonics and self.grid.has_harmonics:
            host = self.grid.replace(lmax=sky.lmax, **options)
        else:
            host = Sampled.of(sky, self.grid.replace(stokes=sky.stokes), turn=self.turn)
        if self.corner is None:
            return host
        return Cutout.of(host, host, corner=self.corner, shape=self.pixels.shape)

    def suits(self, values: Array | None) -> bool:
        """Whether maps, if there are any, have the shape of these pixels."""
        return values is None or values.shape[-len(self.pixels.shape) :] == self.pixels.shape

    def require_sky(self, sky: Geometry, name: str) -> None:
        """Refuse a map that the geometry's modes do not reach, and warn if they reach only part."""
        if self.grid is None or sky.has_harmonics:
            return
        if type(sky).sampling is Geometry.sampling:
            raise InputError(
                f"map: has other pixels or another frame than the geometry {type(sky).__name__}, "
                "which cannot be read between its own pixels: it has no `sampling`"
            )
        whole = (
            np.isfinite(self.pixels.centres().theta).sum() if self.pixels.cards else prod(self.host)
        )
        seen = self.on(sky.extended(2)).to_grid(np.ones(self.pixels.shape), 0).sum() / whole
        cure = 'enlarge the geometry, or use kind = "healpix", whose modes cover the sphere'
        if not seen:
            raise InputError(f"map: lies wholly outside the geometry's patch; {cure}")
        if seen < 1:
            warn(
                f"{name}: {1 - seen:.1%} of the map's pixels lie outside the geometry's patch, and "
                f"are left out; to keep them, {cure}"
            )


def placements(sky: Pixels, maps: Sequence[Pixels]) -> list[Placement | None]:
    """The cheapest exact way to each map: the sky's own grid, a part of one, or sampling.

    There is none to a map that states nothing but another frame.
    """
    assert sky.geometry is not None
    found = [_on_the_skys_grid(own, sky) for own in maps]
    is_known = [
        bool(own.cards) or own.is_healpix or own.geometry is not sky.geometry for own in maps
    ]
    left = {j for j, placement in enumerate(found) if placement is None and is_known[j]}
    positions = sky.geometry.positions(np.zeros(1, np.intp)) if left else None
    if positions is not None and positions.shape[1] == 2:
        # A flat grid only approximates its pixels' places, so it would not line up with the rest.
        left |= {j for j, own in enumerate(maps) if own.cards}
    while left:
        host, members = _host({j: maps[j] for j in sorted(left)})
        turn = turn_between(host.frame, sky.frame)
        grid = _grid(host, on_rings=turn is None and sky.geometry.has_harmonics)
        for j in members:
            corner = None if maps[j].shape == host.shape else maps[j].corner_in(host)
            found[j] = Placement(maps[j], host.shape, grid, turn, corner)
        left -= set(members)
    return found


def accepts(geometry: Geometry, shape: tuple[int, ...]) -> bool:
    """Whether a geometry has maps of this shape."""
    with suppress(InputError):
        return bool(geometry.for_map(shape))
    return False


def _on_the_skys_grid(own: Pixels, sky: Pixels) -> Placement | None:
    assert sky.geometry is not None
    fits = accepts(sky.geometry, own.shape)
    if own.frame != sky.frame:
        return None
    if not own.cards:
        is_ours = own.geometry is sky.geometry or (own.is_healpix and sky.is_healpix)
        return Placement(own, own.shape) if fits and is_ours else None
    if not _same_q_axis(own, sky):
        return None
    if fits and own.has_edges_of(sky):
        return Placement(own, own.shape)
    corner = own.corner_in(sky)
    if corner is None or min(corner) < 0 or np.any(np.add(corner, own.shape) > sky.shape):
        return None
    return Placement(own, sky.shape, corner=corner)


def _host(maps: Mapping[int, Pixels]) -> tuple[Pixels, list[int]]:
    """The image that holds the first map and all that are cut from the same; and their numbers."""
    (first, host), *others = maps.items()
    members = [first]
    for j, other in others:
        if _same_q_axis(other, host) and (corner := other.corner_in(host)) is not None:
            high = np.maximum(np.add(corner, other.shape), host.shape)
            both = host.cut(np.minimum(corner, 0), high)
            if prod(both.shape) <= MOST_GROWTH * sum(prod(maps[k].shape) for k in [*members, j]):
                host, members = both, [*members, j]
    return host, members


def _same_q_axis(first: Pixels, second: Pixels) -> bool:
    return stated_q_axis(first.cards) == stated_q_axis(second.cards)


def _grid(pixels: Pixels, on_rings: bool) -> Geometry:
    """The geometry of some pixels, with next to no modes."""
    if pixels.geometry is not None and not pixels.cards:
        return pixels.geometry.for_map(pixels.shape).extended(2)
    if pixels.cards and not (on_rings and stated_q_axis(pixels.cards).get("q_axis") != "grid"):
        return pixels.image
    try:
        kind: type[Geometry] = Registry().get("geometry", "car" if pixels.cards else "healpix")
        grid = kind.model_validate(kind.options_from_map(pixels.shape, pixels.cards) | {"lmax": 2})
    except ValueError:  # its rows are no parallels
        if not pixels.cards:
            raise
        return pixels.image
    return grid if grid.has_harmonics else pixels.image
