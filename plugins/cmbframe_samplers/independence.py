"""The independence sampler of Jewell, Levin and Anderson (2004, section 4.1), repaired."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from cmbframe.interfaces import Array, ChainState, Sampler, Target

_DEGREES = 5  # of Student's t: the proposal's tails must be heavier than the posterior's
_TRUST = 20  # how many warm-up draws the approximation from ml is worth


class Independence(Sampler):
    """Propose from an approximate posterior built on the ``ml`` result, then draw the sky.

    The acceptance is the paper's last formula, with the marginal posterior. Its likelihood ratio
    is exact where the geometry has one, and elsewhere that of the exchange algorithm.
    """

    needs_ml: ClassVar[bool] = True

    block_size: PositiveInt | None = None
    """Parameters proposed together. Default: 4 with an exact likelihood, and else 1, as the
    exchange algorithm's acceptance falls quickly with their number."""

    def step(self, target: Target, state: ChainState, rng: np.random.Generator) -> ChainState:
        theta, position = state.theta, target.to_standard(state.theta)
        centre = state.tuning.get("centre", np.zeros(theta.size))
        variance = state.tuning.get("variance", np.ones(theta.size))

        def weigh(position: Array) -> tuple[Array, float]:
            """The parameters there, and the log of their prior over their proposal density."""
            theta, log_jacobian = target.from_standard(position)
            spread = np.log1p((position - centre) ** 2 / variance / _DEGREES).sum()
            return theta, target.log_prior(theta) + log_jacobian + (_DEGREES + 1) / 2 * spread

        size, weight, chances = (
            self.block_size or (4 if target.exact else 1),
            weigh(position)[1],
            [],
        )
        for block in np.split(np.arange(theta.size), range(size, theta.size, size)):
            trial, draws = position.copy(), rng.standard_t(_DEGREES, block.size)
            trial[block] = centre[block] + np.sqrt(variance[block]) * draws
            proposed, trial_weight = weigh(trial)
            log_ratio = trial_weight - weight
            if trial_weight > -np.inf:
                log_ratio += target.log_likelihood_ratio(proposed, theta, rng)
            chances.append(np.exp(min(log_ratio, 0)))
            if rng.random() < chances[-1]:
                theta, position, weight = proposed, trial, trial_weight

        gain, offset = 1 / (state.iteration + _TRUST), position - centre
        learnt = {
            "centre": centre + gain * offset,
            "variance": variance + gain * (offset**2 - variance),
        }
        tuning, stats = {**state.tuning, **learnt}, {"acceptance_rate": float(np.mean(chances))}
        return target.draw_sky(replace(state, theta=theta, tuning=tuning, stats=stats), rng)
