"""Following a scan, and reading skies, masks and maps along it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.data_model.detectors import Detectors, Reading
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import Beam, Foreground, Geometry, Operator, Scan
from cmbframe.model.instrument.detector import grid_weights, nearest_pixel, through_polariser
from cmbframe.model.instrument.timestream_data import Timestream

_CHUNK = 2**18  # samples of pointing computed at a time, to bound a scan's temporaries


def follow(scan: Scan, rate: float, count: int) -> Timestream:
    """A stream without data. Samples to which the scan gives NaN are flagged too."""
    series: dict[str, Any] = {}
    for start in range(0, count, _CHUNK):
        time_s = np.arange(start, min(start + _CHUNK, count)) / rate
        found = dict(zip(("theta", "phi", "psi"), scan.pointing(time_s), strict=False))
        for name, values in (found | scan.motion(time_s)._asdict()).items():
            if values is None:
                continue
            if np.shape(values) not in ((), (1,), time_s.shape):
                raise InputError(f"{name} has shape {np.shape(values)} for {time_s.size} times")
            if name not in series:
                series[name] = np.zeros(count)
            series[name][start : start + _CHUNK] = values
    for name in ("phi", "psi"):
        series[name] %= 2 * np.pi
    flag = np.isnan(series["theta"]) | (series.pop("flag", 0) != 0)
    flags = flag if flag.any() else None
    return Timestream(**series, flag=flags, sample_rate_hz=rate, frame=scan.frame)


def apply_mask(observed: Flags, stream: Timestream, geometry: Geometry, mask: Flags) -> None:
    """Clear ``observed`` where a detector looks into the mask, at the mask's own resolution."""
    try:
        geometry = geometry.for_map(mask.shape)
    except InputError:
        mask = geometry.regrid_mask(mask)
    kept = geometry.to_grid(mask.astype(float), 0) > 0
    for detector, row in enumerate(np.atleast_2d(observed)):
        row[row] = kept[geometry.locate(stream.pointing(detector, row))[0]]


def exactly(geometry: Geometry, beam: Beam, reading: Reading) -> Operator:
    """From modes to what the polarisers pass, at the true directions."""
    return through_polariser(geometry.sampling(reading.pointing, beam), reading.polariser)


def by_pixel(geometry: Geometry, reading: Reading) -> Operator:
    """From grids ``(stokes, n_pixels)`` to what the polarisers pass, at the nearest pixels."""
    pixels, psi = geometry.locate(reading.pointing)
    return nearest_pixel(pixels, grid_weights(reading.polariser, psi), geometry.n_pixels)


def observed_pixels(geometry: Geometry, reading: Reading) -> tuple[Indices, Array, Array]:
    """Each observed sample's pixel, its psi there, and its weights ``(stokes, sample)``."""
    pixels, psi = geometry.locate(reading.pointing)
    weights = grid_weights(reading.polariser, psi)
    weights = np.broadcast_to(weights, (len(weights), pixels.size))
    return pixels[reading.observed], psi[reading.observed], weights[:, reading.observed]


def depth(geometry: Geometry, detectors: Detectors, variance: Array) -> Array:
    """Shape ``(stokes, n_pixels)``: each pixel's inverse variance, if the noise were white."""
    total = np.zeros((len(geometry.stokes), geometry.n_pixels))
    for reading in detectors.readings():
        pixels, _, weights = observed_pixels(geometry, reading)
        for row, weight in zip(total, weights, strict=True):
            row += np.bincount(pixels, weight**2 / variance[reading.samples], geometry.n_pixels)
    return total


def foreground_templates(
    geometry: Geometry, detectors: Detectors, foregrounds: Sequence[Foreground]
) -> dict[str, Array]:
    """The foregrounds' template maps, as time streams."""
    templates = {}
    for foreground in foregrounds:
        for name, pattern in foreground.templates(geometry).items():
            with blame(f"the template {name!r}"):
                templates[name] = _along(geometry, pattern, detectors)
    return templates


def _along(geometry: Geometry, pattern: Array, detectors: Detectors) -> Array:
    """A map, or one for each Stokes parameter, read at the nearest pixels."""
    geometry = geometry.for_map(pattern.shape[-len(geometry.map_shape) :])
    grids = geometry.to_grid(pattern, np.nan).reshape(-1, geometry.n_pixels)
    if len(grids) == 1 and geometry.stokes == "IQU":  # an unpolarised pattern
        grids = np.pad(grids, ((0, 2), (0, 0)))
    if len(grids) != len(geometry.stokes):
        raise InputError(f"has shape {pattern.shape}, but stokes = {geometry.stokes!r}")
    values = detectors.operator(partial(by_pixel, geometry), keep=False) @ grids.ravel()
    if not np.isfinite(values).all():
        raise InputError("is missing in pixels that the scan observes; mask them")
    return values
