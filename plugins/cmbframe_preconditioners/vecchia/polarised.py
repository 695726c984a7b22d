"""The sparse inverse covariance of Q and U, with E and B each at its own power.

E is nearly white, so single pixels would alias its small scales into large-scale B. Parents are
therefore means, and each level has covariances of its own.
"""

from functools import partial

import numpy as np

from cmbframe.interfaces import Array, Geometry, Linear, Operator, Select

from .means import Means
from .pairs import PairCovariance
from .spinors import relative, spinors
from .tiles import Level, SparseInverse, Tiles

_DENSE = 200  # points at the coarsest level
_EARLIER, _FURTHER = 16, 16
_CHUNK = 64  # tiles that share the work on their common pairs of cells


def polarised_inverse(geometry: Geometry, depth: Array, power: Array) -> Operator:
    """About the inverse covariance of the Q and U of positive depth.

    Parameters
    ----------
    depth
        Shape ``(2, n_pixels)``. The mean of the two stands for both.
    power
        The spectra of E and B at l = 0, 1, ... in uK^2 sr, with the beam.
    """
    pixels = np.flatnonzero(depth.any(axis=0))
    code, pointing = geometry.quadtree(pixels), geometry.pointing(pixels)
    assert code is not None
    assert pointing is not None
    order, depth = np.argsort(code), depth[:, pixels]
    weight = depth.sum(axis=0) / np.count_nonzero(depth, axis=0)
    area = float(np.mean(np.broadcast_to(geometry.pixel_area, geometry.n_pixels)[pixels]))
    unit = float(np.median(weight))  # so that single precision neither overflows nor underflows
    means = Means(pointing.directions()[order], weight[order] / unit, 0 * weight, code[order])
    turn = np.sqrt(unit) * relative(spinors(pointing)[:, order], means.axes)[0] ** 4
    inverse, back = _factorise(means, power * unit, np.sqrt(area)), np.argsort(order)

    def apply(x: Array) -> Array:
        q, u = x.reshape(2, -1)
        turned = (q + 1j * u)[order] * turn
        result = (inverse.apply(turned.view(float)).view(complex) * turn.conj())[back]
        return np.concatenate([result.real, result.imag])

    whole, seen = Linear(inverse.shape, apply), Select(depth > 0)
    return whole if depth.all() else seen @ whole @ seen.T


def _factorise(pixels: Means, power: Array, side: float) -> SparseInverse:
    pairs, levels = _pairs(pixels, power, side), []
    while (means := pairs.means).code.size > _DENSE:
        coarser = _pairs(means.parents, power, side * 2 ** (len(levels) + 1))
        covariance = partial(pairs.of_tiles, coarser=coarser)
        levels.append(Level(means.merge, pairs.slots, 2, covariance, _CHUNK))
        pairs = coarser
    return SparseInverse((pixels.code.size, 2), levels, pairs.whole(), 1 / means.weight.repeat(2))


def _pairs(means: Means, power: Array, side: float) -> PairCovariance:
    cells = means.parents
    if means.code.size > _DENSE:
        tiles = Tiles.of(cells.position, cells.code, _EARLIER, _FURTHER)
    else:
        tiles = Tiles.single(cells.position)
    return PairCovariance(means, tiles, power, side)
