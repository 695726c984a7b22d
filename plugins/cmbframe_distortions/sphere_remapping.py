"""Lensing on the sphere: interpolation to the moved points, and a quadrature back."""

from functools import partial
from typing import NamedTuple

import ducc0
import numpy as np

from cmbframe import sphere
from cmbframe.interfaces import Array, Flags, Linear, Moments, Operator, Pointing, threads_for

from .reading import reader
from .surface import Remapping


class Rings(NamedTuple):
    """Points at the same longitudes on each of some rings."""

    theta: Array
    area: Array
    """Of a point on each ring."""
    columns: Flags
    """Which of the equally spaced longitudes are used."""

    @property
    def size(self) -> int:
        return self.theta.size * int(self.columns.sum())

    @property
    def point_area(self) -> Array:
        return np.repeat(self.area, self.columns.sum())

    @property
    def is_whole(self) -> bool:
        return bool(np.isclose(self.area.sum() * self.columns.sum(), 4 * np.pi, rtol=1e-12))

    def synthesis(self, lmax: int, rows: int) -> Operator:
        used = np.tile(self.columns, (rows, self.theta.size))
        return sphere.ring_synthesis(lmax, used, self.theta, self.columns.size)

    def slope(self, lmax: int) -> Operator:
        """From a scalar's modes to its derivatives towards the south and the east."""
        count, length = self.theta.size, self.columns.size
        settings = {
            "theta": self.theta,
            "phi0": np.zeros(count),
            "nphi": np.full(count, length, np.uint64),
            "ringstart": np.arange(count, dtype=np.uint64) * np.uint64(length),
            "lmax": lmax,
            "spin": 1,
            "mode": "DERIV1",
        }

        def forward(scalar: Array) -> Array:
            if not scalar.any():
                return np.zeros(2 * count * length)
            alm, threads = sphere.to_alm(scalar[None], lmax), threads_for(count * length)
            return np.asarray(ducc0.sht.synthesis(alm=alm, nthreads=threads, **settings).ravel())

        def adjoint(slopes: Array) -> Array:
            maps, threads = slopes.reshape(2, -1), threads_for(count * length)
            alm = ducc0.sht.adjoint_synthesis(map=maps, nthreads=threads, **settings)
            return sphere.from_alm(alm, lmax).ravel()

        whole = Linear((2 * count * length, (lmax + 1) ** 2), forward, adjoint)
        return whole.at(np.tile(self.columns, 2 * count))

    def moved(self, deflection: Array) -> Pointing:
        """Turn to the bearing, go along the geodesic, and turn back: that is parallel transport."""
        south, east = deflection.reshape(2, self.theta.size, -1)
        phi = 2 * np.pi * np.flatnonzero(self.columns) / self.columns.size
        bearing, length = np.arctan2(east, south), np.hypot(south, east)
        moved = Pointing.compose(phi, self.theta[:, None], bearing, length, -bearing)
        return Pointing(*(angle.ravel() for angle in moved))


class SphereRemapping(Remapping):
    """On a part of the sphere it integrates only the change, and the rest stays as it is."""

    def __init__(
        self, rings: Rings, lmax: int, rows: int, deflection: Array, error: float, single: bool
    ) -> None:
        self.shape, self._lmax, self._rows = (rows * (lmax + 1) ** 2,) * 2, lmax, rows
        self._real, self._error = np.float32 if single else np.float64, error
        self._synthesis, self._area = rings.synthesis(lmax, rows), rings.point_area
        self._deflection, self._is_whole = deflection[0] + 1j * deflection[1], rings.is_whole
        moved = rings.moved(deflection)
        self._turn = np.exp(-1j * moved.psi)
        ends = [moved] if self._is_whole else [moved, rings.moved(0 * deflection)]
        where = np.concatenate([np.column_stack(end[:2]) for end in ends])
        self._reader = reader(lmax, where, error)

    def apply(self, x: Array) -> Array:
        alm, parts = self._alm(x), []
        for spin, rows in sphere.spins(self._rows):
            values = self._reader.read(alm[rows], spin)
            moved = values[: self._area.size] * self._turn**spin
            change = self._area * (moved if self._is_whole else moved - values[self._area.size :])
            parts += [change.real, change.imag] if spin else [change.real]
        image = self._synthesis.apply_adjoint(np.concatenate(parts))
        return image if self._is_whole else image + x

    def apply_adjoint(self, y: Array) -> Array:
        parts = []
        for spin, values in self._weighted_values(y).items():
            moved = values * self._turn.conj() ** spin
            values = moved if self._is_whole else np.concatenate([moved, -values])
            parts.append(self._reader.spread(values.astype(np.result_type(self._real, 1j)), spin))
        image = sphere.from_alm(np.concatenate(parts, dtype=complex), self._lmax).ravel()
        return image if self._is_whole else image + y

    def gradient(self, sky: Array, weights: Array) -> Array:
        """A step across the deflection moves the end of the geodesic less, and turns Q and U."""
        alm, weighted = self._alm(sky), self._weighted_values(weights)
        at_end, twist = np.zeros(self._area.size, complex), np.zeros(self._area.size)
        for spin, rows in sphere.spins(self._rows):
            weight, derivative = weighted[spin], partial(self._derivative, alm[rows], spin)
            if spin:
                at_end += (weight * derivative(-1).conj() - weight.conj() * derivative(1)) / 2
                if self._turning_matters(sky.reshape(self._rows, -1)[rows]):
                    twist += spin * (weight.conj() * derivative(0)).imag
            else:
                at_end += weight * derivative(1)
        length, bearing = abs(self._deflection), np.exp(1j * np.angle(self._deflection))
        local = at_end * bearing.conj()
        across = local.imag * np.sinc(length / np.pi) - twist * length / 2 * _sinc2(length)
        total = (local.real + 1j * across) * bearing
        return np.array([total.real, total.imag])

    def _turning_matters(self, sky: Array) -> bool:
        """Its share of the gradient is the deflection over the sky's typical multipole."""
        slope = np.linalg.norm(sphere.multipoles(self._lmax) * sky)
        return bool(abs(self._deflection).max() * np.linalg.norm(sky) > self._error * slope)

    def _derivative(self, alm: Moments, spin: int, step: int) -> Moments:
        """At the moved points, the derivative that changes the spin by ``step``; 0 is none."""
        if spin + step > self._lmax:
            return np.zeros(self._area.size, complex)
        if step:
            ell = np.arange(self._lmax + 1.0)
            factor = np.sqrt(np.maximum((ell - step * spin) * (ell + step * spin + 1), 0))
            alm = alm * np.concatenate([factor[m:] for m in range(ell.size)], dtype=self._real)
        values = self._reader.read(alm, spin + step, self._area.size)
        return np.asarray(values * self._turn ** (spin + step))

    def _weighted_values(self, modes: Array) -> dict[int, Moments]:
        """The transpose of the analysis, by spin: I and ``Q + iU``."""
        maps = self._area * self._synthesis.apply(modes).reshape(self._rows, -1)
        return {spin: _complex(maps[rows]) for spin, rows in sphere.spins(self._rows)}

    def _alm(self, modes: Array) -> Moments:
        alm = sphere.to_alm(modes.reshape(self._rows, -1), self._lmax)
        return alm.astype(np.result_type(self._real, 1j), copy=False)


def _complex(maps: Array) -> Moments:
    return np.asarray(maps[0] + (1j * maps[1] if len(maps) > 1 else 0j))


def _sinc2(length: Array) -> Array:
    """``2 (1 - cos x) / x^2``."""
    return np.asarray(np.sinc(length / (2 * np.pi)) ** 2)
