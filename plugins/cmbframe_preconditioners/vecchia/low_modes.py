"""Factors for maps whose modes below ``lmin`` are marginalised.

The solver removes those modes by an unweighted fit. Near the mask's edge that turns a sky which is
cheap, such as pure E, into one which is not, and each such mode costs iterations. So every factor
refits them with its own weights.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import linalg

from cmbframe.interfaces import Array, Linear, Operator, System, threads_for

_MOST_MODES = 2000  # each costs the set-up one application of every factor
_RIDGE = 1e-5  # outweighs the factors' single precision


class LowModes:
    """The modes that all channels marginalise."""

    def __init__(self, system: System) -> None:
        self._observation = system.observations[0]

    @staticmethod
    def are_shared(system: System) -> bool:
        """Whether all channels have the same ``lmin``, and no other set of templates."""
        ell = system.modes.ell
        lowest = {ell[o.transfer.any(axis=0)].min(initial=np.inf) for o in system.observations}
        only_those = all(len(o.template_sets) == 1 for o in system.observations)
        return only_those and len(lowest) == 1 and lowest.pop() > ell.min()

    def for_noise(self, factor: Operator) -> Operator:
        """A factor for little but noise, after a fit that is weighted by the noise."""
        fit, noise = self._observation.set_fit, self._observation.noise.apply
        removal = Linear(
            factor.shape, lambda x: noise(fit.weigh(x, False)), lambda y: fit.weigh(noise(y), False)
        )
        return removal.T @ factor @ removal

    def for_signal(self, factors: list[Operator]) -> list[Operator]:
        """``M - M T (T^T M T)^-1 T^T M`` for each factor ``M``, unless the modes are too many."""
        basis = self._observation.set_basis
        if not factors or (count := basis.shape[1]) > _MOST_MODES:
            return factors

        def columns(index: int) -> list[Array]:
            mode = basis.apply(np.eye(1, count, index)[0])
            return [basis.apply_adjoint(factor.apply(mode)) for factor in factors]

        with ThreadPoolExecutor(threads_for(basis.shape[0])) as pool:
            grams = np.array(list(pool.map(columns, range(count)))).swapaxes(0, 1)
        return [_constrained(m, basis, gram) for m, gram in zip(factors, grams, strict=True)]


def _constrained(factor: Operator, basis: Operator, gram: Array) -> Operator:
    values, vectors = linalg.eigh((gram + gram.T) / 2)
    inverse = vectors / (abs(values) + _RIDGE * np.median(values)) @ vectors.T

    def apply(samples: Array) -> Array:
        amplitudes = inverse @ basis.apply_adjoint(factor.apply(samples))
        return factor.apply(samples - basis.apply(amplitudes))

    return Linear(factor.shape, apply)
