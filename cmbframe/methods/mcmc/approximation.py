"""A rough posterior to steer the chains by."""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import CmbframeWarning, ConvergenceError, InputError
from cmbframe.likelihood.approach import rough_steps
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.fisher import FisherEstimator
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.newton import FisherScoring, within_prior
from cmbframe.likelihood.non_gaussian.alternation import SkyChain
from cmbframe.methods.mcmc.propriety import require_distinct
from cmbframe.methods.ml import ML
from cmbframe.model.model import Model
from cmbframe.model.parameters.family import Parameters

_STEPS = 20
_TOLERANCE = 0.2


class Approximation(NamedTuple):
    """The arguments of a chart."""

    peak: Array
    curvature: Callable[[Array], Array]


def approximate(
    like: Likelihood, with_ml: bool, data: Array, chain: SkyChain | None
) -> Approximation:
    """Find the peak by ``ml``; or, far more cheaply, by a few steps with rough errors."""
    model, family = like.model, like.model.parameters
    information = like.estimators.fisher(0.1, confinement(family))

    def rough_curvature(theta: Array) -> Array:
        return information.rough(ApproximateFisher(model, theta)) + confinement(family)

    require_distinct(family, rough_curvature(family.start))
    if with_ml:
        # A real fault comes up again below, and the estimate's accuracy does not matter.
        quiet = catch_warnings(action="ignore", category=CmbframeWarning)
        with suppress(ConvergenceError, InputError), quiet:
            found = ML(mc_error=0.3).estimate(like, chain)
            if not family.idle(found.theta).any():
                curvature = found.fisher.follow(
                    ApproximateFisher(model, found.theta)
                ) + confinement(family)
                return Approximation(found.theta, _carried(model, found.theta, curvature))
    peak = _rough_peak(like, data, rough_curvature)
    if isinstance(information, FisherEstimator):  # its rough matrix takes no solve
        return Approximation(peak, rough_curvature)
    return Approximation(peak, _carried(model, peak, rough_curvature(peak)))


def _carried(model: Model, peak: Array, curvature: Array) -> Callable[[Array], Array]:
    """Scale the curvature at the peak to other parameters, as the approximate one scales."""
    family, at_peak = model.parameters, np.diag(ApproximateFisher(model, peak).fisher)
    of_data = curvature - family.prior.curvature(peak) - confinement(family)

    def carried(theta: Array) -> Array:
        ratio = np.ones(peak.size)
        ratio[: at_peak.size] = np.sqrt(np.diag(ApproximateFisher(model, theta).fisher) / at_peak)
        return (
            of_data * np.outer(ratio, ratio) + family.prior.curvature(theta) + confinement(family)
        )

    return carried


def _rough_peak(like: Likelihood, data: Array, curvature: Callable[[Array], Array]) -> Array:
    family, scores = like.model.parameters, like.estimators.score(data)
    scoring, scores.rough = FisherScoring(family, family.start), True
    steps = rough_steps(scoring, scores, lambda at: curvature(at.theta), lambda _: _TOLERANCE)
    for step in islice(steps, _STEPS):
        if family.bands is None:  # at zero amplitude a formula's other parameters have no effect
            before, after = scoring.history[-2:]
            halfway = np.where(after == family.lower, (before + after) / 2, after)
            scoring.history[-1] = within_prior(family, before, halfway)
        if step.distance < 0.3:
            break
    return scoring.theta


def confinement(family: Parameters) -> Array:
    """The curvature that stands for the bounds, where the data alone would allow far more."""
    return np.diag(4 / (family.upper - family.lower) ** 2)
