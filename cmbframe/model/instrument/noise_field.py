"""A map's correlated noise, which is solved for like a sky that no other channel sees."""

from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.coarsening import Coarsening
from cmbframe.approx.small_scales.plan import SmallScales
from cmbframe.approx.small_scales.survey import typical_envelope
from cmbframe.data_model.band_limit import synthesis_below
from cmbframe.data_model.system import invertible
from cmbframe.interfaces import Diagonal, MapResponse, ModeMatrix, Observation, Operator, SkyPrior
from cmbframe.model.instrument.channel import Channel


class NoiseField(NamedTuple):
    """A channel's correlated noise.

    Attributes
    ----------
    prior
        That of the sky which the channel's beam would turn into this noise, at a typical depth.
        In these units preconditioners can treat it as any other component.
    response
        From that sky to the samples, where the channel's own response will not do.
    remainder
        The variance in each sample of what lies above the modes.
    """

    prior: SkyPrior
    response: Operator | None
    remainder: Array


def noise_field(
    j: int,
    channel: Channel,
    original: Observation,
    observation: Observation,
    coarsening: Coarsening | None,
    small_scales: SmallScales | None,
) -> NoiseField | None:
    """The correlated noise of channel ``j``, whose ``original`` is analysed as ``observation``."""
    if (prior := channel.noise.field(original.samples)) is None:
        return None
    pixels, geometry = observation.samples.observed, observation.geometry
    window = coarsening.window(original.geometry) if coarsening else np.ones(())
    envelope = _envelope(channel, original, coarsening)
    remainder, lmax = np.zeros(observation.data.size), geometry.lmax
    if small_scales is not None:
        prior = small_scales.taper(prior, geometry.modes, small_scales.noise_left)
        lmax = small_scales.noise_limit if prior.is_isotropic else lmax
        remainder = np.repeat(small_scales.noise_remainder(j, channel), pixels.sum(axis=1))
        remainder *= channel.noise_scale**2 * (1 if envelope is None else envelope**2)

    typical = typical_envelope(envelope)
    transfer = invertible(observation.transfer)
    factor = channel.noise_scale * typical * window / transfer
    power = ModeMatrix(prior.power.blocks * factor * factor[:, None])
    response = None
    averaged = small_scales is not None and j in small_scales.subdivisions
    unseen = (transfer != observation.transfer)[:, geometry.modes.ell <= lmax].any()
    if envelope is not None or averaged or unseen or not _passes_noise(channel, original, power):
        response = synthesis_below(geometry, lmax, pixels) @ Diagonal(transfer)
        response = response if envelope is None else Diagonal(envelope / typical) @ response
    if isinstance(prior.root, ModeMatrix):
        return NoiseField(SkyPrior.isotropic(power), response, remainder)
    return NoiseField(SkyPrior(Diagonal(factor) @ prior.root, power), response, remainder)


def _passes_noise(channel: Channel, original: Observation, power: ModeMatrix) -> bool:
    """Whether the channel's response does nothing to a sky of this power but apply its transfer."""
    if not isinstance(original.response, MapResponse) or not original.response.is_plain:
        return False
    is_turned = channel.polarisation_angle_deg or "polarisation_angle_deg" in channel.fit
    is_even = power.is_diagonal and np.array_equal(power.diagonal[-2:][0], power.diagonal[-1])
    return is_even or not is_turned


def _envelope(
    channel: Channel, original: Observation, coarsening: Coarsening | None
) -> Array | None:
    envelope = channel.noise.envelope(original.samples)
    if envelope is None or coarsening is None:
        return envelope
    return np.asarray(np.sqrt(coarsening.variance(envelope**2)) * coarsening.factor)
