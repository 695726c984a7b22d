"""The spectra of the maps of one grid, at every whole multipole."""

from typing import NamedTuple, Self

import numpy as np

from cmbframe.interfaces import Array, System

from ..uniform import by_multipole

_STEP, _NODES = 4.0, 3
_WIDEST, _TINY = 14, 1e-100  # the greatest change of log power that counts


class Spectra(NamedTuple):
    """What the maps hold besides white noise, in uK^2 sr.

    Attributes
    ----------
    roots
        Shape ``(field, l, channel, component)``: the root of each sky component's power in a map.
    noise
        Shape ``(field, l, channel)``: the correlated noise at the depth that the deep pixels have.
    """

    roots: Array
    noise: Array

    @classmethod
    def of(cls, system: System) -> Self:
        skies = system.skies
        power = np.stack([_table(system, prior.power.diagonal) for prior in skies.priors], axis=-1)
        beams = np.stack([_beam(system, o.transfer) for o in system.observations], axis=-1)
        noise = np.zeros(beams.shape)
        for j, correlated in system.correlated_noise.items():
            noise[..., j] = _table(system, correlated)
        roots = beams[..., None] * skies.mixing * np.sqrt(power)[:, :, None]
        # Power that all channels marginalise is arbitrary, and a steep rise would cost precision.
        if (lmin := lowest_multipole(system)) and lmin + 2 < len(noise[0]):
            roots[:, : lmin + 2], noise[:, : lmin + 2] = roots[:, [lmin + 2]], noise[:, [lmin + 2]]
        return cls(roots, noise)

    def rows(self, fields: slice) -> Self:
        """Those of some fields."""
        return type(self)(self.roots[fields], self.noise[fields])

    def shared(self) -> Self:
        """The components that several channels see. The others are like noise to their channel."""
        seen_by = np.count_nonzero(self.roots.any(axis=(0, 1)), axis=0)
        return type(self)(self.roots[..., seen_by > 1], 0 * self.noise)

    def variance(self) -> Array:
        """That of the sky in a sample of each channel."""
        modes = (2 * np.arange(self.roots.shape[1]) + 1) / (4 * np.pi)
        return np.asarray(modes @ np.sum(self.roots**2, axis=-1).mean(axis=0))

    def steps_to(self, other: Self) -> Array:
        """How the components' powers have changed, in whole factors of 4, at a few multipoles.

        The shape is ``(field, node, component)``.
        """
        before, after = (np.sum(spectra.roots**2, axis=2) for spectra in (self, other))
        ratio = np.log((after + _TINY) / (before + _TINY)).clip(-_WIDEST, _WIDEST)
        hats = self._hats()
        return np.asarray(np.rint(hats / hats.sum(axis=1, keepdims=True) @ ratio / np.log(_STEP)))

    def stepped(self, steps: Array) -> Self:
        """With the powers changed so, and smoothly between the nodes."""
        factor = _STEP ** (self._hats().T @ steps / 2)
        return type(self)(self.roots * factor[:, :, None], self.noise)

    def _hats(self) -> Array:
        place = np.sqrt(np.linspace(0, 1, self.roots.shape[1])) * (_NODES - 1)
        return np.asarray(np.maximum(1 - abs(place - np.arange(_NODES)[:, None]), 0))

    def combined(self, weights: Array) -> tuple[Array, Array]:
        """The spectra ``(field, l)`` of the sky and of the noise in a weighted sum of the maps."""
        return np.sum((weights @ self.roots) ** 2, axis=-1), self.noise @ weights**2


def lowest_multipole(system: System) -> int:
    """The least ``lmin`` of the channels, or 0."""
    seen = np.any([o.transfer.any(axis=0) for o in system.observations], axis=0)
    ell = system.modes.ell
    return int(ell[seen].min()) if seen.any() and not seen[ell.argmin()] else 0


def _table(system: System, values: Array) -> Array:
    ell, means = by_multipole(system, values)
    known = (ell >= 2) | (ell == ell[-1])  # below l = 2 the offsets stand in for signal
    every = np.arange(max(ell[-1], 2) + 1)
    return np.array([np.interp(every, ell[known], row[known]) for row in means])


def _beam(system: System, transfer: Array) -> Array:
    """A sharp edge at ``lmin`` is not local, and what lies below is marginalised: so fill it in."""
    beam = np.sqrt(_table(system, transfer**2))
    if (lmin := int(np.argmax(beam.any(axis=0)))) and lmin + 2 < beam.shape[1]:
        beam[:, : lmin + 2] = beam[:, [lmin + 2]]
    return beam
