"""The options of a geometry that are left to the data."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import prod
from typing import Any, NamedTuple

import numpy as np

from cmbframe._utils.frames import frame_of
from cmbframe._utils.origins import origin_of
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import Geometry
from cmbframe.model.instrument.channel import Channel, MapChannel
from cmbframe.model.instrument.placement import MOST_GROWTH
from cmbframe.model.instrument.timestream import TimestreamChannel
from cmbframe.sphere.patch.projection import Projection
from cmbframe.sphere.resampling import Pixels, is_healpix_size

_NOT_PLACES = {"q_axis", "refined", "frame"}  # options from a header that do not move the pixels


class MapHeader(NamedTuple):
    """What is known of a map's pixels."""

    name: str
    shape: tuple[int, ...]
    cards: Mapping[str, Any]


def with_options_from_maps(geometry: Geometry, channels: Sequence[Channel]) -> Geometry:
    """The geometry, with the options that it leaves out taken from the maps."""
    if not geometry.missing_options:
        return geometry
    kind, given = type(geometry), {k: getattr(geometry, k) for k in geometry.model_fields_set}
    maps = [_header(j, c) for j, c in enumerate(channels) if isinstance(c, MapChannel)]
    with blame("geometry"):
        found = kind(**options_from_data(kind, given, list(filter(None, maps)), channels))
        if found.missing_options:
            raise InputError(f"{found.missing_options[0]}: is required, as no map states it")
    return found


def options_from_data(
    kind: type[Geometry],
    given: Mapping[str, Any],
    maps: Sequence[MapHeader],
    channels: Sequence[Channel | None],
) -> dict[str, Any]:
    """The given options, with what the first time stream and the finest map of this kind add.

    An image is continued to hold the other images, unless the given options place it.
    """
    streams = [channel for channel in channels if isinstance(channel, TimestreamChannel)]
    options = kind.options_from_pointing(streams[0].good_pointing()) if streams else {}
    refusals = []
    for finest in sorted(maps, key=_coarseness):
        try:
            with blame(finest.name):
                own = kind.options_from_map(finest.shape, finest.cards)
        except InputError as error:
            refusals.append(error)
            continue
        if not (own.keys() - _NOT_PLACES) & given.keys():
            own = _holding_all(kind, finest, maps) or own
        return options | own | dict(given)
    required = {name for name, field in kind.model_fields.items() if field.is_required()}
    if refusals and required - options.keys() - given.keys():
        raise refusals[0]
    return options | dict(given)


def _header(j: int, channel: MapChannel) -> MapHeader | None:
    if (values := channel.map) is None:
        return None
    origin = origin_of(values)
    cards = origin.cards if origin else {}
    is_healpix = values.ndim == 1 or (len(values) <= 3 and is_healpix_size(values.shape[-1]))
    is_healpix = is_healpix and values.ndim < 3 and "CTYPE1" not in cards
    name = (origin and origin.file) or f"channel[{j}].map"
    return MapHeader(name, values.shape[-1:] if is_healpix else values.shape[-2:], cards)


def _image(header: MapHeader) -> Pixels | None:
    with suppress(InputError):  # whatever uses the cards reports what is wrong with them
        if len(header.shape) == 2 and Projection.of(header.cards).is_celestial:
            return Pixels(header.shape, frame_of(header.cards, header.name), header.cards)
    return None


def _coarseness(header: MapHeader) -> tuple[float, int]:
    image = _image(header)
    area = abs(np.linalg.det(image.projection.system.pixel_scale_matrix)) if image else np.inf
    return float(np.float32(area)), -prod(header.shape)


def _holding_all(
    kind: type[Geometry], finest: MapHeader, maps: Sequence[MapHeader]
) -> dict[str, Any] | None:
    """The options of the least image that continues this one to hold the others, if any."""
    if (first := _image(finest)) is None:
        return None
    images, whole = [image for header in maps if (image := _image(header))], first
    most = MOST_GROWTH * sum(prod(image.shape) for image in images)
    found = None
    for image in (image for image in images if not image.has_edges_of(first)):
        both = whole.joined(image)
        if both is not None and prod(whole.shape) < prod(both.shape) <= most:
            with suppress(InputError):  # as for a CAR map that would overlap itself
                options = kind.options_from_map(both.shape, both.cards)
                kind(**options)
                whole, found = both, options
    return found
