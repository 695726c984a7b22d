"""Simulated samples, with the sky and the noise drawn apart."""

import numpy as np

from cmbframe._utils.arrays import Array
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
        self._small_scales: list[tuple[list[int], Array]] = []
        self._own_share = [np.ones(()) for _ in model.channels]
        plan, observations = model.small_scales, self.system.observations
        for group in plan.survey.groups() if plan else ():
            if plan is None or any(observations[j].pixels is None for j in group):
                continue
            covariance = plan.sky_remainder(group, dict(enumerate(model.channels)))
            values, vectors = np.linalg.eigh(covariance)
            self._small_scales.append((group, vectors * np.sqrt(values.clip(0))[:, None]))
            for k, j in enumerate(group):
                counts = observations[j].samples.observed.sum(axis=1)
                share = np.repeat(covariance[:, k, k], counts) / observations[j].noise.variance
                self._own_share[j] = np.sqrt((1 - share).clip(0))

    def sky(self, rng: np.random.Generator, signs: bool = False) -> Array:
        """The samples of every sky component.

        Modes of random ``signs`` and fixed size have the same mean spectrum, and less scatter.
        """
        white = np.zeros(self.system.root.shape[1])
        drawn = rng.standard_normal(self._sky_size)
        white[: drawn.size] = np.sign(drawn) if signs else drawn
        samples = self.system.gain.apply(white)
        parts, observations = self.system.by_channel(samples), self.system.observations
        for group, root in self._small_scales:
            pixels = observations[group[0]].samples.observed.shape[1]
            maps = root @ rng.standard_normal((*root.shape[:2], pixels))
            for k, j in enumerate(group):
                parts[j] += maps[:, k][observations[j].samples.observed]
        return samples

    def noise(self, rng: np.random.Generator) -> Array:
        """The samples of every channel's stated noise."""
        roots = [observation.noise.root for observation in self.system.observations]
        draws = [root.apply(rng.standard_normal(root.shape[1])) for root in roots]
        samples = np.concatenate([a * b for a, b in zip(draws, self._own_share, strict=True)])
        white = np.zeros(self.system.root.shape[1])
        if white.size > self._sky_size:  # correlated noise, which is modelled as components
            white[self._sky_size :] = rng.standard_normal(white.size - self._sky_size)
            samples += self.system.gain.apply(white)
        return samples
