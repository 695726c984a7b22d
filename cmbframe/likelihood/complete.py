"""The likelihood of a known full sky, ``p(s | theta)``, on which EM and appendix B.2 build."""

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.approx.sensitivity import trace_products
from cmbframe.likelihood.newton import newton_target, well_inside
from cmbframe.linalg.matrices import scales
from cmbframe.model.parameters.family import Parameters


class CompleteData:
    """``d ln p(s | theta) / d theta = statistic(s) - expected``, at one ``theta``.

    Modes with no power are left out: they are zero in every sky. In ``information``, each of the
    family's modes stands for ``counts`` modes.

    Attributes
    ----------
    expected
        ``tr(C^-1 C_i) / 2``.
    information
        ``tr(C^-1 C_i C^-1 C_j) / 2``, the curvature at the maximum.
    """

    def __init__(self, family: Parameters, theta: Array, counts: Indices | int = 1) -> None:
        self.family, self.theta = family, theta
        self._inverse, self._derivatives = family.power(theta).pinv(), family.derivatives(theta)
        terms = [
            np.einsum("fgl,ghl->lfh", self._inverse.blocks[..., d.support], d.matrix.blocks)[None]
            for d in self._derivatives
        ]
        half = np.full(self._inverse.blocks.shape[-1], 0.5)
        self.expected = np.array([np.einsum("slff->", term) / 2 for term in terms])
        self.information = trace_products(self._derivatives, terms, half * counts)
        self._curvature = self.information + family.prior.curvature(theta)

    def statistic(self, sky: Array, other: Array | None = None) -> Array:
        """``s^T C^-1 C_i C^-1 s / 2`` from the CMB's modes; with ``other``, the bilinear form."""
        left = self._dual(sky)
        right = left if other is None else self._dual(other)
        return np.array([d.form(left, right) / 2 for d in self._derivatives])

    def inverse_information(self) -> Array:
        """The inverse of ``information`` with the prior's, and zero where modes have no power."""
        alive = np.ix_(*[np.diag(self.information) > 0] * 2)
        inverse = np.zeros_like(self.information)
        scale = scales(self._curvature[alive])
        inverse[alive] = np.linalg.pinv(self._curvature[alive] / scale, hermitian=True) / scale
        return inverse

    def maximise(self, statistic: Array) -> Array:
        """EM's M step. For band powers it is ``C_b <- E[C_b(s)]``, in units of the band's shape.

        For other parameters, or with a prior, it is one Newton step, with the same fixed point.
        """
        family, theta = self.family, self.theta
        score = statistic - self.expected + family.prior.gradient(theta)
        target = theta + self.inverse_information() @ score
        clipped = np.clip(target, family.lower, family.upper)
        if family.bands is None and (clipped != target).any() and np.diag(self._curvature).all():
            clipped = newton_target(family, theta, score, self._curvature)
        return well_inside(family, theta, clipped)

    def _dual(self, sky: Array) -> Array:
        dual = self._inverse.apply(sky[: self._inverse.shape[1]])
        return dual.reshape(self._inverse.blocks.shape[1:])
