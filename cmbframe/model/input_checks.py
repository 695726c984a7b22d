"""Checks that no single input can fail: inputs against each other, and data against the model."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.flatness import flatness_warnings
from cmbframe.approx.thinned import grid_area
from cmbframe.errors import InputError, warn
from cmbframe.interfaces import Geometry
from cmbframe.model.instrument.channel import Channel, MapChannel
from cmbframe.model.instrument.masks import describe_loss, premasking_warnings

_Model = Any  # the model calls these checks, so it cannot be imported here

_WRONG_UNIT = 100
"""The smallest ratio of powers that a wrong spectrum or a foreground is unlikely to explain."""


def warn_of_masks(channels: Sequence[Channel], geometry: Geometry) -> None:
    """Warn of sky that soft masks lose, and of maps that seem to have been multiplied by them."""
    for j, channel in enumerate(channels):
        for message in dict.fromkeys(_mask_warnings(channel, geometry)):
            warn(f"{channel.name or f'channel{j}'}: {message}")


def _mask_warnings(channel: Channel, geometry: Geometry) -> Iterator[str]:
    if not isinstance(channel, MapChannel):
        mask = getattr(channel, "mask", None)
        if mask is not None and (loss := describe_loss(mask, adjustable=False)):
            yield f"the mask {loss}"
        return
    for row, stokes in enumerate(geometry.stokes):
        key, mask = channel.mask_of(stokes)
        if mask is None or stokes == "U" or not np.any((mask > 0) & (mask != 1)):
            continue
        if channel.mask_threshold is None and (loss := describe_loss(mask, adjustable=True)):
            yield f"the {key} {loss}"
        if channel.map is not None:
            own = channel.own_grid(geometry)
            own = own.for_map(channel.map.shape[-len(own.map_shape) :])
            values = own.to_grid(channel.map.reshape(-1, *own.map_shape)[row], np.nan)
            yield from premasking_warnings(values, mask, own, channel.premasked)


def warn_of_mistakes(model: _Model) -> None:
    """Warn of signs that a unit, the noise or the geometry is wrong, once for each model."""
    if not model.mistakes_reported:
        with suppress(InputError):  # a spectrum that cannot be used is reported by what uses it
            found = [*_unit_warnings(model), *flatness_warnings(model)]
            model.mistakes_reported = True
            model.warnings += found
            for message in found:
                warn(message)


def _unit_warnings(model: _Model) -> Iterator[str]:
    system = model.system()
    channels = zip(model.channel_names, model.observations, system.mixing, strict=True)
    for name, observation, mixing in channels:
        if observation.dof <= 0 or observation.is_reduced:
            continue
        area, transfer, noise = (
            grid_area(observation.geometry),
            observation.transfer,
            observation.noise,
        )
        # Correlated noise counts only against too much power, as the templates may take it all.
        levels = [
            a**2 * np.sum(prior.power.diagonal * model.modes.share * seen**2) / area / len(transfer)
            for p, (a, prior) in enumerate(zip(mixing, system.priors, strict=True))
            for seen in [1.0 if p in system.direct else transfer]
        ]
        signal = sum(levels[: 1 + len(model.others.names)])
        some = slice(None, None, observation.data.size // 1_000_000 | 1)
        squares = observation.project(observation.data)[some] ** 2
        least, most = (np.mean(squares / (v + noise.variance[some])) for v in (sum(levels), signal))
        if not 1 / _WRONG_UNIT < (ratio := float(np.clip(1, least, most))) < _WRONG_UNIT:
            yield (
                f"{name}: the data's power is {ratio:.2g} times what the start spectrum and the "
                f"noise predict (signal {np.sqrt(signal):.3g} uK rms, noise "
                f"{np.sqrt(np.median(noise.variance)):.3g} uK); check the units of all three"
            )


def warn_of_lmax(model: _Model) -> None:
    """Warn from the start spectrum alone, where no solve can ask the data."""
    ell, ratio = signal_to_noise(model)
    if model.geometry.beyond_lmax == "none" and ratio[:, -1].max() > 10:
        warn(
            f"at l = {ell[-1]:.0f} the signal's power is still {ratio[:, -1].max():.2g} times the "
            "noise, so any power above lmax will bias the spectrum; set beyond_lmax = "
            '"start", or check the noise\'s unit'
        )


def signal_to_noise(model: _Model) -> tuple[Array, Array]:
    """Multipoles, and the start spectrum over the noise at each, of shape ``(field, l)``."""
    family, sensitivity = model.pooled_parameters, model.sensitivity
    return sensitivity.modes.ell, family.power(family.start).diagonal / sensitivity.noise_power()
