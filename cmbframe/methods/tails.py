"""Whether the data contradict the start spectra above lmax, by enough to move the estimate.

Let ``a`` be the factor on the power of one field of one component above lmax. Holding it at 1 moves
the parameters by ``F^-1 F_a (a - 1)``, where ``F_a`` is its column of the Fisher matrix. Two signs
tell ``a - 1``: how far the fit has taken that power from its start just below lmax; and, if the
chi-square is off, the score of ``a``. Without either sign, the check takes no solve.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import Groups
from cmbframe.errors import warn
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.points import read_point
from cmbframe.model.above_lmax import Tail, WithFreeTails, surveyed
from cmbframe.model.drawing import draw_data
from cmbframe.model.model import Model
from cmbframe.runtime.run import Run
from cmbframe.solve.solver import Solution

_MATTERS = 0.3  # standard deviations of a parameter
_CHANCE = 0.003  # with which a right start gives each sign
_PROBED_SAMPLES = 20_000  # of all the probes together
_MOST_PROBES = 6
_BRIGHTER = 3  # times the start; the plan for the modes above lmax will do for less


class Fit(NamedTuple):
    """What a method has found. The ``chi2`` is ``None`` if it cannot judge the sky."""

    theta: Array
    covariance: Array
    chi2: float | None

    @classmethod
    def read(cls, groups: Groups, model: Model, with_chi2: bool) -> "Fit | None":
        """From a result's groups, if they have an estimate of the parameters with errors."""
        estimate, size = groups.get("estimate", xr.Dataset()), model.parameters.start.size
        found = estimate.get("joint_covariance", estimate.get("covariance"))
        if found is None or found.size != size**2:
            return None
        chi2 = groups["fit"]["chi2"].item() if with_chi2 else None
        return cls(read_point(groups["estimate"], model), found.values.reshape(size, size), chi2)


def has_tails(model: Model) -> bool:
    """Whether it has a sky above lmax that can be checked."""
    if any(distortion.has_unknown_field for distortion in model.distortions):
        return False
    return bool(model.small_scales) and not any(o.is_reduced for o in model.observations)


def misjudged_tails(run: Run, fit: Fit) -> tuple[list[Tail], float]:
    """The tails that matter, if any, and the most sigmas by which they move a parameter."""
    model = run.model
    dof = sum(observation.dof for observation in model.observations)
    is_misfit = fit.chi2 is not None and _is_unlikely(special.chdtrc(dof, max(fit.chi2, 0)))
    departures = {tail: d for tail, d in _departures(model, fit).items() if d or is_misfit}
    if not departures:
        return [], 0
    theta = fit.theta if model.parameters.allows(fit.theta) else model.parameters.start
    columns, scores = _fisher_and_score(run, list(departures), theta, is_misfit)
    information = np.maximum(np.diag(columns[theta.size :]), 1e-30)
    # The score tells only what the parameters have not absorbed, so the two signs add.
    is_seen = abs(scores) > 2 * np.sqrt(information)
    excess = abs(np.array(list(departures.values()))) + is_seen * abs(scores) / information
    covariance = np.where(np.isfinite(fit.covariance), fit.covariance, 0)
    error = np.sqrt(np.diag(covariance))[:, None]
    shifts = abs(covariance @ columns[: theta.size]) * excess / np.where(error, error, 1)
    if (largest := float(shifts.sum(axis=1).max())) < _MATTERS:
        return [], largest
    matters = shifts.max(axis=0) >= _MATTERS / max(len(departures), 2)
    return [tail for tail, kept in zip(departures, matters, strict=True) if kept], largest


def brightening(model: Model, theta: Array) -> Array:
    """``(component, field)``: the factor on the start just below lmax; or 1, unless it is large."""
    rows = [[_ratio(model, theta, Tail(p, f)) for f in model.modes.fields] for p in surveyed(model)]
    return np.where(np.array(rows) > _BRIGHTER, rows, 1.0)


def warn_of_tails(model: Model, tails: list[Tail], shift: float) -> None:
    """For a method that cannot fit them."""
    names = ", ".join(f"{model.components[t.component]} {2 * t.field}" for t in tails)
    warn(
        f"the data disagree with the start spectrum of {names}, which this run holds fixed above "
        f"lmax = {model.geometry.lmax}; if it is as far off there, the estimate has moved by about "
        f"{shift:.1g} sigma. Run again from a start that is nearer to this estimate"
    )


