"""Whether dense algebra is cheaper than probes, and in which space.

The times are predicted from sizes alone, so that the choice, and with it the result, is the same on
every machine.
"""

from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Flags
from cmbframe.likelihood.factorisation import has_few_samples
from cmbframe.likelihood.reduction import STORED_NUMBERS
from cmbframe.model.model import Model

MEMORY_BYTES = 2e9
"""Dense algebra is not chosen unasked if it needs more."""

_FLOPS = 4e10  # of one core, in a second
_STEPS = 7  # of Fisher scoring
_NEGLIGIBLE_S = 2.0  # an exact answer is always worth this long
_DEEPEST = 1e11  # beyond this signal-to-noise ratio in a mode, rounding would show
_ITERATIONS = 30  # of a typical solve


class DenseCost(NamedTuple):
    """The plan of a dense likelihood, and what it will take.

    Attributes
    ----------
    reduce_on_samples, factorise_on_samples
        Whether the fixed part of the covariance, and the whole, are matrices on the samples.
    setup_s, value_s, step_s
        Seconds for the reduction, for one log-likelihood, and for one score and Fisher matrix.
    """

    reduce_on_samples: bool
    factorise_on_samples: bool
    setup_s: float
    value_s: float
    step_s: float
    bytes: float


def varying_modes(model: Model) -> Flags:
    """The CMB's modes whose power may depend on the parameters."""
    return model.modes.ell < model.geometry.lmax + 1


def dense_cost(model: Model, gradients: bool = True) -> DenseCost:
    """Plan the dense likelihood; without ``gradients``, only its value is needed."""
    samples, white = model.data.size, model.system().root.shape[1]
    modes = len(model.modes.fields) * int(varying_modes(model).sum())
    others, transform = len(model.free) * gradients, transform_seconds(model)
    stored = samples * white <= STORED_NUMBERS
    by_samples = transform * (min(samples, white) + samples * (0.2 if stored else 0.7))
    by_samples += samples**2 * (samples / 3 + white * stored + modes) / _FLOPS
    products = 2 + _ITERATIONS * model.system().weighs_by_iteration
    by_modes = products * transform * white + (white**3 - modes**3) / 3 / _FLOPS

    split = any(observation.is_reduced for observation in model.observations)
    on_samples = not split and (others > 0 or (by_samples < by_modes and samples < 2.5 * white))
    stays = on_samples and (others > 0 or samples < 0.55 * modes)
    setup = by_samples if on_samples else by_modes
    value, step, held = _algebra(samples if stays else None, modes, model.parameters.start.size)
    held += samples * (samples + 3 * modes) if on_samples else 2 * white**2
    if others:  # the reduction is made anew at every step, and so is each slope
        slope = 3 * transform * samples + samples**2 * (4 * samples + 2 * modes) / _FLOPS
        setup, value, step = 0, value + setup, step + setup + others * slope
        held += np.inf if split else (others + 2) * samples**2
    return DenseCost(on_samples, stays, setup, value, step, 8 * held)


def _algebra(samples: int | None, modes: int, parameters: int) -> tuple[float, float, float]:
    """Seconds for a value and for a step, and the numbers held; on the modes if not on samples."""
    if samples is None:
        value, step, held = (
            modes**3 / 3 + 400 * modes**2,
            modes**3 + 2000.0 * modes**2,
            6 * modes**2,
        )
    elif has_few_samples(samples, modes):
        value, held = samples**2 * (modes + samples / 3), parameters * samples**2
        step = value + samples**2 * (modes * (1 + min(parameters, 4)) + parameters**2)
    else:
        value, held = samples**2 * (modes + samples / 3), 3 * modes**2
        step = value + samples * modes * (samples + modes) + 1000 * modes**2
    return value / _FLOPS, step / _FLOPS, held


def is_cheaper(model: Model, gradients: bool, mc_error: float) -> bool:
    """Whether dense algebra would finish ``ml``, or find one log-likelihood, sooner than probes."""
    if model.fields or min(model.data.size, int(varying_modes(model).sum())) > 20_000:
        return False
    cost = dense_cost(model, gradients)
    seconds = cost.setup_s + (_STEPS * cost.step_s if gradients else cost.value_s)
    solves = 100 + 10 * model.parameters.start.size + 2 / mc_error**2
    affordable = seconds < max(solves * solve_seconds(model), _NEGLIGIBLE_S)
    return affordable and cost.bytes < MEMORY_BYTES and deepest_mode(model) < _DEEPEST


def solve_seconds(model: Model) -> float:
    """About how long a solve takes, on a small problem."""
    iterations = _ITERATIONS * (3 if "B" in model.modes.fields else 1)  # a mask mixes E and B
    return 3 * iterations * transform_seconds(model)


def transform_seconds(model: Model) -> float:
    """About how long one product with ``G`` takes, on a small problem."""
    fields, total = len(model.modes.fields), 2e-5
    for observation in model.observations:
        total += 3e-5 * fields + 2e-8 * (model.modes.size + observation.depth.size)
        if observation.pixels is None:
            total += 2e-4 * fields + 1e-7 * observation.count
    return total


def deepest_mode(model: Model) -> float:
    """A bound on the greatest signal-to-noise ratio of a mode, at the start."""
    system, ratio = model.system(), 0.0
    for observation, brightness in zip(model.observations, system.mixing, strict=True):
        depth = (observation.depth / observation.geometry.pixel_area).max(axis=1, keepdims=True)
        power = sum(b**2 * p.power.diagonal for b, p in zip(brightness, system.priors, strict=True))
        ratio += float(np.max(depth * observation.transfer**2 * power))
    return ratio
