"""Where the geometry, each channel and each map lie, from what they state."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from pydantic.fields import FieldInfo

from cmbframe._utils.arrays import Array
from cmbframe._utils.frames import frame_of
from cmbframe._utils.origins import origin_of, stated_frame
from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry, MapOption, Options, TableOption
from cmbframe.model.instrument.channel import Channel, MapChannel
from cmbframe.model.instrument.instrument import for_each_channel
from cmbframe.model.instrument.placement import accepts
from cmbframe.sphere.patch.projection import Projection, stated_q_axis
from cmbframe.sphere.resampling import Pixels, is_healpix_size

Change: TypeAlias = Callable[[Array, MapOption | TableOption, str], Array]
"""Given an option's array, its marker and its key, the array to take in its place."""

_MOST_LAYERS = 6  # the pairs of I, Q and U


class Locations:
    """The pixels and frames of a model's parts.

    Attributes
    ----------
    sky
        The geometry's. Its frame is the one that it states, or else that of its own maps.
    channels
        Each channel's. A time stream has the sky's pixels, and may have another frame.
    stated
        Each channel's frame, if it states any.
    frames
        All that are stated.
    is_one_grid
        Whether every map has the geometry's pixels, if perhaps at another resolution.
    """

    def __init__(
        self, geometry: Geometry, channels: Sequence[Channel], others: Sequence[Options]
    ) -> None:
        self._geometry = geometry
        own = for_each_channel(channels, lambda _, channel: self._of_channel(channel))
        self.is_one_grid = _is_one_grid(geometry, own)
        self.stated = [pixels.frame for pixels in own]
        arrays = [values for part in (*channels, *others) for values in arrays_of(part)]
        stated = [*self.stated, *map(stated_frame, arrays)]
        self.sky = self._of_sky(own, list(dict.fromkeys(filter(None, stated))))
        self.frames = list(dict.fromkeys(filter(None, [self.sky.frame, *stated])))
        self.channels = [self._completed(pixels, self.sky.frame) for pixels in own]

    def of_array(self, values: Array, default: Pixels) -> Pixels | None:
        """Its pixels, if it is a map. Where it states nothing, the default's are assumed."""
        found, origin = self._of_array(values), origin_of(values)
        if not (found and found.cards) and values.shape[-len(default.shape) :] == default.shape:
            if not origin or origin.frame in (None, default.frame):
                return default
            found = found or Pixels(default.shape, origin.frame, geometry=self._geometry)
        return found and self._completed(found, default.frame)

    def _of_array(self, values: Array) -> Pixels | None:
        origin, geometry = origin_of(values), self._geometry
        frame, axes = stated_frame(values), len(geometry.map_shape)
        if origin and values.ndim > 1 and Projection.of(origin.cards).is_celestial:
            return Pixels(values.shape[-2:], frame, origin.cards)
        if _are_maps(values, 1) and is_healpix_size(values.shape[-1]) and is_anchored(geometry):
            healpix = Pixels(values.shape[-1:], frame)
            if not (_are_maps(values, axes) and accepts(geometry, values.shape[-axes:])):
                return healpix
            if Pixels.of(geometry, None).is_healpix:
                return healpix
        if _are_maps(values, axes) and accepts(geometry, values.shape[-axes:]):
            return Pixels(values.shape[-axes:], frame, geometry=geometry)
        return None

    def _of_channel(self, channel: Channel) -> Pixels:
        """Those of its `grid`, or else of its maps."""
        frame = frame_named(getattr(channel, "frame", None))
        ours = Pixels(self._geometry.map_shape, frame, geometry=self._geometry)
        if not isinstance(channel, MapChannel):
            return ours
        found, placement = self._of_maps(channel), channel.placement
        if placement and not (found and found.frame) and placement.suits(channel.map):
            found = placement.pixels  # as in a simulation, whose map states nothing
            found = (
                replace(found, geometry=self._geometry)
                if placement.grid is None and found.geometry
                else found
            )
        frames = map(stated_frame, [channel.map, *arrays_of(channel.noise)])
        stated = next(filter(None, frames), found.frame if found else None)
        if frame and stated and frame != stated:
            raise InputError(f"frame: is {frame}, but its maps state the {stated} frame")
        if channel.grid is not None:
            grid = channel.grid.replace(stokes=self._geometry.stokes)
            return Pixels.of(grid, frame or stated or _frame_of_grid(grid))
        return replace(found or ours, frame=frame or stated)

    def _of_maps(self, channel: MapChannel) -> Pixels | None:
        """A channel that is only planned has no map, but its noise or its mask may stand in."""
        if channel.map is not None:
            return self._of_array(channel.map)
        for values in arrays_of(channel.noise):
            if origin_of(values) and (found := self._of_array(values)):
                return found
        mask = None if channel.mask is None else self._of_array(channel.mask)
        return mask if mask and mask.cards and mask.shape == self._geometry.map_shape else None

    def _of_sky(self, channels: Sequence[Pixels], frames: Sequence[str]) -> Pixels:
        geometry, sky = self._geometry, Pixels.of(self._geometry, None)
        ordered = sorted(channels, key=lambda own: own.shape != sky.shape)
        of_data = list(dict.fromkeys(own.frame for own in ordered if own.frame))
        # Data on the geometry's own grid, and in one frame, say more than its default cards do.
        follows_data = self.is_one_grid and len(of_data) == 1
        frame = frame_named(geometry.frame) if "frame" in geometry.model_fields_set else None
        if not frame and not follows_data and is_anchored(geometry):
            frame = frame_of(sky.cards, "geometry")
        if frame and sky.cards:
            _require_axes(frame, frame_of(sky.cards, "geometry"))
        if frame and sky.cards:  # an image's axes may leave the equinox to its maps
            frame = next((f for f in of_data if f.split()[0] == frame.split()[0]), frame)
        frame, cards = frame or next(iter([*of_data, *frames]), None), dict(sky.cards)
        image = next((own for own in channels if own.cards), None)
        if image and self.is_one_grid and image.frame in (frame, None):
            cards = _zoomed(image, sky.shape)
        if cards:
            cards["FLATPOL"] = getattr(geometry, "q_axis", None) == "grid"
        return Pixels(sky.shape, frame, cards, geometry)

    def _completed(self, own: Pixels, frame: str | None) -> Pixels:
        """With a frame, and if it is an image with cards and an axis for Q."""
        sky, own = self.sky, replace(own, frame=own.frame or frame)
        if own.geometry is sky.geometry and sky.cards and own.frame == sky.frame:
            return Pixels(own.shape, own.frame, _zoomed(sky, own.shape))
        if not own.cards:
            return own
        axis = stated_q_axis(own.cards).get("q_axis") if "Q" in self._geometry.stokes else None
        is_flat = axis == "grid" if axis else sky.cards.get("FLATPOL", False)
        return Pixels(own.shape, own.frame, {**own.cards, "FLATPOL": is_flat})


