"""All the channels as linear algebra, at any values of their free options."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.coarsening import Coarsening
from cmbframe.approx.pixel_means import SubPixels
from cmbframe.approx.small_scales.plan import SmallScales
from cmbframe.approx.small_scales.rewrites import band_limited, remainder_gain
from cmbframe.data_model.system import SharedNoise
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import (
    Covariance,
    Diagonal,
    ExcessNoise,
    Foreground,
    Geometry,
    MapResponse,
    Observation,
    Samples,
    TemplateSet,
    same_grid,
)
from cmbframe.model.instrument.adjustments import (
    ADJUSTMENTS,
    adjusted,
    large_scales,
    with_noise,
    with_transfer,
)
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.instrument.covariances import Independent, JointNoise, WithPixelNoise
from cmbframe.model.instrument.effects import observe_with_effects
from cmbframe.model.instrument.noise_field import NoiseField, noise_field
from cmbframe.model.parameters.options import Changes, with_changes
from cmbframe.model.sky.templates import require_distinct, with_sky_templates

Found = TypeVar("Found")
_REMEMBERED = 4  # variants of each channel: the present one, and those of finite differences


class Setting(NamedTuple):
    """The instrument at one set of values."""

    observations: tuple[Observation, ...]
    noise_fields: dict[int, NoiseField]
    shared_noise: SharedNoise | None


@dataclass(frozen=True, eq=False)
class _Variant:
    """One channel at one set of values.

    ``own_noise`` lacks any shared remainder of the sky, and ``gain`` multiplies that remainder.
    """

    channel: Channel
    observation: Observation
    own_noise: Covariance
    field: NoiseField | None
    gain: Array


class Instrument:
    """The channels of a model.

    Parameters
    ----------
    sky
        The geometry with all the modes that are solved for.
    foregrounds
        For each channel, those with their templates on its pixels.
    small_scales
        The plan for the sky above lmax, if there is any.
    coarsenings
        For each channel, the average that is analysed in place of its map, or ``None``.

    Attributes
    ----------
    start
        The setting with every option at its start.
    """

    def __init__(
        self,
        sky: Geometry,
        channels: Sequence[Channel],
        foregrounds: Sequence[Sequence[Foreground]],
        small_scales: SmallScales | None,
        coarsenings: Sequence[Coarsening | None],
    ) -> None:
        self._sky, self._channels, self._small_scales = sky, channels, small_scales
        self._coarsenings, self._foregrounds = coarsenings, foregrounds
        self._originals: dict[int, Observation] = {}
        self._samples: dict[int, Samples] = {}
        self._parts: dict[int, SubPixels] = {}
        self._low_modes: dict[object, list[tuple[Geometry, TemplateSet]]] = {}
        self._fitted: dict[tuple[TemplateSet, ...], Observation] = {}
        self._first: list[_Variant] = []
        self._first = for_each_channel(channels, self._start)
        self._variants: list[dict[object, _Variant]] = [{} for _ in channels]
        self.start = self._setting(self._first)
        self.gains = {j: variant.gain for j, variant in enumerate(self._first)}
        self._latest: tuple[list[_Variant], Setting] = self._first, self.start

    def at(self, changes: Sequence[Changes]) -> Setting:
        """The setting with these changes to each channel's options."""
        if not any(changes):
            return self.start
        variants, latest = [self._variant(j, own) for j, own in enumerate(changes)], self._latest
        if variants != latest[0]:
            latest = self._latest = variants, self._setting(variants)
        return latest[1]

    def with_remainder(self, plan: SmallScales, changes: Sequence[Changes]) -> Setting:
        """:meth:`at`, with the white remainder of another sky."""
        other, variants = copy(self), []
        other._small_scales = plan
        for j, own in enumerate(changes):
            channel = self._variant(j, own).channel
            variants.append(other._build(j, channel, self._observe_anew(j, channel, own)))
        return other._setting(variants)

    def samples_of(self, j: int, values: Any) -> Array:
        """Other data of one channel, as the samples that are analysed."""
        if self.start.observations[j].is_reduced:
            raise InputError("time streams that are split across workers cannot take other data")
        found, coarsening = (
            self._channels[j].samples_of(values, self._samples[j]),
            self._coarsenings[j],
        )
        return coarsening.mean @ found if coarsening else found

    def _start(self, j: int, channel: Channel) -> _Variant:
        original = observe(channel, self._sky, self._foregrounds[j])
        self._samples[j] = original.samples
        if channel.fit:
            self._originals[j] = original
        return self._build(j, channel, original)

    def _variant(self, j: int, changes: Changes) -> _Variant:
        if not changes:
            return self._first[j]
        key, known = tuple(changes.items()), self._variants[j]
        if (found := known.get(key)) is None:
            with blame(f"channel[{j}]"):
                channel = with_changes(self._channels[j], changes)
                found = self._build(j, channel, self._observe_anew(j, channel, changes))
            self._variants[j] = dict([*known.items(), (key, found)][-_REMEMBERED:])
        return found

    def _observe_anew(self, j: int, channel: Channel, changes: Changes) -> Observation:
        """Repeat no more than the changes need. The samples and the templates stay as they were."""
        if j not in self._originals:
            self._originals[j] = observe(self._channels[j], self._sky, self._foregrounds[j])
        original, keys = self._originals[j], {path[0] for path in changes} - set(ADJUSTMENTS)
        if not keys:
            return original
        if keys == {"noise"} and type(original) is Observation:
            return with_noise(original, channel.covariance(original))
        found = observe_with_effects(channel, self._sky, self._foregrounds[j])
        if not np.array_equal(found.samples.observed, original.samples.observed):
            raise InputError("fit: a fitted option changes which samples are observed")
        return replace(found, templates=original.templates, template_sets=original.template_sets)

    def _build(self, j: int, channel: Channel, original: Observation) -> _Variant:
        plan, coarsening = self._small_scales, self._coarsenings[j]
        observation = adjusted(self._rewritten(j, channel, original), channel)
        if channel.lmin:
            observation = self._without_large_scales(j, channel, original, observation)
        with blame("noise"):
            field = noise_field(j, channel, original, observation, coarsening, plan)
        own, gain = observation.noise, np.ones(len(self._sky.stokes))
        if plan is not None and observation.pixels is not None:
            if field is not None:
                own = _plus_white(observation, own, field.remainder)
            gain = remainder_gain(plan, j, channel, original)
            if not self._first:
                plan.warn_of_gain(float(gain.max()))
            sky = np.sum(plan.sky_remainder([j], {j: channel}, {j: gain})[0] ** 2, axis=1)
            total = _plus_white(observation, own, sky)
            observation = with_noise(observation, total)
            own = own if plan.shared else total  # so that it can be freed
        if self._first:
            observation.adopt_templates(self._first[j].observation)
        elif channel.lmin:
            observation.adopt_sets(self._fitted.setdefault(observation.template_sets, observation))
        return _Variant(channel, observation, own, field, gain)

    def _rewritten(self, j: int, channel: Channel, observation: Observation) -> Observation:
        """With the shortcuts that were planned for the channel, and that its response allows."""
        if (plan := self._small_scales) is None:
            return observation
        limit = self._band_limit(j, channel, observation)
        if coarsening := self._coarsenings[j]:
            observation = coarsening.apply(observation)
        if not self._first and (cut := plan.subdivisions.get(j)):
            if found := SubPixels.of(
                observation.response, cut.factor, transported=bool(coarsening)
            ):
                self._parts[j] = found
            if found or not isinstance(observation.response, MapResponse):
                cut.warn_of_shapes(is_cut=bool(found))
        if parts := self._parts.get(j):
            return replace(observation, response=parts.apply(observation.response))
        return band_limited(observation, limit)

    def _band_limit(self, j: int, channel: Channel, original: Observation) -> int:
        """Correlated noise of even depth shares the sky's transform, so it may raise the limit."""
        plan = self._small_scales
        assert plan is not None
        shares = plan.survey.views[j].noise_field and not channel.lmin
        shares = shares and channel.noise.envelope(original.samples) is None
        return max(plan.channel_limit(j), plan.noise_limit if shares else 0)

    def _without_large_scales(
        self, j: int, channel: Channel, original: Observation, observation: Observation
    ) -> Observation:
        if self._first:
            templates = self._first[j].observation.template_sets
        else:
            with blame("lmin"):
                if channel.lmin > self._sky.lmax:
                    raise InputError(f"{channel.lmin} leaves nothing, as it is above lmax")
                low = large_scales(observation, channel, self._sky, self._parts.get(j))
            if observation.pixels is not None and j not in self._parts:  # one fit for each mask
                low = self._shared_low_modes(channel.lmin, observation, low)
            templates = (*observation.template_sets, low)
        trusted = (self._sky.modes.ell >= channel.lmin).astype(float)
        guide = replace(with_transfer(observation, trusted), template_sets=templates)
        if isinstance(original.response, MapResponse):
            is_spanned = original.response.after is None
        else:
            is_spanned = original.pixels is None and not channel.effects
        # Only where the templates span the response to those modes can it be left out.
        return guide if is_spanned else replace(guide, response=observation.response)

    def _shared_low_modes(
        self, lmin: int, observation: Observation, low: TemplateSet
    ) -> TemplateSet:
        known = self._low_modes.setdefault((lmin, observation.samples.observed.tobytes()), [])
        known.append((observation.geometry, low))
        return next(found for grid, found in known if same_grid(grid, observation.geometry))

    def _setting(self, variants: Sequence[_Variant]) -> Setting:
        observations = tuple(variant.observation for variant in variants)
        fields = {j: v.field for j, v in enumerate(variants) if v.field is not None}
        plan = self._small_scales
        if plan is None or not plan.shared:
            return Setting(observations, fields, None)
        groups = [group for group in plan.survey.groups() if len(group) > 1]
        blocks = [(g, _sharing(plan, g, variants)) for g in groups]
        alone = set(range(len(variants))) - {j for group in groups for j in group}
        blocks += [([j], observations[j].noise) for j in sorted(alone)]
        return Setting(observations, fields, JointNoise(observations, blocks).operators)


