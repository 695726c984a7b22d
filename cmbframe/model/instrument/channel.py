"""Channels: data, with the beam and noise of the instrument that took them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from cmbframe._utils.arrays import Array, Flags, as_array
from cmbframe._utils.frames import require_frame
from cmbframe._utils.maps import place_conflicts
from cmbframe.errors import InputError, blame, warn
from cmbframe.interfaces import (
    Beam,
    Covariance,
    Effect,
    FitOption,
    Foreground,
    Geometry,
    MapOption,
    MapResponse,
    Noise,
    Observation,
    Samples,
    Select,
)
from cmbframe.model.instrument.bandpass import Passband
from cmbframe.model.instrument.map_filters import MapFiltering
from cmbframe.model.instrument.masks import applied_weights, observed_pixels
from cmbframe.model.instrument.placement import Placement
from cmbframe.model.instrument.splits import SplitsAndSimulations
from cmbframe.options.markers import band_of, files_of
from cmbframe.plugins import PluginOption


class Channel(Passband):
    """What all kinds of data have in common.

    Examples
    --------
    >>> import cmbframe as cf
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> isinstance(channel, cf.Channel), channel.has_data
    (True, False)
    """

    plugin_kind: ClassVar[str] = "channel"

    beam: Annotated[Beam, PluginOption("beam")]
    """The beam: a Beam, or {kind = ..., ...}."""
    noise: Annotated[Noise, PluginOption("noise")]
    """The noise model: a Noise, or {kind = ..., ...}."""
    name: str | None = None
    """The channel's label in results."""
    marginalise_offsets: bool = True
    """Whether to marginalise a map's monopole and dipole (or mean), or a time stream's offset."""
    lmin: int = Field(default=0, ge=0)
    """The channel is not trusted below this multipole: those modes are marginalised in it."""
    noise_scale: float = Field(default=1.0, gt=0)
    """Multiplies the noise's rms."""
    calibration: float = Field(default=1.0, gt=0)
    """Multiplies the sky in the data, and not the noise."""
    polarisation_angle_deg: float = Field(default=0.0, ge=-90, le=90)
    """Turns the polarisation that the channel sees: Q + iU is multiplied by exp(2i angle)."""
    effects: tuple[Annotated[Effect, PluginOption("effect")], ...] = ()
    """Linear effects on this channel's signal, such as leakage, in the order in which they act."""
    fit: FitOption = Field(default_factory=dict)
    """Options to estimate with the spectrum: `noise_scale`, `calibration`,
    `polarisation_angle_deg`, or any number of the beam, the noise or an effect. A list of names, or
    a table that gives each a prior; `shared = true` or `shared = NAME` in a prior's table makes it
    one parameter for all the channels that say so."""

    _placement: Placement | None = PrivateAttr(default=None)

    @field_validator("noise", mode="before")
    @classmethod
    def _noise_at_our_frequency(cls, value: object, info: ValidationInfo) -> object:
        """Levels in K_RJ or MJy/sr are converted as the data are."""
        if not isinstance(value, Mapping):
            return value
        return PluginOption("noise").resolve(value, {**(info.context or {}), "band": band_of(info)})

    @property
    def placement(self) -> Placement | None:
        """Where a model has found its pixels, unless all its maps have the geometry's."""
        return self._placement

    def placed(self, placement: Placement | None) -> Self:
        """A copy with that place."""
        if placement is self._placement:
            return self
        channel = self.model_copy()
        channel._placement = placement
        return channel

    def replace(self, **changes: object) -> Self:
        channel = super().replace(**changes)
        channel._placement = self._placement
        return channel

    def own_grid(self, sky: Geometry) -> Geometry:
        """The geometry that :meth:`observe` is given: the sky's modes, on this channel's pixels."""
        return sky if self._placement is None else self._placement.on(sky)

    @abstractmethod
    def observe(self, geometry: Geometry, foregrounds: Sequence[Foreground]) -> Observation:
        """Reduce the channel to its observed samples and their response to the sky."""

    @abstractmethod
    def with_samples(self, observation: Observation, values: Array) -> Self:
        """This channel with other values in its observed samples."""

    @property
    @abstractmethod
    def has_data(self) -> bool:
        """False for an instrument that is described only to be simulated."""

    def samples_of(self, values: Any, samples: Samples) -> Array:
        """Other data, laid out as this channel's own are, at its observed samples."""
        values = as_array(values, "signal", "uK")
        if values.shape != samples.observed.shape:
            raise InputError(
                f"has shape {values.shape}, but the channel's data have {samples.observed.shape}"
            )
        return _all_present(values[samples.observed])

    def covariance(self, observation: Observation) -> Covariance:
        """This channel's noise, on the samples of an observation."""
        return self.noise.covariance(observation.samples)

    def beam_of(self, field: str) -> Beam:
        """The beam that sees T, E or B."""
        return self.beam

    def transfer(self, geometry: Geometry) -> Array:
        """The round part of the beam at each mode, of shape ``modes.shape``."""
        with blame("beam"):
            ell = geometry.modes.ell
            transfer = np.array([self.beam_of(f).transfer(ell, f) for f in geometry.fields])
            if transfer.shape != geometry.modes.shape or not np.isfinite(transfer).all():
                raise InputError("the transfer function must be finite, with one value for each l")
        return transfer


