"""The Fisher matrix of parameters that may sit anywhere, beside those in mode space.

The block of the sky's spectra and frequency laws has its own probes. The other rows are the average
information ``F_ij = <(S_i u)^T S^-1 (S_j u)> / 2``, with ``u = S^-1 z`` for simulated data ``z``.

A calibration is nearly degenerate with the band powers, so its marginal error would be lost in the
probes' noise. The rows are therefore measured along *directions* in which the sky's parameters
move to compensate, and which are conjugate to each other. A round of probes gives better
directions; it is accepted once they prove conjugate, as every error is then a relative one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cmbframe._utils.arrays import Array
from cmbframe.errors import ConvergenceError, warn
from cmbframe.likelihood.approximate import ApproximateFisher, samples_of
from cmbframe.likelihood.expansion import multipole_power
from cmbframe.likelihood.fisher import FisherEstimator
from cmbframe.likelihood.trace_probes import simulated_probe
from cmbframe.linalg.matrices import (
    invert,
    require_definite,
    require_informative,
    scales,
)
from cmbframe.runtime.run import Run
from cmbframe.solve.solver import Solution

_PROBES = 2  # of a round that only improves the directions
_LEAST_PROBES, _MOST_PROBES = 4, 400  # of the last round
_MOST_ROUNDS = 16
_CONJUGATE = 0.4  # the least share of a direction's curvature that no other may explain
_SHRINKAGE = 0.01  # the least share that one round's noise can resolve
_SIMULATION_TOLERANCE = 0.3
_RELATIVE_TOLERANCE = 0.015
_FRESH = 0.2  # standard deviations that the parameters may move before a row is measured again


class _Rows(NamedTuple):
    """``F T`` for the directions ``T``, by probe. The sky's are in approximate errors."""

    theta: Array
    directions: Array
    """Shape ``(parameter, direction)``."""
    probes: Array
    """Shape ``(probe, parameter, direction)``."""
    response: Array
    """The sum over probes of the same by multipole: ``(direction, field, field, l)``."""


