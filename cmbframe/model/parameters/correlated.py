"""Derivatives of the sky's covariance by the parameters of foregrounds that are correlated.

Such fields share their white noise, and their covariance is ``rho_pq F_p F_q^T``. A parameter of
one of them changes its power and its cross spectra at once, by ``L R^T + R L^T``. Here ``L`` is the
change in that field, and ``R`` is all that goes with it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.data_model.products import ModulatedPrior, Modulation
from cmbframe.interfaces import ModeMatrix, SkyPrior
from cmbframe.model.parameters.derivatives import Derivative, Directions, Factor


class Root(NamedTuple):
    """From white noise to one direction: a matrix on the modes, and then any modulation."""

    direction: int
    matrix: ModeMatrix
    modulation: Modulation | None

    @staticmethod
    def can_describe(prior: SkyPrior) -> bool:
        return prior.is_isotropic or type(prior) is ModulatedPrior

    @classmethod
    def of(cls, direction: int, *terms: tuple[float, SkyPrior]) -> Self:
        """A weighted sum of the roots of priors that have one modulation."""
        blocks, prior = np.zeros(()), terms[0][1]
        for weight, one in terms:
            assert one.spectrum is not None
            blocks = blocks + weight * one.spectrum.sqrt().blocks
        modulation = prior.modulation if isinstance(prior, ModulatedPrior) else None
        return cls(direction, ModeMatrix(blocks), modulation)

    def apply(self, white: Array) -> Array:
        sky = self.matrix.apply(white)
        return sky if self.modulation is None else self.modulation.apply(sky)

    def apply_adjoint(self, skies: Directions) -> Array:
        return self.matrix.apply(skies.sky(self.direction, self.modulation))

    @property
    def typical(self) -> Array:
        """The matrix's blocks, times the modulation's rms."""
        mean_square = 1 if self.modulation is None else self.modulation.mean_square
        return np.asarray(np.sqrt(mean_square) * self.matrix.blocks)


@dataclass(frozen=True, eq=False)
class CorrelatedDerivative:
    """``L R^T + R L^T``, where ``R`` has a root for each of several directions."""

    left: Root
    right: Sequence[Root]
    directions: int

    def form(self, left: Directions, right: Directions) -> float:
        """``left^T C_i right``."""
        first = self.halves(left)
        second = first if right is left else self.halves(right)
        return float(first[0] @ second[1] + first[1] @ second[0])

    def halves(self, skies: Directions) -> tuple[Array, Array]:
        """``L^T skies`` and ``R^T skies``."""
        left, *right = (root.apply_adjoint(skies) for root in (self.left, *self.right))
        return left, sum(right[1:], right[0])

    def factors(self, scale: Array) -> list[Factor]:
        """``C_i`` as two terms ``sign (b L + sign R / b)^2 / 2``, each side as strong as the other.

        Their strength in a mode is measured in units of ``scale``.
        """
        units = scale.reshape(self.directions, -1, scale.shape[1])
        weights = np.divide(1, units**2, out=np.zeros_like(units), where=units > 0)
        left, *right = (
            np.einsum("fgm,fm->gm", root.typical**2, weights[root.direction]).ravel()
            for root in (self.left, *self.right)
        )
        both = (left > 0) & (sum(right) > 0)
        ratio = np.divide(sum(right), left, out=np.ones_like(left), where=both)
        balance, used = ratio**0.25, np.asarray(self.left.matrix.blocks.any(axis=0)).ravel()

        def factor(sign: int) -> Factor:
            def apply(white: Array) -> Array:
                found, white = np.zeros((self.directions, white.size)), used * white / np.sqrt(2)
                found[self.left.direction] += self.left.apply(white * balance)
                for root in self.right:
                    found[root.direction] += root.apply(sign * white / balance)
                return found.reshape(scale.shape)

            return Factor(sign, balance.size, apply)

        return [factor(1), factor(-1)]

    def pooled(self, average: Callable[[Array], Array]) -> Derivative:
        """Its isotropic part, given the average of a value over each pool of modes."""
        left = self.left.typical
        products = [average(np.einsum("fkm,gkm->fgm", left, r.typical)) for r in self.right]
        fields, _, pools = products[0].shape
        half = np.zeros((self.directions, fields, self.directions, fields, pools))
        for root, product in zip(self.right, products, strict=True):
            half[self.left.direction, :, root.direction] += product
        blocks = half.reshape(-1, self.directions * fields, pools)
        support = np.flatnonzero(blocks.any(axis=(0, 1)))
        return Derivative(support, ModeMatrix((blocks + blocks.swapaxes(0, 1))[..., support]))
