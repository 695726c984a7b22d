"""The sparse inverse covariance of Q and U, with E and B each at its own power.

E is nearly white, so single pixels would alias its small scales into large-scale B. Parents are
therefore means, and each level has covariances of its own.
"""

import numpy as np

from cmbframe.interfaces import Array, Linear, Operator, Select

from .exact import ExactPairs
from .means import Means
from .pairs import PairCovariance
from .single import Map
from .spinors import Complex, relative, spinors
from .tiles import Level, SparseInverse, Tiles, WhiteLevel

_DENSE = 200  # points at the coarsest level
_EARLIER, _FURTHER = 16, 26
_UNEQUAL = 100  # the greatest ratio of a pixel's variances in Q and U, also if one is missing


def polarised_inverse(single: Map) -> Operator:
    """About the inverse covariance of the Q and U of positive depth."""
    geometry, depth = single.geometry, single.depth
    pixels = np.flatnonzero(depth.any(axis=0))
    code, pointing = geometry.quadtree(pixels), geometry.pointing(pixels)
    assert code is not None
    assert pointing is not None
    order, depth = np.argsort(code), depth[:, pixels]
    variance = 1 / np.maximum(depth, depth.max(axis=0) / _UNEQUAL)[:, order]
    unit = float(np.median(variance))  # so that single precision neither overflows nor underflows
    weight = unit / variance.mean(axis=0)
    envelope = single.envelopes(pixels[order], weight / unit)
    means = Means(pointing.directions()[order], weight, 0 * weight, code[order], envelope)
    turn = relative(spinors(pointing)[:, order], means.axes)[0] ** 4
    noise = np.array([variance.sum(axis=0), (variance[0] - variance[1]) * turn**2]) / unit
    inverse, back = _factorise(means, noise, single.in_units(unit)), np.argsort(order)

    def apply(x: Array) -> Array:
        q, u = x.reshape(2, -1)
        turned = (q + 1j * u)[order] * turn / unit
        result = (inverse.apply(turned.view(float)).view(complex) * turn.conj())[back]
        return np.concatenate([result.real, result.imag])

    whole, seen = Linear(inverse.shape, apply), Select(depth > 0)
    return whole if depth.all() else seen @ whole @ seen.T


def _factorise(means: Means, noise: Complex, single: Map) -> SparseInverse:
    """Given the pixels, and the moments of their white noise."""
    size, levels = means.code.size, list[Level | WhiteLevel]()
    for _ in range(single.white_levels()):
        if means.code.size > _DENSE:
            levels.append(WhiteLevel(means.merge, means.weight))
            means, noise = means.parents, np.outer([2 + 0j, 0], 1 / means.parents.weight)
    each_alone = ExactPairs.of(np.arange(means.code.size)[:, None], means.code.size)
    pairs = _pairs(means, single, len(levels), each_alone)
    pairs.add_noise(noise)
    while (means := pairs.means).code.size > _DENSE:
        levels.append(Level(means.merge, pairs.slots, 2, pairs.rms(), pairs.of_tile, np.float32))
        pairs = _pairs(means.parents, single, len(levels), pairs.of_parents)
    least = np.min(1 - abs(noise[1] / noise[0])) / means.weight.repeat(2)
    return SparseInverse((size, 2), levels, pairs.whole(), least)


def _pairs(means: Means, single: Map, level: int, exact: ExactPairs) -> PairCovariance:
    cells = means.parents
    if means.code.size > _DENSE:
        tiles = Tiles.of(cells.position, cells.code, _EARLIER, _FURTHER)
    else:
        tiles = Tiles.single(cells.position)
    return PairCovariance(means, tiles, single.terms(), single.side * 2**level, exact)
