"""The model of large maps on a sample of their pixels, for ``cmbframe check``."""

import math
from collections.abc import Sequence
from typing import TypeVar
from warnings import catch_warnings

import numpy as np

from cmbframe._utils.arrays import Indices
from cmbframe.approx.thinned import Thinned
from cmbframe.errors import CmbframeWarning, InputError
from cmbframe.interfaces import Foreground, Geometry, Options
from cmbframe.model.arrangement import arrange
from cmbframe.model.instrument.channel import Channel, MapChannel
from cmbframe.model.model import Model
from cmbframe.model.spectra.spectrum import Spectrum

Part = TypeVar("Part", bound=Options)

_STEPS = (251, 127, 61, 31, 13, 7)  # primes, which fall in step with no row of pixels
_LEAST_VALUES = 1_000_000  # in the sample of all maps
_SLICE = 500_000  # pixels that are validated at once


def sample_of(geometry: Geometry, channels: int) -> Geometry:
    """The sparsest sample that is still ample; for small maps, the geometry itself."""
    values = channels * len(geometry.stokes) * geometry.n_pixels
    steps = [step for step in _STEPS if values >= step * _LEAST_VALUES]
    if not steps or geometry.n_pixels != math.prod(geometry.map_shape):
        return geometry
    return Thinned.of(geometry, range(0, geometry.n_pixels, steps[0]))


def sampled_model(
    geometry: Geometry,
    channels: Sequence[Channel],
    spectrum: Spectrum,
    foregrounds: Sequence[Foreground],
) -> Model | None:
    """That model, after a look at every pixel.

    There is none if the maps are small, if the run needs what a sample lacks, or if anything is
    wrong with it. The whole model then has the last word.
    """
    sample = sample_of(geometry, len(channels))
    if not isinstance(sample, Thinned) or any(
        type(c) is not MapChannel or c.lmin for c in channels
    ):
        return None
    shape, size = geometry.map_shape, geometry.n_pixels
    try:
        arranged = arrange(geometry, channels, foregrounds, ())
        pairs = zip(
            [*channels, *foregrounds], [*arranged.channels, *arranged.foregrounds], strict=True
        )
        if any(given is not placed for given, placed in pairs):
            return None
        for start in range(0, size, _SLICE):
            _validate(geometry, channels, range(start, min(start + _SLICE, size)))
        places = _places(geometry, sample.step)
        picked = [_pick(channel, shape, places) for channel in channels]
        model = Model(sample, picked, spectrum, foregrounds)
        model.require_data()
        return model if model.parameters else None
    except (InputError, AttributeError):  # a plugin asked for more than a sample has
        return None


def _places(geometry: Geometry, step: int) -> Indices:
    """Where in a map the grid's sample lies. Asking a geometry takes the memory of a map."""
    if type(geometry).to_grid is Geometry.to_grid:
        return np.arange(0, geometry.n_pixels, step)
    numbers = np.arange(geometry.n_pixels, dtype=float).reshape(geometry.map_shape)
    return np.asarray(abs(geometry.to_grid(numbers, 0)[::step]), np.intp)


def _validate(geometry: Geometry, channels: Sequence[Channel], pixels: range) -> None:
    bare = Thinned.of(geometry.extended(2), pixels)
    with catch_warnings(action="ignore", category=CmbframeWarning):  # the sample repeats them
        for channel in channels:
            part = _pick(channel, geometry.map_shape, slice(pixels.start, pixels.stop))
            part.model_copy(update={"marginalise_offsets": False}).observe(bare, ())


def _pick(part: Part, shape: tuple[int, ...], pixels: Indices | slice) -> Part:
    """With only some pixels of each map among its options."""
    changes: dict[str, object] = {}
    for name, value in part:
        if isinstance(value, Options):
            changes[name] = _pick(value, shape, pixels)
        elif isinstance(value, np.ndarray) and value.shape[-len(shape) :] == shape:
            changes[name] = value.reshape(*value.shape[: -len(shape)], -1)[..., pixels]
    return part.model_copy(update=changes)
