"""Plane waves on the equal-area projection of a small patch."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmbframe.interfaces import Array, Beam, Flags, Indices, Operator, Pointing
from cmbframe.sphere.off_grid import Points, WaveSum, accuracy_for, wave_sampling
from cmbframe.sphere.patch.grid import require_inside
from cmbframe.sphere.patch.projection import Places
from cmbframe.sphere.patch.window import plane_window
from cmbframe.sphere.waves import Waves


@dataclass(frozen=True, eq=False)
class Tangent:
    """Lambert's azimuthal projection about a direction, with its first axis along ``psi``.

    It keeps areas, so no weighting of the pixels shifts power in l at first order. At the angle
    rho from the centre it shears by ``rho^2 / 8``.
    """

    theta: float
    phi: float
    psi: float

    def local(self, pointing: Pointing) -> Pointing:
        """The pointing in the frame whose pole is the centre."""
        return Pointing.compose(*self._angles(pointing))

    def equatorial(self, pointing: Pointing) -> Pointing:
        """The pointing in the frame where the centre is at latitude and longitude 0."""
        theta, phi, psi = Pointing.compose(0, np.pi / 2, *self._angles(pointing))
        return Pointing(theta, (phi + np.pi) % (2 * np.pi) - np.pi, psi)

    def project(self, pointing: Pointing) -> tuple[Array, Array]:
        """Positions ``(point, 2)`` in radians, and psi from the first axis towards the second."""
        theta, phi, psi = self.local(pointing)
        return (2 * np.sin(theta / 2) * [np.cos(phi), np.sin(phi)]).T, phi + psi

    def _angles(self, pointing: Pointing) -> tuple[Array | float, ...]:
        return -self.psi, -self.theta, pointing.phi - self.phi, pointing.theta, pointing.psi


def within(box: Array, positions: Array) -> Flags:
    """Which positions ``(point, 2)`` lie between a rectangle's least and greatest corner."""
    return np.asarray(((positions >= box[0]) & (positions <= box[1])).all(axis=1))


class PlaneWaves:
    """A lattice of waves and its long waves. Those with ``l <= |k| < l + 1`` have the multipole l.

    That ring has the area ``pi (2 l + 1)``, so they hold as much variance as the harmonics do.

    Parameters
    ----------
    box
        Shape ``(2, 2)``: the least and the greatest position at which the sky is wanted.
    period
        Along each axis; more than the box.
    """

    def __init__(self, lmax: int, tangent: Tangent, box: Array, period: Array) -> None:
        limit = lmax + 1 - 1e-9
        self._waves = Waves.up_to(limit, period).with_long_waves(limit, handover=6.5, core=4)
        self._tangent, self._box = tangent, box
        self.ell = np.floor(self._waves.length)
        self.density = self._waves.amplitude**2

    def at(self, pointing: Pointing, fields: str) -> Operator:
        position, psi = self._tangent.project(pointing)
        total = WaveSum(self._waves, self._points(position), accuracy_for(len(position)))
        return _Synthesis(total, len(fields), self._opposite, self._angle, psi)

    def sampling(self, pointing: Pointing, beam: Beam, fields: str) -> Operator:
        position, psi = self._tangent.project(pointing)
        require_inside(pointing, within(self._box, position))
        moments = beam.stokes_moments(self.ell, fields)
        return wave_sampling(self._waves, self._points(position), moments, self._angle, psi)

    def window(self, pixels: Places) -> Array:
        south = self._tangent.project(pixels.pointing())[1]
        return plane_window(pixels.turned(south), self._waves.vectors)

    def covers(self, pointing: Pointing) -> Flags:
        return within(self._box, self._tangent.project(pointing)[0])

    def quadrature(self, stokes: str) -> None:
        return None

    def _points(self, position: Array) -> Points:
        return Points(position / self._waves.period, self._box / self._waves.period)

    @cached_property
    def _angle(self) -> Array:
        return np.asarray(np.arctan2(*self._waves.vectors[::-1]))

    @cached_property
    def _opposite(self) -> Indices:
        """For each mode, that of the opposite wave vector."""
        parts, start = [], 0
        for index in (self._waves.lattice, self._waves.long):
            order = np.lexsort(index)
            parts.append(start + order[::-1][np.argsort(order)])
            start += order.size
        return np.concatenate(parts)


class _Synthesis(Operator):
    """One transform for I, and one for ``Q + iU``.

    ``sum z_k cas(k.x) = sum c_k exp(i k.x)``, with ``2 c_k = (1 - i) z_k + (1 + i) z_-k``.
    """

    def __init__(
        self, total: WaveSum, rows: int, opposite: Indices, angle: Array, psi: Array
    ) -> None:
        self._sum, self._rows, self._opposite = total, rows, opposite
        self._scale = (1 - 1j) * total.waves.amplitude
        if rows > 1:
            self._spin, self._turn = self._scale * np.exp(2j * angle) / 2, np.exp(-2j * psi)
        self.shape = (rows * total.count, rows * opposite.size)

    def apply(self, x: Array) -> Array:
        sky, values = x.reshape(self._rows, -1), np.empty((self._rows, self._sum.count))
        if self._rows != 2:
            values[0] = self._sum.apply(self._scale * sky[0]).real
        if self._rows > 1:
            z = self._spin * (sky[-2] + 1j * sky[-1])
            points = self._turn * self._sum.apply(z + 1j * z[self._opposite])
            values[-2], values[-1] = points.real, points.imag
        return values.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        values, sky = y.reshape(self._rows, -1), np.empty((self._rows, self._opposite.size))
        if self._rows != 2:
            sky[0] = (self._scale * self._sum.apply_transpose(values[0].astype(complex))).real
        if self._rows > 1:
            c = self._sum.apply_transpose(self._turn * (values[-2] - 1j * values[-1]))
            z = self._spin * (c + 1j * c[self._opposite])
            sky[-2], sky[-1] = z.real, -z.imag
        return sky.ravel()
