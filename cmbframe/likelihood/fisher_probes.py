"""The probes that measure rows of the Fisher matrix ``F_ij = tr(Q C_i Q C_j) / 2``.

Write ``C_j = L L^T``. A probe ``z`` of random signs on that parameter's modes gives ``y = Q L z``,
and ``y^T C_i y / 2`` estimates all of row j from one solve. Summing over unit vectors in place of
probes is exact, and cheaper when the parameter has few modes. A cross spectrum is a difference of
two such terms. Each gives half of ``F_jj``, so with signs of its own it halves the variance.

Bands far apart are hardly coupled, so one probe can serve several: what it gives at each band and
multipole then goes to the row of the nearest of them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from cmbframe._utils.arrays import Array, Flags
from cmbframe.interfaces import System
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.expansion import multipole_power
from cmbframe.likelihood.trace_probes import random_signs
from cmbframe.model.parameters.derivatives import Factor
from cmbframe.model.parameters.family import Bands
from cmbframe.runtime.run import Job, Run
from cmbframe.solve.solver import SkyPosterior, Solution

_WIDE = 3  # times the survey's resolution: so wide a band leaks about 1% or less two bands away
_MOST_SHARED_PROBES = 2  # a band that needs more has few modes, and leaks far
_PILOT, _GROWTH = 4, 6  # the first probes of a row, and the most that a round multiplies them by
_CONFIDENCE = 0.8  # of the upper limit on their variance
_LEAST_SHARE = 0.15  # of the planned probes
_MOST_EFFORT, _CHEAP = 16, 12  # no row gets more effort, unless that takes only so many probes
# After several iterations a solve's error is nearly orthogonal to every part of the solution, and
# enters a row at second order. It may then be this many times the worst case's tolerance.
# The factor is tuned, and can move an error bar: test_economy.py bounds that against exact solves.
SECOND_ORDER = 8


class Plan(NamedTuple):
    """How one row is measured on its own."""

    row: int
    effort: float
    """The inverse variance that it reaches, over that which an uncorrelated parameter needs."""
    probes: int
    """The number of probes."""
    tolerance: float
    factors: list[Factor]
    is_capped: bool
    """Whether it has fewer probes than were asked for."""

    @property
    def is_exact(self) -> bool:
        """Whether unit vectors are no more than the probes."""
        return max(factor.size for factor in self.factors) <= self.probes


def plan_row(approximate: ApproximateFisher, row: int, precision: float, effort: float) -> Plan:
    """Enough probes, solved well enough, for ``effort`` times what an uncorrelated row needs."""
    variance, largest = _probe_statistics(approximate, row)
    usual, factors = variance / (2 * precision) ** 2, approximate.derivatives[row].factors
    allowed = min(effort, max(_MOST_EFFORT, _CHEAP / usual))
    count = int(np.ceil(allowed * usual))
    # A solve's error moves sqrt(2 F_jj) by at most sqrt(largest) times its tolerance.
    tolerance = precision / 2 * np.sqrt(2 * approximate.fisher[row, row] / largest / allowed)
    reached = min(count / usual, 3 * allowed)
    return Plan(row, reached, count, tolerance, factors(approximate.probe_scale), allowed < effort)


def share_probes(
    plans: Sequence[Plan], bands: Bands, allowed: Flags, resolution: float
) -> list[list[Plan]]:
    """Group the plans of every fifth band of a spectrum; or of every third, if they are wide."""
    widths, spectra = np.diff(bands.edges), dict[object, dict[int, Plan]]()
    groups: list[list[Plan]] = []
    for plan in plans:
        few = plan.effort >= 1 and plan.probes <= _MOST_SHARED_PROBES
        if allowed[plan.row] and few and not plan.is_exact:
            spectrum, band = divmod(plan.row, widths.size)
            spectra.setdefault((spectrum, *(f.sign for f in plan.factors)), {})[band] = plan
        else:
            groups.append([plan])
    for own in spectra.values():
        between = widths[min(own) + 1 : max(own)]
        spacing = 3 if np.all(between > _WIDE * resolution) else 5
        groups += [[own[b] for b in own if b % spacing == phase] for phase in range(spacing)]
    return sorted(filter(None, groups), key=lambda group: group[0].row)


def measure_groups(
    run: Run, approximate: ApproximateFisher, groups: Sequence[Sequence[Plan]]
) -> list[Array]:
    """For each group its rows, each over the root of its prediction, then the same by multipole.

    A plan's number of probes is a cautious guess. So a few are solved first, and their scatter
    tells how many of the others are needed.
    """
    counts = [max(plan.probes for plan in group) for group in groups]
    found = _estimates(run, approximate, groups, [range(min(count, _PILOT)) for count in counts])
    while True:
        pairs = zip(groups, found, strict=True)
        more = [range(len(rows), _enough(approximate, group[0], rows)) for group, rows in pairs]
        if not any(more):
            return [rows.mean(axis=0) for rows in found]
        both = zip(found, _estimates(run, approximate, groups, more), strict=True)
        found = [np.array([*first, *second]) for first, second in both]


def _enough(approximate: ApproximateFisher, plan: Plan, estimates: Array) -> int:
    """The probes that a row should have next, given an upper limit on the scatter of these."""
    if (count := len(estimates)) < _PILOT:
        return count
    values = estimates[:, : len(approximate.fisher)] / np.sqrt(np.diag(approximate.fisher))
    measured = values.var(axis=0, ddof=1).max() / max(values[:, plan.row].mean() ** 2, 1e-300)
    limit = measured * (count - 1) / special.chdtri(count - 1, _CONFIDENCE)
    share = limit / _probe_statistics(approximate, plan.row)[0]
    return min(int(np.ceil(plan.probes * np.clip(share, _LEAST_SHARE, 1))), _GROWTH * count)


def _estimates(
    run: Run,
    approximate: ApproximateFisher,
    groups: Sequence[Sequence[Plan]],
    probes: Sequence[range],
) -> list[Array]:
    """For each group, an estimate by each of its probes; or the one that is exact."""
    work = [_jobs(run, approximate, *pair) for pair in zip(groups, probes, strict=True)]
    if not (everything := [job for jobs in work for job in jobs]):
        return [np.empty(0) for _ in groups]
    results, found = iter(list(run.solve(approximate.theta, everything, "Fisher matrix"))), []
    for group, jobs, own in zip(groups, work, probes, strict=True):
        terms, count = np.array([next(results) for _ in jobs]), 1 if group[0].is_exact else len(own)
        found.append(
            count * terms.reshape(-1, count, terms.shape[1]).sum(axis=0) if jobs else terms
        )
    return found


def _jobs(
    run: Run, approximate: ApproximateFisher, group: Sequence[Plan], probes: range
) -> list[Job]:
    """Those whose results add up to the mean of these probes, one factor after another."""
    amplitudes = [approximate.fisher[plan.row, plan.row] ** -0.25 for plan in group]
    tolerance = min(a * plan.tolerance for a, plan in zip(amplitudes, group, strict=True))
    first, jobs = group[0], []

    def of_unit_vector(factor: Factor, index: int) -> Array:
        return np.asarray(amplitudes[0] * factor.apply(np.eye(1, factor.size, index).ravel()))

    def of_signs(term: int, index: int) -> Array:
        modes = np.zeros(approximate.probe_scale.shape)
        for amplitude, plan in zip(amplitudes, group, strict=True):
            factor, rng = plan.factors[term], run.rng("fisher", plan.row, index, *range(term))
            modes += factor.apply(amplitude * random_signs(rng, (factor.size,)))
        return modes

    for term, factor in enumerate(first.factors if probes else ()):
        if first.is_exact:
            units = [partial(of_unit_vector, factor, index) for index in range(factor.size)]
            jobs += [
                _job(approximate, p, tolerance / np.sqrt(factor.size), factor.sign) for p in units
            ]
        else:
            signs = [partial(of_signs, term, index) for index in probes]
            jobs += [_job(approximate, p, tolerance, factor.sign / len(probes)) for p in signs]
    return jobs


def _job(
    approximate: ApproximateFisher, modes: Callable[[], Array], tolerance: float, weight: float
) -> Job:
    """``weight y^T C_i y / 2``, for ``y = Q modes``."""

    def samples(system: System) -> Array:
        return approximate.observe(system, modes())

    def solve(posterior: SkyPosterior, _: Array | None) -> Solution:
        probe = samples(posterior.system)
        return posterior.solve(probe, tolerance=tolerance, rough=SECOND_ORDER, overwrite=True)

    def keep(found: Solution) -> Array:
        y = approximate.filtered(found)
        by_multipole = multipole_power(approximate.model.modes, y)
        return np.asarray(weight * np.append(approximate.forms(y, y), by_multipole) / 2)

    return Job(solve, keep)


def _probe_statistics(approximate: ApproximateFisher, j: int) -> tuple[float, float]:
    """Predict the relative variance of one probe's ``F_jj``, and the norm of ``Q C_j``."""
    sensitivity, response = approximate.sensitivity, approximate.responses[j]
    squared = np.maximum(np.einsum("slfg,slgf->sl", response, response), 0)
    support = approximate.pooled[j].support
    counts, resolved = (
        sensitivity.counts[support],
        sensitivity.modes.ell[support] >= sensitivity.resolution,
    )
    whole = squared.mean(0) @ counts
    if sensitivity.sky_fraction < 0.25 and squared[:, resolved].any():
        # Waves longer than a patch cannot be told from other fields, so they look too good.
        squared = np.minimum(squared, squared[:, resolved].max())
    largest, kept = squared.max(), squared.mean(0) @ counts / whole
    second, fourth = (sensitivity.sky_fraction * ((squared / largest) ** p).mean(0) for p in (1, 2))
    counted = counts * _concentration(response)
    # Signs leave no variance from the diagonal. Only most of that is trusted beforehand.
    variance = 2 * counted @ (fourth - 0.8 * second**2) / (counts @ second) ** 2
    # Waves longer than a patch count as fractions of a mode, but one whole mode is the worst case.
    return min(variance, 2), np.sqrt(largest) / kept


def _concentration(response: Array) -> Array:
    """``tr R^4 / (tr R^2)^2`` for each pool: 1 over the number of signs that count in a mode."""
    scaled = response / abs(response).max(axis=(2, 3), keepdims=True).clip(1e-300)
    square = scaled @ scaled
    second, fourth = np.einsum("slff->sl", square), np.einsum("slfg,slgf->sl", square, square)
    ratio = np.divide(fourth, second**2, out=np.ones_like(second), where=second > 1e-100)
    return np.asarray(ratio.max(axis=0).clip(1 / response.shape[-1], 1))
