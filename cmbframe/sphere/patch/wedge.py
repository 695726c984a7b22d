"""Spherical harmonics that repeat in longitude, for a patch that is turned onto the equator."""

from __future__ import annotations

from functools import cache
from typing import Any

import ducc0
import numpy as np
from scipy import sparse
from scipy.special import ndtr

from cmbframe.interfaces import (
    Array,
    Beam,
    Diagonal,
    Flags,
    Modes,
    Moments,
    Operator,
    Pointing,
    Sparse,
    block_diagonal,
    threads_for,
)
from cmbframe.sphere.harmonics import multipoles, spins
from cmbframe.sphere.off_grid import TAIL, accuracy_for, onto_lattice
from cmbframe.sphere.patch.grid import require_inside
from cmbframe.sphere.patch.projection import Places
from cmbframe.sphere.patch.tangent import Tangent, within
from cmbframe.sphere.patch.window import sphere_window
from cmbframe.sphere.pointed import sampling
from cmbframe.sphere.spin import SpinRotation

_HANDOVER, _REACH = 5, 9  # in strides: the l at which the other orders fade, and are gone


class Wedge:
    """The harmonics whose order m is a multiple of ``stride``, each with that much more variance.

    Their covariance is the sphere's, summed over images ``2 pi / stride`` apart in longitude. The
    lowest multipoles, whose correlations reach that far, keep every order. Curvature is exact.

    Parameters
    ----------
    box
        Shape ``(2, 2)``: the least and the greatest colatitude and longitude at which the sky is
        wanted, in the frame of :meth:`Tangent.equatorial`.
    """

    def __init__(self, lmax: int, tangent: Tangent, box: Array, stride: int) -> None:
        self.lmax, self._tangent, self.box, self.stride = lmax, tangent, box, stride
        orders = np.arange(lmax + 1)
        self.orders = orders[(orders % stride == 0) | (orders < _REACH * stride)]
        tops = np.where(self.orders % stride, min(_REACH * stride - 1, lmax), lmax)
        # The real and imaginary part of each a_lm that is kept, in healpy's order.
        parts = np.where(self.orders, 2, 1)
        runs = zip(self.orders, tops, parts, strict=True)
        ell = np.concatenate([np.arange(m, top + 1).repeat(n) for m, top, n in runs])
        counts = parts * (tops + 1 - self.orders)
        self.m, self.ell = self.orders.repeat(counts), ell.astype(float)
        self._imaginary = (np.arange(ell.size) - (lmax + 1)) % 2 * (self.m > 0)
        every = np.where(ell < _REACH * stride, np.exp(-((ell / (_HANDOVER * stride)) ** 4)), 0)
        self.weight = every + stride * (1 - every) * (self.m % stride == 0)
        self.density = self.weight / (4 * np.pi)
        stored = lmax + 1 - self.orders
        self.starts, self.stored = np.cumsum(stored) - stored - self.orders, int(stored.sum())
        self.slots = 2 * (self.starts.repeat(counts) + ell) + self._imaginary

    def at(self, pointing: Pointing, fields: str) -> Operator:
        local = self._tangent.equatorial(pointing)
        values: Operator = _Synthesis(self, local, len(fields))
        if fields != "T":
            values = SpinRotation(-local.psi, len(fields)) @ values
        scale = np.sqrt(self.weight * np.where(self.m, 2, 1))
        return values @ Diagonal(np.tile(scale, len(fields)))

    def sampling(self, pointing: Pointing, beam: Beam, fields: str) -> Operator:
        local = self._tangent.equatorial(pointing)
        require_inside(pointing, within(self.box, np.column_stack(local[:2])))
        ell = np.arange(self.lmax + 1.0)
        if local.theta.size and all(len(beam.moments(ell, field)) == 1 for field in fields):
            transfer = np.array([beam.transfer(self.ell, field) for field in fields])
            return self.at(pointing, fields) @ Diagonal(transfer)
        whole = Modes(multipoles(self.lmax), self.lmax, fields)
        return sampling(whole, local, beam) @ block_diagonal([self._among_all()] * len(fields))

    def window(self, pixels: Places) -> Array:
        theta, _, south = self._tangent.equatorial(pixels.pointing())
        return sphere_window(pixels.turned(south), theta, self.ell, self.m)

    def covers(self, pointing: Pointing) -> Flags:
        return within(self.box, np.column_stack(self._tangent.equatorial(pointing)[:2]))

    def quadrature(self, stokes: str) -> None:
        return None

    def _among_all(self) -> Operator:
        """From these modes to all of the sphere's."""
        index = self.m * (2 * self.lmax + 1 - self.m) // 2 + self.ell.astype(np.intp)
        rows = np.where(self.m, 2 * index - self.lmax - 1 + self._imaginary, index)
        entries = np.sqrt(self.weight), (rows, np.arange(rows.size))
        return Sparse(sparse.csr_array(entries, ((self.lmax + 1) ** 2, rows.size)))


