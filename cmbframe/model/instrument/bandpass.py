"""The frequencies that a channel responds to."""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cmbframe._utils.arrays import Array
from cmbframe._utils.units import rayleigh_jeans_per_cmb
from cmbframe.errors import InputError
from cmbframe.interfaces import Foreground, Options, TableOption

_STEP = 0.05  # the widest piece in ln(frequency) that one Gauss-Legendre rule covers
_NODES = 3
_TOLERANCE = 1e-4  # on the band averages of nu^-8 to nu^8, if the rows alone are to serve as nodes
_NOISE = 1e-3  # the share of a measured curve's area that may lie below zero


class Bandpass(Options):
    """A channel's transmission against frequency, linear between the rows of a table.

    A Rayleigh-Jeans temperature T is averaged as ``int T t nu^2 dnu / int t nu^2 dnu``, without the
    ``nu^2`` if `response` is "rayleigh_jeans". The integral is good to 1e-4 however few the rows.

    Examples
    --------
    >>> frequency, weights = Bandpass(table=[[100, 1], [200, 1]]).weights()
    >>> print(f"{frequency @ weights:.2f}")  # 3 (200^4 - 100^4) / 4 (200^3 - 100^3)
    160.71
    """

    table: Annotated[Array, TableOption(2, ("frequency_ghz", "transmission"))]
    """Rows of frequency and transmission, in any normalisation. Frequencies are in GHz, unless the
    table states another unit, such as MHz, cm-1 or mm."""
    response: Literal["intensity", "rayleigh_jeans"] = "intensity"
    """What the transmission multiplies: intensity, as for Planck HFI, or Rayleigh-Jeans
    temperature, as for WMAP and Planck LFI."""

    @model_validator(mode="before")
    @classmethod
    def _bare_table(cls, value: object) -> object:
        is_options = isinstance(value, dict) and (not value or value.keys() & cls.model_fields)
        if isinstance(value, dict) and "file" in value and "table" not in value:
            source = {key: item for key, item in value.items() if key != "response"}
            return {"table": source} | {key: value[key] for key in value.keys() - source.keys()}
        return value if is_options or isinstance(value, cls) else {"table": value}

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        frequency, transmission = self._rising.T
        if frequency[0] < 0 or frequency[0] == frequency[-1] or (np.diff(frequency) < 0).any():
            raise InputError("needs two or more frequencies, positive and increasing, in GHz")
        if frequency[-1] > 1e5:
            raise InputError(f"goes up to {frequency[-1]:g}; give frequencies in GHz")
        above, below = (np.trapezoid((s * transmission).clip(0), frequency) for s in (1, -1))
        if not below < _NOISE * above:
            raise InputError("the transmission must be positive somewhere, and negative nowhere")
        return self

    def weights(self) -> tuple[Array, Array]:
        """Frequencies in GHz, and weights of sum 1 for averaging a Rayleigh-Jeans temperature."""
        frequency, weights = self._quadrature
        return frequency.copy(), weights.copy()

    @property
    def _rising(self) -> Array:
        """A table by wavelength comes in falling order."""
        return self.table[::-1] if self.table[0, 0] > self.table[-1, 0] else self.table

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """The trapezium rule on the rows if that is accurate, as it takes the fewest nodes."""
        frequency, transmission = self._rising[:, 0], self._rising[:, 1].clip(0)
        widths = np.convolve(np.diff(frequency), [0.5, 0.5])
        exact = self._normalised(*_gauss_legendre(frequency, transmission))
        rough = self._normalised(frequency, transmission * widths)
        with np.errstate(all="ignore"):
            error = _moments(*rough) / _moments(*exact) - 1
        return rough if np.all(abs(error) < _TOLERANCE) else exact

    def _normalised(self, frequency: Array, weights: Array) -> tuple[Array, Array]:
        weights = weights * (frequency**2 if self.response == "intensity" else 1)
        kept = (weights > 0) & (frequency > 0)
        return frequency[kept], weights[kept] / weights.sum()


def _gauss_legendre(frequency: Array, transmission: Array) -> tuple[Array, Array]:
    """Nodes and weights for the integral of a smooth function times the interpolated curve."""
    top = frequency[-1]
    steps = np.log(top / max(frequency[0], 1e-3 * top)) / _STEP
    edges = np.union1d(frequency, top * np.exp(-_STEP * np.arange(int(steps) + 1)))
    x, w = np.polynomial.legendre.leggauss(_NODES)
    half = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + half * (x + 1)).ravel()
    return nodes, (half * w).ravel() * np.interp(nodes, frequency, transmission, left=0)


def _moments(frequency: Array, weights: Array) -> Array:
    return np.array([weights @ (frequency / 100) ** index for index in range(-8, 9, 2)])


class Passband(Options):
    """Where a channel lies in frequency. Foregrounds and units such as MJy/sr need to know."""

    frequency_ghz: float | None = Field(default=None, gt=0, lt=1e5)
    """The band's centre, for foregrounds and for units such as MJy/sr."""
    bandpass: Bandpass | None = None
    """The transmission against frequency. It takes the place of `frequency_ghz`."""

    def frequency_weights(self) -> tuple[Array, Array] | None:
        """Frequencies in GHz, and weights of sum 1 for averaging a Rayleigh-Jeans temperature."""
        if self.bandpass is not None:
            return self.bandpass.weights()
        return None if self.frequency_ghz is None else (np.array([self.frequency_ghz]), np.ones(1))

    def brightness(self, foreground: Foreground) -> float | Array:
        """The foreground's emission as this channel sees it, in thermodynamic units.

        It is a map if the foreground's law varies over the sky.
        """
        if (found := self.frequency_weights()) is None:
            raise InputError(f"frequency_ghz: is required by the foreground {foreground.name!r}")
        frequency, weights = found
        if frequency.size > 1:
            weights = weights * rayleigh_jeans_per_cmb(frequency)
        if foreground.emission(frequency[:1]).ndim == 1:
            return float(np.average(foreground.emission(frequency), weights=weights))
        maps = (foreground.emission(frequency[[k]])[..., 0] * w for k, w in enumerate(weights))
        return np.asarray(sum(maps) / weights.sum())
