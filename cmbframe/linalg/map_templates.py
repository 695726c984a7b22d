"""The modes that a map's filter has spoilt, as templates that are fitted all at once.

They take the place of a time stream's filters, so the rest of the model treats both alike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.errors import InputError
from cmbframe.linalg.filtering import FilterTemplates
from cmbframe.linalg.operator import block_diagonal
from cmbframe.linalg.projection import Projector
from cmbframe.linalg.triangular import InverseFactor

_SINGULAR = 1e-7  # a row's template of which its others leave less than this is one of them
_SINGULAR_GRAM = 1e-9  # the same, in squares, for what the rows' templates leave of the columns'
_WELL_CONDITIONED = 1e-6  # the least such square at which one fit is exact enough
_MOST_AMPLITUDES = 20_000  # along the shorter side; their Gram matrix then takes 3 GB
_CHUNK = 2**22  # numbers held at once while it is summed


class _Projection(Projector):
    """A projector that is given by a function, which may overwrite its argument."""

    def __init__(self, project: Callable[[Array], Array], rank: int) -> None:
        self._project, self.rank = project, rank

    def __call__(self, streams: Array) -> Array:
        return self._project(streams)


class DenseTemplates(FilterTemplates):
    """Templates that are given as independent columns, of shape ``(sample, template)``."""

    def __init__(self, columns: Array) -> None:
        super().__init__(np.ones(len(columns), bool))
        self.columns, self.shape = columns, (len(columns), columns.shape[1])

    def apply(self, x: Array) -> Array:
        return self.columns @ x

    def apply_adjoint(self, y: Array) -> Array:
        return y @ self.columns

    def projector(self, scale: Array | Flags) -> Projector:
        basis = np.linalg.qr(scale.T * self.columns).Q

        def project(streams: Array) -> Array:
            rows = streams.reshape(-1, len(basis))
            return np.asarray(rows - rows @ basis @ basis.T).reshape(streams.shape)

        return _Projection(project, basis.shape[1])


class JoinedTemplates(FilterTemplates):
    """The filters of several maps, whose samples follow one another. ``None`` is no filter."""

    def __init__(self, parts: Sequence[FilterTemplates | None], sizes: Sequence[int]) -> None:
        super().__init__(np.ones(sum(sizes), bool))
        pairs = zip(parts, sizes, strict=True)
        self._parts = [part or DenseTemplates(np.zeros((size, 0))) for part, size in pairs]
        self._whole, self._ends = block_diagonal(self._parts), np.cumsum(sizes)[:-1]
        self.shape = self._whole.shape

    def apply(self, x: Array) -> Array:
        return self._whole.apply(x)

    def apply_adjoint(self, y: Array) -> Array:
        return self._whole.apply_adjoint(y)

    def projector(self, scale: Array | Flags) -> Projector:
        pairs = zip(self._parts, np.split(scale[0], self._ends), strict=True)
        fits = [
            part.projector(part.observed if s.dtype == bool else part.scatter(s))
            for part, s in pairs
        ]

        def project(streams: Array) -> Array:
            views = np.split(streams[..., 0, :], self._ends, axis=-1)
            for part, fit, view in zip(self._parts, fits, views, strict=True):
                view[...] = part.gather(fit(part.scatter(view)))
            return streams

        return _Projection(project, sum(fit.rank for fit in fits))


class RowsAndColumns(FilterTemplates):
    """Functions of x with free amplitudes in each row, and functions of y in each column.

    The Fourier modes with ``|lx| < a`` are of the first kind, and those with ``|ly| < b`` of the
    second. A mask couples the two kinds. The more numerous is fitted line by line, and the other
    through its Schur complement, which is factorised once for each pattern of weights.

    Parameters
    ----------
    places
        Where each sample lies in the flattened maps ``(stokes, y, x)``.
    along_y, along_x
        Of shapes ``(y, function)`` and ``(x, function)``.
    """

    def __init__(self, places: Indices, stokes: int, along_y: Array, along_x: Array) -> None:
        super().__init__(np.ones(places.size, bool))
        ny, nx = len(along_y), len(along_x)
        along_y, along_x = (linalg.orth(f) if f.size else f for f in (along_y, along_x))
        if nx * along_y.shape[1] > ny * along_x.shape[1]:  # work on the transposed maps
            layer, y, x = np.unravel_index(places, (stokes, ny, nx))
            places, ny, nx = (layer * nx + x) * ny + y, nx, ny
            along_y, along_x = along_x, along_y
        if (count := nx * along_y.shape[1]) > _MOST_AMPLITUDES:
            raise InputError(
                f"the narrower arm of the filter has {count} modes, and {_MOST_AMPLITUDES} can be "
                "fitted together; cut the map into smaller patches, or use larger pixels"
            )
        self._along_y, self._along_x = along_y, along_x
        self._places, self._maps = places, (stokes, ny, nx)
        self.observed = self.scatter(np.ones(places.size)) > 0
        self.shape = places.size, stokes * (ny * along_x.shape[1] + count)

    def apply(self, x: Array) -> Array:
        stokes, ny, nx = self._maps
        rows, columns = np.hsplit(x.reshape(stokes, -1), [ny * self._along_x.shape[1]])
        maps = rows.reshape(stokes, ny, -1) @ self._along_x.T
        return self.gather(maps + self._along_y @ columns.reshape(stokes, -1, nx))

    def apply_adjoint(self, y: Array) -> Array:
        maps = self.scatter(y)
        parts = maps @ self._along_x, self._along_y.T @ maps
        return np.hstack([part.reshape(len(maps), -1) for part in parts]).ravel()

    def scatter(self, samples: Array) -> Array:
        """Lay the last axis out as maps, with zeros where nothing is observed."""
        maps = np.zeros((*samples.shape[:-1], int(np.prod(self._maps))))
        maps.T[self._places] = samples.T
        return maps.reshape(*samples.shape[:-1], *self._maps)

    def gather(self, streams: Array) -> Array:
        return streams.reshape(*streams.shape[:-3], -1).take(self._places, axis=-1)

    def projector(self, scale: Array | Flags) -> Projector:
        fits, known = [], dict[bytes, _Fit]()
        for plain, own in zip(self._plain_fits, scale, strict=True):
            if (key := own.tobytes()) not in known:
                known[key] = plain if own.dtype == bool else plain.reweighted(own)
            fits.append(known[key])

        def project(maps: Array) -> Array:
            for layer, fit in zip(np.moveaxis(maps, -3, 0), fits, strict=True):
                fit.subtract(layer)
            return maps

        return _Projection(project, sum(fit.rank for fit in fits))

    def has_functions_of(self, other: RowsAndColumns) -> bool:
        """Whether the two would be the same under one mask."""
        pairs = (self._along_y, other._along_y), (self._along_x, other._along_x)
        return all(np.array_equal(*pair) for pair in pairs)

    def distance_to_edge(self) -> Array:
        """For each sample, in pixels, that of the nearest one that is masked or off the map."""
        padded = np.pad(self.observed, ((0, 0), (1, 1), (1, 1)))
        return self.gather(
            np.array([ndimage.distance_transform_edt(p)[1:-1, 1:-1] for p in padded])
        )

    @cached_property
    def _plain_fits(self) -> list[_Fit]:
        known: dict[bytes, _Fit] = {}
        for mask in self.observed:
            if (key := mask.tobytes()) not in known:
                rows, columns = _Lines.of(self._along_x, mask), _Lines.of(self._along_y, mask.T)
                known[key] = _Fit(rows, columns, mask.astype(float))
        return [known[mask.tobytes()] for mask in self.observed]


class _Lines(NamedTuple):
    """Functions along a line; and for each line, combinations that are orthonormal in it, or 0."""

    functions: Array
    whitening: Array

    @classmethod
    def of(cls, functions: Array, mask: Flags) -> _Lines:
        whitening = np.zeros((len(mask), *functions.shape[1:] * 2))
        for lines in _chunks(len(mask), functions.size) if functions.size else ():
            _, values, vectors = np.linalg.svd(mask[lines, :, None] * functions, False)
            kept = values > _SINGULAR * values[:, :1]
            whitening[lines] = vectors.mT * np.divide(1, values, 0 * values, where=kept)[:, None]
        return cls(functions, whitening)

    @property
    def used(self) -> Flags:
        return np.asarray(self.whitening.any(axis=1))

    def reweighted(self, scale: Array) -> _Lines:
        """With the same span in each line, and orthonormal once multiplied by ``scale``."""
        whitening, unused = self.whitening.copy(), ~self.used
        for lines in _chunks(len(scale), self.functions.size) if self.functions.size else ():
            basis = scale[lines, :, None] * (self.functions @ whitening[lines])
            gram = basis.mT @ basis + unused[lines, None] * np.eye(unused.shape[1])
            whitening[lines] = whitening[lines] @ np.linalg.inv(np.linalg.cholesky(gram)).mT
        return _Lines(self.functions, whitening)

    def amplitudes(self, maps: Array) -> Array:
        return np.asarray(np.einsum("...lf,lfg->...lg", maps @ self.functions, self.whitening))

    def maps(self, amplitudes: Array) -> Array:
        return np.asarray(
            np.einsum("...lg,lfg->...lf", amplitudes, self.whitening) @ self.functions.T
        )


class _Fit:
    """The least-squares fit to one map of both kinds of template, each times ``scale``.

    Parameters
    ----------
    kept
        The columns' amplitudes to fit. Default: a set that is independent, and spans the others.
    """

    def __init__(
        self, rows: _Lines, columns: _Lines, scale: Array, kept: Indices | None = None
    ) -> None:
        self._rows, self._columns, self._scale = rows, columns, scale
        self._kept = np.flatnonzero(columns.used) if kept is None else kept
        upper = np.zeros((0, 0))
        if self._kept.size:
            tolerance = _SINGULAR_GRAM if kept is None else _SINGULAR_GRAM**1.5
            upper, order, rank, _ = linalg.lapack.dpstrf(self._schur(), tolerance, overwrite_a=True)
            rank = rank if upper[0, 0] ** 2 > tolerance else 0  # LAPACK never tests the first
            self._kept, upper = self._kept[order[:rank] - 1], upper[:rank, :rank]
        least = np.diag(upper).min(initial=1) ** 2
        self._factor = InverseFactor(np.asfortranarray(upper.T))
        self.rank = int(rows.used.sum() + self._kept.size)
        growth = max(abs(lines.whitening).max(initial=0) for lines in (rows, columns))
        is_exact = min(least, 1 / max(growth * scale.max(), 1) ** 2) > _WELL_CONDITIONED
        self._passes = 1 if is_exact else 2  # the second removes the first one's rounding

    def reweighted(self, scale: Array) -> _Fit:
        """The fit of the same templates with other weights."""
        scale = scale / (scale.max() or 1)
        columns = self._columns
        weights = np.einsum("yx,yf,yg->xfg", scale**2, *[columns.functions] * 2, optimize=True)
        squares = np.einsum("xfh,xfg,xgh->xh", columns.whitening, weights, columns.whitening)
        unit = np.divide(1, np.sqrt(abs(squares)), 0 * squares, where=squares != 0)
        columns = _Lines(columns.functions, columns.whitening * unit[:, None])
        return _Fit(self._rows.reweighted(scale), columns, scale, np.sort(self._kept))

    def subtract(self, maps: Array) -> None:
        """Remove the fit from maps ``(..., y, x)`` that are zero where ``scale`` is."""
        for _ in range(self._passes):
            self._subtract_rows(maps)
            if not self._kept.size:
                continue
            overlaps = self._columns.amplitudes((self._scale * maps).mT)
            flat = overlaps.reshape(-1, self._columns.used.size)
            amplitudes = np.zeros(flat.shape)
            amplitudes[:, self._kept] = self._factor.solve(flat[:, self._kept].T).T
            fitted = self._scale * self._columns.maps(amplitudes.reshape(overlaps.shape)).mT
            self._subtract_rows(fitted)
            maps -= fitted

    def _subtract_rows(self, maps: Array) -> None:
        fitted = self._rows.maps(self._rows.amplitudes(self._scale * maps))
        fitted *= self._scale
        maps -= fitted

    def _schur(self) -> Array:
        """The upper triangle of the Gram matrix of what the rows leave of the columns."""
        rows, columns, scale = self._rows, self._columns, self._scale
        nx, count = columns.whitening.shape[:2]
        gram, blocks = np.zeros((nx * count,) * 2, order="F"), np.zeros((nx, count, count))
        for lines in _chunks(len(scale), rows.functions.size * count):
            row = scale[lines, None] * (rows.functions @ rows.whitening[lines]).mT
            column = np.einsum("yf,xfg->yxg", columns.functions[lines], columns.whitening)
            column *= scale[lines, :, None]
            blocks += np.einsum("yxf,yxg->xfg", column, column)
            overlaps = (row[..., None] * column[:, None]).reshape(-1, len(gram))
            gram = linalg.blas.dsyrk(-1.0, overlaps.T, 1.0, gram, overwrite_c=True)
        own = np.arange(len(gram)).reshape(nx, count)
        gram[own[:, :, None], own[:, None]] += blocks
        return gram if self._kept.size == len(gram) else gram.T[np.ix_(self._kept, self._kept)].T


def _chunks(count: int, size: int) -> Iterator[slice]:
    step = max(_CHUNK // size, 1)
    return (slice(start, start + step) for start in range(0, count, step))
