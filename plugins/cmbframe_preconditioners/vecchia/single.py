"""One map of I, or of Q and U, as the sparse factors need it described."""

from typing import NamedTuple

import numpy as np

from cmbframe.interfaces import Array, Geometry, Indices

from ..difficulty import steepness

_FAINT = 0.4  # power over white noise, below which details count as white
_WHITE = 0.1  # and below which a whole map does
_DEEPEST = 20  # levels of any quadtree
_UNEQUAL = 2  # the greatest ratio of the weights of Q and U at which they count as equal


class Map(NamedTuple):
    """Signal, white noise, and correlated noise whose rms follows that of the white.

    Attributes
    ----------
    depth
        The inverse variances, of shape ``(stokes, n_pixels)``.
    signal, noise
        Spectra ``(field, l)`` in uK^2 sr, with the beam. The noise's holds where the depth is
        ``typical``.
    side
        That of an observed pixel, in radians.
    modulated, modulation
        The part of ``signal`` that is brighter in some places, and its factor in each pixel.
    """

    geometry: Geometry
    depth: Array
    signal: Array
    noise: Array
    side: float
    modulated: Array | None = None
    modulation: Array | None = None

    @property
    def typical(self) -> float:
        """The depth, weighted to the deep pixels."""
        return float(np.vdot(self.depth, self.depth) / self.depth.sum())

    def in_units(self, variance: float) -> "Map":
        """The map over the root of this variance."""
        scaled = self._replace(
            depth=self.depth * variance, signal=self.signal / variance, noise=self.noise / variance
        )
        return scaled._replace(
            modulated=None if self.modulated is None else self.modulated / variance
        )

    def terms(self) -> list[Array]:
        """The spectra of the even signal, the correlated noise and the modulated signal."""
        modulated = 0 * self.signal if self.modulated is None else self.modulated
        return [trimmed(p) for p in (np.maximum(self.signal - modulated, 0), self.noise, modulated)]

    def envelopes(self, pixels: Indices, weight: Array) -> Array:
        """The factors ``(pixel, 2)`` on the last two, given these pixels' inverse variances."""
        modulation = np.ones(pixels.size) if self.modulation is None else self.modulation[pixels]
        return np.column_stack([np.sqrt(self.typical / weight), modulation])

    def variance_of_long_waves(self) -> Array:
        """That of each sample, if all scales had the power of the longest waves there."""
        pixels, weight = np.nonzero(self.depth)[1], self.depth[self.depth > 0]
        even, *uneven = (power[:, 0].mean() / self.side**2 for power in self.terms())
        return np.asarray(1 / weight + even + self.envelopes(pixels, weight) ** 2 @ uneven)

    @property
    def brightest(self) -> Array:
        """The spectra of the signal and the correlated noise, where the modulation is greatest."""
        if self.modulated is None or self.modulation is None:
            return self.signal + self.noise
        return np.asarray(
            self.signal + self.noise + self.modulated * (self.modulation.max() ** 2 - 1)
        )

    def is_white(self) -> bool:
        """Whether white noise is all that matters, even in the deepest pixels."""
        return bool(self.brightest.max() * self.depth.max() / self.side**2 < _WHITE)

    def is_faint(self) -> bool:
        """Whether the signal is below the noise at all scales, or at the pixels' own."""
        ratio = self.signal.max() * self.typical / self.side**2
        return bool(ratio < 1 or self.white_levels())

    def white_levels(self) -> int:
        """How often the pixels can be merged in fours with no loss of anything but noise."""
        if np.any(self.depth.max(axis=0) > _UNEQUAL * self.depth.min(axis=0)):
            return 0
        ratio = self.brightest.max(axis=0) * self.typical / self.side**2
        # Even a long wave varies across a merged pixel, by this share of its power.
        phase = np.outer(2.0 ** np.arange(1, _DEEPEST) * self.side, np.arange(ratio.size))
        return int(np.sum((ratio * np.minimum(phase**2 / 12, 1)).max(axis=1) < _FAINT))

    def stencil(self) -> tuple[int, int]:
        """For a scalar, the cells that lend a tile all their points, and those that lend one.

        The steeper the spectrum, the more neighbours it takes to predict a point.
        """
        ratio = (self.signal + self.noise)[0] * self.typical / self.side**2
        fall = steepness(np.arange(ratio.size, dtype=float), ratio)
        return (10, 18) if fall < 1000 else (24, 36) if fall < 2e4 else (40, 50)


def trimmed(power: Array) -> Array:
    """Spectra ``(field, l)`` without the zeros at their end."""
    return power[:, : np.flatnonzero(power.any(axis=0)).max(initial=2).clip(2) + 1]
