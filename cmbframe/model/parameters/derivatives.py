"""Derivatives of the sky's covariance by the free parameters.

They act on *directions*: the components of the sky, and then one for each parameter of a frequency
law, whose brightness in the channels is that law's slope. The derivative by such a parameter is
then a cross spectrum of two directions, much as TE is of two fields, and the methods need no more
than they have.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.data_model.products import ModulatedPrior, Modulation
from cmbframe.interfaces import Linear, ModeMatrix, Operator, SkyPrior, System


class Factor(NamedTuple):
    """One term ``sign L L^T`` of a derivative."""

    sign: int
    size: int
    """The number of columns of ``L``."""
    apply: Callable[[Array], Array]
    """Multiplies by ``L``, and gives the shape ``(field, mode)``."""


@dataclass(frozen=True, eq=False)
class Derivative:
    """``C_i = dC / d theta_i``, kept only on the modes where it is not zero.

    It acts on the first rows of vectors of shape ``(field, mode)``.
    """

    support: Indices
    matrix: ModeMatrix

    def form(self, left: Array, right: Array) -> float:
        """``left^T C_i right``."""
        rows = len(self.matrix.table)
        chosen = right[:rows].take(self.support, axis=1).ravel()
        return float(left[:rows].take(self.support, axis=1).ravel() @ self.matrix.apply(chosen))

    def factors(self, scale: Array) -> list[Factor]:
        """``C_i`` as its positive and negative parts, with the fields measured in ``scale``."""
        matrix, shape, rows = self.matrix, scale.shape, len(self.matrix.table)
        unit = scale[:rows, self.support].T
        if matrix.kinds is not None:  # any unit will do for a kind of mode, if it is not zero
            by_mode, unit = unit, np.zeros((matrix.table.shape[-1], rows))
            for row in range(rows):
                np.maximum.at(unit[:, row], matrix.kinds, by_mode[:, row])
        inverse = np.divide(1, unit, out=np.zeros_like(unit), where=unit > 0)
        balanced = matrix.table.T * inverse[:, None] * inverse[..., None]

        def factor(sign: int) -> Factor:
            if rows == 1:
                values, vectors = sign * balanced[:, 0], np.ones_like(balanced)
            else:
                values, vectors = np.linalg.eigh(sign * balanced)
            leading = np.take_along_axis(vectors, (abs(vectors) > 1e-6).argmax(1)[:, None], 1)
            values = values * (values > 1e-12 * abs(values).max(axis=1, keepdims=True))
            columns = (vectors * np.sign(leading) * np.sqrt(values)[:, None] * unit[..., None]).T

            def apply(white: Array) -> Array:
                result, spread = np.zeros(shape), np.zeros((self.support.size, rows))
                spread[matrix.by_mode(values.T).T > 0] = white
                result[:rows, self.support] = np.sum(matrix.by_mode(columns) * spread.T[:, None], 0)
                return result

            return Factor(sign, int(np.count_nonzero(matrix.by_mode(values.T))), apply)

        return [found for found in map(factor, (1, -1)) if found.size]


class Directions:
    """A vector of shape ``(direction * field, mode)``, for the foregrounds' derivatives to share.

    A modulation's transforms are then done once, however many parameters its field has.
    """

    def __init__(self, modes: Array, fields: int) -> None:
        self._skies = modes.reshape(-1, fields * modes.shape[1])
        self._known: dict[tuple[int, Modulation], Array] = {}

    def sky(self, direction: int, modulation: Modulation | None = None) -> Array:
        """One direction's modes, after the adjoint of any modulation."""
        if modulation is None:
            return np.asarray(self._skies[direction])
        if (key := (direction, modulation)) not in self._known:
            self._known[key] = modulation.apply_adjoint(self._skies[direction])
        return self._known[key]

    def whitened(self, direction: int, prior: SkyPrior) -> Array:
        """The same after the adjoint of a prior's root."""
        if type(prior) is ModulatedPrior:
            return prior.field.sqrt().apply(self.sky(direction, prior.modulation))
        return prior.root.apply_adjoint(self.sky(direction))