class _Synthesis(Operator):
    """``Re sum a_lm Y_lm`` over m >= 0, by Legendre sums on a few rings and a non-uniform FFT.

    A window that is 1 over the box makes the sums periodic in colatitude, so an FFT along the rings
    gives a Fourier series in both angles.
    """

    def __init__(self, wedge: Wedge, points: Pointing, rows: int) -> None:
        self._wedge, self._rows, (low, high), stride = wedge, rows, wedge.box[:, 0], wedge.stride
        gap = min(np.sqrt(TAIL**2 * (high - low) / wedge.lmax), low, np.pi - high)
        period, blur = high - low + 2 * gap, gap / (2 * TAIL)
        count = 2 * ducc0.fft.good_size(int(period * (wedge.lmax + TAIL / blur) / (2 * np.pi)) + 1)
        self._theta = low - gap + period * (np.arange(count) + 0.5) / count
        inside = (high - low + gap) / 2 - abs(self._theta - (low + high) / 2)
        # The alternating sign puts the zero frequency in the middle of the FFT's output.
        self._window = (ndtr(inside / blur) * (-1) ** np.arange(count) / count)[:, None]

        self._whole = wedge.orders % stride == 0
        turns = wedge.box[:, 1] * stride / (2 * np.pi)
        self._spread = onto_lattice(wedge.orders[~self._whole] / stride, turns)
        below = len(self._spread) // 2
        self._columns = below + wedge.orders[self._whole] // stride
        half = max(self._columns[-1], 2 * below) // 2 + 1
        self._grid = (count, 2 * half)
        across = 2 * np.pi * (points.theta - self._theta[0]) / period
        self._where = np.column_stack([across, stride * points.phi])
        self._phase = np.exp(1j * (half - below) * self._where[:, 1])
        self.shape = (rows * points.theta.size, rows * wedge.ell.size)

    def apply(self, x: Array) -> Array:
        values = np.empty((self._rows, len(self._where)))
        for spin, rows in spins(self._rows):
            alm = np.zeros((1 + spin // 2, self._wedge.stored), complex)
            alm.view(float)[:, self._wedge.slots] = x.reshape(self._rows, -1)[rows]
            sums = ducc0.sht.alm2leg(alm=alm, **self._rings(spin))
            for row, along in zip(values[rows], sums, strict=True):
                row[:] = self._to_points(along)
        return values.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        sky = np.empty((self._rows, self._wedge.ell.size))
        for spin, rows in spins(self._rows):
            sums = np.array([self._from_points(row) for row in y.reshape(self._rows, -1)[rows]])
            alm = np.zeros((len(sums), self._wedge.stored), complex)
            ducc0.sht.leg2alm(leg=sums, alm=alm, **self._rings(spin))
            sky[rows] = alm.view(float)[:, self._wedge.slots]
        return sky.ravel()

    def _to_points(self, sums: Moments) -> Array:
        series = ducc0.fft.c2c(self._window * sums, (0,), nthreads=self._threads)
        grid = np.zeros(self._grid, complex)
        grid[:, self._columns] = series[:, self._whole]
        grid[:, : len(self._spread)] += series[:, ~self._whole] @ self._spread.T
        points = ducc0.nufft.u2nu(grid=grid, forward=False, **self._points())
        return np.asarray((self._phase * points).real)

    def _from_points(self, values: Array) -> Moments:
        grid = np.empty(self._grid, complex)
        points = values * self._phase.conj()
        ducc0.nufft.nu2u(points=points, out=grid, forward=True, **self._points())
        series = np.empty((len(grid), self._whole.size), complex)
        series[:, self._whole] = grid[:, self._columns]
        series[:, ~self._whole] = grid[:, : len(self._spread)] @ self._spread.conj()
        return np.asarray(self._window * ducc0.fft.c2c(series, (0,), False, nthreads=self._threads))

    @property
    def _threads(self) -> int:
        return threads_for(max(self.shape))

    def _rings(self, spin: int) -> dict[str, Any]:
        wedge = self._wedge
        mval, mstart = wedge.orders.astype(_order_type()), wedge.starts.astype(_order_type())
        orders = {"mval": mval, "mstart": mstart, "lmax": wedge.lmax}
        return {"spin": spin, "theta": self._theta, "nthreads": self._threads, **orders}

    def _points(self) -> dict[str, Any]:
        accuracy = accuracy_for(len(self._where))
        return {"coord": self._where, "epsilon": accuracy, "nthreads": self._threads}


@cache
def _order_type() -> type:
    """ducc0's type for a list of orders, which was signed in its older releases."""
    alm, zero = np.ones((1, 1), complex), np.zeros(1, np.uint64)
    try:
        ducc0.sht.alm2leg(alm=alm, lmax=0, theta=np.ones(1), spin=0, mval=zero, mstart=zero)
    except (RuntimeError, TypeError):
        return np.int64
    return np.uint64
