"""The Fisher matrix of the parameters in mode space, put together from probes of its rows."""

from dataclasses import dataclass

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import warn
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.fisher_probes import (
    Plan,
    measure_groups,
    plan_row,
    share_probes,
)
from cmbframe.linalg.matrices import degenerate, invert, require_definite, scales
from cmbframe.runtime.run import Run

_SKETCH = 0.125  # the effort of a first measurement
_FAR_COUPLING = 0.015  # the most correlation, of a band that shares a probe with those two away
_NEAR_COUPLING = 0.12  # and with the next, where no band is two away from all that share it


@dataclass(frozen=True)
class _Row:
    """A measured row, in units of its approximation, so that it can follow small moves of theta."""

    values: Array
    response: Array
    """The same by multipole, over the approximate diagonal element."""
    own: Flags
    """The values that belong to this row, and not to another that shared its probes."""
    plan: Plan
    signature: Array
    """Where the row was measured: see :func:`_signatures`."""

    @property
    def effort(self) -> float:
        return np.inf if self.plan.is_exact and self.plan.effort >= 1 else self.plan.effort

    def has_moved(self, signature: Array, limit: float) -> bool:
        """Whether the parameters have moved so far that it must be measured again.

        A row that the approximation predicted well is reused over larger moves.
        """
        surprise = abs(self.values - self.signature[2:])[self.own].max()
        change = abs(signature - self.signature)
        return bool(max(change[0] * min(0.2 + 2 * surprise, 1), change[1:].max()) > limit)


