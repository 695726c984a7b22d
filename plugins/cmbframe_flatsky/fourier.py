"""The modes as coefficients of the lattice's waves in I, Q and U, with no transform to pixels."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cmbframe.interfaces import Array, Indices, LatticeWaves, Operator, Sparse
from cmbframe.sphere import Waves

from .plane import Plane

_TAIL = 7  # cycles across the border, beyond which the series of the fade is down to 1e-5


def lattice_waves(plane: Plane, waves: Waves, rows: int, origin: Array) -> LatticeWaves:
    """Each wave of the lattice is one mode. Where none is constant, a long wave is."""
    own, amplitude = np.arange(waves.lattice.shape[1]), np.sqrt(waves.share)
    if waves.lattice.any(axis=0).all():
        own = np.r_[own, np.flatnonzero(~waves.index.any(axis=0))]
    index, size = waves.index[:, own].astype(np.intp), amplitude.size
    turn = _spin_rotation(plane.spin_angles(waves), rows)

    def picking(chosen: Indices, factor: Array) -> sparse.csr_array:
        block = sparse.coo_array((factor, (np.arange(chosen.size), chosen)), (chosen.size, size))
        return sparse.csr_array(sparse.block_diag([block] * rows) @ turn)

    periodic = own < waves.lattice.shape[1]
    to_waves: Operator = Sparse(picking(own, amplitude[own] * periodic))
    if waves.long.size:
        long = np.arange(waves.lattice.shape[1], size)
        to_waves += _LongWaves(plane, waves, index, rows) @ Sparse(picking(long, amplitude[long]))
    return LatticeWaves(index, origin, to_waves, Sparse(picking(own, 1 / amplitude[own]).T))


def _spin_rotation(angle: Array, rows: int) -> sparse.csr_array:
    """From T, E and B to I, Q and U."""
    cos, sin = sparse.diags_array(np.cos(2 * angle)), sparse.diags_array(np.sin(2 * angle))
    blocks = [sparse.eye_array(angle.size)] * (rows != 2)
    blocks += [sparse.block_array([[cos, -sin], [sin, cos]])] * (rows > 1)
    return sparse.csr_array(sparse.block_diag(blocks))


class _LongWaves(Operator):
    """The lattice's coefficients of the long waves, which fade out across the border.

    With ``F`` the Fourier series of a faded wave along one axis, and ``T`` the table of the
    amplitudes, they are ``Re F_y (T(k) + i T(-k)) F_x^T``.
    """

    def __init__(self, plane: Plane, waves: Waves, index: Indices, rows: int) -> None:
        axes, places = waves.long_axes()
        tail = _TAIL / (1 - plane.extent / plane.period)
        reach = np.minimum(abs(index).max(axis=1), abs(waves.long).max() + tail).astype(np.intp)
        self._y, x = (_series(plane, axis, axes[axis], reach[axis]) for axis in (0, 1))
        self._x, self._table = x.conj().view(float), (rows, axes[0].size, axes[1].size)
        self._places = np.ravel_multi_index(places, self._table[1:])
        self._near = np.flatnonzero((abs(index.T) <= reach).all(axis=1))
        self._slots = np.ravel_multi_index(
            tuple(index[:, self._near] + reach[:, None]), 2 * reach + 1
        )
        self.shape = (rows * index.shape[1], rows * self._places.size)

    def apply(self, x: Array) -> Array:
        rows = self._table[0]
        table, result = np.zeros(self._table), np.zeros((rows, self.shape[0] // rows))
        table.reshape(rows, -1)[:, self._places] = x.reshape(rows, -1)
        block = (self._y @ (table + 1j * table[:, ::-1, ::-1])).view(float) @ self._x.T
        result[:, self._near] = block.reshape(rows, -1)[:, self._slots]
        return result.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        rows = self._table[0]
        block = np.zeros((rows, len(self._y), len(self._x)))
        block.reshape(rows, -1)[:, self._slots] = y.reshape(rows, -1)[:, self._near]
        both = self._y.conj().T @ (block @ self._x).view(complex)
        table = both.real + both.imag[:, ::-1, ::-1]
        return np.asarray(table.reshape(rows, -1)[:, self._places].ravel())


def _series(plane: Plane, axis: int, index: Array, reach: int) -> NDArray[np.complex128]:
    """The Fourier coefficients ``(-reach..reach, index)`` of waves that are whole on the map."""
    period, extent, count = plane.period[axis], plane.extent[axis], 8 * reach + 64
    images = (np.arange(count) / count - np.arange(2)[:, None]) * period
    depth = (abs(images - plane.middle[axis]) - extent / 2) / (period - extent)
    window = np.cos(np.pi / 2 * np.sin(np.pi / 2 * np.clip(depth, 0, 1)) ** 2) ** 2
    values = window[..., None] * np.exp(2j * np.pi * images[..., None] / period * index)
    return np.fft.fft(values.sum(axis=0), axis=0)[np.arange(-reach, reach + 1)] / count
