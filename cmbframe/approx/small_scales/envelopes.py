"""How bright a foreground is in each channel's samples, if that varies over the sky.

The sky far above lmax passes as white noise. For a modulated field, or one whose frequency law is a
map, the variance of that noise follows the maps.
"""

from collections.abc import Sequence

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.small_scales.tables import PriorTable
from cmbframe.data_model.products import values_at
from cmbframe.interfaces import Foreground, Geometry, Samples
from cmbframe.model.instrument.channel import Channel


def seen_by_channels(
    foreground: Foreground,
    table: PriorTable,
    geometry: Geometry,
    channels: Sequence[Channel],
    samples: Sequence[Samples],
) -> tuple[Array, list[Array]]:
    """Its rms brightness in each channel; and, if it varies, that of each sample over the rms.

    It is zero in a channel that has no frequency, which the model's components go on to report.
    """
    laws = [np.asarray(c.brightness(foreground) if c.frequency_weights() else 0) for c in channels]
    if table.envelope is None and not any(law.ndim for law in laws):
        return np.array(laws, float), []
    envelope = np.ones(()) if table.envelope is None else table.envelope
    levels, relative = [], []
    for law, own in zip(laws, samples, strict=True):
        values = _in_samples(law, geometry, own) * _in_samples(envelope, geometry, own)
        levels.append(np.copysign(np.sqrt(values @ values / (values.size or 1)), values.sum()))
        relative.append(values / (levels[-1] or 1))
    return np.array(levels), relative


def _in_samples(values: Array, geometry: Geometry, samples: Samples) -> Array:
    """A number or a map in a map's samples. A time stream needs only its rms."""
    if samples.geometry is None:
        return np.full(1, np.copysign(np.sqrt(np.mean(values**2)), values.sum()))
    pixels = np.nonzero(samples.observed)[1]
    if not values.ndim or not pixels.size:
        return np.full(pixels.size, values.mean())
    return values_at(values, geometry, samples.geometry, pixels)
