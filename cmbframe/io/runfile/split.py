"""Time streams too large for one machine: each Dask worker reads and keeps some of the files."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo

from cmbframe._utils.arrays import Array
from cmbframe._utils.units import Band
from cmbframe.errors import CmbframeWarning, InputError, blame, require_extra, warn
from cmbframe.interfaces import Filter, Foreground, Geometry, MapOption, Observation, Samples
from cmbframe.io.readers.timestreams import read_chosen
from cmbframe.io.runfile.sources import TimestreamSource, expand_patterns, locate
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.instrument.reduced import (
    ReducedNoise,
    ReducedObservation,
    reduced_response,
    reduced_samples,
)
from cmbframe.model.instrument.timestream import TimestreamChannel
from cmbframe.plugins import PluginOption


@dataclass(frozen=True)
class _Cluster:
    """A client that a result's settings do not name, so that a run can resume on another."""

    client: Any

    def __str__(self) -> str:
        return "a Dask cluster"


def _as_cluster(value: object, info: ValidationInfo) -> _Cluster:
    value = value or (info.context or {}).get("client")
    if value is None:
        raise InputError(
            "split time streams need Dask workers; give --scheduler ADDRESS, or in Python `client`"
        )
    with require_extra("dask", "splitting time streams"):
        from distributed import Client
    if not isinstance(value, Client | _Cluster):
        raise InputError(f"expected a Dask client, got {value!r:.60}")
    return value if isinstance(value, _Cluster) else _Cluster(value)


def _as_sources(value: object, info: ValidationInfo) -> tuple[TimestreamSource, ...]:
    """Expand patterns, without opening any file."""
    folder = info.context["files"].folder if info.context and "files" in info.context else Path()
    items = value if isinstance(value, list | tuple) else [value]
    given = [dict(item) if isinstance(item, TimestreamSource) else item for item in items]
    sources = map(TimestreamSource.parse, expand_patterns(given, folder))
    return tuple(source.replace(file=locate(source.file, folder).absolute()) for source in sources)


class SplitChannel(Channel):
    """Time streams with one beam, noise model and frequency, shared out among Dask workers.

    The posterior is that of a :class:`~cmbframe.TimestreamChannel` for each file, except that the
    files share the amplitudes of sky templates, such as point sources.

    Examples
    --------
    >>> import cmbframe as cf
    >>> "split_timestreams" in cf.SplitChannel.model_fields  # a pattern such as "tod/*.nc"
    True
    """

    split_timestreams: Annotated[Any, PlainValidator(_as_sources)]
    """Files or patterns, each a detector or a focal plane. Workers must see the same paths."""
    client: Annotated[Any, PlainValidator(_as_cluster)] = Field(None, validate_default=True)
    """The Dask client. A run file gets it from --scheduler."""
    mask: Annotated[Array, MapOption()] | None = None
    """A map. Samples that fall in its pixels above 0.5 are observed."""
    sampling: Literal["exact", "nearest"] = "exact"
    """Whether the sky is read at the true directions, or faster, as the map's nearest pixel."""

    filters: tuple[Annotated[Filter, PluginOption("filter")], ...] = ()
    """Templates that are marginalised from each file, such as a polynomial for each sweep."""
    keep_pointing: bool | None = None
    """Whether each detector's pointing is kept, or computed whenever it is needed, which saves
    memory. Default: kept for one detector, and for files of up to 33 million samples."""

    @property
    def has_data(self) -> bool:
        return True

    def observe(self, geometry: Geometry, foregrounds: Sequence[Foreground]) -> Observation:
        from cmbframe.runtime.parallel.shards import Shards

        sources, size = self.split_timestreams, geometry.modes.size
        common = type(self).model_fields.keys() & TimestreamChannel.model_fields.keys()
        options = {name: getattr(self, name) for name in common}
        bandpass = self.frequency_weights()
        load = partial(_load, sources, bandpass, options, geometry, tuple(foregrounds))
        shards = Shards(self.client.client, load, len(sources))
        sums = shards.total(_summary, np.arange(float(len(sources))))
        totals, counts, weighted, depth = np.split(sums, np.cumsum([3, len(sources), size]))
        (chi2, weight, eliminated), held = totals.tolist(), int(counts.sum())
        self._check_counts(counts)
        normal, draw = partial(shards.total, _normal), partial(shards.total, _draw)
        depth, transfer = depth.reshape(len(geometry.stokes), -1), self._smoothing(geometry)
        white = _white_weight(geometry, depth, transfer)
        if self.marginalise_offsets:  # which takes all weight from the monopole
            white[np.flatnonzero(geometry.modes.ell == 0)] = 0
        return ReducedObservation(
            data=reduced_samples(weighted, 1),
            response=reduced_response(size),
            noise=ReducedNoise(normal, draw, chi2, white, held / weight),
            samples=Samples(np.ones(2 * size + 1, bool)),
            geometry=geometry,
            depth=depth,
            beam=self.beam,
            transfer=transfer,
            held=held,
            eliminated=int(eliminated),
        )

    def with_samples(self, observation: Observation, values: Array) -> Self:
        raise InputError("split time streams cannot be simulated; simulate each file on its own")

    def _smoothing(self, geometry: Geometry) -> Array:
        pixelised = self.sampling == "nearest" and self.beam.pixel_window
        return self.transfer(geometry) * (geometry.pixel_window() if pixelised else 1)

    def _check_counts(self, counts: Array) -> None:
        if not counts.any():
            raise InputError("every sample of the split time streams is flagged or masked")
        for index in np.flatnonzero(counts == 0):
            file = self.split_timestreams[index].file
            warn(f"{file} is skipped: all its samples are flagged or masked")