class MapChannel(SplitsAndSimulations, MapFiltering, Channel):
    """A map, in uK_CMB: ``d = Y b s + n`` in the observed pixels.

    Arrays that state a unit are converted, and masked arrays keep their masks. For polarisation,
    `map` has the Stokes parameters along its first axis.

    Examples
    --------
    >>> from astropy import units
    >>> channel = MapChannel(
    ...     map=np.ones(12) * units.mK,
    ...     beam={"kind": "gaussian", "fwhm_arcmin": 2 * units.deg},
    ...     noise={"kind": "white", "rms": 5},
    ... )
    >>> float(channel.map[0]), channel.beam.fwhm_arcmin
    (1000.0, 120.0)
    """

    map: Annotated[Array, MapOption("temperature", "stokes")] | None = None
    """The data; NaN and UNSEEN are masked. Leave it out to describe an instrument to simulate."""
    mask: Annotated[Array, MapOption()] | None = None
    """Pixels above `mask_threshold` are observed. A HEALPix mask may have another nside."""
    polarisation_mask: Annotated[Array, MapOption()] | None = None
    """The mask of Q and U. Default: the column PMASK of the file of `mask`, or else `mask`."""
    mask_threshold: float | None = Field(default=None, ge=0)
    """0 keeps every pixel of positive weight. Default: 0.5, with a warning if that loses sky."""
    premasked: bool | None = None
    """Whether the map has been multiplied by its mask, which is then divided out; `noise` is that
    of the map before. Default: it has not, with a warning if it looks so."""
    polarisation_beam: Annotated[Beam, PluginOption("beam")] | None = None
    """The beam of E and B, if it differs from `beam`."""
    frame: Annotated[str | None, AfterValidator(require_frame)] = None
    """The map's coordinates, such as "galactic", if it does not state them."""
    grid: Annotated[Geometry, PluginOption("geometry")] | None = None
    """The map's own pixels, as a geometry. Default: those that its header or its size tell."""

    @model_validator(mode="before")
    @classmethod
    def _both_masks_of_a_file(cls, value: Any, info: ValidationInfo) -> Any:
        files, mask = files_of(info), value.get("mask") if isinstance(value, dict) else None
        if files and isinstance(mask, str | Mapping) and files.has_polarisation_mask(mask):
            return {"polarisation_mask": mask} | value
        return value

    @property
    def has_data(self) -> bool:
        return self.map is not None

    def mask_of(self, stokes: str) -> tuple[str, Array | None]:
        """The name of the option that masks I, Q or U, and its value."""
        key = "mask" if stokes == "I" or self.polarisation_mask is None else "polarisation_mask"
        return key, getattr(self, key)

    def beam_of(self, field: str) -> Beam:
        beam = self.beam if field == "T" else self.polarisation_beam or self.beam
        return self._with_transfer_function(beam)

    def covariance(self, observation: Observation) -> Covariance:
        white = super().covariance(observation)
        return self._filtered_noise(white, observation.samples, self.noise)

    def observe(self, geometry: Geometry, foregrounds: Sequence[Foreground]) -> Observation:
        with blame("map"):
            if self.map is not None:
                geometry = geometry.for_map(self.map.shape[-len(geometry.map_shape) :])
            values = self._values(geometry)
        samples = Samples(np.isfinite(values) & self._unmasked(geometry), geometry, lmin=self.lmin)
        with blame("noise"):
            samples = replace(samples, observed=samples.observed & ~self.noise.unobserved(samples))
        samples = self._usable(samples, values)
        data, shape = values[samples.observed], values.shape
        del values  # in this order a large map needs the least memory
        templates = self._templates(geometry, samples, foregrounds)
        with blame("noise"):
            noise = self.noise.covariance(samples)
        self._warn_of_zeros(data)
        transfer = windowed_transfer(self, geometry)
        plain = Observation(
            data=data,
            response=MapResponse(geometry, samples.observed, transfer),
            noise=noise,
            samples=samples,
            geometry=geometry,
            depth=Select(samples.observed).apply_adjoint(1 / noise.variance).reshape(shape),
            beam=self.beam,
            transfer=transfer,
            templates=templates,
        )
        return self._filtered(plain, self.noise)

    def with_samples(self, observation: Observation, values: Array) -> Self:
        grids = self._refiltered(values, observation.samples, self.noise)
        maps = observation.geometry.to_map(grids * self._applied_weights(observation.geometry))
        return self.replace(map=maps[0] if len(maps) == 1 else maps)

    def samples_of(self, values: Any, samples: Samples) -> Array:
        geometry, other = samples.geometry, self.replace(map=values)
        assert geometry is not None
        if other.map is None:
            raise InputError("expected a map, got None")
        both = [("the channel's map", self.map), ("it", other.map)]
        if moved := place_conflicts([(key, one) for key, one in both if one is not None]):
            raise InputError(moved[0])
        found = _all_present(self._unfiltered(other._values(geometry), samples, self.noise))
        if type(self).observe is MapChannel.observe:
            return found
        seen = other.observe(geometry.extended(2), ())  # a subclass may transform its map
        return np.asarray(Select(seen.samples.observed).apply_adjoint(seen.data))[
            samples.observed.ravel()
        ]

    def _values(self, geometry: Geometry) -> Array:
        shape = (len(geometry.stokes), *geometry.map_shape)
        maps = np.zeros(shape) if self.map is None else self.map
        if maps.shape != shape and (1, *maps.shape) != shape:
            raise InputError(
                f"has shape {maps.shape}, but stokes = {geometry.stokes!r} needs {shape}"
            )
        return geometry.to_grid(maps.reshape(shape), np.nan) / self._applied_weights(geometry)

    def _applied_weights(self, geometry: Geometry) -> Array | float:
        if not self.premasked:
            return 1.0
        if self.mask is None and self.polarisation_mask is None:
            raise InputError("premasked: needs the `mask` that multiplied the map")
        return np.array([applied_weights(self.mask_of(s)[1], geometry) for s in geometry.stokes])

    def _unmasked(self, geometry: Geometry) -> Flags:
        kept = np.ones((len(geometry.stokes), geometry.n_pixels), bool)
        for row, stokes in zip(kept, geometry.stokes, strict=True):
            key, mask = self.mask_of(stokes)
            if mask is not None:
                with blame(key):
                    row[:] = observed_pixels(mask, self.mask_threshold, geometry)
        return kept

    def _templates(
        self, geometry: Geometry, samples: Samples, foregrounds: Sequence[Foreground]
    ) -> dict[str, Array]:
        templates = {}
        if self.marginalise_offsets and "I" in geometry.stokes:
            for name, grid in geometry.offsets().items():  # intensity comes first
                templates[name] = np.zeros(samples.observed.sum())
                templates[name][: samples.observed[0].sum()] = grid[samples.observed[0]]
        for foreground in foregrounds:
            for name, pattern in foreground.templates(geometry).items():
                grids = samples.arrange(pattern, f"the template {name!r}")
                if pattern.ndim == len(geometry.map_shape):  # an unpolarised pattern
                    grids = np.where([[s == "I"] for s in geometry.stokes], grids, 0)
                templates[name] = grids[samples.observed]
                if not np.isfinite(templates[name]).all():
                    raise InputError(f"the template {name!r} is missing in observed pixels")
        return templates

    def _warn_of_zeros(self, data: Array) -> None:
        zeros = np.count_nonzero(data == 0)
        if max(10, (0.002 if self.mask is None else 0.02) * data.size) < zeros < data.size:
            reason = "no mask is given" if self.mask is None else "the mask keeps them"
            warn(
                f"{zeros / data.size:.1%} of the map's pixels are exactly zero, and {reason}, "
                "so they count as data; if they are unobserved, mask them"
            )


def windowed_transfer(channel: Channel, geometry: Geometry) -> Array:
    """A map's beam at each mode, with the window of its pixels unless the beam says otherwise."""
    transfer = channel.transfer(geometry)
    windowed = np.array([[channel.beam_of(field).pixel_window] for field in geometry.fields])
    if windowed.any():
        transfer *= np.where(windowed, geometry.pixel_window(), 1)
    return transfer


def _all_present(values: Array) -> Array:
    if missing := np.count_nonzero(~np.isfinite(values)):
        raise InputError(
            f"is NaN, UNSEEN or masked in {missing} of the {values.size} samples that the model "
            "observes; fill them, or mask them in the channel"
        )
    return values
