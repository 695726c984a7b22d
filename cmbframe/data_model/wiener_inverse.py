"""An approximate ``S^-1`` from an approximate Wiener filter."""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.data_model.system import System
from cmbframe.linalg.operator import Operator


class WienerInverse(Operator):
    """``M = (I - G X)^T N^-1 (I - G X) + X^T X``, for an approximate Wiener filter ``X``.

    ``r^T S^-1 r`` is the least ``|x|^2 + |r - G x|^2_N^-1`` of any ``x``, and ``r^T M r`` is its
    value at ``x = X r``. So ``M >= S^-1`` whatever ``X`` is, with an error of second order.
    """

    def __init__(self, system: System, wiener: Operator, weight: Operator | None = None) -> None:
        self.shape = system.noise.shape
        self._weight, self._wiener = weight or system.weight, wiener
        self._gain = system.gain

    def fit(self, samples: Array) -> tuple[Array, Array, float]:
        """The first half of ``M r``: it gives ``x``, ``N^-1 (r - G x)`` and ``r^T M r``."""
        white = self._wiener.apply(samples)
        return white, *self.gap(samples, white)

    def gap(self, samples: Array, white: Array) -> tuple[Array, float]:
        """The last two of those, given ``x``."""
        misfit = self._gain.apply(white)
        np.subtract(samples, misfit, out=misfit)
        weighted = self._weight.apply(misfit)
        return weighted, float(white @ white + abs(misfit @ weighted))

    def finish(self, white: Array, weighted: Array) -> Array:
        """The second half."""
        result = self._wiener.apply_adjoint(white - self._gain.apply_adjoint(weighted))
        result += weighted
        return result

    def apply(self, x: Array) -> Array:
        return self.finish(*self.fit(x)[:2])

    def apply_adjoint(self, y: Array) -> Array:
        return self.apply(y)
