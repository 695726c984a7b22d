"""The frequencies that a channel responds to."""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cmbframe._utils.arrays import Array
from cmbframe._utils.units import QuotedBand
from cmbframe.errors import InputError, warn
from cmbframe.interfaces import Foreground, Options, TableOption
from cmbframe.model.instrument.band_average import band_average

_STEP = 0.05  # the widest piece in ln(frequency) that one Gauss-Legendre rule covers
_NODES = 3
_TOLERANCE = 1e-4  # on the band averages of nu^-8 to nu^8, if the rows alone are to serve as nodes
_SIGNIFICANT = 5  # standard deviations of a measured curve's noise
_HIGHEST_GHZ = 3e4  # above it the CMB's brightness underflows


class Bandpass(Options):
    """A channel's transmission against frequency, linear between the rows of a table.

    A Rayleigh-Jeans temperature T is averaged as ``int T t nu^2 dnu / int t nu^2 dnu``, without the
    ``nu^2`` if `response` is "rayleigh_jeans". The integral is good to 1e-4 however few the rows.
    A measured curve may go negative out of band, and that noise is cut.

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
    reference_ghz: float | None = Field(default=None, gt=0, lt=1e5)
    """The frequency at which maps in MJy/sr are quoted, such as 545 for Planck's band of that name.
    Without it they are taken as of a flat spectrum, with a warning."""
    reference_index: float = Field(default=-1.0, ge=-8, le=8)
    """Those maps are quoted for a source whose intensity goes as this power of the frequency: -1
    for Planck and IRAS, and 0 for a flat spectrum."""

    @model_validator(mode="before")
    @classmethod
    def _bare_table(cls, value: object) -> object:
        is_options = isinstance(value, dict) and (not value or value.keys() & cls.model_fields)
        if isinstance(value, dict) and "file" in value and "table" not in value:
            source = {key: item for key, item in value.items() if key not in cls.model_fields}
            return {"table": source} | {key: value[key] for key in value.keys() - source.keys()}
        return value if is_options or isinstance(value, cls) else {"table": value}

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        frequency, transmission = self._rising.T
        if frequency[0] < 0 or frequency[0] == frequency[-1] or (np.diff(frequency) < 0).any():
            raise InputError("needs two or more frequencies, positive and increasing, in GHz")
        if frequency[-1] > 1e5:
            raise InputError(f"goes up to {frequency[-1]:g}; give frequencies in GHz")
        if "reference_index" in self.model_fields_set and self.reference_ghz is None:
            raise InputError("`reference_index` needs `reference_ghz`")
        kept = _above_noise(transmission)
        if (
            not (area := np.trapezoid(kept, frequency)) > 0
            or -transmission.min() > 0.2 * kept.max()
        ):
            raise InputError(
                "the transmission must be positive somewhere, and negative nowhere but for a "
                "little noise; cut the rows that are out of band"
            )
        if abs(lost := np.trapezoid(transmission, frequency) / area - 1) > 0.02:
            warn(
                f"bandpass: what is cut as noise sums to {lost:.1%} of the band; if it is real, "
                "smooth the curve until it is nowhere negative"
            )
        return self

    def weights(self) -> tuple[Array, Array]:
        """Frequencies in GHz, and weights of sum 1 for averaging a Rayleigh-Jeans temperature."""
        frequency, weights = self._quadrature
        if self.reference_ghz is None:
            return frequency.copy(), weights.copy()
        band = QuotedBand((frequency.copy(), weights.copy()))
        band.source = (frequency / self.reference_ghz) ** self.reference_index
        return band

    @property
    def _rising(self) -> Array:
        """A table by wavelength comes in falling order."""
        return self.table[::-1] if self.table[0, 0] > self.table[-1, 0] else self.table

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """The trapezium rule on the rows if that is accurate, as it takes the fewest nodes."""
        frequency, transmission = self._rising[:, 0], _above_noise(self._rising[:, 1])
        widths = np.convolve(np.diff(frequency), [0.5, 0.5])
        exact = self._normalised(*_gauss_legendre(frequency, transmission))
        rough = self._normalised(frequency, transmission * widths)
        with np.errstate(all="ignore"):
            error = _moments(*rough) / _moments(*exact) - 1
        return rough if np.all(abs(error) < _TOLERANCE) else exact

    def _normalised(self, frequency: Array, weights: Array) -> tuple[Array, Array]:
        weights = weights * (frequency**2 if self.response == "intensity" else 1)
        kept = (weights > 0) & (frequency > 0) & (frequency < _HIGHEST_GHZ)
        return frequency[kept], weights[kept] / weights.sum()


def _above_noise(transmission: Array) -> Array:
    """A measured curve with zeros where it is only noise, whose level its negative values show.

    Clipping those alone would leave the positive half of the noise, which biases every average.
    So each stretch between them is kept only if it rises well above the noise.
    """
    if not (negative := transmission < 0).any():
        return transmission
    noise, stretch = np.sqrt(np.mean(transmission[negative] ** 2)), np.cumsum(negative)
    kept = np.isin(stretch, stretch[transmission > _SIGNIFICANT * noise])
    return np.where(kept & ~negative, transmission, 0.0)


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
        if (band := self.frequency_weights()) is None:
            raise InputError(f"frequency_ghz: is required by the foreground {foreground.name!r}")
        return band_average(foreground.emission, *band)
