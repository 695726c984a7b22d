"""The value of the log-likelihood, with its Monte Carlo error."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.interfaces import ExactLikelihood
from cmbframe.likelihood.dense import choose_dense
from cmbframe.likelihood.determinants import (
    ProbeSum,
    SignalDeterminant,
    noise_determinant,
)
from cmbframe.likelihood.estimators import Estimators
from cmbframe.model.model import Model
from cmbframe.model.unknown_field import refuse_unknown_field
from cmbframe.runtime.run import Run, wiener_filter

PROBES = 4


def require_value(model: Model) -> None:
    """Refuse a model whose likelihood cannot be evaluated."""
    refuse_unknown_field(model, "the log-likelihood")
    if model.fields:
        raise InputError("log_likelihood: it is not available with a non-Gaussian foreground")
    if any(observation.is_reduced for observation in model.observations):
        raise InputError(
            "log_likelihood: it is not available for time streams split across workers"
        )


def deviances(estimators: Estimators, points: Array, probes: int) -> list[ProbeSum]:
    """``-2 ln L`` at each point."""
    model = estimators.run.model
    constant = np.log(2 * np.pi) * sum(observation.dof for observation in model.observations)
    deviance = _best_way(estimators, points, probes)
    return [deviance(theta) + ProbeSum.exact(constant, probes) for theta in points]


def closed_form(run: Run) -> ExactLikelihood | None:
    """The geometry's own likelihood of the model's data, if it has one and the solver allows it."""
    model = run.model
    applies = not model.free and run.solver.dense is None and run.data is model.data
    return model.exact_likelihood() if applies else None


def _best_way(estimators: Estimators, points: Array, probes: int) -> Callable[[Array], ProbeSum]:
    """A function for ``d^T S^-1 d + ln det S``."""
    run = estimators.run
    model, wanted, data = run.model, run.solver.dense, run.data
    if (own := closed_form(run)) is not None:
        return lambda t: ProbeSum.exact(-2 * own.log_likelihood(model.parameters.power(t)), probes)
    noises: dict[bytes, ProbeSum] = {}

    def noise(theta: Array) -> ProbeSum:
        if (key := model.split(theta)[1].tobytes()) not in noises:
            noises[key] = noise_determinant(run, model.system(theta), probes)
        return noises[key]

    if dense := (None if model.free else estimators.dense) or choose_dense(
        model, wanted, gradients=False
    ):

        def exactly(theta: Array) -> ProbeSum:
            found = ProbeSum.exact(-2 * dense.log_likelihood(theta, data), probes)
            return found if dense.has_noise_determinant else found + noise(theta)

        return exactly
    signal = SignalDeterminant(run, points, probes)

    def by_probes(theta: Array) -> ProbeSum:
        job = wiener_filter(data, lambda found: np.array([found.chi2(data), found.info.error**2]))
        ((chi2, excess),) = run.solve(theta, [job])
        fit = ProbeSum(np.full((1, probes), chi2 - excess / 2), excess / 2)
        return fit + signal(theta) + noise(theta)

    return by_probes
