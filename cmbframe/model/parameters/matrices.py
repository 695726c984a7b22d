"""Free options that together form a covariance, such as a foreground's EE, BB and EB.

An object declares them as its ``covariance_entries``. A fit then keeps them positive definite.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.interfaces import Options
from cmbframe.model.parameters.options import Path
from cmbframe.model.spectra.positivity import Cone

_MARGIN = 2e-4  # the least eigenvalue of the correlations, which leaves room for finite differences
_AIM = 1e-7  # how far inside that a cut lies; a step along the edge is uncertain by its root
_FLOOR = 1e-6  # of a variance, over its start; at zero its covariances could not move


class FreeMatrix:
    """One such covariance. The methods take the values of all the free options.

    Parameters
    ----------
    start
        The matrix, with only those rows that have a covariance which is free or not zero.
    free
        For each parameter that is in the matrix, its row and column.
    """

    def __init__(self, start: Array, free: Mapping[int, tuple[int, int]]) -> None:
        self._start, self._free, self._indices = start, free, list(free)
        self._rows, self._columns = np.transpose(list(free.values()))
        scale = np.sqrt(np.outer(start.diagonal(), start.diagonal()))
        self._units = scale[self._rows, self._columns]
        shape = self._with(self._units) * (1 - _MARGIN * np.eye(len(start)))
        self._cone = Cone(shape[..., None], list(free.values()))

    def floors(self) -> dict[int, float]:
        """The lower bound of each free variance."""
        return {k: _FLOOR * self._start[i, i] for k, (i, j) in self._free.items() if i == j}

    def contains(self, values: Array) -> bool:
        """Whether the matrix is a covariance."""
        return self._cone.contains(values[self._indices] / self._units)

    def cut(self, values: Array) -> tuple[Array, float]:
        """A half space ``normal . values + offset >= 0`` that leaves out these invalid values."""
        own, offset = self._cone.cut(values[self._indices] / self._units, _AIM)
        normal = np.zeros(values.size)
        normal[self._indices] = own / self._units
        return normal, offset

    def pull_in(self, values: Array) -> Array:
        """The values, with the free covariances shrunk just enough to be valid."""
        if self.contains(values):
            return values
        own, pulled = values[self._indices], values.copy()
        shrunk = self._cone.pull_in(own / self._units) * self._units
        pulled[self._indices] = np.where(self._rows == self._columns, own, shrunk)
        return pulled

    def room(self, values: Array, index: int) -> tuple[float, float]:
        """How far one parameter can surely go down and up from valid values."""
        if index not in self._free:
            return np.inf, np.inf
        (i, j), matrix = self._free[index], self._with(values[self._indices])
        room = _MARGIN / 10 * float(np.sqrt(matrix[i, i] * matrix[j, j]))
        return room, np.inf if i == j else room

    def _with(self, entries: Array) -> Array:
        matrix = self._start.copy()
        matrix[self._rows, self._columns] = matrix[self._columns, self._rows] = entries
        return matrix


def free_matrices(owner: Options, free: Mapping[Path, int], start: Array) -> Iterator[FreeMatrix]:
    """The covariances among an object's options that the parameters at these paths enter."""
    for prefix in dict.fromkeys(path[:end] for path in free for end in range(len(path))):
        entries = getattr(_at(owner, prefix), "covariance_entries", ())
        paths = [[(*prefix, *_as_path(entry)) for entry in row] for row in entries]
        if not any(path in free for row in paths for path in row):
            continue
        crosses = [row[:i] + row[i + 1 :] for i, row in enumerate(paths)]
        kept = [i for i, row in enumerate(crosses) if any(p in free or _at(owner, p) for p in row)]
        paths = [[paths[i][j] for j in kept] for i in kept]
        places = {
            free[path]: (i, j)
            for i, row in enumerate(paths)
            for j, path in enumerate(row)
            if j >= i and path in free
        }
        if places:
            yield _checked(owner, paths, places, start)


def _checked(
    owner: Options, paths: list[list[Path]], places: Mapping[int, tuple[int, int]], start: Array
) -> FreeMatrix:
    values = np.array([[_at(owner, path) or 0.0 for path in row] for row in paths])
    autos = [_name(row[i]) for i, row in enumerate(paths)]
    if zero := [name for name, value in zip(autos, values.diagonal(), strict=True) if value <= 0]:
        raise InputError(f"{zero[0]} must start above zero, or nothing can be correlated with it")
    matrix = FreeMatrix(values, places)
    if not matrix.contains(start):
        raise InputError(
            f"{' and '.join(autos)} start fully correlated, which leaves a fit no room; lower the "
            "cross terms by 0.1%"
        )
    return matrix


def _at(owner: Options, path: Sequence[str | int]) -> Any:
    def step(value: Any, key: str | int) -> Any:
        return value[key] if isinstance(key, int) else getattr(value, key, None)

    return reduce(step, path, owner)


def _as_path(entry: str | Path) -> Path:
    return (entry,) if isinstance(entry, str) else entry


def _name(path: Path) -> str:
    return path[-1] if isinstance(path[-1], str) else f"{path[-2]}[{path[-1]}]"
