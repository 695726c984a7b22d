"""Lensing on the periodic plane: a non-uniform FFT to the moved points, and an FFT back."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ducc0
import numpy as np

from cmbframe.interfaces import Array, Indices, Moments, threads_for

from .lattice import Lattice
from .surface import Remapping

_OVERSAMPLING = {"sigma_min": 1.49, "sigma_max": 1.51}  # fixed, so that all plans are one operator


class PlaneRemapping(Remapping):
    """It acts on coefficients ``(stokes, wave)``, of which Q and U go as one complex field.

    ``cas(k.x)`` is ``(1 - i) exp(i k.x) / 2`` and the conjugate of that, so Hartley's coefficients
    become Fourier's by mixing each with that of ``-k``. In a box with odd sides, that is the
    same array backwards.
    """

    def __init__(
        self,
        lattice: Lattice,
        waves: Indices,
        rows: int,
        deflection: Array,
        error: float,
        single: bool,
    ) -> None:
        self.shape, self._rows = (rows * waves.shape[1],) * 2, rows
        self._lattice, self._error = lattice, error
        self._type = np.complex64 if single else np.complex128
        reach = abs(waves).max(axis=1)
        self._box = tuple((2 * reach + 1).tolist())
        self._slots = np.ravel_multi_index(tuple(waves + reach[:, None]), self._box)
        self._axes = [np.arange(-n, n + 1) for n in reach]
        # Counted from the box's corner, the waves are the first of the grid's FFT.
        y, x = (np.arange(side) / side for side in lattice.shape)
        along = (
            np.exp(2j * np.pi * reach[0] * y) / y.size,
            np.exp(2j * np.pi * reach[1] * x) / x.size,
        )
        self._shift = np.outer(*along).ravel().astype(self._type)
        turns = (deflection / lattice.period[:, None]).reshape(2, *lattice.shape)
        turns[0] += y[:, None]
        turns[1] += x
        turns -= np.floor(turns)
        self._points = np.ascontiguousarray(
            2 * np.pi * turns.reshape(2, -1).T, self._shift.real.dtype
        )
        self._idle_plans: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle_plans": []}

    def apply(self, x: Array) -> Array:
        with self._plan() as plan:
            values = plan.u2nu(grid=self._to_fourier(x), forward=False)
        values *= self._shift
        grids = values.reshape(-1, *self._lattice.shape)
        ducc0.fft.c2c(grids, (1, 2), out=grids, nthreads=threads_for(grids.size))
        return self._to_hartley(grids[:, : self._box[0], : self._box[1]])

    def apply_adjoint(self, y: Array) -> Array:
        with self._plan() as plan:
            return self._to_hartley(plan.nu2u(points=self._weighted_values(y), forward=True))

    def gradient(self, sky: Array, weights: Array) -> Array:
        boxes, weighted = self._to_fourier(sky), self._weighted_values(weights).conj()
        y, x = (2j * np.pi * k / p for k, p in zip(self._axes, self._lattice.period, strict=True))
        with self._plan() as plan:
            factors = (factor.astype(self._type) for factor in (y[:, None], x))
            slopes = np.array([plan.u2nu(grid=boxes * f, forward=False) for f in factors])
        return np.asarray((weighted * slopes).real.sum(axis=1), float)

    def _weighted_values(self, coefficients: Array) -> Moments:
        """The transpose of the analysis."""
        boxes = self._to_fourier(coefficients)
        grids = np.zeros((len(boxes), *self._lattice.shape), self._type)
        grids[:, : self._box[0], : self._box[1]] = boxes
        ducc0.fft.c2c(grids, (1, 2), forward=False, out=grids, nthreads=threads_for(grids.size))
        return np.asarray(grids.reshape(len(grids), -1) * self._shift.conj())

    def _to_fourier(self, coefficients: Array) -> Moments:
        boxes: Moments = np.zeros(((self._rows + 1) // 2, self._box[0] * self._box[1]), self._type)
        for part, row in zip(self._parts(boxes), coefficients.reshape(self._rows, -1), strict=True):
            part[self._slots] = row
        return ((0.5 - 0.5j) * (boxes + 1j * boxes[:, ::-1])).reshape(-1, *self._box)

    def _to_hartley(self, boxes: Moments) -> Array:
        boxes = ((0.5 + 0.5j) * (boxes - 1j * boxes[:, ::-1, ::-1])).reshape(len(boxes), -1)
        return np.concatenate([part[self._slots] for part in self._parts(boxes)], dtype=float)

    def _parts(self, fields: Moments) -> list[Array]:
        """Views of I, Q and U in the complex fields I and ``Q + iU``."""
        polarised = [fields[-1].real, fields[-1].imag] * (self._rows > 1)
        return [fields[0].real] * (self._rows != 2) + polarised

    @contextmanager
    def _plan(self) -> Iterator[Any]:
        """A plan serves one thread at a time."""
        try:
            plan = self._idle_plans.pop()
        except IndexError:
            plan = ducc0.nufft.plan(
                nu2u=False,
                coord=self._points,
                grid_shape=self._box,
                epsilon=self._error,
                nthreads=threads_for(len(self._points)),
                **_OVERSAMPLING,
            )
        yield plan
        self._idle_plans.append(plan)