class JointFisherEstimator:
    """Measures the Fisher matrix of all parameters.

    Parameters
    ----------
    precision
        The relative error aimed for in each error bar.
    confinement
        A curvature to count beside the prior's in judging what the data cannot tell apart.
    """

    def __init__(self, run: Run, precision: float, confinement: Array | float = 0.0) -> None:
        self.run, self.precision, self._confinement = run, precision, confinement
        n = self._size = run.model.cmb_parameters.start.size + len(run.model.others.mode_roles)
        whole = np.broadcast_to(confinement, (run.model.parameters.start.size,) * 2)
        self._sky = FisherEstimator(run, precision, whole[:n, :n])
        self._rows: _Rows | None = None

    def rough(self, approximate: ApproximateFisher) -> Array:
        """The matrix from a few probes, with the sky's block measured only the first time."""
        if self._rows is None:
            self._sky.sketch(approximate)
        if self._has_moved(approximate):
            self._find_directions(approximate)
        return self.follow(approximate)

    def sketch(self, approximate: ApproximateFisher) -> Array:
        """The same, with the sky's block brought up to date."""
        self._sky.sketch(approximate)
        return self.rough(approximate)

    def measure(self, approximate: ApproximateFisher) -> Array:
        """The matrix at the approximation's parameters."""
        self._sky.measure(approximate)
        if self._has_moved(approximate):
            self._find_directions(approximate)
        while (wanted := self._probes_wanted(approximate)) > len(self._measured.probes):
            self._rows = self._probe(approximate, self._measured.directions, wanted, self._measured)
        return self.follow(approximate)

    def follow(self, approximate: ApproximateFisher) -> Array:
        """The measured matrix, with the sky's rows scaled as their approximation scales."""
        unit = self._unit(approximate)
        return self._curvature(approximate)[0] * np.outer(unit, unit) - self._confinement

    def response(self, approximate: ApproximateFisher) -> Array:
        """The rows by multipole, as ``Expansion.response``."""
        rows, n, of_sky = self._measured, self._size, self._sky.response(approximate)
        moves = rows.directions / self._unit(approximate)[:, None]
        along = rows.response / len(rows.probes) - np.tensordot(moves[:n].T, of_sky, 1)
        return np.concatenate([of_sky, np.tensordot(np.linalg.inv(moves[n:].T), along, 1)])

    @property
    def _measured(self) -> _Rows:
        assert self._rows is not None, "measure before following"
        return self._rows

    def _unit(self, approximate: ApproximateFisher) -> Array:
        """One over the unit of each parameter here."""
        others = np.ones(approximate.theta.size - self._size)
        return np.concatenate([np.sqrt(np.diag(approximate.fisher)), others])

    def _prior(self, approximate: ApproximateFisher) -> Array:
        unit, prior = self._unit(approximate), self.run.model.parameters.prior
        return np.asarray(prior.curvature(approximate.theta) + self._confinement) / np.outer(
            unit, unit
        )

    def _has_moved(self, approximate: ApproximateFisher) -> bool:
        if self._rows is None:
            return True
        errors = np.sqrt(np.diag(invert(self.follow(approximate) + self._confinement)))
        return bool(np.any(abs(approximate.theta - self._rows.theta) > _FRESH * errors))

    def _find_directions(self, approximate: ApproximateFisher) -> None:
        names, n = self.run.model.parameters.names, self._size
        for attempt in range(_MOST_ROUNDS):
            if attempt == 2:  # the sky's block may be out of date
                self._sky.measure(approximate)
            directions = np.eye(len(names))[:, n:]
            if self._rows is not None:
                covariance = invert(self._curvature(approximate)[0])
                root = np.linalg.cholesky(covariance[n:, n:])
                directions = linalg.solve_triangular(root, covariance[n:], lower=True).T
            self._rows = self._probe(approximate, directions, _PROBES * 2 ** (attempt // 4), None)
            curvature, share = self._curvature(approximate)
            require_definite(curvature, names)
            if share > _CONJUGATE:
                return
        raise ConvergenceError(
            f"probes cannot resolve how {', '.join(names[n:])} trade off with the other "
            "parameters; give them priors, fix some, or set solver.dense = true"
        )

    def _curvature(self, approximate: ApproximateFisher) -> tuple[Array, float]:
        """The matrix with the prior's, and the least share of a direction that is its own.

        Where noise has made that share too small or negative, it is raised.
        """
        rows, n, prior = self._measured, self._size, self._prior(approximate)
        unit = self._unit(approximate)
        sky = self._sky.of_data(approximate) / np.outer(unit[:n], unit[:n]) + prior[:n, :n]
        pushed = rows.probes.mean(axis=0) + prior @ rows.directions
        own = rows.directions.T @ pushed
        require_informative(own, self.run.model.parameters.names[n:])
        own, scale = (own + own.T) / 2, scales(own)
        explained = pushed[:n].T @ np.linalg.solve(sky, pushed[:n])
        shares, vectors = np.linalg.eigh((own - explained) / scale)
        own = explained + (vectors * np.maximum(shares, _SHRINKAGE)) @ vectors.T * scale
        back = np.linalg.inv(np.hstack([np.eye(unit.size)[:, :n], rows.directions]))
        return back.T @ np.block([[sky, pushed[:n]], [pushed[:n].T, own]]) @ back, float(shares[0])

    def _probes_wanted(self, approximate: ApproximateFisher) -> int:
        rows = self._measured
        count = len(rows.probes)
        if count < _LEAST_PROBES:
            return _LEAST_PROBES
        by_probe = np.einsum("ik,pik->pk", rows.directions, rows.probes)
        prior = np.einsum("ik,ik->k", rows.directions, self._prior(approximate) @ rows.directions)
        scatter = np.max(by_probe.std(axis=0, ddof=1) / (by_probe.mean(axis=0) + prior))
        wanted = 2 * int(np.ceil((scatter / (1.3 * self.precision)) ** 2 / 2))
        if count == _MOST_PROBES and wanted > 4 * count:
            names = ", ".join(self.run.model.parameters.names[self._size :])
            warn(f"so few modes measure {names} that the error bars are rough; use mcmc")
        return min(wanted, 4 * count, _MOST_PROBES)

    def _probe(
        self, approximate: ApproximateFisher, directions: Array, count: int, more: _Rows | None
    ) -> _Rows:
        """Measure the rows along these directions; or add probes to ``more``, up to ``count``."""
        if more is not None and not np.array_equal(more.theta, approximate.theta):
            more = None
        unit, first = self._unit(approximate)[:, None], len(more.probes) if more else 0
        prior = np.einsum("ik,ik->k", directions, self._prior(approximate) @ directions)
        measure = partial(
            _rows_of_probe, approximate, directions / unit, prior, self._rows is not None
        )
        tasks = [partial(measure, index) for index in range(first, count)]
        probes, response = list(more.probes) if more else [], more.response if more else 0.0
        fields = len(self.run.model.modes.fields)
        for found in self.run.each(approximate.theta, tasks, "Fisher matrix, other parameters"):
            probes.append(found[:, : unit.size].T / unit)
            response = response + found[:, unit.size :].reshape(len(found), fields, fields, -1)
        return _Rows(approximate.theta, directions, np.array(probes), np.asarray(response))


def _rows_of_probe(
    approximate: ApproximateFisher,
    directions: Array,
    prior: Array,
    normalised: bool,
    index: int,
    run: Run,
) -> Array:
    """One simulation's estimate of ``F T``: for each direction its row, then that by multipole.

    ``prior`` is the curvature that each direction has without data. ``normalised`` says that they
    have about 1 in all.
    """
    posterior, modes, n = (
        run.posterior(approximate.theta),
        run.model.modes,
        len(approximate.derivatives),
    )
    probe = simulated_probe(run, ("information", index), posterior.system)
    found = posterior.solve(probe, tolerance=_SIMULATION_TOLERANCE, rough=True)
    run.log.append(found.info)
    filtered, rows = approximate.filtered(found), []
    images = [slope.apply(found.weighted) for slope in approximate.free_slopes]
    first = len(approximate.cmb_derivatives)
    for direction, known in zip(directions.T, prior, strict=True):
        sky = np.zeros(modes.shape)
        for weight, derivative in zip(direction, approximate.cmb_derivatives, strict=False):
            change = derivative.matrix.apply(filtered[: len(sky), derivative.support].ravel())
            sky[:, derivative.support] += weight * change.reshape(len(sky), -1)
        samples = samples_of(posterior.system, sky)
        for weight, image in zip(direction[first:], images, strict=True):
            samples += weight * image
        answer = _solve_relative(run, approximate.theta, samples, 2 * known, normalised)
        right = approximate.filtered(answer)
        row = list(approximate.forms(filtered, right))
        row += [float(image @ answer.weighted) for image in images[n - first :]]
        rows.append(np.append(row, multipole_power(modes, filtered, right)) / 2)
    return np.array(rows)


def _solve_relative(
    run: Run, theta: Array, samples: Array, beside: float, normalised: bool
) -> Solution:
    """Solve to a small share of ``sqrt(v^T S^-1 v + beside)``, whose size is not known before."""
    posterior = run.posterior(theta)
    samples = posterior.system.projector.apply(samples)
    square, start = float(samples @ posterior.system.floor_weights[1].apply(samples)), None
    if normalised:
        square = min(square, 2)
    while True:
        tolerance = _RELATIVE_TOLERANCE * np.sqrt(max(square, 0) + beside)
        found = posterior.solve(samples, start=start, tolerance=tolerance)
        run.log.append(found.info)
        square, start = found.chi2(samples), found.unknown  # too high by the error squared at most
        if found.info.error <= 2 * _RELATIVE_TOLERANCE * np.sqrt(max(square, 0) + beside):
            return found
