"""The power that the channels see at every multipole, far beyond the modes that are solved for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.small_scales.aliasing import Errors, Lattice
from cmbframe.approx.small_scales.envelopes import seen_by_channels
from cmbframe.approx.small_scales.tables import (
    PriorTable,
    Table,
    isotropic_table,
    pixel_sides,
    square_pixel_window,
    tabulate,
)
from cmbframe.approx.thinned import thinning
from cmbframe.errors import blame
from cmbframe.interfaces import Foreground, Geometry, Observation, Samples, SkyPrior, same_grid
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.spectra.spectrum import Spectrum, spectrum_table

_DAMPED = 6000  # the CMB's variance above this multipole is a millionth of the whole
_OPAQUE = 1e-8  # a beam this small lets nothing through that any noise would not drown


class Coverage(NamedTuple):
    """What the survey keeps of an observation, so that its vectors can be freed."""

    samples: Samples
    geometry: Geometry
    size: int
    area: float
    weight: Array
    """The sum of the pixels' inverse variances, for each Stokes parameter."""
    variance: Array
    """A pixel's, for each Stokes parameter. Like ``pixels``, it is weighted to the deep ones."""
    pixels: float

    @classmethod
    def of(cls, observation: Observation) -> Self:
        depth = observation.depth
        total, squares = depth.sum(axis=1), np.maximum(np.einsum("sp,sp->s", depth, depth), 1e-300)
        variance, pixels = np.where(total > 0, total / squares, 1e30), np.max(total**2 / squares)
        scale = thinning(observation.geometry)
        sums = scale * observation.count, scale * observation.area, scale * total
        return cls(
            observation.samples, observation.geometry, *sums, variance, scale * float(pixels)
        )


class View(NamedTuple):
    """How one channel sees the sky's multipoles."""

    coverage: Coverage
    sides: tuple[float, float] | None
    """Of its pixels, in radians; ``None`` for a time stream."""
    fine_sides: tuple[float, float] | None
    """Those of the map that it was given, before any coarsening."""
    noise_field: Table | None
    envelope: float
    """The typical factor on that noise."""


