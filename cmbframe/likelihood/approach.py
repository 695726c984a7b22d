"""Cheap steps towards the maximum of the likelihood, for whatever needs it only roughly."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from cmbframe._utils.arrays import Array
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.newton import FisherScoring
from cmbframe.likelihood.score import ScoreEstimator

_PROBES = 3


class RoughStep(NamedTuple):
    """A step that was just taken."""

    approximate: ApproximateFisher
    """The uniform-sky model where it began."""
    curvature: Array
    distance: float
    """What was left to the maximum, in standard deviations."""


def rough_steps(
    scoring: FisherScoring,
    scores: ScoreEstimator,
    curvature: Callable[[ApproximateFisher], Array],
    tolerance: Callable[[ApproximateFisher], float],
    stage: Callable[[], str | None] = lambda: "finding the peak",
) -> Iterator[RoughStep]:
    """Fisher scoring with three probes, for as long as the caller asks for another step."""
    while True:
        approximate = ApproximateFisher(scores.run.model, scoring.theta)
        scoring.resolution, matrix = tolerance(approximate), curvature(approximate)
        score = scores.measure(approximate, _PROBES, scoring.resolution, stage())
        distance = scoring.step(score.value, matrix, score.log_likelihood)
        yield RoughStep(approximate, matrix, distance)
