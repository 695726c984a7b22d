"""Mock data from a model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import System
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.unknown_field import with_drawn_field

if TYPE_CHECKING:
    from cmbframe.model.model import Model


def draw_channels(model: Model, rng: np.random.Generator) -> tuple[list[Channel], xr.DataArray]:
    """The channels with mock data, and the maps of the true sky."""
    system, truth = with_drawn_field(model, rng)
    sky, data = draw_data(system, rng)
    fields = np.reshape([f.density.draw(rng) for f in model.fields], model.fields_shape)
    for response, field in zip(model.field_responses, fields, strict=True):
        data += response @ field
    parts = zip(model.channels, model.observations, system.by_channel(data), strict=True)
    channels = [channel.with_samples(found, values) for channel, found, values in parts]
    maps = model.maps.label("sky", model.maps(sky, fields), "true sky")["sky"]
    return channels, maps.assign_coords(truth)


def draw_data(system: System, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the modes of all sky components, and the samples that they and the noise give."""
    sky = system.root @ rng.standard_normal(system.root.shape[1])
    noise = system.noise_root @ rng.standard_normal(system.noise_root.shape[1])
    return sky, system.response @ sky + noise
