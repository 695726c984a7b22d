"""The Fisher matrix ``F_ij = tr(Q C_i Q C_j) / 2``, by probes.

Write ``C_j = L L^T``. A probe ``z`` of random signs on that parameter's modes gives ``y = Q L z``,
and ``y^T C_i y / 2`` estimates all of row j from one solve. Summing over unit vectors in place of
probes is exact, and cheaper when the parameter has few modes.
"""

from dataclasses import dataclass

import numpy as np

from cmbframe.arrays import Array
from cmbframe.errors import InputError, warn
from cmbframe.inference.run import Job, Run
from cmbframe.inference.score import Forecast, random_signs
from cmbframe.model.derivatives import Factor
from cmbframe.solve.solver import SkyPosterior, Solution

_MAX_EFFORT = 16.0
_EXACT = 1e12  # the weight, in probes, of a row summed over unit vectors


@dataclass(frozen=True)
class _Row:
    """A measured row, in units of the forecast so that it can follow small moves of theta."""

    values: Array
    scale: float
    weight: float
    effort: float


class FisherMeter:
    """Measures the Fisher matrix, and afterwards only the rows that have gone stale.

    Parameters
    ----------
    precision
        The relative error aimed for in each error bar.
    """

    def __init__(self, run: Run, precision: float) -> None:
        self.run, self.precision = run, precision
        self._rows: dict[int, _Row] = {}

    def measure(self, forecast: Forecast) -> Array:
        """The matrix at the forecast's parameters."""
        scale = np.sqrt(np.diag(forecast.fisher))
        effort = np.ones(scale.size)
        while True:
            stale = [j for j in range(scale.size) if self._is_stale(j, scale[j], effort[j])]
            self._measure_rows(forecast, stale, effort)
            # Inverting a strongly correlated matrix magnifies its errors, so it needs more probes.
            wanted = _inflation(self.follow(forecast)) ** 2
            spent = np.array([self._rows[j].effort for j in range(scale.size)])
            short = (wanted > 2 * spent) & (spent < _MAX_EFFORT)
            if not short.any():
                require_definite(self.follow(forecast), self.run.model.parameters.names)
                self._warn_if_rough(wanted, spent)
                return self.follow(forecast)
            effort[short] = np.minimum(wanted, np.minimum(4 * spent, _MAX_EFFORT))[short]

    def follow(self, forecast: Forecast) -> Array:
        """The measured matrix, scaled to other parameters as the forecast scales.

        It takes no solve. The prior's curvature is added.
        """
        rows = [self._rows[j] for j in sorted(self._rows)]
        weight = np.array([[row.weight] for row in rows])
        weighted = weight * np.array([row.values for row in rows])
        scale = np.sqrt(np.diag(forecast.fisher))
        measured = (weighted + weighted.T) / (weight + weight.T) * np.outer(scale, scale)
        return np.asarray(measured + self.run.model.parameters.prior.curvature(forecast.theta))

    def _is_stale(self, j: int, scale: float, effort: float) -> bool:
        row = self._rows.get(j)
        if row is None or row.effort < effort:
            return True
        return bool(abs(np.log(scale / row.scale)) > 3 * self.precision)

    def _measure_rows(self, forecast: Forecast, rows: list[int], effort: Array) -> None:
        scale = np.sqrt(np.diag(forecast.fisher))
        plans = [self._plan(forecast, j, effort[j]) for j in rows]
        jobs = [job for plan, _ in plans for job in plan]
        results = iter(list(self.run.solve(forecast.theta, jobs, "Fisher matrix")))
        for j, (plan, weight) in zip(rows, plans, strict=True):
            values = np.sum([next(results) for _ in plan], axis=0) / (scale * scale[j])
            self._rows[j] = _Row(
                values, scale[j], weight, np.inf if weight == _EXACT else effort[j]
            )

    def _plan(self, forecast: Forecast, j: int, effort: float) -> tuple[list[Job], float]:
        """The jobs whose results add up to row j, and the row's weight."""
        variance, largest = _probe_statistics(forecast, j)
        count = int(np.ceil(effort * variance / (2 * self.precision) ** 2))
        # A solve's error moves sqrt(2 F_jj) by at most sqrt(largest) times its tolerance.
        tolerance = self.precision / 2 * np.sqrt(2 * forecast.fisher[j, j] / largest / effort)
        factors = forecast.derivatives[j].factors(forecast.probe_scale)
        exact = max(factor.size for factor in factors) <= count

        def job(factor: Factor, index: int) -> Job:
            def solve(posterior: SkyPosterior, _: Array | None) -> Solution:
                if exact:
                    probe, goal = np.eye(1, factor.size, index)[0], tolerance / np.sqrt(factor.size)
                else:
                    probe, goal = (
                        random_signs(self.run.rng("fisher", j, index), (factor.size,)),
                        tolerance,
                    )
                samples = forecast.observe(posterior.system, factor.apply(probe))
                return posterior.solve(samples, tolerance=goal)

            def keep(solution: Solution) -> Array:
                y, weight = forecast.filtered(solution), factor.sign / (1 if exact else count)
                return np.array([weight * d.form(y, y) / 2 for d in forecast.derivatives])

            return Job(solve, keep)

        jobs = [job(f, index) for f in factors for index in range(f.size if exact else count)]
        return jobs, _EXACT if exact else count

    def _warn_if_rough(self, wanted: Array, spent: Array) -> None:
        if (rough := np.flatnonzero(wanted > 4 * spent)).size:
            names = ", ".join(self.run.model.parameters.names[j] for j in rough)
            warn(f"{names} are so correlated that their error bars are rough; use wider bands")


def _probe_statistics(forecast: Forecast, j: int) -> tuple[float, float]:
    """Forecast the relative variance of one probe's ``F_jj``, and the norm of ``Q C_j``."""
    sensitivity, response = forecast.model.sensitivity, forecast.responses[j]
    squared = np.maximum(np.einsum("slfg,slgf->sl", response, response), 0)
    largest, counts = squared.max(), sensitivity.counts[forecast.pooled[j].support]
    second, fourth = (sensitivity.sky_fraction * ((squared / largest) ** p).mean(0) for p in (1, 2))
    # Signs leave no variance from the diagonal. Only most of that is trusted to a forecast.
    return 2 * counts @ (fourth - 0.8 * second**2) / (counts @ second) ** 2, np.sqrt(largest)


def _inflation(fisher: Array) -> Array:
    """``F_jj (F^-1)_jj``: how much the other parameters widen each variance."""
    scale = np.sqrt(abs(np.diag(fisher)))
    if not scale.all() or np.linalg.eigvalsh(fisher / np.outer(scale, scale))[0] < 1e-10:
        return np.full(scale.size, np.inf)
    return np.asarray(np.diag(invert(fisher)) * scale**2)


def require_definite(fisher: Array, names: list[str]) -> None:
    """Refuse a singular Fisher matrix, naming the parameters that can trade off freely."""
    if np.isfinite(_inflation(fisher)).all():
        return
    scale = np.sqrt(np.maximum(abs(np.diag(fisher)), 1e-300))
    null = abs(np.linalg.eigh(fisher / np.outer(scale, scale))[1][:, 0])
    involved = ", ".join(np.array(names)[null > 0.1 * null.max()])
    raise InputError(
        f"the data cannot tell the parameters {involved} apart; use wider bands, or fix one of them"
    )


def invert(matrix: Array) -> Array:
    """Invert a positive definite matrix whose rows differ greatly in scale."""
    scale = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    return np.asarray(np.linalg.inv(matrix / scale) / scale)