def observe(channel: Channel, geometry: Geometry, foregrounds: Sequence[Foreground]) -> Observation:
    """A channel's observation, with the templates that the foregrounds give as skies."""
    observation = observe_with_effects(channel, geometry, foregrounds)
    observation = with_sky_templates(observation, geometry, foregrounds, channel)
    if foregrounds and observation.templates.keys() - offset_names(observation):
        require_distinct(observation)
    return observation


def offset_names(observation: Observation) -> set[str]:
    """Those of its templates that no foreground asked for."""
    known = observation.templates.keys()
    return known & {"offset", *observation.geometry.offsets()} if known else set()


def for_each_channel(
    channels: Sequence[Channel], work: Callable[[int, Channel], Found]
) -> list[Found]:
    """Do the work for every channel, and report all their problems together."""
    found, problems = [], []
    for j, channel in enumerate(channels):
        try:
            found.append(work(j, channel))
        except InputError as error:
            problems.append(f"channel[{j}]: {error}")
    if problems:
        raise InputError.listing("the model", problems)
    return found


def _plus_white(observation: Observation, noise: Covariance, variance: Array) -> Covariance:
    if isinstance(noise, ExcessNoise):
        return noise.with_floor(_plus_white(observation, noise.floor, variance))
    if isinstance(noise.root, Diagonal):
        return Independent(noise.apply(np.ones(variance.size)) + variance)
    return WithPixelNoise([noise], [observation.samples.observed], [np.sqrt(variance)[:, None]])


def _sharing(plan: SmallScales, group: Sequence[int], variants: Sequence[_Variant]) -> Covariance:
    """The noise of maps on one grid, with the sky's remainder shared between them in each pixel."""
    channels, gains = {j: variants[j].channel for j in group}, {j: variants[j].gain for j in group}
    rows = plan.sky_remainder(group, channels, gains)
    observed = [variants[j].observation.samples.observed for j in group]
    noises = [variants[j].own_noise for j in group]
    return ExcessNoise.over(WithPixelNoise([n.floor for n in noises], observed, rows), noises)
