"""The two linear systems that give the same posterior.

Both find ``x = w + G^T S^-1 (d - G w)`` for data ``d`` and a prior mean ``w``, and both bound the
energy-norm error ``|x - x*|_A`` from the residual alone. The same number bounds the error of
``u = S^-1 (d - G w)`` in the norm of ``S``, which is what the likelihood's gradient needs, also
where the spectrum is zero.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from cmbframe.arrays import Array
from cmbframe.interfaces import Operator, System


class Iterate(NamedTuple):
    """What follows from a value of the unknown."""

    residual: Array
    white: Array
    """``x``."""
    weighted: Array
    """``u``."""
    filtered: Array
    """``B^T u``."""


class Form(ABC):
    """A symmetric positive definite system, with its preconditioner."""

    def __init__(self, system: System, preconditioner: Operator) -> None:
        self.system, self.preconditioner = system, preconditioner

    @abstractmethod
    def apply(self, vector: Array) -> Array:
        """Multiply by the system's matrix."""

    @abstractmethod
    def evaluate(self, unknown: Array | None, data: Array, mean: Array | None) -> Iterate:
        """Work out the true residual and the solution. ``None`` stands for zero."""

    @abstractmethod
    def bound(self, residual: Array) -> float:
        """A rigorous upper bound on the energy-norm error."""

    def precondition(self, residual: Array) -> Array:
        """Multiply by the approximate inverse."""
        return self.preconditioner.apply(residual)


class ModeForm(Form):
    """``A x = G^T N^-1 d + w``, the paper's system made symmetric."""

    def apply(self, vector: Array) -> Array:
        root, response = self.system.root, self.system.response
        weighted = self.system.weight.apply(response.apply(root.apply(vector)))
        image = root.apply_adjoint(response.apply_adjoint(weighted))
        image += vector
        return image

    def evaluate(self, unknown: Array | None, data: Array, mean: Array | None) -> Iterate:
        root, response = self.system.root, self.system.response
        white = np.zeros(root.shape[1]) if unknown is None else unknown
        misfit = data if unknown is None else data - response.apply(root.apply(white))
        weighted = self.system.weight.apply(misfit)
        filtered = response.apply_adjoint(weighted)
        residual = root.apply_adjoint(filtered) - white
        return Iterate(residual if mean is None else residual + mean, white, weighted, filtered)

    def bound(self, residual: Array) -> float:
        """``|e|_A^2 = r^T A^-1 r <= r^T r``, because ``A >= I``."""
        return float(np.sqrt(residual @ residual))


class DataForm(Form):
    """``S u = d - G w``, on the samples that the templates leave."""

    def apply(self, vector: Array) -> Array:
        root, response = self.system.root, self.system.response
        image = response.apply(root.apply(root.apply_adjoint(response.apply_adjoint(vector))))
        image += self.system.noise.apply(vector)
        return self.system.projector.apply(image)

    def precondition(self, residual: Array) -> Array:
        return self.system.projector.apply(self.preconditioner.apply(residual))

    def evaluate(self, unknown: Array | None, data: Array, mean: Array | None) -> Iterate:
        root, response = self.system.root, self.system.response
        if unknown is None:
            weighted, filtered = np.zeros(data.size), np.zeros(response.shape[1])
            white, misfit = np.zeros(root.shape[1]), data
        else:
            weighted, filtered = unknown, response.apply_adjoint(unknown)
            white, misfit = root.apply_adjoint(filtered), data - self.system.noise.apply(unknown)
        if mean is not None:
            white += mean
        if unknown is not None or mean is not None:
            misfit = misfit - response.apply(root.apply(white))
        return Iterate(self.system.projector.apply(misfit), white, weighted, filtered)

    def bound(self, residual: Array) -> float:
        """``|e|_A^2 = r^T (N^-1 - S^-1) r <= r^T N^-1 r``."""
        return float(np.sqrt(residual @ self.system.inverse_noise.apply(residual)))


FORMS: dict[str, type[Form]] = {"mode": ModeForm, "data": DataForm}
