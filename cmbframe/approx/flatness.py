"""Whether treating the sky as flat could move a band power."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import Flatness

_MATTERS = 0.3  # standard deviations of a band
_DEEPEST = 1e8  # the signal-to-noise ratio beyond which a band's edge decides, and not its slope


def flatness_warnings(model: Any) -> Iterator[str]:
    """A warning if it could, by 0.3 sigma, given a model's start spectrum, beams and noise."""
    for channel, observation in zip(model.channels, model.observations, strict=True):
        flatness = observation.geometry.flatness(observation.depth.sum(axis=0))
        if flatness and flatness.long_waves and not getattr(channel, "marginalise_offsets", True):
            yield (
                "waves longer than the patch are neither modelled nor marginalised, which raises "
                f"the lowest bands; {flatness.long_waves}, or marginalise the offsets"
            )
        if flatness is not None and flatness.shear.size:
            bias, name = _largest_bias(model, observation.transfer, flatness)
            if bias > _MATTERS:
                size = f"about {bias:.1g} sigma" if bias < 9.5 else "many sigma"
                yield f"taking the sky as flat could bias {name} by {size}; {flatness.cure}"
                return


def _largest_bias(model: Any, transfer: Array, flatness: Flatness) -> tuple[float, str]:
    """In standard deviations, and the band that has it."""
    sensitivity, family = model.sensitivity, model.pooled_parameters
    ell, power = sensitivity.modes.ell, family.power(family.start).diagonal
    beam = sensitivity.average(transfer**2)[:, : ell.size]
    signal = power * beam
    total = signal + np.maximum(sensitivity.noise_power() * beam, signal / _DEEPEST) + 1e-300
    change = np.array([_stretched(ell, row, flatness) - row for row in signal])
    if "B" in (fields := sensitivity.modes.fields):
        mixed = np.mean(2 * flatness.shear**2 + np.sin(2 * flatness.turn) ** 2)
        change[-2:] += mixed * (signal[:-3:-1] - signal[-2:])
    count = sensitivity.counts * sensitivity.sky_fraction / 2
    score, fisher = count * change / total * signal / total, count * (signal / total) ** 2
    found = [(0.0, "")]
    edges = getattr(model.spectrum, "bands", None) or (2, model.geometry.lmax + 1)
    for low, high in pairwise(edges):
        band = (ell >= low) & (ell < high)
        bias = abs(score[:, band].sum(axis=1)) / np.sqrt(fisher[:, band].sum(axis=1) + 1e-300)
        found += [(b, f"{f}{f} {low}-{high - 1}") for b, f in zip(bias, fields, strict=True)]
    return max(found)


def _stretched(ell: Array, power: Array, flatness: Flatness) -> Array:
    """The mean spectrum in the plane, where a wave of multipole l appears at ``l exp(stretch)``.

    Shear stretches it by ``shear cos(2 angle)`` more, which two directions average.
    """
    if not (known := (power > 0) & (ell >= 2)).any():
        return power
    stretch, spread = flatness.stretch, flatness.shear / np.sqrt(2)
    parts = np.array_split(np.sort(np.r_[stretch - spread, stretch + spread]), 24)
    at, values = np.log(ell[known]), np.log(power[known])
    parts = [part for part in parts if part.size]
    terms = [np.interp(at - part.mean(), at, values) - 2 * part.mean() for part in parts]
    result = power.copy()
    result[known] = np.average(np.exp(terms), axis=0, weights=[part.size for part in parts])
    return result
