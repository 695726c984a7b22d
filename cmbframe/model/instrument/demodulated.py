"""What a channel must know of demodulated streams, each of which holds I, Q or U alone."""

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import warn
from cmbframe.interfaces import Observation
from cmbframe.model.instrument.timestream_data import Timestream

_FLAT = 0.85  # of the cutoff, up to which TOAST's low-pass filter is within 1% of 1
_LOST = 0.05  # of the beam's peak: so the modes that the filter touches keep 0.25% of their power


def noise_ratios(stream: Timestream) -> Array:
    """Each stream's noise over its detector's, in rms.

    Q and U are the data times ``2 cos`` and ``2 sin``, whose mean square is 2. A channel divides
    their data and their response by this ratio, so that its `noise` describes the detectors.
    """
    letters = stream.demodulated or "I" * stream.detectors
    return np.where([letter == "I" for letter in letters], 1, np.sqrt(2))


def holds_any(stream: Timestream, stokes: str) -> Flags:
    """Whether each stream holds any of these Stokes parameters."""
    return np.array([not s or s in stokes for s in stream.demodulated or [""] * stream.detectors])


def warn_of_demodulation(stream: Timestream, observation: Observation) -> None:
    """Warn of what the demodulation did to the sky or the noise, if the channel leaves it out."""
    observed = np.atleast_2d(observation.samples.observed)
    if stream.lowpass_hz and observed.any():
        _warn_of_lowpass(stream, observation, int(observed.sum(axis=1).argmax()))
    is_intensity = np.repeat(noise_ratios(stream) == 1, observed.sum(axis=1))
    if is_intensity.any() and not is_intensity.all():
        noise = observation.noise
        drifts = noise.apply(np.ones(is_intensity.size)) / noise.variance
        if drifts[~is_intensity].mean() > max(2, drifts[is_intensity].mean() / 2):
            warn(
                "the noise gives the demodulated Q and U the same drifts as I, though the plate "
                'keeps them out; give I a channel with detectors = "demod0*", and Q and U one '
                'with "demod4*"'
            )


def _warn_of_lowpass(stream: Timestream, observation: Observation, detector: int) -> None:
    assert stream.lowpass_hz is not None
    steps = np.linalg.norm(np.diff(stream.good_pointing(detector).directions(), axis=0), axis=1)
    if not (steps > 0).any():
        return
    speed = np.median(steps[steps > 0]) * stream.sample_rate_hz
    limit = _FLAT * 2 * np.pi * stream.lowpass_hz / speed
    beam = abs(observation.transfer)
    if beam[:, observation.geometry.modes.ell > limit].max(initial=0) > _LOST * beam.max():
        warn(
            f"demodulation removed the sky above {stream.lowpass_hz:.3g} Hz, which at this scan "
            f"speed lowers the power above l = {limit:.0f}; that is not modelled, so do not trust "
            "those multipoles"
        )
