"""A ring set's shape, and how to recognise it, or something near it, in a pointing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmbframe.interfaces import Array, Flags, Indices, Pointing

SAME = 1e-6
"""Radians within which two angles count as one. Single precision rounds them by nearly this."""

_TRIPLES = 20_000


@dataclass(frozen=True)
class Rings:
    """Circles whose sample (r, p) has the rotation ``Rz(Phi_r) Ry(axis) Rz(phase_p) Ry(opening)``.

    ``Phi_r = longitude + 2 pi direction r / count``, and ``phase_p = phase + 2 pi p / phases``.
    Angles are in radians, and ``direction`` is 1 or -1.
    """

    count: int
    phases: int
    axis: float
    opening: float
    longitude: float = 0.0
    phase: float = 0.0
    direction: int = 1

    @property
    def size(self) -> int:
        return self.count * self.phases

    def circle(self, phase: Array) -> Pointing:
        """Points on the circle whose axis is at longitude zero."""
        return Pointing.compose(0, self.axis, phase, self.opening)

    def pointing(self, nodes: Indices) -> Pointing:
        """The pointing at ``nodes = r * phases + p``."""
        first = self.circle(self.phase + 2 * np.pi * np.arange(self.phases) / self.phases)
        r, p = np.divmod(nodes, self.phases)
        turn = self.longitude + 2 * np.pi * self.direction * r / self.count
        return Pointing(first.theta[p], (first.phi[p] + turn) % (2 * np.pi), first.psi[p])

    def nearest(self, pointing: Pointing) -> Indices:
        """The node by each direction, on either the rising or the setting side of a circle."""
        in_order = np.arange(pointing.theta.size)
        if in_order.size == self.size and self.passes_through(in_order, pointing):
            return in_order
        middle, swing = (
            np.cos(self.axis) * np.cos(self.opening),
            np.sin(self.axis) * np.sin(self.opening),
        )
        phase = np.arccos(np.clip((middle - np.cos(pointing.theta)) / swing, -1, 1))
        nodes = [self._node(side * phase, pointing.phi) for side in (1, -1)]
        gap, twist = np.array([separation(pointing, self.pointing(n)) for n in nodes]).swapaxes(
            0, 1
        )
        # Where the two sides cross at a node, the detector's orientation tells them apart.
        usual = np.angle(np.exp(1j * np.where(gap[0] <= gap[1], *twist)).sum())
        cost = gap - SAME * np.cos(twist - usual)
        return np.where(cost[0] <= cost[1], *nodes)

    def passes_through(self, nodes: Indices, pointing: Pointing) -> bool:
        """Whether these are the directions of those nodes."""
        return bool(np.all(separation(pointing, self.pointing(nodes))[0] < SAME))

    def _node(self, phase: Array, phi: Array) -> Indices:
        p = np.rint((phase - self.phase) * self.phases / (2 * np.pi)).astype(np.intp) % self.phases
        turn = (phi - self.pointing(p).phi) * self.direction / (2 * np.pi)
        return np.asarray(np.rint(turn * self.count).astype(np.intp) % self.count * self.phases + p)


def separation(a: Pointing, b: Pointing) -> tuple[Array, Array]:
    """The chord between two pointings, and if that is short, how far ``a`` is turned from ``b``."""
    longitude = wrap(a.phi - b.phi)
    across = np.sin(a.theta) * np.sin(b.theta) * np.sin(longitude / 2) ** 2
    chord = 2 * np.sqrt(np.sin((a.theta - b.theta) / 2) ** 2 + across)
    return chord, a.psi - b.psi + longitude * np.cos(a.theta)


def wrap(angle: Array) -> Array:
    """Into the range from -pi to pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def typical(angles: Array) -> float:
    """The median of angles that cluster, whichever turn they are given in."""
    centre = np.angle(np.exp(1j * angles).sum())
    return float(centre + np.median(wrap(angles - centre)))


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


def find_spin(pointing: Pointing) -> Spin | None:
    """Fit a circle to triples of samples. ``None`` if the scan does not go round in circles."""
    seen = np.isfinite(pointing.theta)
    time, (before, now, after) = _triples(pointing, seen, lag := _lag(pointing, seen))
    axis = np.cross(now - before, after - now)
    length = np.linalg.norm(axis, axis=1)
    if time.size < 4 or not np.median(length) > 1e-12:
        return None
    axis /= np.maximum(length, 1e-300)[:, None]
    radii = np.arccos(np.clip(np.sum(axis * now, axis=1), -1, 1))
    opening = float(np.median(radii))
    # Triples that span a step of the axis fit another circle.
    steady = abs(radii - opening) <= 3 * np.median(abs(radii - opening)) + 1e-9
    time, axis, now, after = time[steady], axis[steady], now[steady], after[steady]
    if np.ptp(time) == 0:
        return None
    half_chord = np.median(np.linalg.norm(after - now, axis=1)) / (2 * np.sin(opening))
    period = np.pi * lag / np.arcsin(min(half_chord, 1))
    colatitude, longitude = np.arccos(axis[:, 2].clip(-1, 1)), np.arctan2(axis[:, 1], axis[:, 0])
    centre, here = Pointing(colatitude, longitude, 0 * longitude), _at(pointing, time)
    local = Pointing.compose(0, -colatitude, here.phi - longitude, here.theta, here.psi)
    step = np.polyfit(time, np.unwrap(longitude), 1)[0] * period
    rings = _as_rings(time, centre, local, round(period), opening)
    good = np.flatnonzero(seen)
    if rings and not rings.passes_through(good, pointing.select(seen)):
        rings = None
    return Spin(colatitude, opening, typical(local.psi), period, step, rings)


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
