"""The amplitudes of the foregrounds' templates, and their errors."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array, Flags
from cmbframe._utils.labels import labelled
from cmbframe.interfaces import Observation, System
from cmbframe.linalg.templates import FEW_TEMPLATES
from cmbframe.runtime.run import Job, Run
from cmbframe.solve.solver import SkyPosterior, Solution

_TOLERANCE = 0.02  # of the solves behind the errors, which are then good to 1%
_ABSORBED = 1e-4  # a template of which the sets leave less than this is one of them


def template_amplitudes(
    run: Run, theta: Array, left: Sequence[Array], errors: bool | None = None
) -> xr.Dataset:
    """``template_amplitude`` and ``template_error``, with NaN where a channel determines none.

    Parameters
    ----------
    left
        Each channel's data less the posterior mean sky. Templates are linear in the sky, so
        fitting them to this gives their posterior mean.
    errors
        Whether to spend a solve on each amplitude's error. Default: only on the few templates
        that are held as columns.
    """
    known = {name for observation in run.model.observations for name in _names(observation)}
    if not (names := sorted(known - run.model.offset_names - {""})):
        return xr.Dataset()
    observations = run.model.system(theta).observations
    column = {name: k for k, name in enumerate(names)}
    amplitudes, spreads = np.full((2, len(left), len(names)), np.nan)
    for j, (observation, samples) in enumerate(zip(observations, left, strict=True)):
        at = np.array([column.get(name, -1) for name in _names(observation)], np.intp)
        if not (at >= 0).any():
            continue
        fit = _JointFit(observation)
        wanted = np.flatnonzero((at >= 0) & fit.determined)
        amplitudes[j, at[wanted]] = fit.amplitudes(samples)[wanted]
        if errors is None:
            wanted = wanted[wanted < len(observation.templates)]
        if errors or (errors is None and wanted.size <= FEW_TEMPLATES):
            estimators = [partial(fit.estimator, k) for k in wanted.tolist()]
            if estimators and not observation.is_reduced:
                spreads[j, at[wanted]] = _errors(run, theta, j, estimators)
    dims, meaning = ("channel", "template"), "amplitude, in uK per unit of the template"
    found = {"template_amplitude": labelled(dims, amplitudes, meaning)}
    if errors or (errors is None and len(names) <= FEW_TEMPLATES) or np.isfinite(spreads).any():
        meaning = "its posterior standard deviation at this spectrum"
        found["template_error"] = labelled(dims, spreads, meaning)
    return xr.Dataset(found, {"template": labelled("template", names, "template")})


def _names(observation: Observation) -> list[str]:
    """Of the named columns and then of the sets, with "" for a template that has none."""
    sets = observation.fitted_sets
    in_sets = [name for own in sets for name in own.names or [""] * own.operator.shape[1]]
    return [*observation.templates, *in_sets]


class _JointFit:
    """The named columns fitted with the sets marginalised, and then the sets to what they leave.

    Attributes
    ----------
    determined
        Whether the samples fix each amplitude, in the order of :func:`_names`.
    """

    def __init__(self, observation: Observation) -> None:
        self._observation, size = observation, observation.data.size
        self._sets = observation.set_fit if observation.fitted_sets else None
        self._columns = np.reshape([*observation.templates.values()], (-1, size))
        weighted = np.reshape([*map(observation.weigh_without_sets, self._columns)], (-1, size))
        whole = np.array([c @ observation.noise.solve(c) for c in self._columns])
        gram = weighted @ self._columns.T
        scale = np.divide(1, np.sqrt(whole), np.zeros(whole.size), where=whole > 0)
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        kept = values > (_ABSORBED**2 if observation.template_sets else 1e-14)
        basis, null = scale[:, None] * vectors[:, kept], vectors[:, ~kept]
        self._rows: Array = basis / values[kept] @ basis.T @ weighted
        self.determined: Flags = np.linalg.norm(null, axis=1) < _ABSORBED
        if self._sets is not None:
            absorbed = [pattern for pattern in (null.T * scale) @ self._columns if pattern.any()]
            self.determined = np.r_[self.determined, self._sets.determined(absorbed)]

    def amplitudes(self, samples: Array) -> Array:
        named = self._rows @ samples
        if self._sets is None:
            return np.asarray(named)
        return np.concatenate([named, self._sets.fit(samples - named @ self._columns)])

    def estimator(self, k: int) -> Array:
        """The weights on the samples that give amplitude ``k``."""
        if self._sets is None or k < len(self._rows):
            return np.asarray(self._rows[k])
        unit = np.eye(1, self.determined.size, k)[0, len(self._rows) :]
        alone = self._sets.estimator(unit)
        return np.asarray(alone - (self._columns @ alone) @ self._rows)


def _errors(
    run: Run, theta: Array, channel: int, estimators: Sequence[Callable[[], Array]]
) -> Array:
    """For an estimator ``k``, the variance is ``k N k`` and the sky's ``(G^T k) A^-1 (G^T k)``.

    Estimators are made a batch at a time, since each is as long as the data.
    """
    covariance, errors = run.model.system(theta).observations[channel].noise, []
    for start in range(0, len(estimators), FEW_TEMPLATES):
        rows = [estimator() for estimator in estimators[start : start + FEW_TEMPLATES]]
        noise = np.array([row @ covariance.apply(row) for row in rows])
        jobs = [_job(channel, row / rms) for row, rms in zip(rows, np.sqrt(noise), strict=True)]
        sky = np.ravel(list(run.solve(theta, jobs, "template errors")))
        errors.append(np.sqrt(noise * (1 + sky)))
    return np.concatenate(errors)


def _job(channel: int, estimator: Array) -> Job:
    def source(system: System) -> Array:
        parts = [np.zeros(observation.data.size) for observation in system.observations]
        parts[channel] = estimator
        return system.root.T @ (system.response.T @ np.concatenate(parts))

    def solve(posterior: SkyPosterior, _: Array | None) -> Solution:
        nothing = np.zeros(posterior.system.noise.shape[0])
        return posterior.solve(nothing, mean=source(posterior.system), tolerance=_TOLERANCE)

    return Job(solve, lambda found: np.array([source(found.system) @ found.white]))
