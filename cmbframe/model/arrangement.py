"""Putting every map, scan and mask of a model on one sky, whatever its pixels and frame.

Data stay on their own pixels. Masks and templates are brought to the data's pixels, and the
foregrounds' other maps to the geometry's.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe._utils.frames import frame_conflicts
from cmbframe._utils.origins import Origin, origin_of, stated_frame, with_origin
from cmbframe.errors import InputError, blame, warn
from cmbframe.interfaces import Distortion, Foreground, Geometry, MapOption, Pointing, TableOption
from cmbframe.model.instrument.channel import Channel, MapChannel
from cmbframe.model.instrument.instrument import for_each_channel
from cmbframe.model.instrument.placement import Placement, placements
from cmbframe.model.instrument.turning import in_frame
from cmbframe.model.locating import Locations, with_arrays
from cmbframe.sphere.frames import turn_between, turned
from cmbframe.sphere.resampling import Pixels, resampled, resampled_mask

_MASKS, _PLACE = ("mask", "polarisation_mask"), ("longitude_deg", "latitude_deg")


class Arrangement(NamedTuple):
    """A model's parts, ready to be observed.

    Attributes
    ----------
    geometry
        As given, with its ``frame`` stated if the inputs have several frames or grids.
    foregrounds
        With their maps on the geometry's pixels.
    seen_by
        For each channel, the foregrounds with their templates on its pixels.
    """

    geometry: Geometry
    channels: tuple[Channel, ...]
    foregrounds: tuple[Foreground, ...]
    seen_by: list[tuple[Foreground, ...]]


def arrange(
    geometry: Geometry,
    channels: Sequence[Channel],
    foregrounds: Sequence[Foreground],
    distortions: Sequence[Distortion],
) -> Arrangement:
    """Parts that already have the geometry's pixels and frame are returned as they are."""
    arranger = _Arranger(
        geometry, channels, Locations(geometry, channels, [*foregrounds, *distortions])
    )
    placed, on_sky = for_each_channel(channels, arranger.channel), []
    seen_by: list[tuple[Foreground, ...]] = [()] * len(channels)
    for number, foreground in enumerate(foregrounds):
        with blame(f"foreground[{number}]"):
            on_sky.append(arranger.on_sky(foreground))
            is_local = _overrides(foreground, "templates", "template_set")
            for j in range(len(channels)):
                seen_by[j] += (arranger.in_channel(j, foreground) if is_local else on_sky[-1],)
    for number, distortion in enumerate(distortions):
        with blame(f"distortion[{number}]"):
            with_arrays(distortion, partial(arranger.require_on, arranger.sky))
    is_varied = arranger.is_mixed or any(channel.placement for channel in placed)
    if is_varied and "frame" not in geometry.model_fields_set and not arranger.sky.cards:
        geometry = geometry.replace(frame=arranger.sky.frame)
    return Arrangement(geometry, tuple(placed), tuple(on_sky), seen_by)