class Survey:
    """Tables of the start spectra, and of the channels' responses, from l = 0 to ``top``.

    Parameters
    ----------
    lmax
        Every table must reach this far. Beyond its end a table is zero.
    observations
        The channels as they are analysed, on any band limit.
    originals
        The same, before any coarsening.

    Attributes
    ----------
    cmb, foregrounds
        Shape ``(field, field, l)``. A foreground that is no isotropic field, or such a field times
        a map, has ``None``.
    factors
        Shape ``(component, field)``: the power in the tables, over that of the start spectra.
    envelopes
        For each component that is brighter in some places than in others, its rms in every
        channel's samples, relative to its :attr:`brightness` there.
    """

    def __init__(
        self,
        geometry: Geometry,
        lmax: int,
        spectrum: Spectrum,
        foregrounds: Sequence[Foreground],
        channels: Sequence[Channel],
        observations: Sequence[Observation],
        originals: Sequence[Observation],
    ) -> None:
        self.geometry, self.lmax, self.channels = geometry, lmax, dict(enumerate(channels))
        sides = [_sides(observation) for observation in observations]
        finest = max((4 * np.pi / side[0] for side in sides if side), default=0)
        top = int(min(max(_DAMPED, finest, 2 * lmax), 100_000))
        passed = np.max([abs(self._beam(j, c, top).values) for j, c in enumerate(channels)], (0, 1))
        reach = max(lmax, int(np.flatnonzero(passed > _OPAQUE).max(initial=0)))
        self.top, self.ell = top, np.arange(top + 1.0)
        self._windows: dict[tuple[float, float], Array] = {}
        self.views = [
            View(
                Coverage.of(observation),
                side,
                _sides(original),
                self._noise_field(channel, original.samples),
                typical_envelope(channel.noise.envelope(original.samples)),
            )
            for channel, observation, original, side in zip(
                channels, observations, originals, sides, strict=True
            )
        ]
        with blame("spectrum"):
            spectra = spectrum.start_spectra(geometry.fields, reach)
            with blame("start"):
                self.cmb = tabulate(partial(spectrum_table, spectra, geometry.fields), lmax, top)
        self.cmb = self.cmb._replace(end=top if self.cmb.end >= reach else self.cmb.end)
        self.foregrounds: list[PriorTable | None] = []
        self._components = [(np.ones(len(channels)), self.cmb)]
        self.envelopes: dict[int, list[Array]] = {}
        samples = [observation.samples for observation in observations]
        for index, foreground in enumerate(foregrounds):
            with blame(f"foreground[{index}]"):
                self.foregrounds.append(isotropic_table(foreground.prior, geometry, lmax, top))
                if (table := self.foregrounds[-1]) is not None:
                    rms, relative = seen_by_channels(foreground, table, geometry, channels, samples)
                    if relative:
                        self.envelopes[len(self._components)] = relative
                    self._components.append((rms, table))
        self.factors = np.ones((len(self._components), len(geometry.fields)))

    def scaled(self, factors: Array) -> Self:
        """The survey of a sky with these factors ``(component, field)`` on its power."""
        other, pairs = copy(self), zip(self._components, np.sqrt(factors)[..., None], strict=True)
        other._components = [
            (brightness, table._replace(values=table.values * root * root[:, None]))
            for (brightness, table), root in pairs
        ]
        values = (table.values for _, table in other._components)
        other.cmb, other.factors = self.cmb._replace(values=next(values)), self.factors * factors
        other.foregrounds = [one and one._replace(values=next(values)) for one in self.foregrounds]
        return other

    def groups(self) -> list[list[int]]:
        """The channels that have data, grouped so that maps on one grid are together."""
        groups: list[list[int]] = []
        for j, view in enumerate(self.views):
            if view.coverage.size:
                alike = [group for group in groups if self._on_one_grid(group[0], j)]
                if not alike:
                    groups.append([])
                (alike or groups)[-1].append(j)
        return groups

    @property
    def brightness(self) -> Array:
        """Shape ``(channel, component)``, for the CMB and the isotropic foregrounds."""
        return np.transpose([brightness for brightness, _ in self._components])

    def sky_power(
        self,
        group: Sequence[int],
        channels: Mapping[int, Channel],
        seen: Sequence[tuple[int, Array]] | None = None,
    ) -> Array:
        """The sky's cross power ``(field, l, channel, channel)`` in these channels' data.

        ``seen`` lists components, each with a brightness to take in place of its own.
        """
        transfers = np.array([self.transfer(j, channels[j]) for j in group]).transpose(1, 2, 0)
        total = np.zeros((*transfers.shape, len(group)))
        for p, brightness in enumerate(self.brightness.T) if seen is None else seen:
            rms = np.sqrt(np.diagonal(self._components[p][1].values).T)
            root = transfers * brightness[list(group)] * rms[..., None]
            total += root[..., None] * root[..., None, :]
        return total

    def noise_power(self, j: int, channel: Channel) -> Array:
        """That of a channel's correlated noise where its envelope is 1: ``(field, l)``."""
        view = self.views[j]
        table = view.noise_field
        if table is not None and channel.noise is not self.channels[j].noise:
            table = self._noise_field(channel, view.coverage.samples)
        if table is None:
            return np.zeros((len(self.geometry.fields), self.top + 1))
        return np.asarray(np.diagonal(table.values).T * self.averaging(j) ** 2)

    def transfer(self, j: int, channel: Channel) -> Array:
        """A channel's calibration, beam and pixel window, of shape ``(field, l)``."""
        view, transfer = self.views[j], self._beam(j, channel, self.top).values
        if view.sides and np.ndim(view.coverage.geometry.pixel_window()):
            windowed = [[channel.beam_of(field).pixel_window] for field in self.geometry.fields]
            window = self._window(view.sides)
            transfer = transfer * np.where(windowed, window, self.averaging(j))
        return channel.calibration * transfer

    def averaging(self, j: int) -> Array:
        """The window of the average over fine pixels that makes a coarsened channel's pixel."""
        sides, fine = self.views[j].sides, self.views[j].fine_sides
        if sides is None or fine is None or sides == fine:
            return np.ones(self.top + 1)
        ratio = self._window(sides) / self._window(fine)
        white = np.sqrt(np.prod(fine) / np.prod(sides))  # all that the fine pixels do not resolve
        return np.where(self.ell < np.pi / fine[0], ratio, white)

    def error_function(self, group: list[int], wanted: float) -> Callable[..., Errors]:
        """:meth:`Lattice.errors` for a group of channels, or its like for a time stream."""
        if self.views[group[0]].sides:
            return self.lattice(group, wanted).errors
        signal = self.sky_power(group, self.channels)[..., 0, 0]
        return partial(self._stream_errors, self.views[group[0]].coverage, signal)

    def lattice(self, group: list[int], wanted: float) -> Lattice:
        """A group of maps, for a spectrum that is wanted up to some multipole."""
        sides, signal = self.views[group[0]].sides, self.sky_power(group, self.channels)
        assert sides is not None
        area, variances, counts = sides[0] * sides[1], [], []
        correlated = np.empty(signal.shape[:3])
        for place, j in enumerate(group):
            *_, variance, count = self.views[j].coverage
            scale = self.channels[j].noise_scale ** 2
            level = scale * self.views[j].envelope ** 2
            correlated[..., place] = level * self.noise_power(j, self.channels[j])
            variances.append(scale * variance)
            counts.append(count)
        transfers = np.array([self.transfer(j, self.channels[j]) for j in group]).transpose(1, 2, 0)
        noise, averaged = area * np.array(variances).T, all(map(self.is_averaged, group))
        return Lattice(sides, max(counts), signal, correlated, transfers, noise, wanted, averaged)

    def is_averaged(self, j: int) -> bool:
        """Whether each of a channel's samples is the sky's mean over a pixel."""
        view, beams = self.views[j], map(self.channels[j].beam_of, self.geometry.fields)
        if view.sides is None or not np.ndim(view.coverage.geometry.pixel_window()):
            return False
        return view.sides != view.fine_sides or all(beam.pixel_window for beam in beams)

    def chi2_per_power(self, j: int) -> Array:
        """``(field, l)``: what a sky of unit ``C_l`` adds to a channel's chi-square, if ignored."""
        channel, weight = self.channels[j], self.views[j].coverage.weight.copy()
        if len(weight) > 1:  # Q and U each get half of E and half of B
            weight[-2:] = weight[-2:].mean()
        variance = self.transfer(j, channel) ** 2 * (2 * self.ell + 1) / (4 * np.pi)
        return np.asarray(weight[:, None] * variance / channel.noise_scale**2)

    def chi2_above(self, j: int) -> Array:
        """At each multipole, what ignoring the sky above it adds to a channel's chi-square."""
        power = sum(b[j] ** 2 * np.diagonal(table.values).T for b, table in self._components)
        terms = np.sum(self.chi2_per_power(j) * power, axis=0)
        return np.asarray(np.cumsum(terms[::-1])[::-1] - terms)

    def unfinished(self) -> Iterator[tuple[str, int]]:
        """Each table that ends while the channels still see it, and its last multipole."""
        tables = {"the start spectrum": self.cmb}
        tables |= {
            f"the spectrum of foreground[{p}]": t for p, t in enumerate(self.foregrounds) if t
        }
        for j, channel in self.channels.items():
            tables[f"the beam of channel[{j}]"] = self._beam(j, channel, self.top)
        return ((name, table.end) for name, table in tables.items() if table.end < self.top)

    def signal_to_noise(self) -> Array:
        """At each multipole, the most that any field has, summed over the channels."""
        total = np.zeros((len(self.geometry.fields), self.top + 1))
        for j in (j for group in self.groups() for j in group):
            coverage = self.views[j].coverage
            noise = coverage.variance * np.mean(coverage.geometry.pixel_area)
            total += self.sky_power([j], self.channels)[..., 0, 0] / noise[:, None]
        return np.asarray(total.max(axis=0))

    def _window(self, sides: tuple[float, float]) -> Array:
        if sides not in self._windows:
            self._windows[sides] = square_pixel_window(self.ell, sides)
        return self._windows[sides]

    def _on_one_grid(self, j: int, k: int) -> bool:
        first, second = self.views[j], self.views[k]
        are_maps = bool(first.sides and second.sides)
        return are_maps and same_grid(first.coverage.geometry, second.coverage.geometry)

    def _stream_errors(
        self, coverage: Coverage, signal: Array, left: Array, _: Array, **__: bool
    ) -> Errors:
        """Nothing stands in for what a time stream's model leaves out, so that must be small.

        It adds ``tr(N^-1 dS)`` to chi-square. If all of that fell on the modes that are kept, it
        would move their overall amplitude by that much over the root of twice their number.
        """
        variance = signal @ (left * (2 * self.ell + 1) / (4 * np.pi))
        if len(variance) > 1:
            variance[-2:] = variance[-2:].mean()
        excess = float(variance @ coverage.weight)
        modes = min(coverage.size, self.lmax**2 * coverage.area / (4 * np.pi) + 1)
        return Errors(excess / np.sqrt(2 * modes), excess / np.sqrt(2 * coverage.size))

    def _beam(self, j: int, channel: Channel, top: int) -> Table:
        def transfer(end: int) -> Array:
            ell = np.arange(end + 1.0)
            return np.array([channel.beam_of(f).transfer(ell, f) for f in self.geometry.fields])

        with blame(f"channel[{j}]: beam"):
            return tabulate(transfer, self.lmax, top)

    def _noise_field(self, channel: Channel, samples: Samples) -> Table | None:
        def field(geometry: Geometry) -> SkyPrior | None:
            return channel.noise.field(replace(samples, geometry=geometry))

        if samples.geometry is None:
            return None
        table = isotropic_table(field, samples.geometry, self.lmax, self.top)
        return table if table and table.envelope is None else None


def typical_envelope(envelope: Array | None) -> float:
    """The factor on correlated noise, weighted to the deep pixels."""
    if envelope is None or not envelope.size:
        return 1.0
    return float(np.sqrt(np.sum(envelope**-2) / np.sum(envelope**-4)))


def _sides(observation: Observation) -> tuple[float, float] | None:
    if (pixels := observation.pixels) is None:
        return None
    return pixel_sides(observation.geometry, np.asarray(pixels.any(axis=0)))