def _white_weight(geometry: Geometry, depth: Array, transfer: Array) -> Array:
    """``b_l^2`` times the mean weight of a steradian, which E and B take from Q and U alike."""
    mean = depth.mean(axis=1) / np.mean(geometry.pixel_area)
    if geometry.stokes != "I":
        mean[-2:] = mean[-2:].mean()
    return np.ravel(mean[:, None] * transfer**2)


class _Piece(NamedTuple):
    """One file, on its worker."""

    number: int
    observation: Observation

    def reduce(self, samples: Array) -> Array:
        """``R^T W``."""
        return self.observation.response.apply_adjoint(self.observation.weigh(samples))


def _load(
    sources: Sequence[TimestreamSource],
    bandpass: Band | None,
    options: Mapping[str, Any],
    geometry: Geometry,
    foregrounds: Sequence[Foreground],
    number: int,
) -> _Piece:
    source = sources[number]
    channel = TimestreamChannel(timestream=read_chosen(source.file, source, bandpass), **options)
    # The client warns of a file with no good samples, where the user can see it.
    with (
        blame(str(source.file)),
        warnings.catch_warnings(action="ignore", category=CmbframeWarning),
    ):
        if not channel.has_data:
            raise InputError("has no variable 'signal'")
        return _Piece(number, channel.observe(geometry, foregrounds))


def _summary(piece: _Piece, numbers: Array) -> Array:
    """``d^T W d``, the total weight, the templates; each file's samples; ``R^T W d``; the depth."""
    observation = piece.observation
    weighted = observation.weigh(observation.data)
    totals = [
        observation.data @ weighted,
        np.sum(1 / observation.noise.variance),
        observation.count - observation.dof,
    ]
    counts = observation.data.size * (numbers == piece.number)
    return np.concatenate(
        [totals, counts, observation.response.T @ weighted, observation.depth.ravel()]
    )


def _normal(piece: _Piece, sky: Array) -> Array:
    return piece.reduce(piece.observation.response.apply(sky))


def _draw(piece: _Piece, seed: Array) -> Array:
    """Each file has its own stream, so a draw does not depend on which worker holds it."""
    rng = np.random.default_rng([piece.number, *np.array(seed).view(np.uint64).tolist()])
    root = piece.observation.noise.root
    return piece.reduce(root.apply(rng.standard_normal(root.shape[1])))