def frame_named(name: str | None) -> str | None:
    """One name for each frame, however it is spelt."""
    return name if name is None or "(" in name else frame_of({"FRAME": name}, "frame")


def _require_axes(frame: str, of_cards: str | None) -> None:
    if of_cards and of_cards.split()[0] != frame.split()[0]:
        raise InputError(
            f"geometry: frame: is {frame}, but the cards of its image are {of_cards}; leave it out"
        )


def is_anchored(geometry: Geometry) -> bool:
    """Whether it knows its place on the sky, as a flat patch need not."""
    return getattr(geometry, "wcs", True) is not None or "centre_deg" in geometry.model_fields_set


def arrays_of(part: Options) -> list[Array]:
    """The maps and tables among an object's options, at any depth."""
    found = []

    def note(values: Array, *_: object) -> Array:
        found.append(values)
        return values

    with_arrays(part, note)
    return found


def with_arrays(part: Any, change: Change, key: str = "", marker: Any = None) -> Any:
    """An object with each of its maps and tables changed; the same object if none is."""
    if isinstance(part, np.ndarray):
        marker = marker or (MapOption() if origin_of(part) else None)
        return change(part, marker, key.lstrip(".")) if marker and part.ndim else part
    if isinstance(part, tuple) and any(isinstance(item, Options) for item in part):
        items = [with_arrays(item, change, f"{key}[{k}]") for k, item in enumerate(part)]
        return part if all(a is b for a, b in zip(items, part, strict=True)) else tuple(items)
    if not isinstance(part, Options):
        return part
    changes = {}
    for name, field in type(part).model_fields.items():
        value = getattr(part, name, None)
        if (new := with_arrays(value, change, f"{key}.{name}", _marker(field))) is not value:
            changes[name] = new
    return part.replace(**changes) if changes else part


def _marker(field: FieldInfo) -> MapOption | TableOption | None:
    pending: list[Any] = [field.annotation, *field.metadata]
    while pending:
        if isinstance(item := pending.pop(), MapOption | TableOption):
            return item
        pending += [*getattr(item, "__metadata__", ()), *getattr(item, "__args__", ())]
    return None


def _is_one_grid(geometry: Geometry, maps: Sequence[Pixels]) -> bool:
    sky, images = Pixels.of(geometry, None), [own for own in maps if own.cards]
    others = [own for own in maps if not own.cards and own.geometry is not geometry]
    if others and not (sky.is_healpix and all(o.is_healpix and not o.geometry for o in others)):
        return False
    if not images:
        return True
    first, axes = images[0], {stated_q_axis(own.cards).get("q_axis") for own in images}
    if any(own.geometry or not accepts(geometry, own.shape) for own in images):
        return False
    ours = getattr(geometry, "q_axis", "meridian") or "grid"
    if len(axes) > 1 and axes - {None, ours} and "Q" in geometry.stokes:
        return False
    if not all(own.has_edges_of(first) for own in images):
        return False
    # A geometry of the maps' own shape overrides their cards.
    overrides = first.shape == sky.shape or not sky.cards or not is_anchored(geometry)
    return overrides or first.has_edges_of(replace(sky, frame=first.frame))


def _frame_of_grid(geometry: Geometry) -> str | None:
    if "frame" in geometry.model_fields_set:
        return frame_named(geometry.frame)
    return frame_of(geometry.header(), "grid") if is_anchored(geometry) else None


def _zoomed(image: Pixels, shape: tuple[int, ...]) -> dict[str, Any]:
    """The cards of the same rectangle in another shape."""
    if shape == image.shape:
        return dict(image.cards)
    axis = {key: value for key, value in image.cards.items() if key == "FLATPOL"}
    return dict(image.projection.zoomed(image.shape[0] / shape[0]).cards) | axis


def _are_maps(values: Array, axes: int) -> bool:
    return values.ndim == axes or (values.ndim == axes + 1 and len(values) <= _MOST_LAYERS)
