"""One move of Hamiltonian Monte Carlo, for a density that is roughly a standard normal."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces.sampler import ChainState
from cmbframe.likelihood.non_gaussian.leapfrog import Evaluation, Found, leapfrog

_ACCEPTANCE = 0.8
_DURATION = (1.4, 2.4)  # a quarter of a period, 1.57, would give an independent draw
_MOST_STEPS = 12
_LONGEST_STEP = 1.1
_WILDEST_JUMP = 8.0


def hamiltonian_move(
    evaluate: Callable[[Array], Evaluation[Found] | None],
    position: Array,
    state: ChainState,
    rng: np.random.Generator,
) -> tuple[Found | None, ChainState]:
    """Return what was found at the new position, if it is accepted, and the retuned state.

    ``evaluate`` gives ``None`` where the density is zero. Each coordinate's mass is learnt as
    the mean square of its gradient, which is the mean curvature.
    """
    mass = state.tuning.get("mass", np.ones(position.size))
    log_step = state.tuning.get("log_step", np.array(-0.25 * np.log(position.size + 1)))
    step = float(np.exp(log_step)) * rng.uniform(0.7, 1.2)
    count = int(np.clip(round(rng.uniform(*_DURATION) / step), 1, _MOST_STEPS))
    start, end, chance = evaluate(position), None, 0.0
    if start is not None:
        momentum = rng.standard_normal(position.size)
        steps = step / np.sqrt(mass)
        end, chance = leapfrog(evaluate, start, position, momentum, steps, count, _WILDEST_JUMP)
        curvature = np.minimum(start.gradient**2, 25 * mass)
        mass = mass + (curvature - mass) / (state.iteration + 8) ** 0.9
    log_step = log_step + (chance - _ACCEPTANCE) / (state.iteration + 2) ** 0.65
    learnt = {"mass": mass, "log_step": np.minimum(log_step, np.log(_LONGEST_STEP))}
    stats = {"acceptance_rate": chance, "step_size": step, "n_steps": count}
    state = replace(state, tuning={**state.tuning, **learnt}, stats={**state.stats, **stats})
    return (end.found if end and rng.random() < chance else None), state
