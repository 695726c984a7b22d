"""What is left of each channel once the sky is fitted: template amplitudes and residuals."""

import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from cmbframe.arrays import Array
from cmbframe.inference.run import Job, Run
from cmbframe.interfaces import Observation, System
from cmbframe.labels import labelled
from cmbframe.solve.solver import SkyPosterior, Solution

_TOLERANCE = 0.02  # of the solves behind template errors, which are then good to 1%


def describe_channels(run: Run, theta: Array, predicted: Array) -> dict[str, xr.Dataset]:
    """The groups ``channels`` and ``residuals/NAME``, given the samples of the posterior mean sky.

    Templates are linear in the sky, so fitting them to what it leaves gives their posterior mean.
    """
    model, groups, rows = run.model, {}, []
    left = model.system(theta).by_channel(model.data - predicted)
    names = sorted({name for seen in model.observations for name in seen.templates})
    amplitudes = np.full((len(left), len(names)), np.nan)
    for j, (seen, samples) in enumerate(zip(model.observations, left, strict=True)):
        if seen.templates and len(seen.template_basis) == len(seen.templates):
            fitted = _estimators(seen) @ samples
            amplitudes[j, [names.index(name) for name in seen.templates]] = fitted
        weighted = seen.weigh(samples)
        rows.append((seen.project(samples) @ weighted, seen.count))
        if not seen.is_reduced:
            name = re.sub(r"/|^\.", "_", model.channel_names[j])  # else a path in the tree
            groups[f"residuals/{name}"] = _laid_out(seen, seen.noise.apply(weighted))
    chi2, counts = np.array(rows).T
    channels = xr.Dataset(
        {
            "chi2": labelled("channel", chi2, "chi-square of the residual under the noise alone"),
            "samples": labelled("channel", counts.astype(int), "observed samples"),
        },
        {"channel": labelled("channel", model.channel_names, "channel")},
    )
    if wanted := [name for name in names if name not in model.offset_names]:
        dims, chosen = ("channel", "template"), [names.index(name) for name in wanted]
        channels.coords["template"] = labelled("template", wanted, "template")
        channels["template_amplitude"] = labelled(
            dims, amplitudes[:, chosen], "amplitude, in uK per unit of the template"
        )
        channels["template_error"] = labelled(
            dims, _errors(run, theta, wanted), "its posterior standard deviation at this spectrum"
        )
    return {"channels": channels, **groups}


def _estimators(seen: Observation) -> Array:
    """The rows of ``(T^T N^-1 T)^-1 T^T N^-1``."""
    templates = np.array(list(seen.templates.values()))
    norms = np.linalg.norm(templates, axis=1, keepdims=True)
    weighted = np.array([seen.noise.solve(row) for row in templates / norms])
    return np.asarray(np.linalg.solve(weighted @ (templates / norms).T, weighted) / norms)


def _errors(run: Run, theta: Array, names: list[str]) -> Array:
    """For an estimator ``k``, the variance is ``k N k`` and the sky's ``(G^T k) A^-1 (G^T k)``."""
    errors = np.full((len(run.model.observations), len(names)), np.nan)
    for j, seen in enumerate(run.model.observations):
        distinct = len(seen.template_basis) == len(seen.templates)
        if seen.is_reduced or not (distinct and seen.templates.keys() & names):
            continue
        rows = {k: v for k, v in zip(seen.templates, _estimators(seen), strict=True) if k in names}
        noise = np.array([row @ seen.noise.apply(row) for row in rows.values()])
        jobs = [_job(j, row / np.sqrt(n)) for row, n in zip(rows.values(), noise, strict=True)]
        sky = np.ravel(list(run.solve(theta, jobs, "template errors")))
        errors[j, [names.index(name) for name in rows]] = np.sqrt(noise * (1 + sky))
    return errors


def _job(channel: int, estimator: Array) -> Job:
    def source(system: System) -> Array:
        return system.root.T @ (system.response.T @ np.concatenate([*parts(system)]))

    def parts(system: System) -> Iterator[Array]:
        for j, seen in enumerate(system.observations):
            yield estimator if j == channel else np.zeros(seen.data.size)

    def solve(posterior: SkyPosterior, _: Array | None) -> Solution:
        nothing = np.zeros(posterior.system.noise.shape[0])
        return posterior.solve(nothing, mean=source(posterior.system), tolerance=_TOLERANCE)

    return Job(solve, lambda found: np.array([source(found.system) @ found.white]))


def _laid_out(seen: Observation, residual: Array) -> xr.Dataset:
    """A residual as maps or a time stream, with NaN where there are no data."""
    values = np.full(seen.samples.observed.shape, np.nan)
    values[seen.samples.observed] = residual
    long_name = "data less the posterior mean of sky and templates"
    if seen.pixels is None:
        return xr.Dataset({"residual": labelled("time", values, long_name, "uK")})
    geometry = seen.geometry
    return xr.Dataset(
        {
            "residual": labelled(
                ("stokes", *geometry.dims), geometry.to_map(values), long_name, "uK"
            )
        },
        {"stokes": labelled("stokes", list(geometry.stokes), "Stokes parameter")},
    )
