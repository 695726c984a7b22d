"""The options that every kind of channel has, applied to its observation."""

from dataclasses import replace

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.pixel_means import SubPixels
from cmbframe.errors import InputError
from cmbframe.interfaces import (
    Covariance,
    Diagonal,
    ExcessNoise,
    Geometry,
    Linear,
    MapResponse,
    Observation,
    Operator,
    Select,
    TemplateSet,
)
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.instrument.covariances import Scaled
from cmbframe.model.instrument.effects import following
from cmbframe.model.instrument.low_modes import LowModes

ADJUSTMENTS = ("noise_scale", "calibration", "polarisation_angle_deg")

_MOST_MODES = 12_000  # below lmin; their Gram matrix then takes a gigabyte


def adjusted(observation: Observation, channel: Channel) -> Observation:
    """With the channel's noise scale, calibration and polarisation angle."""
    if channel.noise_scale != 1:
        noise: Covariance = Scaled(observation.noise.floor, channel.noise_scale)
        if isinstance(observation.noise, ExcessNoise):
            noise = observation.noise.with_floor(noise, channel.noise_scale)
        observation = with_noise(observation, noise, observation.depth / channel.noise_scale**2)
    if channel.calibration != 1:
        observation = with_transfer(observation, np.array(channel.calibration))
    if channel.polarisation_angle_deg and "E" in observation.geometry.fields:
        turn = _rotation(observation.transfer.shape, np.radians(channel.polarisation_angle_deg))
        observation = replace(observation, response=following(observation.response, turn))
    return observation


def with_noise(
    observation: Observation, noise: Covariance, depth: Array | None = None
) -> Observation:
    """With other noise. A map's depth follows it; a time stream's stays, unless it is given."""
    if observation.is_reduced:
        raise InputError(
            "the noise of time streams that are split across workers cannot be changed"
        )
    if depth is None and observation.pixels is not None:
        depth = Select(observation.pixels).apply_adjoint(1 / noise.variance)
    depth = observation.depth if depth is None else depth.reshape(observation.depth.shape)
    return replace(observation, noise=noise, depth=depth)


def with_transfer(observation: Observation, factor: Array) -> Observation:
    """With the response to each mode multiplied."""
    response, transfer = observation.response, observation.transfer * factor
    if isinstance(response, MapResponse):
        return replace(observation, response=response.scaled(factor), transfer=transfer)
    scaling = Diagonal(np.broadcast_to(factor, transfer.shape))
    return replace(observation, response=response @ scaling, transfer=transfer)


def large_scales(
    observation: Observation, channel: Channel, sky: Geometry, parts: SubPixels | None
) -> TemplateSet:
    """The modes below the channel's ``lmin``, as templates."""
    lmax = max(channel.lmin, 2)
    if observation.is_reduced:
        raise InputError("time streams that are split across workers cannot have one")
    response: Operator | None
    if observation.pixels is None:
        low = channel.observe(channel.own_grid(sky.extended(lmax)), ())
        response, modes = low.response, low.geometry.modes
    else:
        grid = observation.geometry.extended(lmax)
        response, modes = parts.synthesis(lmax, observation.pixels) if parts else None, grid.modes
    below = np.tile(modes.ell < channel.lmin, len(modes.fields))
    if below.sum() > _MOST_MODES:
        raise InputError(
            f"{below.sum()} modes lie below {channel.lmin}, and {_MOST_MODES} can be marginalised; "
            "lower it, or describe the large scales as noise with a steep spectrum"
        )
    if response is None:
        return TemplateSet(LowModes(grid, observation.samples.observed, below))
    return TemplateSet(response @ Select(below).T)


def _rotation(shape: tuple[int, ...], angle: float) -> Operator:
    """``E + iB -> exp(2i angle) (E + iB)``, which turns ``Q + iU`` alike."""

    def turn(modes: Array, sine: float) -> Array:
        turned = modes.reshape(shape).copy()
        (e, b), cosine = turned[-2:], np.cos(2 * angle)
        turned[-2:] = cosine * e - sine * b, sine * e + cosine * b
        return turned.ravel()

    sine, size = float(np.sin(2 * angle)), int(np.prod(shape))
    return Linear((size, size), lambda x: turn(x, sine), lambda y: turn(y, -sine))