def warn_of_steps(model: Model, tails: list[Tail], groups: Groups, before: Fit) -> None:
    """Warn if a bad fit was mended by power that appears, or vanishes, only above lmax."""
    dof = sum(observation.dof for observation in model.observations)
    if before.chi2 is None or not _is_unlikely(special.chdtrc(dof, max(before.chi2, 0))):
        return
    estimate = groups["estimate"]
    for tail in tails:
        factor, error = (estimate[tail.name(model) + end].item() for end in ("", "_error"))
        below = _ratio(model, read_point(estimate, model), tail)
        if abs(factor - 1) > 3 * error and (below - 1) / (factor - 1) < 0.3:
            warn(
                f"with the start spectra above lmax, the model does not fit the data: chi-square "
                f"is {before.chi2 / dof:.4g} per degree of freedom. So {tail.name(model)} was "
                f"fitted, at {factor:.3g} +- {error:.2g} times its start, against {below:.2g} just "
                "below lmax. Unless the start is that wrong, the noise is "
                f"{'under' if factor > 1 else 'over'}stated, or the beam is wrong, or the data "
                "hold sources or another foreground"
            )


def _is_unlikely(probability: float) -> bool:
    return min(probability, 1 - probability) < _CHANCE / 2


def _departures(model: Model, fit: Fit) -> dict[Tail, float]:
    """For each tail, the fitted power over the start, less 1; or 0 if that may be chance."""
    family, count = model.parameters, model.cmb_parameters.start.size
    error = np.sqrt(np.diag(fit.covariance))
    # A band that came out low has a small error too, and must be judged by the start's.
    at_start = np.diag(ApproximateFisher(model, family.start).fisher)[:count] ** -0.5
    error[:count] = np.maximum(error[:count], at_start)
    change, found = fit.theta - family.start, {}
    pulls = change / np.where(error > 0, error, np.inf)
    owners = np.array([0] * count + [_owner(model, index) for index in range(len(model.free))])
    for tail in (Tail(p, field) for p in surveyed(model) for field in model.modes.fields):
        if tail.component or model.cmb_parameters.bands is None:
            own = pulls[owners == tail.component]
            has_moved = own.size and special.chdtrc(own.size, own @ own) < _CHANCE
            found[tail] = _ratio(model, fit.theta, tail) - 1 if has_moved else 0
        else:
            own = np.char.startswith(family.names, f"{2 * tail.field} ") & (owners == 0)
            found[tail] = _of_top_bands(change[own], error[own])
    return found


def _of_top_bands(change: Array, error: Array) -> float:
    """The mean change of as few of the highest bands as show one."""
    weights = np.where(error > 0, error, np.inf)[::-1] ** -2
    sums, totals = np.cumsum(change[::-1] * weights), np.cumsum(weights)
    shown = np.flatnonzero(sums**2 > special.chdtri(1, _CHANCE) * totals)
    return float(sums[shown[0]] / totals[shown[0]]) if shown.size else 0


def _owner(model: Model, index: int) -> int:
    """The component whose power a free parameter changes, or -1."""
    is_foreground = model.free.each[index].places[0].part == "foreground"
    changes_power = is_foreground and model.others.roles[index] != "law"
    return model.others.owner(index) + 1 if changes_power else -1


def _ratio(model: Model, theta: Array, tail: Tail) -> float:
    """The power at these parameters over that at the start, just below lmax."""
    ell, lmax = model.modes.ell, model.geometry.lmax
    top, row = (ell <= lmax) & (ell >= 0.9 * ell[ell <= lmax].max()), model.modes.fields
    totals = []
    for own, values in map(model.split, (theta, model.parameters.start)):
        if tail.component:
            power = model.others.prior(values, tail.component - 1).power
        else:
            power = model.cmb_parameters.power(own)
        totals.append(power.diagonal[row.index(tail.field), top].sum())
    return float(totals[0] / totals[1]) if totals[1] else 1


def _fisher_and_score(
    run: Run, tails: list[Tail], theta: Array, with_score: bool
) -> tuple[Array, Array]:
    """The tails' columns of the Fisher matrix, and their score or zeros.

    For ``u = S^-1 d`` of simulated data, ``u^T S_i S^-1 S_a u / 2`` has the mean ``F_ia``.
    """
    model, posterior, rng = run.model, run.posterior(theta), run.rng("above lmax")
    freed = WithFreeTails(model, tails)
    wider = ApproximateFisher(freed, np.r_[theta, freed.parameters.start[theta.size :]])
    tolerance = max(0.3, 0.005 * np.sqrt(wider.measured_modes))
    slopes = wider.covariance_slopes[-len(tails) :]

    def solve(data: Array) -> Solution:
        return posterior.solve(data, tolerance=tolerance, rough=1)

    def quadratic(found: Solution) -> Array:
        return np.array([found.weighted @ (slope @ found.weighted) for slope in slopes]) / 2

    columns, expected = [], []
    for _ in range(int(np.clip(_PROBED_SAMPLES / model.data.size, 1, _MOST_PROBES))):
        probe = solve(draw_data(posterior.system, rng)[1])
        pairs = zip(slopes, freed.parameters.start[theta.size :], strict=True)
        columns.append(
            [wider.power(probe, solve(a * (s @ probe.weighted))) / a / 2 for s, a in pairs]
        )
        expected.append(quadratic(probe))
    scores = np.zeros(len(tails))
    if with_score:
        scores = quadratic(solve(run.data)) - np.mean(expected, axis=0)
    return np.mean(columns, axis=0).T, scores
