"""What is known at one value of the parameters before any solve."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.sensitivity import Sensitivity
from cmbframe.interfaces import Operator, System
from cmbframe.linalg.matrices import require_informative
from cmbframe.model.model import Model
from cmbframe.model.parameters.derivatives import Derivative, Directions
from cmbframe.model.sky.slopes import ForegroundDerivative, field_derivatives
from cmbframe.solve.solver import Solution


class ApproximateFisher:
    """The Fisher matrix as if each patch of sky were uniform, and the exact ``S_i`` beside it.

    It covers the parameters that only change the power and the mixing of the sky's modes. These
    come first, and the others have :attr:`covariance_slopes`. Where a bound leaves a parameter
    idle, all is taken just inside it, so that the Fisher matrix stays definite.

    Attributes
    ----------
    derivatives
        ``C_i``. They act on what :meth:`filtered` returns.
    filter
        The approximate ``Q``, of shape ``(stratum, pool, field, field)``.
    pooled
        ``C_i`` on the pooled modes.
    responses
        ``Q C_i`` there, of shape ``(stratum, pool, field, field)``.
    """

    def __init__(self, model: Model, theta: Array) -> None:
        self.model, self.theta = model, theta
        own, others = model.split(model.parameters.off_bounds(theta))
        sensitivity = self.sensitivity = _sensitivity(model, theta)
        power, tails = (
            model.pooled_parameters.power(own),
            model.others.factors_above_lmax(others, 0),
        )
        self._power = model.others.with_tails(power, sensitivity.modes.ell, tails)
        self._slopes = model.others.slopes(others)
        self.filter = sensitivity.filter(self._power, others)
        fields = self._of_fields = field_derivatives(model.others, others)
        self.derivatives: list[Derivative | ForegroundDerivative]
        self.cmb_derivatives = model.cmb_parameters.derivatives(own)
        self.derivatives = [*self.cmb_derivatives, *fields]
        of_fields = [d.pooled(sensitivity.average) for d in fields]
        self.pooled = [*model.pooled_parameters.derivatives(own), *of_fields]
        self.responses = [self._response(d) for d in self.pooled]

    def filtered(self, solution: Solution) -> Array:
        """``y = B^T S^-1 d`` for each direction that matters, of shape ``(field, mode)``."""
        return self.directions(solution.system, solution.weighted, solution.of_skies)

    def directions(self, system: System, weighted: Array, of_skies: Array) -> Array:
        """The same from ``u``, and the part of ``B^T u`` that begins with the sky's components."""
        size, count = system.modes.size, system.modes.ell.size
        parts = of_skies[: self.filter.shape[-1] * count - self._slopes.shape[1] * size]
        if self._slopes.size:
            slopes = System(system.modes, system.observations, self._slopes, (), joint=system.joint)
            parts = np.concatenate([parts, slopes.response.apply_adjoint(weighted)])
        return parts.reshape(-1, count)

    def power(self, left: Solution, right: Solution | None = None) -> Array:
        """``u^T S_i v`` for each parameter, which in mode space is ``y^T C_i z``."""
        y, u = self.filtered(left), left.weighted
        z, v = (y, u) if right is None else (self.filtered(right), right.weighted)
        return np.append(self.forms(y, z), [u @ slope.apply(v) for slope in self.covariance_slopes])

    def forms(self, left: Array, right: Array) -> Array:
        """``left^T C_i right`` for each of :attr:`derivatives`."""
        found = [derivative.form(left, right) for derivative in self.cmb_derivatives]
        first = Directions(left, fields := len(self.model.modes.fields))
        second = first if right is left else Directions(right, fields)
        return np.array(found + [derivative.form(first, second) for derivative in self._of_fields])

    def power_in_modes(self, solution: Solution) -> Array:
        """``y^T C_i y`` for the parameters of :attr:`derivatives` alone."""
        y = self.filtered(solution)
        return self.forms(y, y)

    @property
    def covariance_slopes(self) -> list[Operator]:
        """``S_i`` on the samples, for the parameters that :attr:`derivatives` leaves out."""
        return self.free_slopes[len(self.derivatives) - len(self.cmb_derivatives) :]

    @cached_property
    def free_slopes(self) -> list[Operator]:
        """The same for all parameters after the CMB's; or none, if all are in mode space."""
        if self.model.in_mode_space:
            return []
        return self.model.covariance_slopes(self.model.parameters.off_bounds(self.theta))

    @property
    def prior_curvature(self) -> Array:
        """That of the parameters that are covered."""
        covered = slice(len(self.derivatives))
        return self.model.parameters.prior.curvature(self.theta)[covered, covered]

    def observe(self, system: System, modes: Array) -> Array:
        """The samples of such a vector: the adjoint of ``B^T`` in :meth:`filtered`."""
        if self._slopes.size:
            skies = system.mixing[:, : 1 + len(self.model.others.names)]
            system = replace(system, mixing=np.hstack([skies, self._slopes]), direct={})
        return samples_of(system, modes)

    @cached_property
    def fisher(self) -> Array:
        """The Fisher matrix, without the mask's coupling of multipoles."""
        fisher = self.sensitivity.fisher(self.pooled, self.responses)
        require_informative(fisher, self.model.parameters.names)
        return fisher

    @property
    def curvature(self) -> Array:
        """:attr:`fisher`, with the prior's curvature added."""
        return self.fisher + self.prior_curvature

    @property
    def measured_modes(self) -> float:
        """How many modes the data measure, each counted by its Wiener weight."""
        sensitivity, n = self.sensitivity, len(self._power.blocks)
        of_cmb = self.filter[..., :n, :n]
        weights = np.einsum("slfg,gfl->l", of_cmb, self._power.blocks) / len(of_cmb)
        return float(weights @ sensitivity.counts * sensitivity.sky_fraction)

    @property
    def fewest_modes(self) -> float:
        """The least number of modes from which any parameter has its information."""
        found, counts = [], self.sensitivity.counts * self.sensitivity.sky_fraction
        for derivative, response in zip(self.pooled, self.responses, strict=True):
            squared = np.maximum(np.einsum("slfg,slgf->sl", response, response), 1e-300)
            second, fourth = (np.mean((squared / squared.max()) ** p, axis=0) for p in (1, 2))
            own = counts[derivative.support]
            found.append((own @ second) ** 2 / (own @ fourth))
        return float(min(found))

    @cached_property
    def probe_scale(self) -> Array:
        """``diag(Q)^-1/2`` on the modes that have a free parameter, and 0 on the rest.

        Scaled so, a probe is as strong as signal plus noise, and no band's estimate is swamped by
        what leaks from another.
        """
        return self.pooled_probe_scale.take(self.sensitivity.pool, axis=1)

    @cached_property
    def pooled_probe_scale(self) -> Array:
        """The same on the pooled modes."""
        deepest = np.diagonal(self.filter[0], axis1=1, axis2=2).T
        free = np.zeros(deepest.shape, bool)
        for derivative in self.pooled:
            blocks = derivative.matrix.blocks
            free[: len(blocks), derivative.support] |= blocks.any(axis=1)
        return np.where(free & (deepest > 1e-200), np.maximum(deepest, 1e-200) ** -0.5, 0)

    def _response(self, derivative: Derivative) -> Array:
        chosen, blocks = self.filter[:, derivative.support], derivative.matrix.blocks
        response = np.zeros_like(chosen)
        response[..., : len(blocks)] = chosen[..., : len(blocks)] @ blocks.T
        return response


def _sensitivity(model: Model, theta: Array) -> Sensitivity:
    """The model's own, unless the parameters have changed the channels."""
    if not model.in_mode_space:
        observations = model.system(theta).observations
        if observations != model.observations:
            return Sensitivity(model.modes, observations, model.others)
    return model.sensitivity


def samples_of(system: System, modes: Array) -> Array:
    """The samples of a sky that holds these modes in its first components, and nothing else."""
    response = system.skies.response
    sky = np.zeros(response.shape[1])
    sky[: modes.size] = modes.ravel()
    return response @ sky
