"""The ways to measure the score and the Fisher matrix, and the choice between them."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.dense import DenseLikelihood, choose_dense
from cmbframe.likelihood.expansion import Expansion
from cmbframe.likelihood.fisher import FisherEstimator
from cmbframe.likelihood.joint_fisher import JointFisherEstimator
from cmbframe.likelihood.noisy_score import Score
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.likelihood.simulated_score import SimulatedScoreEstimator
from cmbframe.linalg.matrices import require_definite, require_informative
from cmbframe.model.model import Model
from cmbframe.runtime.run import Run


class FisherSource(Protocol):
    """A source of the Fisher matrix. Each matrix has the prior's curvature added."""

    def rough(self, approximate: ApproximateFisher) -> Array:
        """A cheap stand-in, good enough for steps far from the maximum."""

    def sketch(self, approximate: ApproximateFisher) -> Array:
        """A first measurement, good enough for steps near the maximum."""

    def measure(self, approximate: ApproximateFisher) -> Array:
        """The matrix at the approximation's parameters."""

    def follow(self, approximate: ApproximateFisher) -> Array:
        """The last measurement, carried to nearby parameters with no solve."""

    def response(self, approximate: ApproximateFisher) -> Array:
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
        self, approximate: ApproximateFisher, probes: int, tolerance: float, stage: str | None
    ) -> Score:
        if stage:
            self.run.progress(stage, 0, 1)
        score = self._dense.score(approximate.theta, self.data)
        value = self._dense.log_likelihood(approximate.theta, self.data)
        if stage:
            self.run.progress(stage, 1, 1)
        return Score(2 * score, np.zeros((2, score.size)), log_likelihood=value)

    def probe_variance(self, approximate: ApproximateFisher) -> float:
        return 0.0


class ExactFisher:
    """The Fisher matrix by dense algebra."""

    def __init__(self, dense: DenseLikelihood) -> None:
        self._dense = dense

    def follow(self, approximate: ApproximateFisher) -> Array:
        family, fisher = approximate.model.parameters, self._dense.fisher(approximate.theta)
        fisher += family.prior.curvature(approximate.theta)
        require_informative(fisher, family.names)
        return fisher

    rough = follow

    def measure(self, approximate: ApproximateFisher) -> Array:
        fisher = self.follow(approximate)
        require_definite(fisher, approximate.model.parameters.names)
        return fisher

    sketch = measure

    def response(self, approximate: ApproximateFisher) -> Array:
        return self._dense.response(approximate.theta)


class Estimators:
    """Chooses how a run measures the likelihood: by dense algebra, or by which probes.

    Parameters
    ----------
    mc_error
        The Monte Carlo error at which the cost of probes is weighed against dense algebra.
    """

    def __init__(self, run: Run, mc_error: float = 0.2) -> None:
        self.run, self.mc_error = run, mc_error

    @cached_property
    def dense(self) -> DenseLikelihood | None:
        """The exact likelihood; or ``None``, if probes are cheaper or the solver rules it out."""
        return choose_dense(self.run.model, self.run.solver.dense, mc_error=self.mc_error)

    def on(self, run: Run) -> Self:
        """The same choice and the same dense matrices, for another run of the model."""
        other = copy(self)
        other.run, other.dense = run, self.dense
        return other

    def score(self, data: Array | None = None, key: Sequence[str | int] = ()) -> ScoreEstimator:
        """For the score of some data; by default the run's. ``key`` names the probes' streams."""
        run, data = self.run, self.run.data if data is None else data
        if self.dense is not None:
            return ExactScoreEstimator(run, self.dense, data, key)
        _require_slopes(run.model)
        kind = ScoreEstimator if run.model.in_mode_space else SimulatedScoreEstimator
        return kind(run, data, key)

    def fisher(self, precision: float, confinement: Array | float = 0.0) -> FisherSource:
        """For the Fisher matrix, with error bars of this relative precision.

        ``confinement`` is a curvature that keeps degenerate parameters from being refused.
        """
        if self.dense is not None:
            return ExactFisher(self.dense)
        _require_slopes(self.run.model)
        if self.run.model.in_mode_space:
            return FisherEstimator(self.run, precision)
        return JointFisherEstimator(self.run, precision, confinement)


def expand(approximate: ApproximateFisher, source: FisherSource, score: Array | None) -> Expansion:
    """What has been measured of the likelihood about the approximation's parameters."""
    prior = approximate.model.parameters.prior.curvature(approximate.theta)
    fisher = source.follow(approximate) - prior
    return Expansion(approximate.theta, source.response(approximate), fisher, score)


def _require_slopes(model: Model) -> None:
    if not model.in_mode_space and any(found.is_reduced for found in model.observations):
        raise InputError(
            "fit: with time streams that are split across workers, only the spectra and frequency "
            "laws of the sky can be fitted"
        )
