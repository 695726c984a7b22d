"""The noise interface."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.data_model.modes import SkyPrior
from cmbframe.errors import InputError
from cmbframe.interfaces.geometry import Geometry
from cmbframe.linalg.filtering import FilterTemplates
from cmbframe.linalg.operator import Diagonal, Linear, Operator, block_diagonal, split
from cmbframe.linalg.weighting import dense_weight, diagonal_weight, iterative_weight
from cmbframe.options.base import Options


@dataclass(frozen=True, eq=False)
class Samples:
    """How a channel's samples are laid out, and which of them count.

    Attributes
    ----------
    observed
        Shape ``(stokes, n_pixels)`` for a map, ``(time,)`` for one detector's time stream, and
        ``(detector, time)`` for a focal plane. Vectors hold the observed samples in that order.
    geometry
        The grid, if the samples are its pixels.
    sample_rate_hz
        The rate, if they are evenly spaced in time.
    detector
        If they are one detector of a focal plane: its number, and how many there are.
    lmin
        The channel marginalises a map's modes below this multipole, so their noise does not matter.

    Examples
    --------
    >>> samples = Samples(np.ones((2, 3), bool), sample_rate_hz=10)
    >>> samples.detectors()[1].arrange(np.array([5.0, 7.0]), "rms")
    array([7., 7., 7.])
    """

    observed: Flags
    geometry: Geometry | None = None
    sample_rate_hz: float | None = None
    detector: tuple[int, int] | None = None
    lmin: int = 0

    @property
    def is_focal_plane(self) -> bool:
        """Whether they are laid out as ``(detector, time)``."""
        return self.geometry is None and self.observed.ndim == 2

    def detectors(self) -> list[Samples]:
        """Those of each detector of a focal plane."""
        rate, count = self.sample_rate_hz, len(self.observed)
        return [Samples(row, None, rate, (d, count)) for d, row in enumerate(self.observed)]

    def arrange(self, values: Array, name: str) -> Array:
        """Lay out a number, a map or a time stream like ``observed``, with NaN beyond the map."""
        shape = self.observed.shape
        if self.detector is not None:
            number, count = self.detector
            if values.shape in ((count,), (count, *shape)):
                values = np.asarray(values[number])
            elif values.shape not in ((), shape):
                raise InputError(
                    f"{name} has shape {values.shape}, but the data have {(count, *shape)}; give "
                    "one value, or one for each detector, each time or each sample"
                )
        if self.is_focal_plane:
            return np.array([own.arrange(values, name) for own in self.detectors()])
        if self.geometry is not None:
            shape = (len(self.observed), *self.geometry.map_shape)
            if values.shape == shape[:1]:  # a number for each Stokes parameter
                return np.broadcast_to(values[:, None], self.observed.shape)
        if values.shape not in ((), shape, shape[1:]):
            raise InputError(f"{name} has shape {values.shape}, but the data have {shape}")
        if self.geometry is not None and values.ndim:
            values = self.geometry.to_grid(values, np.nan)
        return np.broadcast_to(values, self.observed.shape)


class Covariance(ABC):
    """A positive definite noise covariance ``N`` on the observed samples alone.

    Like an operator's, its methods leave their argument alone and return a new array.

    Attributes
    ----------
    variance
        Each sample's white noise level in uK^2. It guides preconditioners and nothing else.
    root
        ``L`` with ``L L^T = N``, from white noise of any length to the samples.

    Examples
    --------
    >>> from cmbframe.interfaces import Samples
    >>> from cmbframe_noise import WhiteNoise
    >>> noise = WhiteNoise(rms=2).covariance(Samples(np.ones(3, bool)))
    >>> noise.solve(np.ones(3))
    array([0.25, 0.25, 0.25])
    """

    variance: Array
    root: Operator
    most_dense: ClassVar[int] = 4000
    """The samples up to which :meth:`weight_from` inverts the covariance whole."""

    @abstractmethod
    def apply(self, samples: Array) -> Array:
        """Return ``N v``."""

    @abstractmethod
    def solve(self, samples: Array) -> Array:
        """Return ``N^-1 v``."""

    @property
    def floor(self) -> Covariance:
        """A covariance that nowhere exceeds this one and is cheap to invert. Default: itself."""
        return self

    def power(self, frequency: Array) -> Array:
        """A time stream's noise power in uK^2, at cycles a sample. It guides preconditioners."""
        return np.full(frequency.shape, 1 / np.mean(1 / self.variance))

    def matrix(self) -> Array:
        """``N`` as a dense matrix, for a few thousand samples."""
        return Linear((self.variance.size,) * 2, self.apply).as_matrix()

    def weight(self, filters: FilterTemplates) -> Callable[[Array], Array]:
        """The function that applies ``N^-1`` with a time stream's filters marginalised.

        This is exact for any noise. Override it only to be faster.
        """
        if isinstance(self.root, Diagonal):
            return diagonal_weight(self.solve(np.ones(self.variance.size)), filters)
        return self.weight_from(self.solve, filters)

    def weight_from(
        self, guess: Callable[[Array], Array], filters: FilterTemplates
    ) -> Callable[[Array], Array]:
        """:meth:`weight`, given a function that is roughly it, and that only speeds it."""
        if not self.variance.size:
            return np.copy
        if self.variance.size <= self.most_dense:
            return dense_weight(self.matrix(), float(np.median(self.variance)), filters)
        return iterative_weight(self.apply, guess, filters)


