"""The score of parameters that may sit anywhere, with its trace taken over simulated data.

For data ``z = G x + N^1/2 w`` and ``u = S^-1 z``, the mean of ``u^T S_i u`` is ``tr S^-1 S_i``. All
parameters share each simulation. Its noise in the score then has the covariance ``F`` or less, so
that ``n`` of them leave an error of ``1 / sqrt(n)`` standard deviations in every direction, however
degenerate the parameters are.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import System
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.score import ScoreEstimator, random_signs
from cmbframe.runtime.run import Key, Run
from cmbframe.solve.solver import Solution


class SimulatedScoreEstimator(ScoreEstimator):
    """Measures the score with simulations that have the same white noise at every step."""

    def probe_variance(self, approximate: ApproximateFisher) -> float:
        return 1.0

    def probe(
        self, approximate: ApproximateFisher, index: int
    ) -> tuple[Callable[[System], Array], Callable[[Solution], Array]]:
        return partial(
            simulated_probe, self.run, (*self.key, "simulated trace", index)
        ), approximate.power


def simulated_probe(run: Run, key: Key, system: System) -> Array:
    """Samples with the covariance ``S``, made from the random signs of that stream."""
    rng = run.rng(*key)
    sky, noise = (random_signs(rng, root.shape[1:]) for root in (system.root, system.noise_root))
    return np.asarray(system.gain.apply(sky) + system.noise_root.apply(noise))
