"""Transforming sums of many maps, as only a few of those see the smallest scales.

With the maps in units of their noise, an orthogonal matrix makes as many sums as there are maps.
Wherever a sum holds next to no signal, the sky is left out of it. The maps' noise is proportional,
so the sums' noise is independent, and what is left out acts only as a little more of it. Up to
``lmax`` nothing is left out.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Self, cast

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.approx.small_scales.plan import SmallScales
from cmbframe.data_model.band_limit import lower_modes
from cmbframe.data_model.modes import distinct_columns
from cmbframe.interfaces import (
    Diagonal,
    Linear,
    MapResponse,
    Observation,
    Operator,
    Select,
    same_grid,
)
from cmbframe.linalg.operator import mix_in_place
from cmbframe.model.instrument.instrument import Setting
from cmbframe.model.sky.components import Components

# Two constants can move a result, through how much sky the sums leave out. For proportional noise,
# at the start, that adds under 0.05 sigma to chi-square (`SmallScales.negligible_chi2`).
_UNLIKE = 1.5
"""The most by which the ratio of two maps' depths may vary over the sky. What is left out then adds
to chi-square at most this many times what was planned."""
_LEEWAY = 0.05
"""The change in a component's brightness, by a free parameter of its law, that the plan allows for.
What a fit that moves further leaves out grows as the square of the change."""
# The others choose between ways to the same result, by their speed.
_LEAST_SAMPLES = 200_000
_WORTHWHILE = 0.75  # the cost of the sums' transforms, over that of the maps'
_MULTIPOLES = 400  # at which a band limit may lie


class ChannelSums:
    """The response of maps with the same pixels, by one transform for each sum.

    Parameters
    ----------
    weights
        Shape ``(sum, channel)``.
    limits
        Each sum's band limit, the highest first.
    """

    def __init__(
        self, observations: Sequence[Observation], weights: Array, limits: Indices
    ) -> None:
        self.observations, self.limits = tuple(observations), limits
        self._weights, self._inverse = weights, np.asarray(np.linalg.inv(weights), float)
        transfers = [cast("MapResponse", o.response).transfer.ravel() for o in observations]
        chosen, kinds = distinct_columns(transfers)
        self._transfers = np.array([transfer[chosen] for transfer in transfers])
        geometry, pixels = observations[0].geometry, observations[0].pixels
        parts = {limit: lower_modes(geometry, limit) for limit in set(limits.tolist())}
        syntheses = {limit: lower.synthesis(pixels) for limit, (lower, _) in parts.items()}
        self._syntheses = [syntheses[limit] for limit in limits]
        pairs = pairwise(parts[limit][1].keep for limit in limits)
        self._steps = [parts[limits[0]][1], *(Select(lower[higher]) for higher, lower in pairs)]
        self._kinds = {limit: kinds[below.keep] for limit, (_, below) in parts.items()}

    @classmethod
    def of(
        cls,
        plan: SmallScales,
        observations: Sequence[Observation],
        slopes: Sequence[tuple[int, Array]],
    ) -> Self | None:
        """Those of maps whose response is a synthesis of their transfer, if they save time.

        ``slopes`` has, for each free parameter of a law, its component and how that one changes.
        """
        if sum(o.count for o in observations) < _LEAST_SAMPLES or not _are_alike(observations):
            return None
        unit = np.sqrt([view.coverage.weight.mean() for view in plan.survey.views])
        ell = np.unique(np.linspace(plan.lmax, plan.sky_limit, _MULTIPOLES).astype(np.intp))
        above = _chi2_above(plan, unit, slopes)[ell]
        basis, places = _graded(above, min(map(plan.negligible_chi2, range(unit.size))))
        own, limits = [plan.channel_limit(j) for j in range(unit.size)], ell[places]
        geometry = observations[0].geometry
        nyquist = np.pi / np.sqrt(np.mean(geometry.pixel_area))
        costs = [np.sum(0.2 + (np.array(tops) / nyquist) ** 2) for tops in (limits, own)]
        if costs[0] > _WORTHWHILE * costs[1]:
            return None
        if any(lower_modes(geometry, top)[1].keep.all() for top in {*limits} - {geometry.lmax}):
            return None  # this geometry's modes cannot be cut short
        return cls(observations, basis * unit, limits)

    def response(self, mixing: Array) -> Operator:
        """From the modes of components with this brightness ``(channel, component)``."""
        seen = [(p, column) for p, column in enumerate(mixing.T) if column.any()]
        gains = {p: self._weights * column @ self._transfers for p, column in seen}
        count, modes = self.observations[0].count, self.observations[0].transfer.size

        def forward(skies: Array) -> Array:
            sums, parts = np.empty((len(mixing), count)), dict(enumerate(skies.reshape(-1, modes)))
            for k, step in enumerate(self._steps):
                parts = {p: step.apply(parts[p]) for p in gains}
                sky = np.zeros(step.shape[0])
                for p, gain in gains.items():
                    sky += self._spread(gain, k) * parts[p]
                sums[k] = self._syntheses[k].apply(sky)
            return mix_in_place(self._inverse, sums).ravel()

        def adjoint(samples: Array) -> Array:
            sums = self._inverse.T @ samples.reshape(len(mixing), count)
            parts = {p: np.zeros(self._steps[-1].shape[0]) for p in gains}
            for k, step in reversed(list(enumerate(self._steps))):
                sky = self._syntheses[k].apply_adjoint(sums[k])
                for p, gain in gains.items():
                    parts[p] += self._spread(gain, k) * sky
                    parts[p] = step.apply_adjoint(parts[p])
            return np.concatenate([parts.get(p, np.zeros(modes)) for p in range(mixing.shape[1])])

        return Linear((len(mixing) * count, mixing.shape[1] * modes), forward, adjoint)

    def _spread(self, gain: Array, k: int) -> Array:
        """The response of sum ``k`` to each mode that it sees, from that to each kind of mode."""
        return np.asarray(gain[k].take(self._kinds[self.limits[k]], mode="clip"))


def channel_sums(
    plan: SmallScales | None, instrument: Setting, components: Components
) -> ChannelSums | None:
    """A model's sums. They need isotropic skies that the plan knows, and fixed channels."""
    if plan is None or plan.shared or len(instrument.observations) < 3 or components.fields:
        return None
    tabulated = np.flatnonzero([table is not None for table in plan.survey.foregrounds]).tolist()
    if tabulated != [component.number for component in components.gaussian]:
        return None
    through_beams = any(field.response is None for field in instrument.noise_fields.values())
    if through_beams or not components.in_mode_space:
        return None
    return ChannelSums.of(plan, instrument.observations, components.slopes_by_component())


