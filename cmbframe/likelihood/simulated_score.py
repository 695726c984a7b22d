"""The score of parameters that may sit anywhere, with its trace taken over simulated data.

For data ``z = G x + N^1/2 w`` and ``u = S^-1 z``, the mean of ``u^T S_i u`` is ``tr S^-1 S_i``. All
parameters share each simulation. Its noise in the score then has the covariance ``F`` or less, so
that ``n`` of them leave an error of ``1 / sqrt(n)`` standard deviations in every direction, however
degenerate the parameters are.

The sky's spectra and frequency laws have far quieter probes in mode space, and near the maximum
they use those. The simulations then measure each other parameter along the direction in which the
sky's parameters move to compensate for it, so that degenerate ones still share their noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import System
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.noisy_score import Score
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.likelihood.trace_probes import simulated_probe
from cmbframe.linalg.matrices import invert
from cmbframe.runtime.run import Run
from cmbframe.solve.solver import Solution


@dataclass(frozen=True)
class SplitScore(Score):
    """A score whose first parameters have their traces from probes in mode space."""

    spread: Array
    """``F_mm^-1 F_m``, of shape ``(first parameters, all)``: their share in each trace."""
    in_modes: Score | None = None
    """Their own traces. Without them, it is only the simulations' part."""

    def _terms(self) -> list[Array]:
        first = len(self.spread)
        simulated = [term - term[:, :first] @ self.spread for term in super()._terms()]
        own = [] if self.in_modes is None else self.in_modes._terms()
        return simulated + [term @ self.spread for term in own]


class SimulatedScoreEstimator(ScoreEstimator):
    """Measures the score with simulations that have the same white noise at every step.

    Once it is given the parameters' covariance, it adds the probes in mode space.
    """

    simulates = True

    def __init__(self, run: Run, data: Array, key: Sequence[str | int] = ()) -> None:
        super().__init__(run, data, key)
        self._in_modes, self._spread = ScoreEstimator(run, data, key), np.empty(0)
        self._in_modes.probe_name, self._mode_probes = "mode probe", self.fine_probes

    def measure(
        self, approximate: ApproximateFisher, probes: int, tolerance: float, stage: str | None
    ) -> Score:
        score = super().measure(approximate, probes, tolerance, stage)
        if not isinstance(score, SplitScore):
            return score
        own = self._in_modes.measure_traces(approximate, self._mode_probes, tolerance, stage)
        return replace(score, in_modes=own)

    def refine(
        self,
        score: Score,
        approximate: ApproximateFisher,
        covariance: Array,
        mc_error: float,
        tolerance: float,
        stage: str | None,
    ) -> Score:
        conditional, goals = self._split(approximate, covariance), (mc_error, tolerance, stage)
        own = score.in_modes if isinstance(score, SplitScore) else None
        own = own or self._in_modes.measure_traces(approximate, self._mode_probes, tolerance, stage)
        simulated = SplitScore(score.power, score.traces, self._spread, controls=score.controls)
        more = super().refine(simulated, approximate, covariance, *goals)
        more_own = self._in_modes.refine(own, approximate, conditional, *goals)
        if isinstance(score, SplitScore) and more is simulated and more_own is own:
            return score
        self._mode_probes = len(more_own.traces)
        return SplitScore(more.power, more.traces, self._spread, more_own, controls=more.controls)

    def fixed_probes(
        self, approximate: ApproximateFisher, covariance: Array, mc_error: float, tolerance: float
    ) -> Score:
        conditional = self._split(approximate, covariance)
        simulated = super().fixed_probes(approximate, covariance, mc_error, tolerance)
        own = self._in_modes.fixed_probes(approximate, conditional, mc_error, tolerance)
        return SplitScore(simulated.power, simulated.traces, self._spread, own)

    def repeat(self, score: Score, approximate: ApproximateFisher, tolerance: float) -> Score:
        assert isinstance(score, SplitScore) and score.in_modes is not None
        own = self._in_modes.repeat(score.in_modes, approximate, tolerance)
        return super().repeat(replace(score, in_modes=own), approximate, tolerance)

    def _split(self, approximate: ApproximateFisher, covariance: Array) -> Array:
        """``F_mm^-1``. The first call also fixes the directions, so that the score stays smooth."""
        first, fisher = len(approximate.derivatives), invert(covariance)
        conditional = invert(fisher[:first, :first])
        if not self._spread.size:
            self._spread = np.hstack([np.eye(first), conditional @ fisher[:first, first:]])
        return conditional

    def _score(self, power: Array, traces: Array) -> Score:
        return (
            SplitScore(power, traces, self._spread) if self._spread.size else Score(power, traces)
        )

    def probe(
        self, approximate: ApproximateFisher, index: int
    ) -> tuple[Callable[[System], Array], Callable[[Solution], Array]]:
        return partial(
            simulated_probe, self.run, (*self.key, "simulated trace", index)
        ), approximate.power
