"""The sky components beside the CMB, and how bright each is in each channel."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, takewhile
from typing import Literal, Self

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.small_scales.plan import SmallScales
from cmbframe.errors import InputError, blame, suggest, warn
from cmbframe.interfaces import (
    Density,
    Diagonal,
    Foreground,
    Geometry,
    ModeMatrix,
    Operator,
    SkyPrior,
)
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.parameters.correlated import Root
from cmbframe.model.parameters.free import AMPLITUDE, FreeParameters
from cmbframe.model.sky.gaussian import GaussianComponent, brightness

Role = Literal["amplitude", "spectrum", "law", "correlation", "other"]
"""What a free parameter changes. All but "other" have a derivative in mode space."""


@dataclass(frozen=True, eq=False)
class NonGaussianField:
    """A foreground with a non-Gaussian prior. It is no part of the linear system."""

    name: str
    density: Density
    mixing: Array
    """Its brightness in each channel."""
    geometry: Geometry

    @cached_property
    def analysis(self) -> Operator:
        """From its intensity on the grid to the sky modes that the grid resolves."""
        geometry, modes = self.geometry, self.geometry.modes
        intensity = np.repeat([[s == "I"] for s in geometry.stokes], geometry.n_pixels, axis=1)
        area = np.broadcast_to(geometry.pixel_area, geometry.n_pixels)
        analysis = geometry.synthesis(intensity).T @ Diagonal(area)
        return (
            analysis
            if geometry.lmax <= geometry.ell_limit
            else _resolved(modes.ell, geometry) @ analysis
        )


class Components:
    """The Gaussian components after the CMB, and the non-Gaussian fields.

    The Gaussian ones are the foregrounds, and then each channel's correlated noise, which is
    solved for like a sky that no other channel sees. The methods take the values of all of
    ``free``.

    Parameters
    ----------
    noise
        The prior of the correlated noise at the start, by channel.

    Attributes
    ----------
    gaussian, names
        The Gaussian foregrounds, and their names.
    fields
        The non-Gaussian foregrounds.
    roles
        What each free parameter changes.
    """

    def __init__(
        self,
        geometry: Geometry,
        channels: Sequence[Channel],
        foregrounds: Sequence[Foreground],
        noise: Mapping[int, SkyPrior],
        free: FreeParameters,
        small_scales: SmallScales | None,
    ) -> None:
        self.free, self.start, self._noise = free, free.start, noise
        self._channels, self._modes = len(channels), geometry.modes
        self._lmax = small_scales.lmax if small_scales else geometry.lmax
        self._cmb: SkyPrior | None = None
        self.gaussian: list[GaussianComponent] = []
        self.fields: list[NonGaussianField] = []
        for number, foreground in enumerate(foregrounds):
            with blame(f"foreground[{number}]"):
                found = GaussianComponent.of(foreground, number, geometry, channels, small_scales)
                self.gaussian += [found] if found else []
                if foreground.fit and not found:
                    raise InputError("fit: only the parameters of a Gaussian field can be fitted")
                if (density := foreground.density(geometry)) is not None:
                    self.fields.append(_non_gaussian(foreground, density, geometry, channels))
        self.names = [component.foreground.name for component in self.gaussian]
        self._partners = self._find_partners()
        self.roles = [self._role(index) for index in range(len(free))]
        self._warn_if_alike()

    @property
    def in_mode_space(self) -> bool:
        """Whether every free parameter has a derivative in mode space."""
        return "other" not in self.roles

    @property
    def mode_roles(self) -> list[Role]:
        """The roles of the first parameters, for as long as they have derivatives in mode space."""
        return list(takewhile(lambda role: role != "other", self.roles))

    def owner(self, index: int) -> int:
        """The place among the Gaussian foregrounds of a parameter's own; -1 for the CMB's tail."""
        if (place := self.free.each[index].places[0]).part == "above lmax":
            return place.number - 1
        numbers = [component.number for component in self.gaussian]
        return numbers.index(self.free.each[index].places[0].number)

    def changes(self, values: Array, place: int) -> dict[tuple[str | int, ...], float]:
        """The options of one Gaussian foreground that these values move from their start."""
        return self.free.changes(values, "foreground", self.gaussian[place].number)

    def priors(self, values: Array) -> list[SkyPrior]:
        """Each component's prior; for correlated noise, that at the start."""
        return [*(self.prior(values, p) for p in range(len(self.gaussian))), *self._noise.values()]

    def prior(self, values: Array, place: int) -> SkyPrior:
        """That of one Gaussian foreground; or for -1, that of the CMB's start with its tails."""
        prior = self._cmb if place < 0 else self.gaussian[place].prior(self.changes(values, place))
        assert prior is not None
        return self.scaled_above_lmax(prior, values, place + 1)

    def factors_above_lmax(self, values: Array, component: int) -> Array:
        """Those on each field's power in a component, over their start. The CMB's number is 0."""
        factors = np.ones(len(self._modes.fields))
        for parameter, value in zip(self.free.each, values, strict=True):
            if (place := parameter.places[0])[:2] == ("above lmax", component):
                factors[self._modes.fields.index(str(place.path[0]))] = (
                    value / parameter.range.value
                )
        return factors

    def scaled_above_lmax(self, prior: SkyPrior, values: Array, component: int) -> SkyPrior:
        """A component's prior, with those factors."""
        factors = self.factors_above_lmax(values, component)
        if prior.spectrum is None or (factors == 1).all():
            return prior
        return prior.with_spectrum(self.with_tails(prior.spectrum, self._modes.ell, factors))

    def with_tails(self, power: ModeMatrix, ell: Array, factors: Array) -> ModeMatrix:
        """A power on modes of these multipoles, with a factor on each field's above lmax."""
        root = np.where(ell > self._lmax, np.sqrt(factors)[:, None], 1)
        return ModeMatrix(power.blocks * root * root[:, None])

    def with_free(self, free: FreeParameters, cmb: SkyPrior | None) -> Self:
        """The same components, with factors above lmax after the present parameters.

        Given the CMB's prior at the start, those count as changing the modes alone.
        """
        other = copy(self)
        other.free, other.start, other._cmb = free, free.start, cmb
        other.roles = [*self.roles, *map(other._role, range(len(self.roles), len(free)))]
        return other

    def mixing(self, values: Array) -> Array:
        """Shape ``(channel, component)``, with the CMB first. A map of brightness is averaged."""
        columns = [c.mixing(self.changes(values, p)) for p, c in enumerate(self.gaussian)]
        noise = np.eye(self._channels)[list(self._noise)]
        return np.array([np.ones(self._channels), *columns, *noise]).T

    def couplings(self, values: Array) -> dict[int, Operator]:
        """By component, the mixing that varies over the sky: from its modes to all channels'."""
        found = {p: c.coupling(self.changes(values, p)) for p, c in enumerate(self.gaussian)}
        return {p + 1: coupling for p, coupling in found.items() if coupling is not None}

    def correlations(self, values: Array) -> dict[int, tuple[int, float]]:
        """By component, the earlier one with which it is correlated, and the coefficient."""
        found = {}
        for place, partner in self._partners.items():
            start = self.gaussian[place].foreground.correlation
            found[place + 1] = partner + 1, self.changes(values, place).get(("correlation",), start)
        return found

    def is_power(self, index: int) -> bool:
        """Whether a free parameter is a component's power, in some field or at some scales."""
        place = self.free.each[index].places[0]
        if self.roles[index] != "spectrum" or place.part == "above lmax":
            return place.path == AMPLITUDE or place.part == "above lmax"
        below, above = self.free.straddle(self.start, index)
        owner, points = self.owner(index), (below, (below + above) / 2, above)
        low, middle, high = (self.prior(values, owner).power.diagonal for values in points)
        bend = abs(low + high - 2 * middle).sum() / abs(high - low).sum().clip(1e-300)
        return bool(bend < 1e-8 and (high >= low).all())

    def is_correlated(self, place: int) -> bool:
        """Whether a Gaussian foreground is, with any other."""
        return place in self._partners or place in self._partners.values()

    def slopes(self, values: Array) -> Array:
        """How its component's brightness changes with each free parameter of a frequency law.

        The shape is ``(channel, parameter)``. They are those among :attr:`mode_roles`.
        """
        slopes = []
        for index, role in enumerate(self.mode_roles):
            if role == "law":
                below, above = self.free.straddle(values, index)
                change = (self.mixing(above) - self.mixing(below))[:, self.owner(index) + 1]
                slopes.append(change / (above - below)[index])
        return np.reshape(slopes, (-1, self._channels)).T

    def slopes_by_component(self) -> list[tuple[int, Array]]:
        """The same at the start, each with the number of its component; the CMB's is 0."""
        owners = [self.owner(index) + 1 for index, role in enumerate(self.roles) if role == "law"]
        return list(zip(owners, self.slopes(self.start).T, strict=False))

    def _find_partners(self) -> dict[int, int]:
        partners: dict[int, int] = {}
        for place, component in enumerate(self.gaussian):
            foreground, key = component.foreground, f"foreground[{component.number}]"
            if (name := foreground.correlated_with) is None:
                if foreground.correlation or "correlation" in foreground.fit:
                    raise InputError(f"{key}: correlation needs `correlated_with`")
                continue
            free = [other for p, other in enumerate(self.names[:place]) if p not in partners]
            if name not in free:
                raise InputError(
                    f"{key}: correlated_with: must name an earlier Gaussian foreground that is "
                    f"correlated with no other itself; {suggest(name, free)}"
                )
            partners[place] = self.names.index(name)
            if len({self.gaussian[p].prior({}).root.shape for p in (place, partners[place])}) > 1:
                raise InputError(f"{key}: correlated_with: {name!r} is another kind of field")
        return partners

    def _role(self, index: int) -> Role:
        """Found by trying, so that a plugin need declare nothing."""
        first, *others = self.free.each[index].places
        if first.part == "above lmax" and self._cmb is not None:
            can_describe = all(Root.can_describe(one.prior({})) for one in self.gaussian)
            is_uniform = all(one.coupling({}) is None for one in self.gaussian)
            return "spectrum" if can_describe and is_uniform else "other"
        if first.part != "foreground" or others:
            return "other"
        if self._partners and not all(
            Root.can_describe(component.prior({})) and component.coupling({}) is None
            for component in self.gaussian
        ):
            return "other"
        if first.path in (AMPLITUDE, ("correlation",)):
            return "amplitude" if first.path == AMPLITUDE else "correlation"
        place = self.owner(index)
        component = self.gaussian[place]
        below, above = (self.changes(v, place) for v in self.free.straddle(self.start, index))
        is_uniform, prior = component.coupling({}) is None, component.prior(above)
        same_law = is_uniform and np.array_equal(component.mixing(below), component.mixing(above))
        if (
            same_law
            and Root.can_describe(prior)
            and _same_modulation(component.prior(below), prior)
        ):
            return "spectrum"
        same_prior = np.array_equal(component.prior(below).power.blocks, prior.power.blocks)
        return "law" if is_uniform and same_prior and not same_law else "other"

    def _warn_if_alike(self) -> None:
        names = ["cmb", *self.names, *(field.name for field in self.fields)]
        columns = [
            *self.mixing(self.start).T[: 1 + len(self.names)],
            *(f.mixing for f in self.fields),
        ]
        laws = [column / (np.linalg.norm(column) or 1) for column in columns]
        for (a, first), (b, second) in combinations(zip(names, laws, strict=True), 2):
            if abs(first @ second) > 1 - 1e-10:
                warn(
                    f"the channels cannot tell {a!r} from {b!r}, whose brightness varies alike "
                    "between them; only their priors separate them"
                )


def _same_modulation(first: SkyPrior, second: SkyPrior) -> bool:
    return getattr(first, "modulation", None) is getattr(second, "modulation", None)


def _non_gaussian(
    foreground: Foreground, density: Density, geometry: Geometry, channels: Sequence[Channel]
) -> NonGaussianField:
    if "I" not in geometry.stokes:
        raise InputError("a non-Gaussian field is unpolarised, and the run has no I")
    if (mixing := brightness(foreground, channels)).ndim > 1:
        raise InputError("sed: only a Gaussian field's law may vary over the sky")
    return NonGaussianField(foreground.name, density, mixing, geometry)


def _resolved(ell: Array, geometry: Geometry) -> Operator:
    """Keeps as many modes as there are pixels, so that none is an alias of another."""
    limit = np.sqrt(4 * np.pi / np.mean(geometry.pixel_area))
    return Diagonal(np.tile(1.0 * (ell <= limit), len(geometry.fields)))
