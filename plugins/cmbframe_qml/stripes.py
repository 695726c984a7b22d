"""How much stripes in the noise add to the variance of its spectrum.

Stripes put the noise at one ``l`` into a few of its modes. A spectrum then averages over fewer, and
scatters more. The *unevenness* is the mean square of the modes' power over its squared mean,
relative to the same in the model. Two independent differences show it, as the same modes are loud
in both.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbframe.interfaces import Array

from .smoothing import smooth

_EVEN = 3.0  # the odds that the rest of the noise is as even as the model says
_TYPICAL = 0.5  # the excess where all noise is correlated, if that fills half of the modes or so
# The mask correlates neighbouring modes, which adds variance that no single mode shows. This is
# the true excess over the one that they show, as simulated for stripes on a tenth of the sky.
_COUPLING = 1.3
_MOST = 2.5


def flatness(differences: Any, modes: Array) -> Array:
    """That ratio in each of the differences' own bands, before the model's is divided out."""
    squares, partners, edges = modes**2, _partners(differences.pairs), differences.edges
    power = differences.band_means(squares, edges).clip(1e-75)
    fourth = differences.band_means(squares * squares[partners], edges)
    return np.asarray(np.mean(fourth / (power * power[partners]), axis=(0, 1)))


@dataclass(frozen=True, eq=False)
class Stripes:
    """Measures the unevenness of some data.

    Attributes
    ----------
    simulated
        The :func:`flatness` of the model's simulations, one to a row.
    correlated
        The share of the noise in each band that is not white. Only that part can be striped.
    """

    differences: Any
    simulated: Array
    correlated: Array

    def unevenness(self, modes: Array) -> Array:
        """In each of the differences' own bands."""
        mean, shape = self.simulated.mean(axis=0).clip(1e-75), _TYPICAL * self.correlated**2
        variance = self.simulated.var(axis=0, ddof=1) / mean**2
        excess = flatness(self.differences, modes) / mean - 1
        excess = smooth(excess, variance, np.outer(shape, shape), _EVEN)
        return (1 + _COUPLING * excess).clip(1 / _MOST, _MOST)


def _partners(pairs: list[tuple[int, int]]) -> list[int]:
    """For each difference, one with independent noise of the same kind; or else itself."""
    linked = {frozenset(pair) for pair in pairs}
    return [
        next((q for q, (c, d) in enumerate(pairs) if not {a, b} & {c, d} and {a, c} in linked), p)
        for p, (a, b) in enumerate(pairs)
    ]
