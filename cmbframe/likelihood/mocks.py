"""Simulated samples, with the sky and the noise drawn apart."""

from functools import cached_property

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import Covariance, Diagonal
from cmbframe.model.model import Model


class Mocks:
    """Draws the two parts of a model's data at one value of its parameters.

    The model counts the sky on its smallest scales as white noise. Here that is part of the sky,
    and the same in every map, so the noise is the instrument's alone.
    """

    def __init__(self, model: Model, theta: Array) -> None:
        self.model, self.system = model, model.system(theta)
        skies = self.system.priors[: len(model.components) - len(model.fields)]
        self._sky_size = sum(prior.root.shape[1] for prior in skies)

    def sky(self, rng: np.random.Generator, signs: bool = False) -> Array:
        """The samples of every sky component.

        Modes of random ``signs`` and fixed size have the same mean spectrum, and less scatter.
        """
        white = np.zeros(self.system.root.shape[1])
        drawn = rng.standard_normal(self._sky_size)
        white[: drawn.size] = np.sign(drawn) if signs else drawn
        samples = self.system.gain.apply(white)
        parts, observations = self.system.by_channel(samples), self.system.observations
        for roots in self._remainders:
            observed = {j: observations[j].samples.observed for j in roots}
            anywhere, first = np.any([*observed.values()], axis=0), next(iter(roots.values()))
            shared = rng.standard_normal((np.count_nonzero(anywhere), first.shape[1]))
            for j, root in roots.items():
                parts[j] += np.sum(root * shared[observed[j][anywhere]], axis=1)
        return samples

    def noise(self, rng: np.random.Generator) -> Array:
        """The samples of every channel's stated noise."""
        roots = {j: root for group in self._remainders for j, root in group.items()}
        observations = enumerate(self.system.observations)
        samples = np.concatenate([_own_noise(o.noise, roots.get(j), rng) for j, o in observations])
        white = np.zeros(self.system.root.shape[1])
        if white.size > self._sky_size:  # correlated noise, which is modelled as components
            white[self._sky_size :] = rng.standard_normal(white.size - self._sky_size)
            samples += self.system.gain.apply(white)
        return samples

    @cached_property
    def _remainders(self) -> list[dict[int, Array]]:
        """For the maps on each grid, the root ``(sample, k)`` of what the smallest scales add.

        Its memory grows as the square of the number of maps, so it waits for the first draw.
        """
        if (plan := self.model.small_scales) is None:
            return []
        channels, gains = dict(enumerate(self.model.channels)), self.model.remainder_gains
        return [
            dict(zip(group, plan.sky_remainder(group, channels, gains), strict=True))
            for group in plan.survey.groups()
            if all(self.model.observations[j].pixels is not None for j in group)
        ]


def _own_noise(noise: Covariance, remainder: Array | None, rng: np.random.Generator) -> Array:
    """A draw of a channel's noise, without the sky's ``remainder`` that the model has added."""
    white = rng.standard_normal(noise.root.shape[1])
    if remainder is not None and isinstance(noise.root, Diagonal):
        white *= np.sqrt((1 - np.sum(remainder**2, axis=1) / noise.variance).clip(0))
    elif remainder is not None:  # it is the root's last columns
        white[white.size - len(remainder) :] = 0
    return noise.root.apply(white)