def _are_alike(observations: Sequence[Observation]) -> bool:
    """Whether they are plain maps with the same pixels, and white noise in proportion."""
    first, step = observations[0], 1 + observations[0].count // 10_000
    for other in observations:
        if not isinstance(other.response, MapResponse) or not other.response.is_plain:
            return False
        same_mask = np.array_equal(other.samples.observed, first.samples.observed)
        if not (other.count and same_mask and same_grid(other.geometry, first.geometry)):
            return False
        ratio = other.noise.variance[::step] / first.noise.variance[::step]
        if not isinstance(other.noise.root, Diagonal) or ratio.max() > _UNLIKE * ratio.min():
            return False
    return True


def _chi2_above(plan: SmallScales, unit: Array, slopes: Sequence[tuple[int, Array]]) -> Array:
    """``(l, channel, channel)``: what the sky above each l adds to the chi-square of a sum."""
    survey, columns = plan.survey, plan.survey.brightness * unit[:, None]
    group = list(range(unit.size))
    changes = [(p, unit * slope) for p, slope in slopes if slope.any()]
    seen = [*enumerate(columns.T)]
    seen += [
        (p, _LEEWAY * np.linalg.norm(columns[:, p]) * c / np.linalg.norm(c)) for p, c in changes
    ]
    terms = survey.sky_power(group, survey.channels, seen).sum(axis=0)
    terms *= ((1 - plan.left) * (2 * survey.ell + 1) / (4 * np.pi))[:, None, None]
    return np.asarray(np.cumsum(terms[::-1], axis=0)[::-1] - terms)


def _graded(above: Array, negligible: float) -> tuple[Array, Indices]:
    """Orthonormal rows, each with the first place from which its chi-square is negligible.

    They are taken one by one from the directions that are left, the earliest to end first.
    """
    rest, rows, places = np.eye(above.shape[1]), [], []
    while len(rest):
        values, vectors = np.linalg.eigh(rest @ above @ rest.T)
        places.append(min(int(np.count_nonzero(values[:, 0] > negligible)), len(above) - 1))
        turned = vectors[places[-1]].T @ rest
        rows.append(turned[0])
        rest = turned[1:]
    return np.array(rows[::-1]), np.maximum.accumulate(places)[::-1]
