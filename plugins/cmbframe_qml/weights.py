"""How maps are weighted: all together, or each split on its own."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cmbframe import InputError, Likelihood, Model
from cmbframe.interfaces import Array, Select, System


class Part(NamedTuple):
    """Channels that are weighted together.

    ``share`` is their part of the coadd's weight. They are weighted by ``(C / share + N)^-1``, as
    if they had the coadd's noise, and so as the coadd would be.
    """

    channels: tuple[int, ...]
    share: float = 1.0


def skies(model: Model) -> dict[str, list[int]]:
    """The channels that see each sky, by its name. A channel that is no split stands alone."""
    found: dict[str, list[int]] = {}
    for j, (name, channel) in enumerate(zip(model.channel_names, model.channels, strict=True)):
        found.setdefault(getattr(channel, "split_of", None) or name, []).append(j)
    return found


def splits(model: Model) -> list[list[Part]]:
    """The first split of every sky, then the second, and so on: one channel to a part."""
    groups = list(skies(model).values())
    if max(map(len, groups)) < 2:
        raise InputError(
            'noise_bias = "splits" needs two or more channels with the same name in `split_of`'
        )
    found: list[list[Part]] = [[] for _ in max(groups, key=len)]
    for group in groups:
        depths = np.array([model.observations[j].depth.sum() for j in group])
        for split, j, depth in zip(found, group, depths, strict=False):
            split.append(Part((j,), float(depth / depths.sum())))
    return found


def joined(parts: Sequence[Part]) -> Part:
    """One part with all their channels."""
    channels = sorted(j for part in parts for j in part.channels)
    shares = [part.share for part in parts if part.share < 1]
    return Part(tuple(channels), float(np.mean(shares or 1)))


class Weights:
    """Solves for ``u = S^-1 d`` in a part. Each is set up on first use, once in each process."""

    def __init__(self, system: System) -> None:
        self._system, self._lock = system, threading.Lock()
        self._posteriors: dict[Part, Any] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Weights, (self._system,)

    def posterior(self, like: Likelihood, part: Part) -> Any:
        """What solves for that part."""
        with self._lock:
            if part not in self._posteriors:
                if part == (tuple(range(len(like.model.channels))), 1):
                    self._posteriors[part] = like.posterior(like.start)
                else:
                    system = _alone(self._system, part, len(like.model.components))
                    self._posteriors[part] = like.solver.prepare(system)(system)
            return self._posteriors[part]

    def samples(self, part: Part, samples: Array) -> Array:
        """That part's samples, out of those of all channels."""
        by_channel = self._system.by_channel(samples)
        return np.concatenate([by_channel[j] for j in part.channels])


def _alone(system: System, part: Part, skies: int) -> System:
    """The system of some channels. Components after the ``skies`` are channels' own noise."""
    channels = list(part.channels)
    kept = [p for p, column in enumerate(system.mixing[channels].T) if p < skies or column.any()]
    priors = [system.priors[p].scaled(1 / part.share if p < skies else 1) for p in kept]
    chosen = np.isin(np.arange(len(system.observations)), channels)
    return replace(
        system,
        observations=tuple(system.observations[j] for j in channels),
        mixing=system.mixing[channels][:, kept],
        priors=tuple(priors),
        couplings={
            p: Select(np.repeat(chosen, system.modes.size)) @ coupling
            for p, coupling in system.couplings.items()
        },
        direct={
            kept.index(p): (channels.index(j), response)
            for p, (j, response) in system.direct.items()
            if j in channels
        },
        shared_noise=None,
        joint=None,
    )
