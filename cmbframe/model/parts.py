"""A model's arguments as plugins, however they were given."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from cmbframe.interfaces import Distortion, Foreground, Geometry, Options
from cmbframe.model.instrument.channel import Channel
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
