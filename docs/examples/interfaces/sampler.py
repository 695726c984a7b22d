"""A sampler: a random walk on the parameters, with the sky marginalised."""

from dataclasses import replace

import numpy as np
from pydantic import PositiveFloat

from cmbframe.interfaces import ChainState, Sampler, Target


class RandomWalk(Sampler):
    """Metropolis steps in the coordinates where the posterior is nearly a standard normal."""

    width: PositiveFloat = 1.5
    """The length of a step, in standard deviations."""

    def step(self, target: Target, state: ChainState, rng: np.random.Generator) -> ChainState:
        here = target.to_standard(state.theta)
        there = here + self.width * rng.standard_normal(here.size) / np.sqrt(here.size)
        theta, log_jacobian = target.from_standard(there)
        log_ratio = target.log_prior(theta) + log_jacobian
        log_ratio -= target.log_prior(state.theta) + target.from_standard(here)[1]
        if log_ratio > -np.inf:
            log_ratio += target.log_likelihood_ratio(theta, state.theta, rng)
        if np.log(rng.random()) < log_ratio:
            state = replace(state, theta=theta)
        return target.draw_sky(state, rng)
