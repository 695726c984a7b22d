"""A model's arguments as plugins, however they were given, and their names."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from cmbframe.errors import InputError
from cmbframe.interfaces import Distortion, Foreground, Geometry, Options
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.parameters.free import FreeParameters, distortion_names
from cmbframe.model.spectra.bandpowers import BandPowers
from cmbframe.model.spectra.spectrum import Spectrum
from cmbframe.plugins import as_plugin


class Parts(NamedTuple):
    """What a model is made of."""

    geometry: Geometry
    channels: tuple[Channel, ...]
    spectrum: Spectrum
    foregrounds: tuple[Foreground, ...]
    distortions: tuple[Distortion, ...]


def as_parts(
    geometry: object, channels: object, spectrum: object, foregrounds: object, distortions: object
) -> Parts:
    """From objects, or dicts with a run file's defaults. One part may stand for a list of one."""
    return Parts(
        as_plugin("geometry", geometry, "geometry"),
        _each("channel", channels),
        as_plugin("spectrum", BandPowers() if spectrum is None else spectrum, "spectrum", "bands"),
        _each("foreground", foregrounds),
        _each("distortion", distortions),
    )


def channel_names(channels: Sequence[Channel]) -> list[str]:
    """Each channel's ``name``, or else its place in the list."""
    return [channel.name or f"channel{j}" for j, channel in enumerate(channels)]


def free_parameters(
    foregrounds: Sequence[Foreground],
    channels: Sequence[Channel],
    distortions: Sequence[Distortion],
) -> FreeParameters:
    """What the parts' ``fit`` names. Each part must have a name of its own."""
    if not channels:
        raise InputError("channel: a model needs at least one")
    named: dict[Any, tuple[list[str], Sequence[Any]]] = {
        "foreground": ([foreground.name for foreground in foregrounds], foregrounds),
        "channel": (channel_names(channels), channels),
        "distortion": (distortion_names(distortions), distortions),
    }
    for key, (own, _) in named.items():
        names = [*own, "cmb"] if key == "foreground" else own
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise InputError(f"{key}: {twice[0]!r} is used twice; give each its own `name`")
    return FreeParameters({key: dict(zip(*pair, strict=True)) for key, pair in named.items()})


def _each(kind: str, given: object) -> tuple[Any, ...]:
    if isinstance(given, Options | Mapping | str) or not isinstance(given, Iterable):
        given = [] if given is None else [given]
    return tuple(
        as_plugin(kind, value, f"{kind}[{number}]", _default_kind(kind, value))
        for number, value in enumerate(given)
    )


def _default_kind(kind: str, value: object) -> str | None:
    if kind != "channel" or not isinstance(value, Mapping):
        return None
    return "timestream" if {"timestream", "scan"} & value.keys() else "map"
