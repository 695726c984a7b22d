"""What the plan for the sky above lmax does to one map's response.

Each rewrite acts on a :class:`MapResponse`, and leaves any other response as it is.
"""

from dataclasses import replace

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.small_scales.plan import SmallScales
from cmbframe.interfaces import MapResponse, ModeMatrix, Observation
from cmbframe.model.instrument.channel import Channel, windowed_transfer
from cmbframe.model.instrument.effects import trial_vector
from cmbframe.model.spectra.spectrum import spread_table

_TOP = 0.7  # the modes above this share of a map's band limit stand for the sky beyond it


def band_limited(observation: Observation, lmax: int) -> Observation:
    """A map that sees no mode above ``lmax``, and whose transforms stop there.

    :meth:`SmallScales.channel_limit` bounds the error from the beam, so this declines a response
    that does anything else, which could make more of what is left out.
    """
    response, kept = observation.response, observation.geometry.modes.ell <= lmax
    if not isinstance(response, MapResponse) or not response.is_plain:
        return observation
    if lmax >= observation.geometry.lmax or not observation.count:
        return observation
    transfer = response.transfer * kept
    guide = transfer if observation.transfer is response.transfer else observation.transfer * kept
    response = replace(response, transfer=transfer, lmax=lmax)
    return replace(observation, response=response, transfer=guide)


def remainder_gain(plan: SmallScales, j: int, channel: Channel, original: Observation) -> Array:
    """For each Stokes parameter, the rms of a map's smallest scales over what its beam leaves.

    The plan knows only the beam. Whatever else the response does to the sky above the modes is
    taken to be what it does to the highest modes, and is measured on those.
    """
    geometry, response, pixels = original.geometry, original.response, original.samples.observed
    plain = MapResponse(geometry, pixels, windowed_transfer(channel, geometry))
    own = response.transfer if isinstance(response, MapResponse) and response.is_plain else None
    if own is not None and np.array_equal(own, plain.transfer):
        return np.ones(len(pixels))
    modes, top = geometry.modes, plan.channel_limit(j)
    power = spread_table(plan.survey.cmb.values[..., : modes.lmax + 1], modes)
    highest = (modes.ell >= _TOP * top) & (modes.ell <= top)
    sky = ModeMatrix(power * highest).sqrt() @ trial_vector(modes.size)
    stokes = np.nonzero(pixels)[0]
    found, expected = (np.bincount(stokes, (r @ sky) ** 2, len(pixels)) for r in (response, plain))
    return np.asarray(np.sqrt(np.divide(found, expected, np.ones(len(pixels)), where=expected > 0)))
