"""A ring set's shape, and where a pointing lies on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmbframe.interfaces import Array, Indices, Pointing

SAME = 1e-6
"""Radians within which two angles count as one. Single precision rounds them by nearly this."""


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
        # Along a circle, cos(theta) = middle - swing cos(phase).
        middle = np.cos(self.axis) * np.cos(self.opening)
        swing = np.sin(self.axis) * np.sin(self.opening)
        phase = np.arccos(np.clip((middle - np.cos(pointing.theta)) / swing, -1, 1))
        rising, setting = self._node(phase, pointing.phi), self._node(-phase, pointing.phi)
        apart = [separation(pointing, self.pointing(nodes)) for nodes in (rising, setting)]
        gap, twist = np.stack(apart, axis=1)
        # Where the two sides cross at a node, the detector's orientation tells them apart.
        usual = np.angle(np.exp(1j * np.where(gap[0] <= gap[1], twist[0], twist[1])).sum())
        cost = gap - SAME * np.cos(twist - usual)
        return np.where(cost[0] <= cost[1], rising, setting)

    def passes_through(self, nodes: Indices, pointing: Pointing) -> bool:
        """Whether these are the directions of those nodes."""
        return bool(np.all(separation(pointing, self.pointing(nodes))[0] < SAME))

    def _node(self, phase: Array, phi: Array) -> Indices:
        p = np.rint((phase - self.phase) * self.phases / (2 * np.pi)).astype(np.intp) % self.phases
        turn = (phi - self.pointing(p).phi) * self.direction / (2 * np.pi)
        return np.rint(turn * self.count).astype(np.intp) % self.count * self.phases + p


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
