"""Maps that differ in their masks, depths or grids, as overlapping stacks.

Each stack's factors invert the covariance of some of the samples, and the preconditioner is the sum
of those inverses: an additive Schwarz method. Its eigenvalues are no greater than the number of
stacks that overlap. They are not small if the stacks overlap by some pixels, and if channels that
see the same strong sky in one place also meet in one stack there. So each grid gets

1. a stack of the channels that most often go together, wherever enough of them are left to tell the
   sky's components apart: see :mod:`.local`. For splits, that is all it needs;
2. a few stacks of fewer channels, around the pixels that the first serves badly or not at all;
3. a stack of one, for each channel that still has such pixels;
4. where a finer grid overlaps it, stacks that include those maps: see :mod:`.regridding`.

Up to a dozen small stacks can overlap at the edge of a survey, and each would count the same sky
again. So a stack's weight in the sum is the share of its samples that no earlier stack serves well.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from cmbframe.interfaces import Array, Flags, Geometry, Operator, Sparse, System, block_diagonal

from .inverse import Factors, Plan
from .regridding import regridded
from .spectra import Spectra
from .stack import Layer, Stack, layers_by_grid

_OVERLAP = 4  # rings of pixels
_MOST_STACKS = 8  # of several channels, on one grid
_WORTH = 100.0  # signal over noise, summed over pixels, in the second best channel of a stack
_SERVED, _USABLE = 4.0, 30.0  # inflations of the sources' noise, over that at the typical depths
_LEAST_WEIGHT = 0.3
_REGRIDDED = 0.6  # a factor on the weight of stacks whose maps are all in other stacks too


class Cover:
    """The sum of the stacks' inverses, for I or for Q and U."""

    def __init__(self, system: System, spectra: Spectra, rows: slice) -> None:
        self.plans, self._weights = zip(*_plans(system, spectra, rows), strict=True)
        self._counts = [np.count_nonzero(o.depth[rows]) for o in system.observations]

    def change(self, spectra: Spectra) -> float:
        """The greatest factor by which signal plus noise has moved in any band."""
        return float(max(plan.change(spectra) for plan in self.plans))

    def at(self, spectra: Spectra) -> Operator:
        """On the samples of these Stokes parameters, one channel after another."""
        inverses = block_diagonal([factors.at(spectra) for factors in self._factors])
        if len(self.plans) == 1 and self.plans[0].is_fixed:
            return inverses
        return self._gather.T @ inverses @ self._gather

    @cached_property
    def _factors(self) -> list[Factors]:
        return [Factors(plan) for plan in self.plans]

    @cached_property
    def _gather(self) -> Operator:
        starts = np.cumsum([0, *self._counts])
        pairs = zip(self.plans, self._weights, strict=True)
        return Sparse(sparse.vstack([plan.stack.gather(starts) * w**0.5 for plan, w in pairs]))


def _plans(system: System, spectra: Spectra, rows: slice) -> Iterator[tuple[Plan, float]]:
    """Each with its weight."""
    grids = sorted(layers_by_grid(system, rows), key=lambda layers: _area(layers[0].geometry))
    for number, layers in enumerate(grids):
        whole = Stack.whole(layers)
        if whole.is_alike():
            yield Plan(system, spectra, rows, whole), 1.0
        else:
            pending = whole.observed.copy()
            yield from _joint_plans(system, spectra, rows, layers, pending)
            for layer in layers:
                if (left := pending & (layer.depth > 0)).any():
                    region = _widened(layer.geometry, left) & (layer.depth > 0)
                    yield Plan(system, spectra, rows, Stack([layer], region)), _weight(left, region)
        guests = [one for finer in grids[:number] for one in regridded(finer, whole, spectra, rows)]
        if guests:
            shared = Stack.whole(guests).observed
            found = _joint_plans(system, spectra, rows, [*guests, *layers], shared, shared.copy())
            yield from ((plan, _REGRIDDED * weight) for plan, weight in found)


def _joint_plans(
    system: System,
    spectra: Spectra,
    rows: slice,
    layers: Sequence[Layer],
    pending: Flags,
    within: Flags | None = None,
) -> Iterator[tuple[Plan, float]]:
    """Stacks of several layers. The samples that they serve well are struck from ``pending``."""
    geometry, seen = layers[0].geometry, np.array([layer.depth > 0 for layer in layers])
    for pattern in _patterns(layers, spectra.rows(rows), seen, pending)[:_MOST_STACKS]:
        no_other = pending & ~seen[~pattern].any(axis=0)
        typical = no_other & seen[pattern].all(axis=0)
        members = [layer for layer, chosen in zip(layers, pattern, strict=True) if chosen]
        if _shared_signal(members, spectra.rows(rows), typical).sum() < _WORTH:
            continue  # an earlier stack has served them
        plan = Plan(system, spectra, rows, Stack(members, typical), local=True)
        any_member = seen[pattern].any(axis=0)
        served = no_other & any_member
        ratio = np.full(served.shape, np.inf)
        ratio[served] = plan.inflation(served)
        pending &= ratio > _SERVED
        region = _widened(geometry, ratio < _USABLE) & any_member
        if within is not None:
            region &= within
        ratio[region & ~served] = plan.inflation(region & ~served)
        region &= ratio < _USABLE
        yield plan.on(region), _weight(served & region, region)


def _weight(new: Flags, region: Flags) -> float:
    return max(int(new.sum()) / max(int(region.sum()), 1), _LEAST_WEIGHT)


def _patterns(layers: Sequence[Layer], spectra: Spectra, seen: Flags, pending: Flags) -> Flags:
    """The sets ``(pattern, layer)`` that occur in these samples, by the signal that they share."""
    if len(layers) < 2 or not pending.any():
        return np.zeros((0, len(layers)), bool)
    bits = np.ascontiguousarray(np.packbits(seen[:, pending], axis=0).T)
    keys = bits.view(f"V{bits.shape[1]}" if bits.shape[1] > 1 else np.uint8)[:, 0]
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    signal = np.bincount(pattern, _shared_signal(layers, spectra, pending))
    order = np.argsort(-signal, kind="stable")[: np.count_nonzero(signal >= _WORTH)]
    return np.unpackbits(bits[first[order]], axis=1, count=len(layers)).astype(bool)


def _shared_signal(layers: Sequence[Layer], spectra: Spectra, samples: Flags) -> Array:
    """The second greatest of the layers' ratios of signal to noise, in each of these samples."""
    variance = spectra.variance()
    ratios = np.array([variance[layer.channel] * layer.depth[samples] for layer in layers])
    return np.asarray(np.sort(ratios, axis=0)[-2])


def _widened(geometry: Geometry, samples: Flags) -> Flags:
    """All Stokes parameters of these pixels, and of some rings around them."""
    inside = np.asarray(samples.any(axis=0))
    ring = np.flatnonzero(inside)
    for _ in range(_OVERLAP):
        if (near := geometry.neighbours(ring)) is None:
            break
        ring = np.unique(near.pixel[(near.pixel >= 0) & ~inside[near.pixel]])
        inside[ring] = True
    return np.tile(inside, (len(samples), 1))


def _area(geometry: Geometry) -> float:
    return float(np.mean(geometry.pixel_area))
