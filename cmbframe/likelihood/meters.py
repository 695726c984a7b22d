"""The ways to measure the score and the Fisher matrix, and the choice between them."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.dense import DenseLikelihood
from cmbframe.likelihood.fisher import FisherEstimator
from cmbframe.likelihood.joint_fisher import JointFisherEstimator
from cmbframe.likelihood.score import Score, ScoreEstimator
from cmbframe.likelihood.simulated_score import SimulatedScoreEstimator
from cmbframe.linalg.matrices import require_definite, require_informative
from cmbframe.model.model import Model
from cmbframe.runtime.run import Run


class Information(Protocol):
    """A source of the Fisher matrix. Each matrix has the prior's curvature added."""

    def rough(self, forecast: ApproximateFisher) -> Array:
        """A cheap stand-in, good enough for steps far from the maximum."""

    def sketch(self, forecast: ApproximateFisher) -> Array:
        """A first measurement, good enough for steps near the maximum."""

    def measure(self, forecast: ApproximateFisher) -> Array:
        """The matrix at the forecast's parameters."""

    def follow(self, forecast: ApproximateFisher) -> Array:
        """The last measurement, carried to nearby parameters with no solve."""

    def response(self, forecast: ApproximateFisher) -> Array:
        """The same for its resolution by multipole, as ``Expansion.response``."""


class ExactScoreEstimator(ScoreEstimator):
    """The score by dense algebra. Probes and tolerances have no effect."""

    least_probes = 0

    def __init__(
        self, run: Run, dense: DenseLikelihood, data: Array, key: Sequence[str | int]
    ) -> None:
        super().__init__(run, data, key)
        self._dense = dense

    def measure(
        self, forecast: ApproximateFisher, probes: int, tolerance: float, stage: str | None
    ) -> Score:
        if stage:
            self.run.progress(stage, 0, 1)
        score = self._dense.score(forecast.theta, self.data)
        value = self._dense.log_likelihood(forecast.theta, self.data)
        if stage:
            self.run.progress(stage, 1, 1)
        return Score(2 * score, np.zeros((2, score.size)), log_likelihood=value)

    def probe_variance(self, forecast: ApproximateFisher) -> float:
        return 0.0


class ExactInformation:
    """The Fisher matrix by dense algebra."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def follow(self, forecast: ApproximateFisher) -> Array:
        family, fisher = forecast.model.parameters, self._dense.fisher(forecast.theta)
        fisher += family.prior.curvature(forecast.theta)
        require_informative(fisher, family.names)
        return fisher

    rough = follow

    def measure(self, forecast: ApproximateFisher) -> Array:
        fisher = self.follow(forecast)
        require_definite(fisher, forecast.model.parameters.names)
        return fisher

    sketch = measure

    def response(self, forecast: ApproximateFisher) -> Array:
        return self._dense.response(forecast.theta)

    @property
    def _dense(self) -> DenseLikelihood:
        """Looked up each time, so that a worker's tasks share that of their run."""
        assert self._run.dense is not None
        return self._run.dense


def score_meter(run: Run, data: Array, key: Sequence[str | int] = ()) -> ScoreEstimator:
    """The best way to measure the score of these data. ``key`` names the probes' random streams."""
    if run.dense is not None:
        run.journal.require()
        return ExactScoreEstimator(run, run.dense, data, key)
    _require_slopes(run.model)
    return (ScoreEstimator if run.model.in_mode_space else SimulatedScoreEstimator)(run, data, key)


def information_meter(run: Run, precision: float, confinement: Array | float = 0.0) -> Information:
    """The best way to measure the Fisher matrix, for error bars of this relative precision.

    ``confinement`` is a curvature that keeps degenerate parameters from being refused.
    """
    if run.dense is not None:
        run.journal.require()
        return ExactInformation(run)
    _require_slopes(run.model)
    if run.model.in_mode_space:
        return FisherEstimator(run, precision)
    return JointFisherEstimator(run, precision, confinement)


def _require_slopes(model: Model) -> None:
    if not model.in_mode_space and any(found.is_reduced for found in model.observations):
        raise InputError(
            "fit: with time streams that are split across workers, only the spectra and frequency "
            "laws of the sky can be fitted"
        )
