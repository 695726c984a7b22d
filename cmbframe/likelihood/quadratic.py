"""The products ``u^T S_i v / 2`` of weighted maps, from which quadratic estimators are built."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.interfaces import MapResponse, Modes, Operator
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.expansion import multipole_power
from cmbframe.likelihood.mocks import Mocks
from cmbframe.model.parameters.correlated import CorrelatedDerivative
from cmbframe.model.parameters.derivatives import (
    ComponentDerivative,
    Derivative,
    Factor,
    FieldDerivative,
)
from cmbframe.model.parameters.priors import straddle
from cmbframe.model.sky.slopes import ForegroundDerivative

_STEP = 1e-3  # of finite differences, relative to the parameter


class Term(NamedTuple):
    """One term ``weight (L R^T + R L^T) / 2`` of ``S_i``."""

    weight: float
    size: int
    """The number of columns of ``L`` and ``R``."""
    samples: Callable[[Array], list[Array]]
    """Gives ``[L z, R z]``, or ``[L z]`` if they are equal."""


class QuadraticForm:
    """``u^T S_i v / 2`` for every parameter, at one value of them.

    A :meth:`summary` keeps what the products need of a weighted map ``u``. It is linear in ``u``,
    so summaries may be added, and it is usually far smaller than a solution.

    Attributes
    ----------
    system
        The linear model at these parameters.
    mocks
        Draws its ``sky(rng)`` and its ``noise(rng)``.
    """

    def __init__(self, approximate: ApproximateFisher) -> None:
        self._approximate, model = approximate, approximate.model
        self.mocks = Mocks(model, approximate.theta)
        self.system, modes = self.mocks.system, model.modes
        self._only_cmb = all(isinstance(d, Derivative) for d in approximate.derivatives)
        kept = (modes.ell <= model.geometry.lmax) | (not self._only_cmb)
        for derivative in approximate.cmb_derivatives:
            kept[derivative.support] = True
        self._kept, self._place = np.flatnonzero(kept), np.cumsum(kept) - 1
        self._modes = Modes(modes.ell[kept], modes.lmax, modes.fields)
        self._rows = len(modes.fields) if self._only_cmb else approximate.filter.shape[-1]

    @cached_property
    def is_power(self) -> Flags:
        """Whether each parameter is the amplitude of a power, whose ``S_i`` is not negative."""
        approximate = self._approximate
        signs = [
            {f.sign for f in d.factors(approximate.probe_scale)} for d in approximate.derivatives
        ]
        return np.array(
            [own == {1} for own in signs] + [False] * len(approximate.covariance_slopes)
        )

    def summary(self, weighted: Array, channels: Sequence[int]) -> Array:
        """That of a ``u`` which has these samples in these channels, and is zero in the others."""
        whole = np.zeros(self.system.noise.shape[0])
        parts, first = self.system.by_channel(whole), 0
        for j in channels:
            parts[j][:], first = weighted[first : first + parts[j].size], first + parts[j].size
        if self._only_cmb and self.system.distortion is None and 0 not in self.system.couplings:
            modes = np.sum([self._seen_by(j, parts[j]) for j in channels], axis=0)
        else:
            of_skies = self.system.skies.response.apply_adjoint(whole)
            modes = self._approximate.directions(self.system, whole, of_skies)
            modes = modes[: self._rows].take(self._kept, axis=1)
        return np.append(modes, whole) if self._approximate.covariance_slopes else modes.ravel()

    def products(self, summaries: Array) -> Array:
        """Those of every two rows of ``summaries``, of shape ``(row, row, parameter)``."""
        modes, samples = self._split(summaries)
        found = [self._in_modes(d, modes) for d in self._approximate.derivatives]
        for slope in self._approximate.covariance_slopes:
            found.append(samples @ np.array([slope.apply(row) for row in samples]).T)
        return np.stack(found, axis=-1) / 2

    def by_multipole(self, left: Array, right: Array) -> Array:
        """The product of two summaries for the CMB's every ``C_l``: ``(field, field, l)``."""
        modes, _ = self._split(np.array([left, right]))
        return multipole_power(self._modes, *modes) / 2

    def terms(self, index: int) -> list[Term]:
        """The sky's part of one ``S_i``, as a sum. Random signs through it probe a trace."""
        approximate = self._approximate
        if index < len(approximate.derivatives):
            return [
                *map(self._term, approximate.derivatives[index].factors(approximate.probe_scale))
            ]
        model, theta = approximate.model, approximate.theta
        family = model.parameters
        step = _STEP * (abs(theta[index]) or 1)
        ends = straddle(theta, index, step, family.lower, family.upper)
        below, above = (model.system(end).gain for end in ends)
        skies = sum(prior.root.shape[1] for prior in self.system.priors[: len(model.components)])

        def samples(signs: Array) -> list[Array]:
            white = np.pad(signs, (0, below.shape[1] - skies))
            low, high = below.apply(white), above.apply(white)
            return [(high + low) / 2, (high - low) / (ends[1] - ends[0])[index]]

        return [Term(2, skies, samples)]

    def _seen_by(self, j: int, weighted: Array) -> Array:
        """One channel's part of the CMB's ``B^T u``, in the modes that are kept."""
        modes = self._responses[j].apply_adjoint(weighted).reshape(self._rows, -1)
        return np.asarray(self.system.mixing[j, 0] * modes.take(self._kept, axis=1))

    @cached_property
    def _responses(self) -> list[Operator]:
        """Each channel's, with a transform that stops at the last mode that is kept, if it can."""
        top = int(np.ceil(self._modes.ell.max()))
        return [
            replace(own, lmax=min(own.lmax or top, top))
            if type(own) is MapResponse and own.before is None and top < own.geometry.lmax
            else own
            for own in (observation.response for observation in self.system.observations)
        ]

    def _term(self, factor: Factor) -> Term:
        def samples(signs: Array) -> list[Array]:
            return [self._approximate.observe(self.system, factor.apply(signs))]

        return Term(factor.sign, factor.size, samples)

    def _split(self, summaries: Array) -> tuple[Array, Array]:
        modes, samples = np.split(summaries, [self._rows * self._kept.size], axis=1)
        return modes.reshape(len(modes), self._rows, -1), samples

    def _in_modes(self, derivative: Derivative | ForegroundDerivative, modes: Array) -> Array:
        count, fields = len(modes), len(self._modes.fields)
        if isinstance(derivative, CorrelatedDerivative):
            left, right = np.swapaxes([derivative.halves(sky) for sky in modes], 0, 1)
            return np.asarray(left @ right.T + right @ left.T)
        if isinstance(derivative, FieldDerivative):
            skies = modes.reshape(count, derivative.directions, -1)
            left, right = (
                np.array([derivative.root.apply_adjoint(sky) for sky in skies[:, k]])
                for k in (derivative.p, derivative.q)
            )
            return np.asarray(derivative.weight * (left @ right.T + right @ left.T) / 2)
        if isinstance(derivative, ComponentDerivative):
            matrix, chosen = derivative.change, modes[:, derivative.p * fields :][:, :fields]
        else:
            matrix = derivative.matrix
            chosen = modes[:, :fields].take(self._place[derivative.support], axis=2)
        rows = chosen.reshape(count, -1)
        return np.asarray(rows @ np.array([matrix.apply(row) for row in rows]).T)
