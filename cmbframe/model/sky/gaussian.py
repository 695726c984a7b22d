"""One Gaussian foreground, at any values of its options."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.small_scales.modulations import shortened
from cmbframe.approx.small_scales.plan import SmallScales
from cmbframe.approx.small_scales.tables import isotropic_table
from cmbframe.data_model.products import ModulatedPrior, multiplication
from cmbframe.errors import InputError, blame, warn
from cmbframe.interfaces import Foreground, Geometry, ModeMatrix, Operator, SkyPrior
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.parameters.free import AMPLITUDE, EMISSION
from cmbframe.model.parameters.options import Changes, with_changes

Found = TypeVar("Found")
_REMEMBERED = 12


class GaussianComponent:
    """A foreground's prior and mixing. The methods take the options that differ from the start.

    Where the sky goes on above lmax, its spectrum is fixed there at its start.

    Attributes
    ----------
    number
        Its place among all the model's foregrounds.
    """

    def __init__(
        self,
        foreground: Foreground,
        number: int,
        geometry: Geometry,
        channels: Sequence[Channel],
        small_scales: SmallScales | None,
    ) -> None:
        self.foreground, self.number, self._geometry = foreground, number, geometry
        self._channels, self._small_scales = channels, small_scales
        self._table = small_scales and small_scales.survey.foregrounds[number]
        self._memory: dict[object, Any] = {}

    @classmethod
    def of(cls, foreground: Foreground, number: int, *context: Any) -> Self | None:
        """The component, if the foreground has a Gaussian prior."""
        component = cls(foreground, number, *context)
        if component._first is None:
            return None
        component.coupling({})  # fail early
        if component._small_scales is not None and not component._table:
            component._warn_of_lost_power(component._small_scales)
        return component

    def prior(self, changes: Changes) -> SkyPrior:
        """The prior, with the factor ``amplitude`` on its power."""
        amplitude, shape = changes.get(AMPLITUDE, 1), self._shape(changes)
        if amplitude == 1:
            return shape
        return self._remembered("prior", changes, lambda: self._scaled(shape, amplitude, 1))

    def per_amplitude(self, changes: Changes) -> SkyPrior:
        """The part of the prior that ``amplitude`` multiplies."""
        shape = self._shape(changes)
        return self._scaled(shape, 1, 0) if self._table else shape

    def mixing(self, changes: Changes) -> Array:
        """Its brightness in each channel, averaged over the sky."""
        found = self._brightness(changes)
        return np.asarray(found.reshape(len(found), -1).mean(axis=1))

    def coupling(self, changes: Changes) -> Operator | None:
        """From its modes to those that each channel sees, if its law varies over the sky."""
        if (found := self._brightness(changes)).ndim == 1:
            return None
        with blame("sed"):
            product = partial(multiplication, self._geometry, found)
            return self._remembered("coupling", changes, product)

    @cached_property
    def _first(self) -> SkyPrior | None:
        prior, plan = self._build(self.foreground), self._small_scales
        if not isinstance(prior, ModulatedPrior):
            return prior
        with blame("modulation"):
            self._geometry.for_map(prior.modulation.envelope.shape)
        return shortened(prior, plan, self.number) if plan and self._table else prior

    def _shape(self, changes: Changes) -> SkyPrior:
        own = {path: v for path, v in changes.items() if path != AMPLITUDE and path[-1] != EMISSION}
        found = self._first
        if own:
            found = self._remembered("shape", own, lambda: self._rebuild(own))
        assert found is not None
        return found

    def _build(self, foreground: Foreground) -> SkyPrior | None:
        geometry, plan = self._geometry, self._small_scales
        if plan is None or not self._table:
            prior = foreground.prior(geometry)
            return prior if prior is None or plan is None else plan.taper(prior, geometry.modes)
        below = isotropic_table(foreground.prior, geometry, plan.lmax, plan.lmax)
        assert below is not None
        table = np.concatenate([below.values, self._table.values[..., plan.lmax + 1 :]], axis=-1)
        power = ModeMatrix(plan.tapered(table, geometry.modes))
        if below.envelope is None:
            return SkyPrior.isotropic(power)
        return ModulatedPrior.of(power, geometry, below.envelope)

    def _rebuild(self, changes: Changes) -> SkyPrior | None:
        """A modulation that has not changed is kept, as it is costly to lay on a grid."""
        first, found = self._first, self._build(self._changed(changes))
        if not (isinstance(first, ModulatedPrior) and isinstance(found, ModulatedPrior)):
            return found
        is_same = np.array_equal(first.modulation.envelope, found.modulation.envelope)
        return first.with_spectrum(found.spectrum) if is_same else found

    def _scaled(self, prior: SkyPrior, below: float, above: float) -> SkyPrior:
        if self._small_scales is None or not self._table:
            return prior.scaled(below)
        is_free = self._geometry.modes.ell <= self._small_scales.lmax
        return prior.scaled(np.where(is_free, below, above))

    def _warn_of_lost_power(self, plan: SmallScales) -> None:
        """A prior with no table ends with the modes. Judge its rest by its highest multipoles."""
        prior, ell = self.foreground.prior(self._geometry), self._geometry.modes.ell
        assert prior is not None
        level = prior.power.diagonal[:, ell > 0.9 * ell.max()].mean(axis=1)
        lost = level[:, None] * plan.left * (2 * plan.survey.ell + 1) / (4 * np.pi)
        chi2 = count = 0.0
        for j, (channel, factor) in enumerate(zip(self._channels, self.mixing({}), strict=True)):
            variance = factor**2 * np.sum(lost * plan.survey.transfer(j, channel) ** 2, axis=1)
            coverage = plan.survey.views[j].coverage
            chi2, count = chi2 + variance @ coverage.weight, count + coverage.size
        if chi2 > np.sqrt(2 * count):
            warn(
                f"{self.foreground.name!r} is left out above l = {plan.sky_limit}, as it has no "
                f"angular spectrum, and could add {chi2:.2g} to chi-square there; raise lmax, or "
                "describe it as a `gaussian` field with a `modulation`"
            )

    def _brightness(self, changes: Changes) -> Array:
        return self._remembered(
            "brightness", changes, lambda: brightness(self._changed(changes), self._channels)
        )

    def _changed(self, changes: Changes) -> Foreground:
        emission = {str(path[0]): v for path, v in changes.items() if path[-1] == EMISSION}
        options = {p: v for p, v in changes.items() if p != AMPLITUDE and p[-1] != EMISSION}
        foreground = with_changes(self.foreground, options)
        return foreground.with_emission(**emission) if emission else foreground

    def _remembered(self, what: str, changes: Changes, make: Callable[[], Found]) -> Found:
        key, memory = (what, *changes.items()), self._memory
        found: Found = memory[key] if key in memory else make()
        others = [item for item in memory.items() if item[0] != key]
        self._memory = dict([*others, (key, found)][-_REMEMBERED:])
        return found


def brightness(foreground: Foreground, channels: Sequence[Channel]) -> Array:
    """A number for each channel, or a map for each if the law varies over the sky."""
    each = []
    for j, channel in enumerate(channels):
        with blame(f"channel[{j}]"):
            each.append(channel.brightness(foreground))
    found = np.array(each, float)
    if not np.isfinite(found).all():
        shown = found if found.ndim == 1 else "NaN in some pixels"
        raise InputError(f"{foreground.name!r} has the brightness {shown}; check its law")
    return found
