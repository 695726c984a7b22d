"""The weight of a focal plane's stationary noise, with its gaps and filters marginalised.

The direct weight takes all detectors to be observed throughout the same blocks of time. Gaps within
the blocks are filled by conjugate gradients. Where the direct weight is only approximate, as for
detectors of unlike spectra that share noise, it preconditions an iteration that is exact.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cmbframe.interfaces import (
    Array,
    Controller,
    Covariance,
    FilterTemplates,
    Flags,
    Indices,
    conjugate_gradients,
)

from .direct import DirectWeight, Spectra
from .toeplitz import Circulant, EachGap, Function

_SMALL = 1500  # samples up to which a dense inverse is the fastest
_TOLERANCE = 1e-10  # of the filled gaps, in the norm of the weight
_ROUGH = 0.03  # the same within a preconditioner
_MOST_FILLS = 200
_DENSE_GAPS = 2000  # missing samples up to which their fill is solved directly, if it is cheap
_CHEAP = 1.5e7  # missing samples times all samples


def filtered_weight(
    noise: Covariance, spectra: Spectra, length: int, filters: FilterTemplates
) -> Function:
    """``Covariance.weight``, for the noise of these spectra on a circle of ``length`` samples."""
    if noise.variance.size <= _SMALL:
        return noise.weight_from(noise.solve, filters)
    direct = DirectWeight(spectra, length, filters)
    if not direct.missing.any() and direct.is_exact:
        return lambda samples: filters.gather(direct(filters.scatter(samples)))
    filled = _Filled(direct, filters)
    general = noise.weight_from(lambda samples: filled(samples, _ROUGH)[0], filters)
    if noise.variance.size <= noise.most_dense or not direct.is_exact:
        return general

    def weigh(samples: Array) -> Array:
        weighted, converged = filled(filters.project(samples), _TOLERANCE)
        return filters.project(weighted) if converged else general(samples)

    return weigh


class _Filled:
    """The direct weight, with the values in the gaps that minimise the chi-square."""

    def __init__(self, direct: DirectWeight, filters: FilterTemplates) -> None:
        self._direct, self._filters = direct, filters
        self._missing = np.flatnonzero(direct.missing)

    def __call__(self, samples: Array, tolerance: float) -> tuple[Array, bool]:
        """The weighted samples, and whether the fill reached this relative error."""
        weighted = self._direct(self._filters.scatter(samples))
        converged = not self._missing.size or self._fill(weighted, samples, tolerance)
        return self._filters.gather(weighted), converged

    def _fill(self, weighted: Array, samples: Array, tolerance: float) -> bool:
        chi2 = float(samples @ self._filters.gather(weighted))
        controller = Controller(
            _MOST_FILLS,
            squared_error=lambda gained: tolerance**2 * max(chi2 - gained, 1e-8 * abs(chi2)),
        )
        return conjugate_gradients(
            self._in_gaps, weighted, self._guess, controller, restrict=self._at_gaps
        ).converged

    def _at_gaps(self, streams: Array) -> Array:
        return streams.ravel()[self._missing]

    def _in_gaps(self, values: Array) -> Array:
        streams = np.zeros(self._filters.observed.shape)
        streams.ravel()[self._missing] = values
        return self._direct(streams)

    @cached_property
    def _guess(self) -> Function:
        """Roughly the inverse of the weight between the missing samples."""
        count, direct = self._missing.size, self._direct
        if count > _DENSE_GAPS or count * direct.missing.size > _CHEAP:
            return _by_gap(direct, self._filters, self._missing)
        units = (np.eye(1, count, k)[0] for k in range(count))
        block = np.array([self._at_gaps(self._in_gaps(unit)) for unit in units])
        # A gap that the templates span, such as a whole sweep, has no weight.
        ridge = 1e-9 * direct.scale[self._missing // direct.missing.shape[1]] ** 2
        inverse = np.linalg.inv((block + block.T) / 2 + np.diag(ridge))
        return lambda pull: np.asarray(inverse @ pull)


def _by_gap(direct: DirectWeight, filters: FilterTemplates, missing: Indices) -> Function:
    """Each gap on its own; in a gap of all detectors, each shared mode; and the templates."""
    detector, time = np.divmod(missing, times := direct.missing.shape[1])
    scale, own, shared = direct.scale[detector], [], []
    for rows, spectrum in direct.classes:
        mine = np.flatnonzero(np.isin(detector, np.arange(direct.live.size)[rows]))
        if mine.size:
            own.append((mine, _each_gap(missing[mine] + detector[mine], spectrum, direct.length)))
    everywhere: Flags = np.bincount(time, minlength=times) == direct.live.sum()
    common = np.flatnonzero(everywhere[time]).reshape(direct.live.sum(), -1)
    directions = direct.turned[direct.live].T if common.size else np.empty(0)
    for direction, spectrum in zip(directions, direct.spectra[len(direct.classes) :], strict=False):
        shared.append((direction, _each_gap(time[common[0]], spectrum, direct.length)))
    loose = _extrapolations(direct, filters, missing)

    def guess(pull: Array) -> Array:
        pull = pull / scale
        values = loose @ (loose.T @ pull)
        for mine, inverse in own:
            values[mine] += inverse(pull[mine])
        for direction, inverse in shared:
            values[common] += np.outer(direction, inverse(direction @ pull[common]))
        return np.asarray(values / scale)

    return guess


def _extrapolations(direct: DirectWeight, filters: FilterTemplates, missing: Indices) -> Any:
    """The errors of each block's templates in its gaps, when they are fitted to the rest of it.

    Where little of a sweep is observed, they are what leaves the values in its gaps uncertain.
    """
    rows, columns, values, count = [missing[:0]], [missing[:0]], [np.zeros(0)], 0
    for start, stop, templates in (block for block in filters.blocks if block.templates.size):
        basis, gaps = np.linalg.qr(templates)[0], direct.missing[:, start:stop]
        for detector in np.flatnonzero(gaps.mean(axis=1) > 0.1):
            gap = gaps[detector]
            squares, vectors = np.linalg.eigh(basis[~gap].T @ basis[~gap])
            kept = (squares > 1e-14) & (squares < 0.7)
            level = direct.classes[0].spectrum(np.array([2 / max(int((~gap).sum()), 4)]))
            errors = np.sqrt(level / np.maximum(squares[kept], 1e-10))
            part = basis[gap] @ (vectors[:, kept] * errors)
            first = np.searchsorted(missing, detector * direct.missing.shape[1] + start)
            row, column = np.indices(part.shape).reshape(2, -1)
            rows.append(first + row)
            columns.append(count + column)
            values.append(part.ravel())
            count += part.shape[1]
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), where), shape=(missing.size, count))


def _each_gap(missing: Indices, spectrum: Function, length: int) -> Callable[[Array], Array]:
    column = Circulant.with_spectrum(lambda f: 1 / spectrum(f), length).column()
    return EachGap(missing, column, spectrum)