@dataclass(frozen=True, eq=False)
class FieldDerivative:
    """``weight (e_p e_q^T + e_q e_p^T) / 2`` between two directions, times a prior ``F F^T``."""

    p: int
    q: int
    weight: float
    prior: SkyPrior
    directions: int

    @property
    def root(self) -> Operator:
        """``F``."""
        return self.prior.root

    def form(self, left: Directions, right: Directions) -> float:
        """``left^T C_i right``."""
        lefts = {k: left.whitened(k, self.prior) for k in {self.p, self.q}}
        rights = lefts if right is left else {k: right.whitened(k, self.prior) for k in lefts}
        total = lefts[self.p] @ rights[self.q] + lefts[self.q] @ rights[self.p]
        return float(self.weight * total / 2)

    def factors(self, scale: Array) -> list[Factor]:
        """``C_i`` as a sum of ``sign L L^T``, balanced between directions by ``scale``.

        The better the balance, the weaker the probes, and the less exactly they need be solved.
        It can follow the mode if the prior couples no two of them.
        """
        of_p, of_q = scale.reshape(self.directions, -1)[[self.p, self.q]]
        both, shape = (of_p > 0) & (of_q > 0), scale.shape
        balance = np.full(both.size, np.sqrt(np.median(of_p[both] / of_q[both])))
        if self.prior.is_isotropic and self.prior.power.is_diagonal:
            balance[both] = np.sqrt(of_p[both] / of_q[both])

        def factor(sign: int) -> Factor:
            def apply(white: Array) -> Array:
                found = np.zeros((self.directions, balance.size))
                sky = self.root.apply(white) * (np.sqrt(self.weight) / 2)
                found[self.p] += sky * balance
                found[self.q] += sign * sky / balance
                return found.reshape(shape)

            return Factor(sign, self.root.shape[1], apply)

        return [factor(1)] if self.p == self.q else [factor(1), factor(-1)]

    def pooled(self, average: Callable[[Array], Array]) -> Derivative:
        """Its isotropic part, given the average of a value over each pool of modes."""
        return _pooled(
            average(self.prior.power.blocks), self.p, self.q, self.weight, self.directions
        )


@dataclass(frozen=True, eq=False)
class ComponentDerivative:
    """The change of the spectrum of one component: an isotropic field, and any modulation."""

    p: int
    change: ModeMatrix
    directions: int
    modulation: Modulation | None = None

    def form(self, left: Directions, right: Directions) -> float:
        """``left^T C_i right``."""
        skies = (side.sky(self.p, self.modulation) for side in (left, right))
        return self._own.form(*(sky.reshape(len(self.change.table), -1) for sky in skies))

    def factors(self, scale: Array) -> list[Factor]:
        """``C_i`` as its positive and negative parts, with the fields measured in ``scale``."""

        def placed(factor: Factor) -> Factor:
            def apply(white: Array) -> Array:
                found, sky = (
                    np.zeros((self.directions, scale[self._rows].size)),
                    factor.apply(white),
                )
                found[self.p] = (
                    sky.ravel() if self.modulation is None else self.modulation @ sky.ravel()
                )
                return found.reshape(scale.shape)

            return factor._replace(apply=apply)

        return [placed(factor) for factor in self._own.factors(scale[self._rows])]

    def pooled(self, average: Callable[[Array], Array]) -> Derivative:
        """Its isotropic part, given the average of a value over each pool of modes."""
        weight = 1 if self.modulation is None else self.modulation.mean_square
        return _pooled(average(self.change.blocks), self.p, self.p, weight, self.directions)

    @cached_property
    def _own(self) -> Derivative:
        support = np.flatnonzero(self.change.blocks.any(axis=(0, 1)))
        return Derivative(support, ModeMatrix(self.change.blocks[..., support]).compact())

    @property
    def _rows(self) -> slice:
        fields = len(self.change.table)
        return slice(self.p * fields, (self.p + 1) * fields)


def _pooled(power: Array, p: int, q: int, weight: float, directions: int) -> Derivative:
    coupling = np.zeros((directions, directions, 1))
    coupling[p, q] += weight / 2
    coupling[q, p] += weight / 2
    support = np.flatnonzero(power.any(axis=(0, 1)))
    return Derivative(support, ModeMatrix(np.kron(coupling, power[..., support]).astype(float)))


def covariance_slope(below: System, above: System, step: float) -> Operator:
    """``dS / d theta`` from the systems on either side, for a parameter that may sit anywhere.

    The sky's part is left out if it has not changed, which spares its transforms and its rounding.
    """
    pairs = zip(below.observations, above.observations, strict=True)
    same_sky = (
        all(a.response is b.response for a, b in pairs)
        and all(a is b for a, b in zip(below.priors, above.priors, strict=True))
        and np.array_equal(below.mixing, above.mixing)
        and (below.distortion, below.couplings) == (above.distortion, above.couplings)
    )
    change = above.noise - below.noise
    if not same_sky:
        change += above.gain @ above.gain.T - below.gain @ below.gain.T
    return Linear(change.shape, lambda samples: change.apply(samples) / step)
