"""A channel whose samples follow a scan: ``d = R s + T t + n`` in the time domain."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, ValidationInfo, field_validator, model_validator

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import InputError, blame, warn
from cmbframe.interfaces import (
    Covariance,
    Diagonal,
    EachDetector,
    Filter,
    FilterTemplates,
    Foreground,
    Geometry,
    MapOption,
    Observation,
    Operator,
    Pointing,
    Samples,
    Scan,
    TemplateSet,
)
from cmbframe.model.instrument import scanning
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.instrument.demodulated import holds_any, noise_ratios, warn_of_demodulation
from cmbframe.model.instrument.estimated_noise import warn_of_sky_in_noise
from cmbframe.model.instrument.filters import filter_templates
from cmbframe.model.instrument.focal_plane import DetectorGroups, FocalPlane
from cmbframe.model.instrument.timestream_data import DETECTOR_OPTIONS, Numbers, Offsets, Timestream
from cmbframe.model.parameters.options import find_options
from cmbframe.options.markers import files_of
from cmbframe.plugins import PluginOption

_MAX_SAMPLES = 2**31
_KEPT_SAMPLES = 2**25  # up to which a focal plane's pointing is kept, at some 50 bytes each
_LAYOUT = {"timestream", "scan", "sample_rate_hz", "duration_s", "hwp_hz", "focal_plane"}
_LAYOUT |= {"offsets_deg", "filters", "marginalise_offsets"}  # what the cached work depends on


class TimestreamChannel(Channel):
    """The time stream of one detector or a focal plane. Give either `timestream` or `scan`.

    A detector measures ``gain (I + efficiency (Q cos 2 chi + U sin 2 chi))`` of the sky that the
    beam has smoothed, through its time constant. ``chi`` is ``psi + polariser``, or
    ``psi + 2 hwp - polariser`` behind a half-wave plate.

    Examples
    --------
    >>> channel = TimestreamChannel(
    ...     scan={"kind": "ringset", "rings": 4, "phases": 50},
    ...     focal_plane={"detectors": 6, "radius_deg": 2},
    ...     filters=[{"kind": "polynomial", "order": 1}],
    ...     beam={"kind": "gaussian", "fwhm_arcmin": 600},
    ...     noise={"kind": "one_over_f", "rms": 20, "knee_hz": 0.02, "common": {"knee_hz": 0.1}},
    ... )
    >>> channel.stream.shape
    (6, 200)
    """

    timestream: Timestream | None = None
    """The data and their pointing; in a run file, a file, a list of files or a pattern."""
    scan: Annotated[Scan, PluginOption("scan")] | None = None
    """The scan of an instrument to simulate. If `fit` names one of its options, it may stand
    beside `timestream`, whose boresight it then replaces."""
    sample_rate_hz: PositiveFloat | None = None
    """The sample rate of `scan`, if it has none of its own."""
    duration_s: PositiveFloat | None = None
    """The length of `scan`, if it has none of its own."""
    mask: Annotated[Array, MapOption()] | None = None
    """A map. Samples that fall in its pixels above 0.5 are observed."""
    sampling: Literal["exact", "nearest"] = "exact"
    """Whether the sky is read at the true directions, or faster, as the map's nearest pixel."""
    filters: tuple[Annotated[Filter, PluginOption("filter")], ...] = ()
    """Templates that are marginalised, such as a polynomial for each sweep."""
    focal_plane: FocalPlane | None = None
    """{ detectors, radius_deg }: ready-made values for `offsets_deg` and `polariser_deg`."""
    offsets_deg: Offsets | None = None
    """Each detector's [x, y] from the boresight. Default: the time stream's, or one detector."""
    polariser_deg: Annotated[Numbers, EachDetector()] | None = None
    """The polariser's angle from the detector's x axis. Default: the time stream's, or 0."""
    efficiency: Annotated[Numbers, Field(ge=0, le=1), EachDetector()] | None = None
    """The polarisation efficiency. Default: the time stream's, or 1."""
    time_constant_s: Annotated[Numbers, Field(ge=0), EachDetector()] | None = None
    """The detectors' response time. Default: the time stream's, or 0."""
    gain: Annotated[Numbers, EachDetector()] = 1.0
    """The factor on the sky in each detector's data."""
    hwp_hz: float | None = None
    """Turns a second of an ideal half-wave plate. Default: the time stream's `hwp`, or none."""
    keep_pointing: bool | None = None
    """Whether each detector's pointing is kept, or computed whenever it is needed, which saves
    memory. Default: kept for one detector, and for up to 33 million samples."""

    @field_validator("timestream", mode="before")
    @classmethod
    def _read(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, str | Path) or (isinstance(value, Mapping) and "file" in value):
            if (files := files_of(info)) is None:
                raise InputError("expected a Timestream; read a file with cmbframe.read_timestream")
            return files.timestream(value)
        return value

    @model_validator(mode="after")
    def _has_one_pointing(self) -> Self:
        if (self.timestream is None) == (self.scan is None) and not self._fits_scan:
            raise InputError("give either `timestream`, or a `scan` to simulate")
        if self.timestream is not None and (self.sample_rate_hz or self.duration_s):
            raise InputError("sample_rate_hz and duration_s go with `scan`; a stream has its own")
        if self.focal_plane is not None and self.offsets_deg is not None:
            raise InputError("give either `focal_plane` or `offsets_deg`")
        if self.scan is not None:
            self._schedule(self.scan)
        return self

    @model_validator(mode="after")
    def _can_be_fitted(self) -> Self:
        for key, (first, *rest) in self._fitted_options():
            is_recorded = first == "timestream" and rest[0] not in DETECTOR_OPTIONS
            if is_recorded or first in ("sample_rate_hz", "duration_s"):
                raise InputError(f"fit: {key!r} cannot be fitted, as the data record it")
            if first == "scan" and self.sampling == "nearest":
                raise InputError(f'fit: {key!r} moves the pointing, so needs sampling = "exact"')
        return self

    def _fitted_options(self) -> Iterator[tuple[str, tuple[str | int, ...]]]:
        """Each key of `fit`, with the path to each number that it names."""
        for key in self.fit:
            with suppress(InputError):  # the model reports a key that names nothing
                yield from ((key, option.path) for option in find_options(self, key).values())

    @property
    def _fits_scan(self) -> bool:
        return any(path[0] == "scan" for _, path in self._fitted_options())

    def replace(self, **changes: object) -> Self:
        changed = super().replace(**changes)
        if not changes.keys() & _LAYOUT:
            vars(changed)["_cache"] = self._cache
        return changed

    @property
    def has_data(self) -> bool:
        return self.timestream is not None and self.timestream.signal is not None

    @property
    def frame(self) -> str | None:
        """The coordinates of the pointing, as the scan or the time stream states them."""
        source = self.timestream or self.scan
        return None if source is None else source.frame

    @cached_property
    def stream(self) -> Timestream:
        """The time stream as it is analysed: from either source, with the channel's detectors."""
        if self.scan is not None and "stream" not in self._cache:
            with blame("scan"):
                followed = scanning.follow(self.scan, *self._schedule(self.scan))
                self._cache["stream"] = _repointed(self.timestream, followed)
        stream: Timestream | None = self._cache.get("stream", self.timestream)
        assert stream is not None
        changes = {key: getattr(self, key) for key in (*DETECTOR_OPTIONS, "offsets_deg")}
        changes = {key: value for key, value in changes.items() if value is not None}
        if (plane := self.focal_plane) is not None:
            changes = {
                key: getattr(plane, key) for key in ("offsets_deg", "polariser_deg")
            } | changes
        if self.hwp_hz is not None:
            turns = np.arange(stream.shape[-1]) * (self.hwp_hz / stream.sample_rate_hz)
            changes["hwp"] = 2 * np.pi * (turns % 1)
        return stream.replace(**changes) if changes else stream

    def good_pointing(self) -> Pointing:
        """The first detector's pointing at every sample, with NaN where it is flagged."""
        return self.stream.good_pointing()

    def observe(self, geometry: Geometry, foregrounds: Sequence[Foreground]) -> Observation:
        stream, samples = self.stream, self._samples(geometry)
        observed, is_plane = samples.observed, samples.is_focal_plane
        self._require_psi(geometry)
        gains = EachDetector.values(self.gain, stream.detectors, "gain") / noise_ratios(stream)
        detectors = DetectorGroups(
            stream, np.atleast_2d(observed), gains, geometry.stokes, geometry.modes.size
        )
        data, filters = self._data(samples), self._filters(samples)
        noise, transfer = self._covariance(samples, data, filters), self.transfer(geometry)
        if self.sampling == "nearest" and self.beam.pixel_window:
            transfer *= geometry.pixel_window()
        templates = {}
        if self.marginalise_offsets and filters is None:
            templates["offset"] = np.broadcast_to(1.0, data.size)
        observation = Observation(
            data=data,
            response=self._response(geometry, detectors, transfer),
            noise=noise,
            samples=samples,
            geometry=geometry,
            depth=scanning.depth(geometry, detectors, noise.variance),
            beam=self.beam,
            transfer=transfer,
            templates=templates | scanning.foreground_templates(geometry, detectors, foregrounds),
            template_sets=() if filters is None else (TemplateSet(filters),),
            pointing=None if is_plane else self.good_pointing(),
            polariser=None if is_plane else gains * stream.polariser(geometry.stokes, observed),
            detectors=detectors,
        )
        if self._cache["noise"][-1] is not self.noise:
            warn_of_sky_in_noise(observation)
        if stream.demodulated:
            warn_of_demodulation(stream, observation)
        return observation

    def covariance(self, observation: Observation) -> Covariance:
        """This channel's noise, on the samples of an observation."""
        return self._covariance(observation.samples, observation.data, observation.filters)

    def with_samples(self, observation: Observation, values: Array) -> Self:
        observed = observation.samples.observed
        signal = np.full(observed.shape, np.nan)
        signal[observed] = values * self._noise_ratios(observed)
        stream = self.stream.replace(signal=signal, flag=None if observed.all() else ~observed)
        scan = self.scan if self._fits_scan else None
        return self.replace(timestream=stream, scan=scan, sample_rate_hz=None, duration_s=None)

    def samples_of(self, values: Any, samples: Samples) -> Array:
        return super().samples_of(values, samples) / self._noise_ratios(samples.observed)

    @cached_property
    def _cache(self) -> dict[str, Any]:
        """Work that a change of beam, noise or gain leaves as it is, and so is handed on."""
        return {}

    def _schedule(self, scan: Scan) -> tuple[float, int]:
        """The sample rate and the number of samples."""
        if self.timestream is not None:
            return self.timestream.sample_rate_hz, self.timestream.shape[-1]
        own = scan.schedule()
        rate = self.sample_rate_hz or own.sample_rate_hz
        duration = self.duration_s or own.duration_s
        if rate is None or duration is None:
            key = "sample_rate_hz" if rate is None else "duration_s"
            raise InputError(f"{key}: is required, as this scan has none of its own")
        if not 1 <= rate * duration < _MAX_SAMPLES:
            raise InputError(
                f"{duration:g} s at {rate:g} Hz are {rate * duration:.3g} samples, and a channel "
                f"holds from 1 to {_MAX_SAMPLES:.3g}; change duration_s or sample_rate_hz"
            )
        return rate, round(rate * duration)

    def _samples(self, geometry: Geometry) -> Samples:
        """Which samples are neither flagged nor masked."""
        samples = Samples(self.stream.good, None, self.stream.sample_rate_hz)
        np.atleast_2d(samples.observed)[~holds_any(self.stream, geometry.stokes)] = False
        if self.mask is not None:
            with blame("mask"):
                scanning.apply_mask(samples.observed, self.stream, geometry, self.mask > 0.5)
        with blame("noise"):
            for own in samples.detectors() if samples.is_focal_plane else [samples]:
                own.observed[self.noise.unobserved(own)] = False
        if not samples.observed.any():
            which = f"the time stream {self.name!r}" if self.name else "a time stream"
            count = samples.observed.size
            warn(f"{which} is skipped: all its {count} samples are flagged or masked")
        return samples

    def _require_psi(self, geometry: Geometry) -> None:
        if self.stream.psi is None and geometry.stokes != "I":
            raise InputError(f"timestream: has no `psi`, which stokes = {geometry.stokes!r} needs")
        if self.stream.psi is None and len(self.beam.moments(geometry.modes.ell, "T")) > 1:
            raise InputError("timestream: has no `psi`, which an asymmetric beam needs")

    def _data(self, samples: Samples) -> Array:
        if (signal := self.stream.signal) is None:
            return np.zeros(np.count_nonzero(samples.observed))
        keep = samples.observed.ravel()
        data = signal.ravel() if keep.all() else signal.ravel()[keep]
        return data / self._noise_ratios(samples.observed) if self.stream.demodulated else data

    def _noise_ratios(self, observed: Flags) -> Array | float:
        """For each observed sample, the factor by which its stream is divided."""
        if not self.stream.demodulated:
            return 1.0
        return np.repeat(noise_ratios(self.stream), np.atleast_2d(observed).sum(axis=1))

    def _filters(self, samples: Samples) -> FilterTemplates | None:
        """A focal plane's offsets are among them."""
        observed = np.atleast_2d(samples.observed)
        has_offsets = samples.is_focal_plane and self.marginalise_offsets
        if not (self.filters or has_offsets) or not observed.any():
            return None
        known: FilterTemplates | None = self._cache.get("filters")
        if known is None or not np.array_equal(known.observed, observed):
            known = filter_templates(self.filters, self.stream, observed, self.marginalise_offsets)
            self._cache["filters"] = known
        return known

    def _covariance(
        self, samples: Samples, data: Array, filters: FilterTemplates | None
    ) -> Covariance:
        with blame("noise"):
            given, observed, noise = self._cache.get("noise", (None,) * 3)
            if given is not self.noise or not np.array_equal(observed, samples.observed):
                is_known = not (self.has_data and data.size)
                noise = self.noise if is_known else self.noise.estimated(data, samples, filters)
                self._cache["noise"] = self.noise, samples.observed, noise
            of = noise.joint_covariance if samples.is_focal_plane else noise.covariance
            covariance: Covariance = of(samples)
            return covariance

    def _response(self, geometry: Geometry, detectors: DetectorGroups, transfer: Array) -> Operator:
        keep = self.keep_pointing
        if keep is None:
            keep = len(detectors.observed) == 1 or detectors.observed.size <= _KEPT_SAMPLES
        if self.sampling == "exact":
            return detectors.operator(partial(scanning.exactly, geometry, self.beam), keep)
        look_up = detectors.operator(partial(scanning.by_pixel, geometry), keep)
        return look_up @ geometry.synthesis() @ Diagonal(transfer)


def _repointed(recorded: Timestream | None, followed: Timestream) -> Timestream:
    """Any recorded data, with the pointing of the scan."""
    if recorded is None:
        return followed
    if recorded.theta.ndim > 1:
        raise InputError("gives a boresight, but `timestream` has a pointing for each detector")
    return recorded.replace(theta=followed.theta, phi=followed.phi, psi=followed.psi)