class FisherEstimator:
    """Measures the Fisher matrix, and afterwards only the rows that have gone stale.

    Parameters
    ----------
    precision
        The relative error aimed for in each error bar.
    confinement
        A curvature to count beside the prior's in judging what the data cannot tell apart.
    """

    def __init__(self, run: Run, precision: float, confinement: Array | float = 0.0) -> None:
        self.run, self.precision, self._confinement = run, precision, confinement
        self._rows: dict[int, _Row] = {}
        self._bands, own = run.model.cmb_parameters.bands, run.model.cmb_parameters.start.size
        self._may_share = np.arange(run.model.parameters.start.size) < own

    def rough(self, approximate: ApproximateFisher) -> Array:
        """The approximate matrix."""
        return approximate.curvature

    def measure(self, approximate: ApproximateFisher) -> Array:
        """The matrix at the approximation's parameters."""
        return self._measure(approximate, 1.0)

    def sketch(self, approximate: ApproximateFisher) -> Array:
        """The same from fewer probes, as the rows that need many are the first to go stale."""
        return self._measure(approximate, _SKETCH)

    def _measure(self, approximate: ApproximateFisher, share: float) -> Array:
        now, size = _signatures(approximate), len(approximate.fisher)
        names, rows = self.run.model.parameters.names[:size], self._rows
        effort = share * _effort_needed(approximate.curvature, names)
        effort[np.isinf(effort)] = share
        stale = [j for j in range(size) if self._is_stale(j, now[j], effort[j])]
        while True:
            self._measure_rows(approximate, stale, effort)
            fisher = self.follow(approximate)
            wanted = share * _effort_needed(fisher + self._confinement, names)
            spent = np.array([rows[j].effort for j in range(size)])
            short = np.flatnonzero(wanted > 2 * spent).tolist()
            if not (stale := [j for j in short if not rows[j].plan.is_capped]):
                require_definite(fisher + self._confinement, names)
                if share == 1:
                    self._warn_if_rough(wanted, spent)
                return fisher
            effort = np.minimum(wanted, 4 * spent)

    def follow(self, approximate: ApproximateFisher) -> Array:
        """The measured matrix, scaled to other parameters as its approximation scales.

        It takes no solve. The prior's curvature is added.
        """
        return self.of_data(approximate) + approximate.prior_curvature

    def of_data(self, approximate: ApproximateFisher) -> Array:
        """The same without the prior.

        A row and a column count alike, so that a row's errors still cancel where the parameters
        are nearly degenerate.
        """
        rows = [self._rows[j] for j in sorted(self._rows)]
        own = np.array([row.own for row in rows], float)
        values = own * np.array([row.values for row in rows])
        mean = (values + values.T) / np.maximum(own + own.T, 1)
        return np.asarray(mean * scales(approximate.fisher))

    def response(self, approximate: ApproximateFisher) -> Array:
        """The rows by multipole, scaled in the same way."""
        return np.array(
            [self._rows[j].response * f for j, f in enumerate(np.diag(approximate.fisher))]
        )

    def _is_stale(self, j: int, signature: Array, effort: float) -> bool:
        row = self._rows.get(j)
        if row is None or (row.effort < effort / 2 and not row.plan.is_capped):
            return True
        return row.has_moved(signature, 3 * self.precision)

    def _measure_rows(self, approximate: ApproximateFisher, rows: list[int], effort: Array) -> None:
        plans = [self._plan(approximate, j, effort[j]) for j in rows]
        while plans:
            plans = self._carry_out(approximate, plans)

    def _plan(self, approximate: ApproximateFisher, row: int, effort: float) -> Plan:
        """A sketch would save little on a row that takes few probes in any case.

        Nor would it on a foreground's, which has its information from all bands, and lasts.
        """
        if effort < 1:
            full = plan_row(approximate, row, self.precision, 1)
            if full.probes <= 2 or row >= self.run.model.cmb_parameters.start.size:
                return full
        return plan_row(approximate, row, self.precision, effort)

    def _carry_out(self, approximate: ApproximateFisher, plans: list[Plan]) -> list[Plan]:
        """Measure these rows, and return the plans that must be repeated with no sharing."""
        groups = [[plan] for plan in plans]
        if self._bands is not None:
            groups = share_probes(
                plans, self._bands, self._may_share, approximate.sensitivity.resolution
            )
        scale, signatures = np.sqrt(np.diag(approximate.fisher)), _signatures(approximate)
        fields, left = len(self.run.model.modes.fields), {plan.row: plan for plan in plans}
        for group, found in zip(groups, measure_groups(self.run, approximate, groups), strict=True):
            values, response = np.split(found, [scale.size])
            values, response = values / scale, response.reshape(fields, fields, -1)
            for j, entries, multipoles in self._apportion(group, values, response.shape[-1]):
                by_multipole = response * multipoles / scale[j]
                self._rows[j] = _Row(values, by_multipole, entries > 0, left.pop(j), signatures[j])
        return list(left.values())

    def _apportion(
        self, group: list[Plan], values: Array, reach: int
    ) -> list[tuple[int, Array, Array]]:
        """Each row of a group, with the entries and the multipoles that are its own.

        There are none if the bands prove too coupled to share a probe; their spectrum's rows are
        then measured apart.
        """
        rows = np.array([plan.row for plan in group])
        if self._bands is None or len(group) == 1:
            return [(rows[0], np.ones(values.size), np.ones(reach))]
        edges, band = self._bands.edges, self._bands.of_parameter
        distance = abs(band[:, None] - band[rows])
        steps, coupling = distance.min(axis=1), abs(values[: band.size]) / values[rows].min()
        near = _NEAR_COUPLING if np.diff(np.sort(band[rows])).min() < 4 else np.inf
        if np.any(coupling > np.select([steps > 1, steps == 1], [_FAR_COUPLING, near], np.inf)):
            spectrum = np.arange(self._may_share.size) // (edges.size - 1)
            self._may_share &= spectrum != spectrum[rows[0]]
            return []
        of_multipole = (np.searchsorted(edges, np.arange(reach), "right") - 1).clip(0, band.max())
        nearest, others = distance.argmin(axis=1), (0, values.size - band.size)
        return [
            (j, np.pad(1.0 * (nearest == k), others), 1.0 * (nearest[of_multipole] == k))
            for k, j in enumerate(rows)
        ]

    def _warn_if_rough(self, wanted: Array, spent: Array) -> None:
        if (rough := np.flatnonzero(wanted > 4 * spent)).size:
            names = ", ".join(self.run.model.parameters.names[j] for j in rough)
            warn(f"{names} are so correlated that their error bars are rough; use wider bands")


def _signatures(approximate: ApproximateFisher) -> Array:
    """For each row, numbers whose change outdates it.

    They are the logarithm of its approximate error, what marginalising adds to that, and its
    correlations.
    """
    correlation = approximate.fisher / scales(approximate.fisher)
    marginal = np.diag(np.linalg.inv(correlation + 1e-6 * np.eye(len(correlation))))
    logarithms = np.log([np.diag(approximate.fisher), marginal]).T / 2
    return np.hstack([logarithms, correlation])


def _effort_needed(fisher: Array, names: list[str]) -> Array:
    """Inverting a strongly correlated matrix magnifies its errors.

    If row a has the relative error ``e_a``, the variance of parameter j has one whose square is
    ``sum_a e_a^2 rho_ja^2 F_aa (F^-1)_aa``, for the estimates' correlations ``rho``.
    """
    if degenerate(fisher, names):
        return np.full(len(names), np.inf)
    covariance = invert(fisher)
    partners = np.sum((covariance / scales(covariance)) ** 2, axis=1)
    return np.asarray(np.diag(covariance) * np.diag(fisher) * partners)