class _Arranger:
    def __init__(self, geometry: Geometry, channels: Sequence[Channel], where: Locations) -> None:
        self._geometry, self._where, self.sky = geometry, where, where.sky
        self.is_mixed = len(where.frames) > 1
        maps = [j for j, channel in enumerate(channels) if isinstance(channel, MapChannel)]
        self._placements: dict[int, Placement | None] = {}
        if self.is_mixed or not where.is_one_grid:
            found = placements(self.sky, [where.channels[j] for j in maps])
            self._placements = dict(zip(maps, found, strict=True))
        self._grids = [
            own if j in self._placements or (j in maps and channels[j].has_data) else self.sky
            for j, own in enumerate(where.channels)
        ]
        self._has_sizes = len({self._grids[j].shape for j in maps}) > 1
        self._maps, self._doubted = maps, set[str]()

    def channel(self, j: int, channel: Channel) -> Channel:
        """With its place on the sky, and its masks on its own pixels."""
        own, frame = self._grids[j], self._where.channels[j].frame
        if self.is_mixed and channel.has_data and not self._where.stated[j]:
            doubt = f"states no frame, and other inputs are {' and '.join(self._where.frames)}"
            if isinstance(channel, MapChannel):
                raise InputError(f"map: {doubt}; give the channel its `frame`")
            warn(f"channel[{j}] {doubt}; it is taken to be {frame}")
        if masks := self._masks(j, channel):
            if getattr(channel, "premasked", False):
                raise InputError("premasked: needs the very mask that multiplied the map")
            channel = channel.replace(**masks)
        if not isinstance(channel, MapChannel):
            return in_frame(channel, frame, self.sky.frame)
        placement = self._placements.get(j)
        if placement is None and frame != self.sky.frame:
            raise InputError(f"map: {self._conflict(channel.map, 'it', own, self.sky)}")
        with_arrays(channel.noise, partial(self.require_on, own), "noise")
        if placement is not None:
            placement.require_sky(self._geometry, channel.name or f"channel{j}")
        return channel.placed(placement)

    def on_sky(self, foreground: Foreground) -> Foreground:
        """With its maps on the geometry's pixels, unless they are only templates."""
        is_field = _overrides(foreground, "prior", "density", "sky_templates", "sky_template_set")
        found: Foreground = with_arrays(foreground, partial(self._moved, None, is_field))
        return found

    def in_channel(self, j: int, foreground: Foreground) -> Foreground:
        """With its maps, which are templates, on one channel's pixels."""
        found: Foreground = with_arrays(foreground, partial(self._moved, j, True))
        return found

    def require_on(self, pixels: Pixels, values: Array, marker: object, key: str) -> Array:
        """Refuse a map that states other pixels, where resampling would change its meaning."""
        own = self._where.of_array(values, pixels) if origin_of(values) else None
        if own and not own.matches(pixels):
            raise InputError(self._conflict(values, key, own, pixels))
        return values

    def _masks(self, j: int, channel: Channel) -> dict[str, Array]:
        """Those that need resampling. One that states no frame is in the channel's."""
        changes, grid = {}, self._grids[j]
        for key in _MASKS:
            if not isinstance(mask := getattr(channel, key, None), np.ndarray):
                continue
            if (own := self._where.of_array(mask, self._where.channels[j])) is None:
                continue
            if own.cards or grid.cards:
                is_taken = own.matches(grid) and (own.shape == grid.shape or j not in self._maps)
            else:  # the geometry's `regrid_mask` takes other resolutions
                is_taken = own.frame == grid.frame
            if not is_taken:
                target = self._target(mask, key, own, grid, any_size=j not in self._maps)
                changes[key] = _located(resampled_mask(mask, own, target), target)
        return changes

    def _moved(
        self, j: int | None, moves_maps: bool, values: Array, marker: object, key: str
    ) -> Array:
        if isinstance(marker, TableOption):
            if not set(_PLACE) <= set(marker.holds or ()):
                return values
            self._warn_if_unstated(values, key, self.sky.frame)
            return _positions_in(self.sky.frame, values, marker)
        grid = self.sky if j is None else self._grids[j]
        own = self._where.of_array(values, self.sky) or self._where.of_array(values, grid)
        if own is None or not moves_maps or not isinstance(marker, MapOption):
            return values
        self._warn_if_unstated(values, key, own.frame)
        any_size = j not in self._maps
        if own.matches(grid) and (any_size or own.shape == grid.shape or not self._has_sizes):
            return values
        target = self._target(values, key, own, grid, any_size)
        if j is None and target.cards:
            self._warn_if_cut_short(key)
        return _located(resampled(values, own, target, is_sky=j is not None), target)

    def _warn_if_unstated(self, values: Array, key: str, assumed: str | None) -> None:
        if self.is_mixed and not stated_frame(values):
            subject = ((origin := origin_of(values)) and origin.file) or f"a foreground's {key}"
            if subject not in self._doubted:
                self._doubted.add(subject)
                warn(f"{subject} states no frame, so it is taken to be {assumed}")

    def _warn_if_cut_short(self, key: str) -> None:
        for j in self._maps:
            own = self._grids[j]
            centres = turned(own.centres(), turn_between(own.frame, self.sky.frame))
            if (self.sky.holding(centres)[np.isfinite(centres.theta)] < 0).any():
                warn(
                    f"a foreground's {key} is kept only within the geometry's image, and takes its "
                    f'mean where channel[{j}] reaches beyond that; use the geometry "healpix"'
                )
                return

    def _target(self, values: Array, key: str, own: Pixels, grid: Pixels, any_size: bool) -> Pixels:
        """The pixels to resample a map to, unless it cannot be done, or looks like a mistake."""
        is_shifted = (own.shape, own.frame) == (grid.shape, grid.frame) and self._where.is_one_grid
        if is_shifted or not (own.cards or own.is_healpix):
            raise InputError(self._conflict(values, key, own, grid))
        keeps_size = any_size and own.is_healpix and grid.is_healpix
        return Pixels(own.shape, grid.frame) if keeps_size else grid

    def _conflict(self, values: Array | None, key: str, own: Pixels, other: Pixels) -> str:
        origin = origin_of(values)
        subject = (origin and origin.file) or key
        whose = "the geometry" if other is self.sky else "the channel's map"
        problems = frame_conflicts([(whose, other.frame), (subject, own.frame)])
        if not problems and own.cards and other.has_edges_of(self.sky):
            problems = [f"{subject} {p}" for p in self._geometry.conflicts(own.shape, own.cards)]
        return [*problems, f"{subject} has its pixels elsewhere than {whose}; reproject it"][0]


def _overrides(foreground: Foreground, *methods: str) -> bool:
    return any(getattr(type(foreground), m) is not getattr(Foreground, m) for m in methods)


def _located(values: Array, pixels: Pixels) -> Array:
    return with_origin(values, Origin(None, pixels.frame, pixels.cards))


def _positions_in(frame: str | None, table: Array, marker: TableOption) -> Array:
    """A table with its longitudes and latitudes turned from the frame that it states."""
    holds, turn = marker.holds or (), turn_between(stated_frame(table), frame)
    if turn is None:
        return table
    columns = [holds.index(name) for name in _PLACE]
    longitude, latitude = np.radians(table[:, columns].T)
    theta, phi, _ = turned(Pointing(np.pi / 2 - latitude, longitude, 0 * latitude), turn)
    table = table.copy()
    table[:, columns] = np.degrees([phi, np.pi / 2 - theta]).T
    return with_origin(table, Origin(frame=frame))
