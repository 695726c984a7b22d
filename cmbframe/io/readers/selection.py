"""What to take from a time stream's file: which data, of which detectors, and in what unit."""

from collections.abc import Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import PositiveFloat

from cmbframe._utils.arrays import Array, Flags, Indices, as_array
from cmbframe._utils.units import Band, ask_for_unit, brightness_kind, is_stated, to_microkelvin
from cmbframe.errors import InputError, blame, suggest, warn
from cmbframe.interfaces import Options

_GAP = 1.08  # between unlike bands or beams. LiteBIRD's closest bands are 12% apart
_NEAR = 0.1  # by which a band's name may miss its centre, as the "30 GHz" band at 27 GHz does


class Census(NamedTuple):
    """What a file says of each of its detectors. An unstated number is NaN or 0."""

    names: Sequence[Sequence[str]]
    """The names that it answers to."""
    bands: Sequence[str]
    frequency_ghz: Array
    fwhm_arcmin: Array
    is_cut: Flags


class StreamChoice(Options):
    """The options of :func:`~cmbframe.read_timestream`, which says what they mean."""

    unit: str | None = None
    signal: str | Literal[False] | None = None
    detectors: str | tuple[str, ...] | None = None
    band: PositiveFloat | str | None = None
    mixed: bool = False
    demodulation_frame: Literal["sky", "horizon"] | None = None


class Request(NamedTuple):
    """A choice, and the frequencies of the channel that made it."""

    choice: StreamChoice
    bandpass: Band | None

    def rows(self, census: Census) -> Indices:
        """The chosen detectors, in the file's order. They must be alike, unless ``mixed``."""
        choice, chosen = self.choice, np.ones(len(census.names), bool)
        if choice.detectors is not None:
            chosen &= _named(census, choice.detectors)
        if choice.band is not None:
            chosen &= _in_band(census, choice.band)
        if not chosen.any():
            raise InputError("no detector is both among `detectors` and in `band`")
        if not choice.mixed:
            self._require_alike(census, np.flatnonzero(chosen & ~census.is_cut))
        return np.flatnonzero(chosen)

    def data_name(self, usual: str, names: Sequence[str]) -> str:
        """Which of the file's detector data to read."""
        if (name := self.choice.signal or usual) not in names:
            raise InputError(f"has no detector data {name!r}; {suggest(name, names)}. Set `signal`")
        return name

    def in_microkelvin(self, values: Any, name: str, stated: str, frequency_ghz: Array) -> Array:
        """The data in uK_CMB, given the unit that the file states and its detectors' bands."""
        if self.choice.unit is None and not is_stated(stated):
            advice = ask_for_unit(1)
            raise InputError(f"{name} has no attribute `units`, or states no unit there; {advice}")
        unit, bandpass = self.choice.unit or stated, self.bandpass
        is_one_band = _clusters(frequency_ghz).max() == 0
        if bandpass is None and is_one_band and brightness_kind(unit) in ("K_RJ", "MJy/sr"):
            centre = _centre(frequency_ghz)
            bandpass = np.array([centre]), np.ones(1)
            warn(
                f"{name} is converted from {unit} at the file's band centre, {centre:.4g} GHz; "
                "give the channel's `frequency_ghz` or `bandpass`"
            )
        with blame(name), np.errstate(over="ignore", invalid="ignore"):  # flagged junk
            return as_array(values, "it") * to_microkelvin(unit, 1, bandpass)

    def _require_alike(self, census: Census, rows: Indices) -> None:
        if len(kinds := _kinds(census, rows)) > 1:
            raise InputError(
                f"holds detectors of unlike bands or beams ({'; '.join(kinds)}), but a channel "
                "has one of each. Give each kind a channel, as in timestream = { file = ..., "
                'band = GHZ } or { ..., detectors = "PATTERN" }; or set mixed = true there'
            )
        if self.bandpass is not None and (theirs := _centre(census.frequency_ghz[rows])):
            ours = np.average(self.bandpass[0], weights=self.bandpass[1])
            if abs(theirs - ours) > _NEAR * ours:
                warn(f"the detectors are at {theirs:.4g} GHz, but their channel is at {ours:.4g}")


def _named(census: Census, patterns: str | Sequence[str]) -> Flags:
    chosen = np.zeros(len(census.names), bool)
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        found = [any(n == pattern or fnmatchcase(n, pattern) for n in own) for own in census.names]
        if not any(found):
            names = [own[0] for own in census.names]
            some = get_close_matches(pattern, names, n=4, cutoff=0)
            raise InputError(
                f"detectors: none of the {len(names)} matches {pattern!r}; they have names such "
                f"as {', '.join(some)}"
            )
        chosen |= found
    return chosen


def _in_band(census: Census, band: float | str) -> Flags:
    """By the band's name; or the band whose centre is nearest a frequency."""
    if isinstance(band, str):
        chosen = np.array([fnmatchcase(name, band) for name in census.bands])
    else:
        numbers = _clusters(census.frequency_ghz)
        centres = [_centre(census.frequency_ghz[numbers == n]) for n in range(numbers.max() + 1)]
        misses = abs(np.array([*centres, np.inf]) - band)
        chosen = (numbers == misses.argmin()) & (misses.min() <= _NEAR * band)
    if not chosen.any():
        kinds = "; ".join(_kinds(census, np.arange(len(census.names))))
        raise InputError(f"band: no detector is in the band {band!r}; the file has {kinds}")
    return np.asarray(chosen)


def _kinds(census: Census, rows: Indices) -> list[str]:
    """A description of each set of these detectors that has one band and one beam."""
    frequency, width = census.frequency_ghz[rows], census.fwhm_arcmin[rows]
    keys = zip(_clusters(frequency), _clusters(width), np.array(census.bands)[rows], strict=True)
    members: dict[tuple[int, int, str], list[int]] = {}
    for number, key in enumerate(keys):
        members.setdefault(key, []).append(number)
    kinds = []
    for (_, _, band), own in sorted(members.items()):
        numbers = (_centre(frequency[own]), "GHz"), (_centre(width[own]), "arcmin")
        words = [f"{value:.4g} {unit}" for value, unit in numbers if value]
        words += [f'"{band}"'] if band else []
        kinds.append(f"{len(own)} at {', '.join(words) or 'an unstated band'}")
    return kinds


def _clusters(values: Array) -> Indices:
    """A number for each run of values that has no wide gap; -1 for those that are unstated."""
    known = np.unique(values[values > 0])
    starts = known[1:][known[1:] > _GAP * known[:-1]]
    return np.where(values > 0, np.searchsorted(starts, values, "right"), -1)


def _centre(values: Array) -> float:
    """The mean of those that are stated, or 0."""
    return float(values[values > 0].mean()) if (values > 0).any() else 0.0
