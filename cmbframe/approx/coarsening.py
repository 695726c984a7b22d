"""Averaging a fine map into large pixels, once, when only its low multipoles are wanted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.approx.pixel_means import pixel_mean
from cmbframe.interfaces import (
    Diagonal,
    Geometry,
    Observation,
    Samples,
    Sparse,
    TemplateSet,
)
from cmbframe.model.instrument.channel import Channel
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

    def apply(self, observation: Observation, channel: Channel) -> Observation:
        """The observation of ``K d``."""
        fine, noise = observation.geometry, self.variance(observation.noise.variance)
        coarse = self.grid(fine)
        windowed = np.array([[channel.beam_of(field).pixel_window] for field in fine.fields])
        window = np.where(windowed, coarse.pixel_window(), self.window(fine))
        transfer, depth = channel.transfer(coarse) * window, np.zeros(self.observed.shape)
        depth[self.observed] = 1 / noise
        return replace(
            observation,
            data=self.mean @ observation.data,
            response=coarse.synthesis(self.observed) @ Diagonal(transfer),
            noise=Independent(noise),
            samples=Samples(self.observed, coarse),
            geometry=coarse,
            depth=depth,
            transfer=transfer,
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

    It takes maps with independent noise, on a geometry that can be coarsened. Unless every
    channel is such a map the modes must be carried far in any case, and there are none.
    """
    if any(o.pixels is None or not isinstance(o.noise.root, Diagonal) for o in observations):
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