class _Independent(Covariance):
    """The noise of detectors that share none."""

    def __init__(self, parts: Sequence[Covariance]) -> None:
        self._parts, self._sizes = parts, [part.variance.size for part in parts]
        self.variance = np.concatenate([part.variance for part in parts])
        roots = [part.root for part in parts]
        weights = [root.weights for root in roots if isinstance(root, Diagonal)]
        is_white = len(weights) == len(roots)
        self.root = Diagonal(np.concatenate(weights)) if is_white else block_diagonal(roots)

    def apply(self, samples: Array) -> Array:
        pairs = zip(self._parts, split(samples, self._sizes), strict=True)
        return np.concatenate([part.apply(own) for part, own in pairs])

    def solve(self, samples: Array) -> Array:
        pairs = zip(self._parts, split(samples, self._sizes), strict=True)
        return np.concatenate([part.solve(own) for part, own in pairs])


class Noise(Options):
    """A model of Gaussian noise with zero mean. Implement :meth:`covariance`.

    Examples
    --------
    >>> from cmbframe.interfaces import Samples
    >>> from cmbframe_noise import WhiteNoise
    >>> class Unit(Noise):
    ...     def covariance(self, samples):
    ...         return WhiteNoise(rms=1).covariance(samples)
    >>> Unit().covariance(Samples(np.ones(2, bool))).variance
    array([1., 1.])
    """

    plugin_kind: ClassVar[str] = "noise"

    @abstractmethod
    def covariance(self, samples: Samples) -> Covariance:
        """The covariance of the observed samples. Values at the others must not matter."""

    def joint_covariance(self, samples: Samples) -> Covariance:
        """The covariance of a focal plane's samples, which are ``(detector, time)``.

        By default each detector has :meth:`covariance`, and they are independent.
        """
        return _Independent([self.covariance(own) for own in samples.detectors()])

    def estimated(self, data: Array, samples: Samples, filters: FilterTemplates | None) -> Self:
        """This model with what it leaves open taken from a time stream's observed samples."""
        return self

    def unobserved(self, samples: Samples) -> Flags:
        """Samples of infinite noise, such as pixels with no hits. They are masked."""
        return np.zeros_like(samples.observed)

    def field(self, samples: Samples) -> SkyPrior | None:
        """More noise, independent of :meth:`covariance`, given by its modes in a map.

        It is solved for like a sky component that this channel alone sees, so it needs no inverse.
        """
        return None

    def envelope(self, samples: Samples) -> Array | None:
        """A factor on :meth:`field` in each observed sample, as for uneven depth; else ``None``."""
        return None
