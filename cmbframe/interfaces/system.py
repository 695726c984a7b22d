"""The linear Gaussian model at one spectrum, stacked over channels and sky components."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmbframe.arrays import Array
from cmbframe.interfaces.modes import Modes, SkyPrior
from cmbframe.interfaces.observation import Observation
from cmbframe.interfaces.operator import Linear, Operator, block_diagonal, split, stack


@dataclass(frozen=True, eq=False)
class System:
    """``d = B F x + T t + n``, with ``x`` white and a flat prior on ``t``.

    With ``G = B F``, the posterior of ``x`` has the precision ``A = I + G^T N^-1 G``, and the
    data have the covariance ``S = G G^T + N``. Vectors of samples are concatenated over
    channels, and vectors of modes over components, the CMB first.

    Attributes
    ----------
    mixing
        Shape ``(channel, component)``: each component's brightness in each channel.
    """

    modes: Modes
    observations: tuple[Observation, ...]
    mixing: Array
    priors: tuple[SkyPrior, ...]

    @cached_property
    def response(self) -> Operator:
        """``B``, from the modes of all components to the samples of all channels."""
        pairs = zip(self.observations, self.mixing, strict=True)
        return stack([self._mixed(seen.response, weights) for seen, weights in pairs])

    @cached_property
    def root(self) -> Operator:
        """``F``, from white noise to the modes of all components."""
        return block_diagonal([prior.root for prior in self.priors])

    @cached_property
    def gain(self) -> Operator:
        """``G``, from white noise to samples."""
        return self.response @ self.root

    @cached_property
    def noise(self) -> Operator:
        """``N``."""
        return self._each_channel(lambda seen: seen.noise.apply)

    @cached_property
    def inverse_noise(self) -> Operator:
        """``N^-1``."""
        return self._each_channel(lambda seen: seen.noise.solve)

    @cached_property
    def noise_root(self) -> Operator:
        """``N^1/2``, from white noise to samples."""
        return block_diagonal([seen.noise.root for seen in self.observations])

    @cached_property
    def weight(self) -> Operator:
        """``N^-1`` with the templates marginalised."""
        return self._each_channel(lambda seen: seen.weigh)

    @cached_property
    def projector(self) -> Operator:
        """The orthogonal projector that removes the templates."""
        return self._each_channel(lambda seen: seen.project)

    @property
    def is_isotropic(self) -> bool:
        """Whether every component's prior is."""
        return all(prior.is_isotropic for prior in self.priors)

    def by_channel(self, samples: Array) -> list[Array]:
        """Cut a vector of samples into its channels."""
        return split(samples, [seen.data.size for seen in self.observations])

    def _each_channel(self, method: Callable[[Observation], Callable[[Array], Array]]) -> Operator:
        return block_diagonal([Linear((o.data.size,) * 2, method(o)) for o in self.observations])

    def _mixed(self, response: Operator, weights: Array) -> Operator:
        if weights.tolist() == [1]:
            return response
        return response @ Linear(
            (self.modes.size, weights.size * self.modes.size),
            lambda skies: weights @ skies.reshape(weights.size, -1),
            lambda sky: np.outer(weights, sky).ravel(),
        )
