"""The independence sampler of Jewell, Levin and Anderson (2004, section 4.1), repaired."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import PositiveInt

from cmbframe.interfaces import Array, ChainState, Indices, Sampler, Target

_DEGREES = 5  # of Student's t: the proposal's tails must be heavier than the posterior's
_TRUST = 20  # how many warm-up draws the approximation from ml is worth


class Independence(Sampler):
    """Propose from an approximate posterior built on the ``ml`` result, then draw the sky.

    The acceptance is the paper's last formula, with the marginal posterior. Its likelihood ratio
    is exact where the geometry has one, and elsewhere that of the exchange algorithm.

    Examples
    --------
    >>> import cmbframe as cf
    >>> cf.MCMC(sampler=Independence()).sampler.needs_ml
    True
    """

    needs_ml: ClassVar[bool] = True

    block_size: PositiveInt | None = None
    """Parameters proposed together. Default: 4 with an exact likelihood, and else 1, as the
    exchange algorithm's acceptance falls quickly with their number."""

    def step(self, target: Target, state: ChainState, rng: np.random.Generator) -> ChainState:
        theta, position, chances = state.theta, target.to_standard(state.theta), []
        if "centre" in state.tuning:
            proposal = _Proposal(state.tuning["centre"], state.tuning["variance"])
        else:
            proposal = _Proposal.first(target, theta.size)
        _, weight = proposal.weigh(target, position)
        size = self.block_size or (4 if target.exact else 1)
        for block in np.split(np.arange(theta.size), range(size, theta.size, size)):
            trial = proposal.redraw(position, block, rng)
            proposed, trial_weight = proposal.weigh(target, trial)
            log_ratio = trial_weight - weight
            if trial_weight > -np.inf:
                log_ratio += target.log_likelihood_ratio(proposed, theta, rng)
            chances.append(np.exp(min(log_ratio, 0)))
            if rng.random() < chances[-1]:
                theta, position, weight = proposed, trial, trial_weight
        learnt = proposal.moved_towards(position, 1 / (state.iteration + _TRUST))._asdict()
        tuning, stats = {**state.tuning, **learnt}, {"acceptance_rate": float(np.mean(chances))}
        return target.draw_sky(replace(state, theta=theta, tuning=tuning, stats=stats), rng)


class _Proposal(NamedTuple):
    """Independent Student's t distributions in the target's standard coordinates."""

    centre: Array
    variance: Array

    @classmethod
    def first(cls, target: Target, size: int) -> _Proposal:
        """A posterior of few modes lies above its peak, and is wider than the curvature says.

        The slope of the coordinates' Jacobian measures both, by factors that were matched to exact
        posteriors.
        """
        origin = target.from_standard(np.zeros(size))[1]
        slope = [(target.from_standard(0.1 * unit)[1] - origin) / 0.1 for unit in np.eye(size)]
        return cls(1.5 * np.array(slope), 1 + np.minimum(2 * np.square(slope), 1))

    def redraw(self, position: Array, block: Indices, rng: np.random.Generator) -> Array:
        """The position with new values in a block of its coordinates."""
        trial, draws = position.copy(), rng.standard_t(_DEGREES, block.size)
        trial[block] = self.centre[block] + np.sqrt(self.variance[block]) * draws
        return trial

    def weigh(self, target: Target, position: Array) -> tuple[Array, float]:
        """The parameters there, and the log of their prior over their proposal density."""
        theta, log_jacobian = target.from_standard(position)
        spread = np.log1p((position - self.centre) ** 2 / self.variance / _DEGREES).sum()
        return theta, target.log_prior(theta) + log_jacobian + (_DEGREES + 1) / 2 * spread

    def moved_towards(self, position: Array, gain: float) -> _Proposal:
        """The running mean and variance, after one more draw."""
        offset = position - self.centre
        variance = self.variance + gain * (offset**2 - self.variance)
        return _Proposal(self.centre + gain * offset, variance)
