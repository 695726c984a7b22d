"""A channel's response with its effects, declared as far as it is known."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import (
    Effect,
    Foreground,
    Geometry,
    MapResponse,
    Observation,
    Operator,
    Samples,
)
from cmbframe.model.instrument.channel import Channel


def observe_with_effects(
    channel: Channel, geometry: Geometry, foregrounds: Sequence[Foreground] = ()
) -> Observation:
    """The channel's own observation, with its ``effects`` in the order in which they act."""
    observation = _declared(channel.observe(channel.own_grid(geometry), foregrounds))
    if not channel.effects:
        return observation
    response, samples = observation.response, observation.samples
    if isinstance(response, MapResponse):  # an effect may bring signal in from masked pixels
        grid = response.geometry
        whole = response.pixels | (grid.to_grid(np.ones(grid.map_shape), 0) > 0)
        samples = Samples(whole, grid)
    size = int(samples.observed.sum())
    on_sky = _chain(channel.effects, lambda e: e.on_sky(geometry), geometry.modes.size)
    on_samples = _chain(channel.effects, lambda e: e.on_samples(samples), size)
    if on_samples is not None and observation.is_reduced:
        raise InputError("effects: none can act on samples that are split across workers")
    if isinstance(response, MapResponse) and on_samples is not None:
        after = on_samples.at(response.pixels[samples.observed])
        after = after if response.after is None else response.after @ after
        response = replace(response, pixels=samples.observed, after=after)
    elif on_samples is not None:
        response = on_samples @ response
    return replace(
        observation, response=response if on_sky is None else following(response, on_sky)
    )


def following(response: Operator, on_sky: Operator) -> Operator:
    """``response @ on_sky``, still declared if the response was."""
    return response.following(on_sky) if isinstance(response, MapResponse) else response @ on_sky


def trial_vector(size: int) -> Array:
    """Fixed numbers that are as good as white noise, to compare two operators on."""
    return np.asarray(np.cos(np.arange(size) ** 2.0))


def _declared(observation: Observation) -> Observation:
    """A plugin may build a plain map's response by hand. A trial tells whether it has."""
    if isinstance(observation.response, MapResponse) or observation.pixels is None:
        return observation
    plain = MapResponse(observation.geometry, observation.pixels, observation.transfer)
    if plain.shape != observation.response.shape or not observation.count:
        return observation
    trial = trial_vector(plain.shape[1])
    expected = observation.response @ trial
    is_plain = np.linalg.norm(plain @ trial - expected) < 1e-12 * np.linalg.norm(expected)
    return replace(observation, response=plain) if is_plain else observation


def _chain(
    effects: Sequence[Effect], part: Callable[[Effect], Operator | None], size: int
) -> Operator | None:
    chain = None
    for number, effect in enumerate(effects):
        with blame(f"effects[{number}]"):
            if (operator := part(effect)) is None:
                continue
            if not isinstance(operator, Operator):
                raise InputError(f"gave a {type(operator).__name__}, and not an Operator")
            if operator.shape != (size, size):
                raise InputError(f"its operator has shape {operator.shape}, not {(size, size)}")
        chain = operator if chain is None else operator @ chain
    return chain
