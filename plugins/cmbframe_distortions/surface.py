"""What a distortion needs of the surface that the sky lies on, be it a sphere or a plane."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import Array, Diagonal, Geometry, Operator

_MOST_POINTS = 10**8  # on a grid; a polarised sky then takes about 10 GB
_Choice = TypeVar("_Choice")


class ScalarField(NamedTuple):
    """A known, band-limited function on the surface, such as a lensing potential."""

    coefficients: Array
    """Of real orthonormal modes, in a layout that only the surface knows."""
    ell: Array
    """The multipole of each coefficient."""

    def reach(self, weights: Array, share: float = 1e-3) -> int:
        """The multipole above which lies this share of the power, weighted mode by mode."""
        power = (weights * self.coefficients**2).ravel()
        total = np.cumsum(np.bincount(np.ceil(self.ell).astype(np.intp).ravel(), power))
        return int(np.searchsorted(total, (1 - share) * total[-1]))


class Remapping(Operator):
    """A sky's values at moved points, analysed back into the surface's modes."""

    @abstractmethod
    def gradient(self, sky: Array, weights: Array) -> Array:
        """That of ``weights . (self @ sky)`` in the deflection, of shape ``(2, point)``."""


class Grid(ABC):
    """Points on which products of the sky with other fields are integrated.

    Attributes
    ----------
    synthesis
        From the surface's orthonormal modes to values ``(stokes, point)``.
    weights
        The steradians of each of those values.
    """

    synthesis: Operator
    weights: Array

    @property
    def analysis(self) -> Operator:
        """From values back to the modes."""
        return self.synthesis.T @ Diagonal(self.weights)

    @abstractmethod
    def values(self, field: ScalarField) -> Array:
        """The field at each point."""

    @abstractmethod
    def gradient(self, field: ScalarField) -> Array:
        """The field's gradient per radian, of shape ``(2, point)``."""

    @property
    @abstractmethod
    def slope(self) -> Operator:
        """:meth:`gradient`, for a scalar in the surface's own modes."""

    @abstractmethod
    def remapping(self, deflection: Array, error: float, single: bool = False) -> Remapping:
        """Read the sky at points moved by a gradient, with Q and U carried in parallel.

        The interpolation has this relative ``error``, and may use ``single`` precision.
        """

    def around(self, sky: Array, shares: Sequence[float]) -> list["Grid"]:
        """Grids that may omit the points which hold each of these shares of a sky's power."""
        return [self]


class Surface(ABC):
    """The domain of a geometry's modes.

    Attributes
    ----------
    area
        Its steradians.
    spacing
        The widest gap in l between neighbouring modes.
    ell, laplacian
        The multipole of each of its own orthonormal modes, and minus its Laplacian's eigenvalue.
    """

    ell: Array
    laplacian: Array

    area: float = 4 * np.pi
    spacing: float = 1.0

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.size = geometry, geometry.modes.size

    def to_own(self, sky: Array) -> Array:
        """A sky in the geometry's modes, in the surface's own."""
        return sky

    def weights_to_own(self, weights: Array) -> Array:
        """The same for the weights of a sum over the output of :meth:`on_modes`."""
        return weights

    @abstractmethod
    def to_map(self, scalar: Array) -> Array:
        """The geometry's map of a scalar in the surface's own modes."""

    def on_modes(self, operator: Operator) -> Operator:
        """An operator on the surface's own ``size`` modes, as one on the geometry's."""
        return operator

    @abstractmethod
    def grid(self, margin: int) -> Grid:
        """A grid that is exact for the sky times any field with multipoles up to ``margin``."""

    @abstractmethod
    def field(self, values: Array, name: str) -> ScalarField:
        """The smooth field that a map or a set of a_lm stands for."""

    @abstractmethod
    def dipole(self, vector: Array) -> ScalarField:
        """``vector . n``, for the direction ``n`` in the frame of the maps."""

    def margins(self, least: int) -> Iterator[int]:
        """Ever wider margins, for an operator whose effect is not band-limited."""
        step = max(8, self.geometry.lmax // 4, int(4 * self.spacing))
        while True:
            yield least
            least += max(step, least // 3)

    def grid_for(self, build: Callable[[Grid], Operator], least: int, accuracy: float) -> Grid:
        """The grid on which an operator gives the image of a white sky to this accuracy."""
        sky = np.random.default_rng(0).standard_normal(self.size)
        grids = map(self.grid, self.margins(max(least, 8)))
        allowed = accuracy * float(np.linalg.norm(sky))
        return first_converged(grids, lambda grid: build(grid) @ sky, allowed)


def first_converged(
    choices: Iterable[_Choice], image: Callable[[_Choice], Array], allowed: float
) -> _Choice:
    """The first choice whose image the next one changes by no more than is allowed; or the last."""
    remaining = iter(choices)
    coarse = image(chosen := next(remaining))
    for finer in remaining:
        if np.linalg.norm((refined := image(finer)) - coarse) <= allowed:
            break
        chosen, coarse = finer, refined
    return chosen


def require_affordable(points: int) -> None:
    """Refuse a grid that would exhaust the memory."""
    if points > _MOST_POINTS:
        raise InputError(
            f"resolving this distortion needs a grid of over {_MOST_POINTS:.0e} points; check the "
            "units of its map, smooth that map, or ask for less `accuracy`"
        )
