"""How to recognise a ring set, or something near it, in a pointing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmbframe.interfaces import Array, Flags, Indices, Pointing

from .rings import SAME, Rings, typical, wrap

_TRIPLES = 20_000


@dataclass(frozen=True, eq=False)
class Spin:
    """A scan seen as spin about a moving axis.

    Attributes
    ----------
    axes
        The colatitude of the axis, at evenly spread times.
    opening, psi
        The circles' radius, and the detector's angle from the direction away from the axis.
    period, step
        Samples in one turn, and how far the axis moves in longitude meanwhile.
    rings
        The ring set that the scan is, or is part of, if there is one.
    """

    axes: Array
    opening: float
    psi: float
    period: float
    step: float
    rings: Rings | None

    @classmethod
    def of(cls, rings: Rings) -> Spin:
        """The spin of a ring set."""
        step = 2 * np.pi * rings.direction / rings.count
        return cls(np.array([rings.axis]), rings.opening, 0.0, rings.phases, step, rings)


class _Circles(NamedTuple):
    """At some times the axis of a circle, ``(time, 3)``; the radius; and samples in a turn."""

    time: Indices
    axis: Array
    opening: float
    period: float


def find_spin(pointing: Pointing) -> Spin | None:
    """The spin of a pointing with NaN where flagged. ``None`` if it does not go in circles."""
    seen = np.isfinite(pointing.theta)
    if (circles := _fit_circles(pointing, seen)) is None:
        return None
    time, axis, opening, period = circles
    colatitude, longitude = np.arccos(axis[:, 2].clip(-1, 1)), np.arctan2(axis[:, 1], axis[:, 0])
    centre, here = Pointing(colatitude, longitude, 0 * longitude), _at(pointing, time)
    local = Pointing.compose(0, -colatitude, here.phi - longitude, here.theta, here.psi)
    step = np.polyfit(time, np.unwrap(longitude), 1)[0] * period
    rings = _as_rings(time, centre, local, round(period), opening)
    if rings and not rings.passes_through(np.flatnonzero(seen), pointing.select(seen)):
        rings = None
    return Spin(colatitude, opening, typical(local.psi), period, step, rings)


def _fit_circles(pointing: Pointing, seen: Flags) -> _Circles | None:
    """The circle through each of many triples of samples."""
    lag = _lag(pointing, seen)
    time, (before, now, after) = _triples(pointing, seen, lag)
    axis = np.cross(now - before, after - now)
    length = np.linalg.norm(axis, axis=1)
    if time.size < 4 or not np.median(length) > 1e-12:
        return None
    axis /= np.maximum(length, 1e-300)[:, None]
    radii = np.arccos(np.clip(np.sum(axis * now, axis=1), -1, 1))
    opening = float(np.median(radii))
    # Triples that span a step of the axis fit another circle.
    steady = abs(radii - opening) <= 3 * np.median(abs(radii - opening)) + 1e-9
    if np.ptp(time[steady]) == 0:
        return None
    half_chord = np.median(np.linalg.norm((after - now)[steady], axis=1)) / (2 * np.sin(opening))
    period = np.pi * lag / np.arcsin(min(half_chord, 1))
    return _Circles(time[steady], axis[steady], opening, period)


def _as_rings(
    time: Indices, centre: Pointing, local: Pointing, phases: int, opening: float
) -> Rings | None:
    """The ring set that these circles suggest, if each ring starts at a multiple of ``phases``."""
    ring, p = np.divmod(time, phases)
    moved = np.flatnonzero(np.diff(ring) > 0)
    if not moved.size:
        return None
    step = np.median(wrap(np.diff(centre.phi)[moved]) / np.diff(ring)[moved])
    if abs(step) < SAME:
        return None
    count, direction = round(2 * np.pi / abs(step)), 1 if step > 0 else -1
    longitude = typical(centre.phi - 2 * np.pi * direction * ring / count)
    phase = typical(local.phi - 2 * np.pi * p / phases)
    return Rings(
        count, phases, float(np.median(centre.theta)), opening, longitude, phase, direction
    )


def _lag(pointing: Pointing, seen: Flags) -> int:
    """Samples across an arc long enough for its curvature to stand out from rounding."""
    _, (before, now, after) = _triples(pointing, seen, 1)
    if not len(now):
        return 1
    chord = np.median(np.linalg.norm(after - now, axis=1))
    bend = np.median(np.linalg.norm(after - 2 * now + before, axis=1))
    return max(1, int(0.1 * chord / bend)) if bend > 0 else 1


def _triples(pointing: Pointing, seen: Flags, lag: int) -> tuple[Indices, list[Array]]:
    """Some times that have an unflagged sample ``lag`` either side, and the three directions."""
    time = lag + np.flatnonzero(seen[: -2 * lag] & seen[lag:-lag] & seen[2 * lag :])
    time = time[np.linspace(0, time.size - 1, min(time.size, _TRIPLES)).astype(np.intp)]
    return time, [_at(pointing, time + shift).directions() for shift in (-lag, 0, lag)]


def _at(pointing: Pointing, time: Indices) -> Pointing:
    return Pointing(*(angle[time] for angle in pointing))
