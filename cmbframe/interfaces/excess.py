"""Noise that is cheap to apply and costly to invert: a simple floor, and an excess over it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces.noise import Covariance
from cmbframe.linalg.filtering import FilterTemplates
from cmbframe.linalg.map_templates import DenseTemplates
from cmbframe.linalg.operator import Linear, Operator, Select, block_diagonal, side_by_side


class Excess(ABC):
    """A positive semi-definite covariance ``E`` on a map's samples, as atmosphere or stripes add.

    Only :attr:`root` and :meth:`apply` must be exact. The rest guides preconditioners.

    Attributes
    ----------
    root
        ``L`` with ``L L^T = E``.
    white
        The variance in each sample of the part that is much like white noise.
    envelope
        A factor on the rms of :meth:`power` in each sample, as for uneven depth.

    Examples
    --------
    >>> from cmbframe.interfaces import Samples
    >>> from cmbframe_flatsky import FlatSky
    >>> from cmbframe_noise import Spectrum2DNoise
    >>> sky = FlatSky(shape=2, pixel_arcmin=60, padding=0, lmax=100)
    >>> noise = Spectrum2DNoise(power=[[2, 1], [1, 1]]).covariance(Samples(sky.flagged(None), sky))
    >>> (noise.excess.apply(np.ones(4)) * sky.pixel_area).round(6)
    array([1., 1., 1., 1.])
    """

    root: Operator
    white: Array | float = 0.0
    envelope: Array | None = None

    def apply(self, samples: Array) -> Array:
        """Return ``E v``."""
        return self.root.apply(self.root.apply_adjoint(samples))

    @abstractmethod
    def inverse(self, variance: Array) -> Callable[[Array], Array]:
        """Roughly ``(diag(variance) + E)^-1``, and positive definite."""

    def power(self, ell: Array) -> Array | None:
        """The isotropic spectrum ``(stokes, l)``, in uK^2 sr, nearest to what is not white."""
        return None

    def loudest(self) -> Array | None:
        """Columns ``W`` with ``W W^T <= E``, for a few patterns that no such spectrum describes."""
        return None


class ExcessNoise(Covariance):
    """``N = floor + scale^2 E``.

    The solver only multiplies by ``N``, and bounds its error by the inverse of the floor. The few
    uses of the exact ``N^-1``, such as chi-square, iterate.

    Examples
    --------
    >>> from cmbframe.interfaces import Samples
    >>> from cmbframe_flatsky import FlatSky
    >>> from cmbframe_noise import Spectrum2DNoise
    >>> sky = FlatSky(shape=2, pixel_arcmin=60, padding=0, lmax=100)
    >>> noise = Spectrum2DNoise(power=[[2, 1], [1, 1]]).covariance(Samples(sky.flagged(None), sky))
    >>> isinstance(noise, ExcessNoise), noise.solve(noise.apply(np.ones(4))).round(6)
    (True, array([1., 1., 1., 1.]))
    """

    def __init__(self, floor: Covariance, excess: Excess, scale: float = 1.0) -> None:
        self._floor, self.excess, self.scale = floor, excess, scale
        self.variance = floor.variance + scale**2 * excess.white
        self.root = side_by_side([floor.root, excess.root * scale])

    @staticmethod
    def over(floor: Covariance, noises: Sequence[Covariance]) -> Covariance:
        """Any excess of some maps' noise, over a floor that may be correlated between them."""
        if all(noise.floor is noise for noise in noises):
            return floor
        return ExcessNoise(floor, _OfEachMap(noises))

    @property
    def floor(self) -> Covariance:
        return self._floor

    def with_floor(self, floor: Covariance, factor: float = 1.0) -> ExcessNoise:
        """On another floor, and with the rms of the excess multiplied."""
        return ExcessNoise(floor, self.excess, self.scale * factor)

    def apply(self, samples: Array) -> Array:
        image = self._floor.apply(samples)
        image += self.scale**2 * self.excess.apply(samples)
        return image

    def solve(self, samples: Array) -> Array:
        return self._inverse(samples)

    def weight(self, filters: FilterTemplates) -> Callable[[Array], Array]:
        return self.weight_from(self.guess(), filters)

    def guess(self) -> Callable[[Array], Array]:
        """Roughly ``N^-1``, with no iteration."""
        inverse = self.excess.inverse(self._floor.variance / self.scale**2)
        return lambda samples: inverse(samples) / self.scale**2

    @cached_property
    def _inverse(self) -> Callable[[Array], Array]:
        return self.weight(DenseTemplates(np.zeros((self.variance.size, 0))))


class _OfEachMap(Excess):
    """The independent excesses of several maps."""

    def __init__(self, noises: Sequence[Covariance]) -> None:
        self._noises, roots = noises, []
        for noise in noises:
            none = Select(np.zeros(noise.variance.size, bool)).T
            roots.append(
                noise.excess.root * noise.scale if isinstance(noise, ExcessNoise) else none
            )
        self.root = block_diagonal(roots)

    def inverse(self, variance: Array) -> Callable[[Array], Array]:
        guesses = (n.guess() if isinstance(n, ExcessNoise) else n.solve for n in self._noises)
        shapes = ((noise.variance.size,) * 2 for noise in self._noises)
        return block_diagonal(list(map(Linear, shapes, guesses))).apply
