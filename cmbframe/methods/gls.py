"""The method ``gls``: the map that time streams give without a prior."""

from __future__ import annotations

from functools import reduce
from operator import add, sub
from time import perf_counter
from typing import ClassVar, NamedTuple

import numpy as np
import xarray as xr
from pydantic import Field
from scipy import special

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe._utils.labels import Groups, labelled
from cmbframe.errors import ConvergenceError, InputError, warn
from cmbframe.interfaces import Geometry, Linear, ModeMatrix, Operator
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.linalg.cg import Controller, conjugate_gradients
from cmbframe.methods.map_making import Stream
from cmbframe.methods.method import Method
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.instrument.coverage import Coverage
from cmbframe.model.instrument.effects import trial_vector
from cmbframe.model.instrument.timestream import TimestreamChannel
from cmbframe.model.model import Model
from cmbframe.model.sky.maps import stokes_coordinate
from cmbframe.runtime.run import Run
from cmbframe.solve.solver import SolveInfo

_SINGULAR = 1e-10
_UNLIKELY, _EXCESS = 1e-4, 1.1  # a warning needs such a p-value, and such a chi-square for each dof


class GLS(Method):
    """The generalised least-squares map, ``(R^T N^-1 R)^-1 R^T N^-1 d``, and the hit map.

    ``R`` reads the nearest pixel, so the map is the sky as the beam smooths it, foregrounds
    included. All channels go into one map, with their gains, calibrations, polarisation angles and
    time constants undone. Their filters are marginalised, so the map is unbiased but for the
    patterns that they remove entirely. The group ``fit`` has the chi-square of what it leaves.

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
        given = enumerate(zip(model.channels, model.observations, strict=True))
        numbered = {j: Stream(c, o, geometry, coverage) for j, (c, o) in given if o.data.size}
        streams = list(numbered.values())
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
        pairs = [(stream, stream.pointing(used)) for stream in streams]
        found = self._solve(run, pairs, white, _by_pixel(covariance))
        sky[:, used], variance[:, used] = (
            found.sky.reshape(len(sky), -1),
            np.diagonal(covariance.T).T,
        )
        for (j, stream), weighted in zip(numbered.items(), found.weighted, strict=True):
            if stream.prefers_reversed_plate(sky, weighted):
                warn(
                    f"channel[{j}]: the data hold more polarisation if the half-wave plate is "
                    "reversed, so Q and U are wrong; change the sign of `hwp` or `hwp_hz`"
                )
        has_free_mean = geometry.stokes[0] == "I" and all(stream.has_offset for stream in streams)
        if has_free_mean:
            sky[0] -= sky[0, solved].mean()
        dof = sum(s.observation.dof for s in streams) - int(measured.sum()) + has_free_mean
        maps = _label(geometry, sky, variance, coverage.hits, solved)
        return {"maps": maps} | _goodness_of_fit(found.chi2, dof)

    def _solve(
        self, run: Run, pairs: list[tuple[Stream, Operator]], white: Operator, binning: Operator
    ) -> _Solution:
        """Conjugate gradients, preconditioned by binning. The filters' null space is harmless.

        Where they can, they first run on sums over the samples, and the samples only check them.
        """
        began, limit = perf_counter(), run.solver.max_iterations
        found, steps = _Solution.at(np.zeros(white.shape[1]), pairs), 0
        goal = self.tolerance * float(np.linalg.norm(found.gradient))
        filtered = [part for s, p in pairs if (part := s.filtered_part(p)) is not None]
        if len(filtered) == len(pairs):
            summed, stop = reduce(sub, filtered, white), Controller(limit, 0.9 * goal)
            first, steps, converged = conjugate_gradients(
                summed.apply, found.gradient, binning.apply, stop
            )
            found = _Solution.at(first, pairs) if converged else found
        if np.linalg.norm(found.gradient) > goal:
            terms = [p.T @ Linear((p.shape[0],) * 2, s.observation.weigh) @ p for s, p in pairs]
            more, count, converged = conjugate_gradients(
                reduce(add, terms).apply, found.gradient, binning.apply, Controller(limit, goal)
            )
            if not converged:
                raise ConvergenceError(
                    f"the map has not converged after {count} iterations; raise "
                    "solver.max_iterations or method.tolerance"
                )
            found, steps = _Solution.at(found.sky + more, pairs), steps + count
        error = np.sqrt(abs(found.gradient @ (binning @ found.gradient)))  # exact for white noise
        run.log.append(SolveInfo(steps, float(error), perf_counter() - began))
        return found


class _Solution(NamedTuple):
    """A map ``m``, and how it fits: with ``r = d - P m``, each stream's ``N^-1 r``, and the sums
    of ``P^T N^-1 r`` and ``r^T N^-1 r``."""

    sky: Array
    weighted: list[Array]
    gradient: Array
    chi2: float

    @classmethod
    def at(cls, sky: Array, pairs: list[tuple[Stream, Operator]]) -> _Solution:
        weighted, gradient, chi2 = [], np.zeros(sky.size), 0.0
        for stream, pointing in pairs:
            data = stream.observation.data
            left = data - pointing @ sky if sky.any() else data
            weighted.append(stream.observation.weigh(left))
            gradient += pointing.T @ weighted[-1]
            chi2 += float(left @ weighted[-1])
        return cls(sky, weighted, gradient, max(chi2, 0))


def _by_pixel(blocks: Array) -> Operator:
    """Symmetric matrices ``(pixel, stokes, stokes)`` as an operator on ``(stokes, pixel)``."""
    return ModeMatrix(np.ascontiguousarray(blocks.T))


def _check_channels(model: Model) -> None:
    """Refuse, or warn of, whatever a channel says that one map of nearest pixels cannot honour."""
    for j, (channel, observation) in enumerate(
        zip(model.channels, model.observations, strict=True)
    ):
        if observation.is_reduced:
            raise InputError(f"channel[{j}]: the method gls cannot use split time streams")
        if observation.detectors is None:
            raise InputError(f"channel[{j}]: is a map already; the method gls needs time streams")
        if channel.effects:
            raise InputError(f"channel[{j}]: the method gls cannot undo `effects`; use wiener")
        if _has_own_response(channel, model.geometry):
            warn(f"channel[{j}]: gls does not undo the response of a {type(channel).__name__}")
        if channel.fit:
            warn(f"channel[{j}]: gls fits no option, and takes {', '.join(channel.fit)} as given")
    first, *others = model.channels
    if any(_centre(channel) != _centre(first) for channel in others):
        warn("the channels differ in frequency, and gls makes one map of them all")
    beam = first.transfer(model.geometry)
    if any(abs(channel.transfer(model.geometry) - beam).max() > 0.01 for channel in others):
        warn("the channels differ in their beams, and gls makes one map of them all")


def _has_own_response(channel: Channel, geometry: Geometry) -> bool:
    """Whether a subclass has changed the response of a time stream. A trial sky tells."""
    plain = TimestreamChannel.observe
    if not isinstance(channel, TimestreamChannel) or type(channel).observe is plain:
        return False
    trial = trial_vector(geometry.modes.size)
    own, usual = (f(channel, geometry, ()).response @ trial for f in (type(channel).observe, plain))
    return own.shape != usual.shape or not np.allclose(own, usual)


def _centre(channel: Channel) -> float | None:
    """The frequency, or that of the bandpass to the nearest GHz."""
    band = channel.frequency_weights()
    return None if band is None else round(float(band[0] @ band[1]))


def _goodness_of_fit(chi2: float, dof: int) -> Groups:
    """The chi-square of the streams less the map, if they hold more numbers than it does.

    Of the patterns that the filters remove entirely only the mean is counted, so ``dof`` is low by
    the number of any others.
    """
    if dof < 1:
        return {}
    if (p_value := special.chdtrc(dof, chi2)) < _UNLIKELY and chi2 > _EXCESS * dof:
        warn(
            f"the map does not fit the time streams: chi-square is {chi2 / dof:.3g} per degree of "
            "freedom. Perhaps the noise is understated, the sky varies within a pixel, or the "
            "pointing, the gains, or the angles of the polarisers or the half-wave plate are wrong"
        )
    fit = {
        "chi2": labelled((), chi2, "chi-square of the time streams less the map"),
        "dof": labelled((), dof, "degrees of freedom"),
        "p_value": labelled((), p_value, "probability of a larger chi-square"),
    }
    return {"fit": xr.Dataset(fit)}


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
