"""Matrices that are the same along each diagonal, applied and inverted by FFT."""

from collections.abc import Callable
from typing import Self, TypeAlias

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from cmbframe import ConvergenceError
from cmbframe.interfaces import Array, Controller, Flags, Indices, conjugate_gradients, threads_for

Function: TypeAlias = Callable[[Array], Array]

_LEVINSON = 2000  # up to this size, the O(n^2) recursion beats conjugate gradients
_SHORT = 256  # the longest gap for which a matrix product beats FFTs


def embedding(size: int) -> int:
    """A fast FFT length on which convolutions of ``size`` samples do not wrap."""
    return int(ducc0.fft.good_size(2 * size, True))


class Circulant:
    """The symmetric circulant matrix with the given eigenvalues, in the order of a real FFT."""

    def __init__(self, eigenvalues: Array, length: int) -> None:
        self.length = length
        self._packed = np.repeat(eigenvalues / length, 2)[1 : length + 1]  # FFTPACK's layout

    @classmethod
    def with_spectrum(cls, spectrum: Function, length: int) -> Self:
        """From a function of cycles a sample. Zero frequency takes the value of the lowest."""
        return cls(spectrum(np.maximum(np.arange(length // 2 + 1), 1) / max(length, 2)), length)

    def __call__(self, vector: Array) -> Array:
        """Multiply by the leading block of the vector's size."""
        padded, threads = np.zeros(self.length), threads_for(self.length)
        padded[: vector.size] = vector
        ducc0.fft.r2r_fftpack(padded, (0,), True, True, out=padded, nthreads=threads)
        padded *= self._packed
        ducc0.fft.r2r_fftpack(padded, (0,), False, False, out=padded, nthreads=threads)
        return padded[: vector.size]

    def column(self) -> Array:
        """The first column."""
        return self(np.eye(1, self.length)[0])


class ToeplitzInverse:
    """The inverses of some positive definite Toeplitz matrices, by Gohberg and Semencul.

    ``T^-1 = (L(x) L(x)^T - L(y) L(y)^T) / x_0``, where x is the first column of ``T^-1``, y is
    ``(0, x_n-1, ..., x_1)``, and ``L`` makes a lower triangular Toeplitz matrix.

    Parameters
    ----------
    columns
        x for each matrix. They may differ in size.
    """

    def __init__(self, columns: list[Array]) -> None:
        sizes = np.array([x.size for x in columns])
        inside = np.arange(sizes.max()) < sizes[:, None]
        self._size, self._length = sizes.max(), embedding(sizes.max())
        generators = np.zeros((2, *inside.shape))
        generators[0, inside] = np.concatenate([x / np.sqrt(x[0]) for x in columns])
        generators[1, inside] = np.concatenate([np.roll(x[::-1], 1) for x in columns])
        generators[1] /= generators[0, :, :1]
        generators[1, :, 0] = 0
        self._generators = [self._forward(rows) for rows in generators]

    def __call__(self, rows: Array) -> Array:
        """Multiply each row, which must be zero beyond its matrix's size."""
        spectrum, terms = self._forward(rows), []
        for generator in self._generators:
            term = self._forward(self._backward(spectrum * generator.conj()))
            term *= generator
            terms.append(term)
        terms[0] -= terms[1]
        return self._backward(terms[0])

    def _forward(self, rows: Array) -> NDArray[np.complex128]:
        padded = np.zeros((len(rows), self._length))
        padded[:, : rows.shape[1]] = rows
        return np.asarray(ducc0.fft.r2c(padded, (1,), nthreads=threads_for(padded.size)))

    def _backward(self, spectra: NDArray[np.complex128]) -> Array:
        rows = ducc0.fft.c2r(
            spectra,
            (1,),
            self._length,
            forward=False,
            inorm=2,
            nthreads=threads_for(spectra.size),
            allow_overwriting_input=True,
        )
        return np.asarray(rows[:, : self._size])


def inverse_column(column: Array, inverse_spectrum: Function) -> Array:
    """The first column of the inverse of the Toeplitz matrix that has this first column.

    ``inverse_spectrum`` is roughly one over the matrix's spectrum, and only speeds the solve.
    """
    unit = np.eye(1, column.size)[0]
    if column.size <= _LEVINSON:
        return np.asarray(linalg.solve_toeplitz(column, unit))
    wrapped = np.zeros(embedding(column.size))
    wrapped[: column.size], wrapped[: -column.size : -1] = column, column[1:]
    matrix = Circulant(ducc0.fft.r2c(wrapped).real, wrapped.size)
    return solve(matrix, Circulant.with_spectrum(inverse_spectrum, wrapped.size), unit, 1e-13)


def solve(matrix: Function, guess: Function, target: Array, tolerance: float) -> Array:
    """Conjugate gradients, to a relative residual. ``guess`` is roughly the inverse."""
    controller = Controller(5000, tolerance * float(np.linalg.norm(target)))
    solution, _, converged = conjugate_gradients(matrix, target, guess, controller)
    if not converged:
        raise ConvergenceError(
            "the noise covariance could not be inverted on the observed samples, as its spectrum "
            "spans too wide a range; flatten it at the lowest frequencies"
        )
    return solution


class EachGap:
    """The exact inverse of each gap's own Toeplitz block, with gaps of like size in one batch."""

    def __init__(self, missing: Indices, column: Array, inverse_spectrum: Function) -> None:
        starts = np.flatnonzero(np.diff(missing, prepend=-2) > 1)
        sizes = np.diff(starts, append=missing.size)
        batch, self._batches = np.ceil(2 * np.log2(sizes)), []
        for number in np.unique(batch):
            own = sizes[batch == number]
            inside = np.arange(own.max()) < own[:, None]
            if own.max() <= _SHORT:
                inverse = _by_cholesky(column, inside)
            else:
                first = {n: inverse_column(column[:n], inverse_spectrum) for n in set(own)}
                inverse = ToeplitzInverse([first[n] for n in own])
            index = np.flatnonzero(np.repeat(batch == number, sizes))
            self._batches.append((index, inside, inverse))

    def __call__(self, pull: Array) -> Array:
        values = np.empty_like(pull)
        for index, inside, inverse in self._batches:
            rows = np.zeros(inside.shape)
            rows[inside] = pull[index]
            values[index] = inverse(rows)[inside]
        return values


def _by_cholesky(column: Array, inside: Flags) -> Function:
    """One factor serves all sizes: its leading blocks factor the matrix's leading blocks."""
    whiten = np.linalg.inv(np.linalg.cholesky(linalg.toeplitz(column[: inside.shape[1]])))
    return lambda rows: np.asarray((rows @ whiten.T * inside) @ whiten)
