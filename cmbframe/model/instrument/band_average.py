"""An emission law averaged over a bandpass, in thermodynamic units."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg

from cmbframe._utils.arrays import Array
from cmbframe._utils.units import rayleigh_jeans_per_cmb
from cmbframe.errors import InputError, warn
from cmbframe.interfaces.emission import BeyondLaw

Emission: TypeAlias = Callable[[Array], Array]

_ORDERS = (5, 8, 13, 21, 34)  # of the Gauss rules, tried until two agree
_AGREE = 1e-5
_TAILS = (1e-3, 1e-2)  # the share of an average beyond a law's ends that is reported, and refused


def band_average(emission: Emission, frequency: Array, weights: Array) -> float | Array:
    """The brightness of a law, given the band's weights for a Rayleigh-Jeans temperature."""
    cmb = weights @ rayleigh_jeans_per_cmb(frequency)
    if frequency.size == 1:
        found = emission(frequency)[..., 0]
        return found if found.ndim else float(found)
    if emission(frequency[[weights.argmax()]]).ndim > 1:
        return np.asarray(_of_maps(emission, frequency, weights) / cmb)
    try:
        return float(weights @ _rayleigh_jeans(emission, frequency) / cmb)
    except BeyondLaw as error:
        return float(_without_tails(emission, frequency, weights, error) / cmb)


def _rayleigh_jeans(emission: Emission, frequency: Array) -> Array:
    return np.asarray(emission(frequency) * rayleigh_jeans_per_cmb(frequency))


def _without_tails(emission: Emission, frequency: Array, weights: Array, error: BeyondLaw) -> float:
    """The sum over the frequencies that a law covers, if the rest cannot matter.

    To bound the rest, the law goes on from its ends as steeply as any foreground does: as
    synchrotron's nu^-3 below, and as dust's nu^2 above.
    """
    nearest = np.clip(frequency, *error.covered_ghz)
    ratio, terms = frequency / nearest, weights * _rayleigh_jeans(emission, nearest)
    beyond = abs(terms * ratio ** np.where(ratio < 1, -3, 2))[ratio != 1].sum()
    share = beyond / abs(terms[ratio == 1]).sum(initial=np.finfo(float).tiny)
    message = (
        f"{error}, and the bandpass beyond it could add {share:.2g} of the foreground's "
        "brightness; extend the table, or cut the bandpass's tails"
    )
    if share > _TAILS[1]:
        raise InputError(message) from None
    if share > _TAILS[0]:
        warn(message)
    return float(terms[ratio == 1].sum())


def _of_maps(emission: Emission, frequency: Array, weights: Array) -> Array:
    """Each frequency costs a whole map, so a long table is replaced by a few well-placed nodes."""

    def total(nodes: Array, shares: Array) -> Array:
        maps = (_rayleigh_jeans(emission, nodes[[k]])[..., 0] * w for k, w in enumerate(shares))
        return np.asarray(sum(maps))

    previous = None
    for order in (order for order in _ORDERS if 3 * order < np.unique(frequency).size):
        nodes, shares = _gauss_rule(np.log(frequency), weights, order)
        found = total(np.exp(nodes), shares)
        if previous is not None and abs(found - previous).max() <= _AGREE * abs(found).max():
            return found
        previous = found
    return total(frequency, weights)


def _gauss_rule(x: Array, weights: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights that give the same sums for polynomials of degree below ``2 order``.

    They come from the orthogonal polynomials of the weights (Golub & Welsch 1969).
    """
    basis = np.sqrt(weights / weights.sum())[None]
    for _ in range(order - 1):
        vector = x * basis[-1]
        for _ in range(2):  # once leaves rounding errors that grow
            vector = vector - (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, vectors = linalg.eigh((basis * x) @ basis.T)
    return nodes, weights.sum() * vectors[0] ** 2
