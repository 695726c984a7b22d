"""Averaging a fine map into large pixels, once, when only its low multipoles are wanted.

The averages are data in their own right, so the likelihood stays unbiased and only loses some
information; the layout keeps at least 85% of it in every band. Their response has the large pixels'
isotropic window, whose error is bounded, and if need be removed, like that of any map.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.approx.pixel_means import pixel_mean
from cmbframe.interfaces import (
    Diagonal,
    Geometry,
    MapResponse,
    Observation,
    Operator,
    Samples,
    Sparse,
    TemplateSet,
)
from cmbframe.model.instrument.covariances import Independent

_LEAST_PIXELS = 20_000  # a smaller map is cheap as it is
_LEAST_FACTOR = 4
_NYQUIST_OVER_LMAX = 3  # so that the pixels' shapes, and their aliasing, hardly matter
_MOST_LOST = 0.1  # of the observed area, in large pixels that are partly masked


class Coarsening(NamedTuple):
    """``K``: the mean over each large pixel that is observed throughout.

    Attributes
    ----------
    observed
        The large pixels that are kept, of shape ``(stokes, n_pixels)``.
    """

    factor: int
    observed: Flags
    mean: Sparse

    def apply(self, observation: Observation) -> Observation:
        """The observation of ``K d``."""
        fine, noise = observation.geometry, self.variance(observation.noise.variance)
        coarse, window, own = self.grid(fine), self.window(fine), observation.response
        depth = np.zeros(self.observed.shape)
        depth[self.observed] = 1 / noise
        response: Operator
        if isinstance(own, MapResponse) and own.after is None:
            response = MapResponse(coarse, self.observed, own.transfer * window, own.before)
        else:  # exact, but no faster
            response = self.mean @ own
        return replace(
            observation,
            data=self.mean @ observation.data,
            response=response,
            noise=Independent(noise),
            samples=Samples(self.observed, coarse),
            geometry=coarse,
            depth=depth,
            transfer=observation.transfer * window,
            templates={name: self.mean @ t for name, t in observation.templates.items()},
            template_sets=tuple(map(self._averaged, observation.template_sets)),
        )

    def grid(self, fine: Geometry) -> Geometry:
        """The large pixels, with this geometry's modes."""
        found = fine.coarsened(self.factor)
        assert found is not None
        return found[0]

    def window(self, fine: Geometry) -> Array:
        """What the average does to a field that was sampled at the fine pixels' centres."""
        return np.asarray(np.divide(self.grid(fine).pixel_window(), fine.pixel_window()))

    def variance(self, fine: Array) -> Array:
        """That of the mean of independent samples."""
        return np.asarray(self.mean.matrix.power(2) @ fine)

    def _averaged(self, templates: TemplateSet) -> TemplateSet:
        operator = templates.operator
        if isinstance(operator, Sparse):
            return replace(templates, operator=Sparse(self.mean.matrix @ operator.matrix))
        return replace(templates, operator=self.mean @ operator)


def coarsenings_to_try(
    observations: Sequence[Observation], lmax: int
) -> Iterator[list[Coarsening | None]]:
    """Pixels for each channel that resolve ``lmax`` well and lose little area, largest first.

    Unless every channel can be averaged, the modes must be carried far in any case, and there are
    none.
    """
    if not all(map(_can_be_averaged, observations)):
        return
    sides = [float(np.sqrt(np.max(o.geometry.pixel_area))) for o in observations]
    side = np.pi / (_NYQUIST_OVER_LMAX * lmax)
    while max(o.count for o in observations) > _LEAST_PIXELS and side >= _LEAST_FACTOR * min(sides):
        factors = {j: 2 ** int(np.log2(max(side / own, 1))) for j, own in enumerate(sides)}
        found = {
            j: _coarsening(observations[j], f) for j, f in factors.items() if f >= _LEAST_FACTOR
        }
        if all(found.values()):
            yield [found.get(j) for j in factors]
        side /= 2


def _can_be_averaged(observation: Observation) -> bool:
    """Whether it is declared as an unfiltered map, whose pixels have independent noise."""
    response = observation.response
    is_map = isinstance(response, MapResponse) and response.after is None
    return is_map and isinstance(observation.noise.root, Diagonal) and not observation.template_sets


def _coarsening(observation: Observation, factor: int) -> Coarsening | None:
    fine, pixels = observation.geometry, observation.samples.observed
    if (found := fine.coarsened(factor)) is None:
        return None
    coarse, parent = found
    whole = np.array(
        [np.bincount(parent[row & (parent >= 0)], minlength=coarse.n_pixels) for row in pixels]
    )
    observed = whole == factor**2
    if len(observed) > 1:
        observed[-2:] = observed[-2:].all(axis=0)
    if observed.sum() * factor**2 < (1 - _MOST_LOST) * pixels.sum():
        return None
    return Coarsening(factor, observed, pixel_mean(fine, coarse, parent, pixels, observed, True))
