"""The method ``gls``: the map that time streams give without a prior."""

from __future__ import annotations

from functools import reduce
from operator import add, sub
from time import perf_counter
from typing import ClassVar

import numpy as np
import xarray as xr
from pydantic import Field

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe._utils.labels import Groups, labelled
from cmbframe.errors import ConvergenceError, InputError, warn
from cmbframe.interfaces import Geometry, Linear, ModeMatrix, Operator
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.linalg.cg import Controller, conjugate_gradients
from cmbframe.methods.map_making import Stream
from cmbframe.methods.method import Method
from cmbframe.model.instrument.coverage import Coverage
from cmbframe.model.model import Model
from cmbframe.model.sky.maps import stokes_coordinate
from cmbframe.runtime.run import Run
from cmbframe.solve.solver import SolveInfo

_SINGULAR = 1e-10


class GLS(Method):
    """The generalised least-squares map, ``(R^T N^-1 R)^-1 R^T N^-1 d``, and the hit map.

    ``R`` reads the nearest pixel, so the map is the sky as the beam smooths it, foregrounds
    included. All channels go into one map. Their filters are marginalised, so the map is unbiased
    but for the patterns that they remove entirely.

    Examples
    --------
    >>> GLS(tolerance=1e-6).min_condition
    0.001
    """

    kind: ClassVar[str] = "gls"
    uses_spectrum: ClassVar[bool] = False

    tolerance: float = Field(default=1e-8, gt=0, lt=1)
    """The residual to reach, relative to the right-hand side."""
    min_condition: float = Field(default=1e-3, gt=0, le=0.5)
    """A pixel is NaN if it is seen at too few angles to separate the Stokes parameters: if the
    least eigenvalue of their weight matrix is below this fraction of the greatest."""

    def run(self, like: Likelihood) -> Groups:
        run = like.run
        model, geometry = run.model, run.model.geometry
        _check_channels(model)
        coverage = Coverage.empty(geometry)
        streams = [Stream(o, geometry, coverage) for o in model.observations if o.data.size]
        remembers = any(stream.remembers for stream in streams)  # a pixel with no hits may matter
        used = np.flatnonzero((coverage.hits > 0) | remembers)
        values, vectors = np.linalg.eigh(coverage.weight[used])
        measured = values > _SINGULAR * values[:, -1:]
        inverse = np.divide(1, values, np.zeros_like(values), where=measured)
        if remembers:
            inverse[~measured] = max(stream.observation.noise.variance.max() for stream in streams)
        covariance = vectors * inverse[:, None] @ vectors.mT
        solved = np.zeros(geometry.n_pixels, bool)
        solved[used] = values[:, 0] > self.min_condition * values[:, -1]
        if not solved.any():
            raise InputError(
                f"no pixel is seen at enough angles to separate {geometry.stokes}; add detectors "
                "at other polariser angles, or use larger pixels"
            )
        sky, variance = np.zeros((2, len(geometry.stokes), geometry.n_pixels))
        white = _by_pixel(coverage.weight[used])
        found = self._solve(run, streams, used, white, _by_pixel(covariance))
        sky[:, used], variance[:, used] = found.reshape(len(sky), -1), np.diagonal(covariance.T).T
        if geometry.stokes[0] == "I" and all(stream.has_offset for stream in streams):
            sky[0] -= sky[0, solved].mean()
        return {"maps": _label(geometry, sky, variance, coverage.hits, solved)}

    def _solve(
        self, run: Run, streams: list[Stream], used: Indices, white: Operator, binning: Operator
    ) -> Array:
        """Conjugate gradients, preconditioned by binning. The filters' null space is harmless.

        Where they can, they first run on sums over the samples, and the samples only check them.
        """
        began, limit = perf_counter(), run.solver.max_iterations
        pairs = [(stream, stream.pointing(used)) for stream in streams]
        terms = [p.T @ Linear((p.shape[0],) * 2, s.observation.weigh) for s, p in pairs]
        target = np.sum([t @ s.observation.data for t, s in zip(terms, streams, strict=True)], 0)
        normal = reduce(add, [term @ p for term, (_, p) in zip(terms, pairs, strict=True)])
        filtered = [part for s, p in pairs if (part := s.filtered_part(p)) is not None]
        sky, steps, goal = np.zeros(target.size), 0, self.tolerance * float(np.linalg.norm(target))
        if len(filtered) == len(streams):
            summed = reduce(sub, filtered, white)
            stop = Controller(limit, 0.9 * goal)
            first, steps, converged = conjugate_gradients(summed.apply, target, binning.apply, stop)
            sky = first if converged else sky
        residual = target - normal @ sky if sky.any() else target
        if np.linalg.norm(residual) > goal:
            stop = Controller(limit, goal)
            more, count, converged = conjugate_gradients(
                normal.apply, residual, binning.apply, stop
            )
            if not converged:
                raise ConvergenceError(
                    f"the map has not converged after {count} iterations; raise "
                    "solver.max_iterations or method.tolerance"
                )
            sky, steps, residual = sky + more, steps + count, residual - normal @ more
        error = np.sqrt(abs(residual @ (binning @ residual)))  # exact only for white noise
        run.log.append(SolveInfo(steps, float(error), perf_counter() - began))
        return sky


def _by_pixel(blocks: Array) -> Operator:
    """Symmetric matrices ``(pixel, stokes, stokes)`` as an operator on ``(stokes, pixel)``."""
    return ModeMatrix(np.ascontiguousarray(blocks.T))


def _check_channels(model: Model) -> None:
    for j, observation in enumerate(model.observations):
        if observation.is_reduced:
            raise InputError(f"channel[{j}]: the method gls cannot use split time streams")
        if observation.detectors is None:
            raise InputError(f"channel[{j}]: is a map already; the method gls needs time streams")
    if len({channel.frequency_ghz for channel in model.channels}) > 1:
        warn("the channels differ in frequency, and gls makes one map of them all")


def _label(
    geometry: Geometry, sky: Array, variance: Array, hits: Indices, solved: Flags
) -> xr.Dataset:
    dims = ("stokes", *geometry.dims)
    sky, rms = (geometry.to_map(np.where(solved, g, np.nan)) for g in (sky, np.sqrt(variance)))
    return xr.Dataset(
        {
            "gls": labelled(dims, sky, "generalised least-squares map, with the beam", "uK"),
            "white_rms": labelled(dims, rms, "the map's error from white noise alone", "uK"),
            "hits": labelled(geometry.dims, geometry.to_map(np.asarray(hits)), "observed samples"),
        },
        {"stokes": stokes_coordinate(geometry)},
    )
