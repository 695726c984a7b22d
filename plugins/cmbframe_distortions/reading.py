"""Reading spherical harmonics of any spin at arbitrary points, as ``I`` or ``Q + iU``."""

from typing import Any

import ducc0
import numpy as np
from scipy import special

from cmbframe.interfaces import Array, Moments, threads_for

_OVERSAMPLING = 1.2  # of a band's rings; what the modes leave of their bandwidth is the taper's
_WORTHWHILE = 0.45  # rings in a band, over lmax; the whole sphere takes lmax / 2 pairs of them


def reader(lmax: int, where: Array, error: float) -> "Reader":
    """The cheapest for these points ``(point, 2)``, with this relative error."""
    band = BandReader(lmax, where, error)
    is_clear = band.theta[0] > 0 and band.theta[-1] < np.pi
    return band if is_clear and band.theta.size < _WORTHWHILE * lmax else Reader(lmax, where, error)


class Reader:
    """By a transform of the whole sphere. It has the precision of the arrays that it is given."""

    def __init__(self, lmax: int, where: Array, error: float) -> None:
        self._lmax, self._where, self._error = lmax, where, error

    def read(self, alm: Moments, spin: int, count: int | None = None) -> Moments:
        """At the first ``count`` points. With a spin, a single row of ``alm`` is a gradient."""
        where, settings = self._where[:count], self._settings(spin)
        maps = ducc0.sht.synthesis_general(
            alm=alm, loc=where, mode=_mode(alm, spin), epsilon=self._error, **settings
        )
        return np.asarray(maps[0] + (1j * maps[1] if spin else 0j))

    def spread(self, values: Moments, spin: int) -> Moments:
        """The adjoint, in ducc0's convention."""
        maps, settings = (
            np.array([values.real, values.imag][: 1 + bool(spin)]),
            self._settings(spin),
        )
        alm: Moments = ducc0.sht.adjoint_synthesis_general(
            map=maps, loc=self._where, epsilon=self._error, **settings
        )
        return alm

    def _settings(self, spin: int) -> dict[str, Any]:
        return {"spin": spin, "lmax": self._lmax, "nthreads": threads_for(self._lmax**2)}


class BandReader(Reader):
    """By a transform of the points' band of latitude alone, which must not reach a pole.

    Tapered to zero beyond the points, the band is periodic in both angles, and so is a sum of plane
    waves. A non-uniform FFT reads those.
    """

    def __init__(self, lmax: int, where: Array, error: float) -> None:
        low, high = where[:, 0].min(), where[:, 0].max()
        step, sigmas = np.pi / (_OVERSAMPLING * max(lmax, 1)), np.sqrt(-2 * np.log(error))
        # A Gaussian edge of this rms widens the spectrum by no more than the rings can carry.
        edge = sigmas * step / (np.pi * (1 - 1 / _OVERSAMPLING))
        count = ducc0.fft.good_size(int((high - low + 4 * sigmas * edge) / step) + 1)
        offsets = step * (np.arange(count) - (count - 1) / 2)
        self.theta = (low + high) / 2 + offsets
        self._taper = special.ndtr(((high - low) / 2 - abs(offsets)) / edge + sigmas) / count
        around = 2 * np.pi * (where[:, 0] - self.theta[0]) / (count * step)
        super().__init__(lmax, np.column_stack([around, where[:, 1]]), error)

    def read(self, alm: Moments, spin: int, count: int | None = None) -> Moments:
        settings, size = self._settings(spin), self._lmax + 1
        rings = ducc0.sht.alm2leg(alm=alm, theta=self.theta, mode=_mode(alm, spin), **settings)
        rings[..., 0].imag = 0
        q, u = rings[0], 1j * rings[1] if spin else 0
        waves = np.empty((self.theta.size, 2 * size - 1), rings.dtype)
        waves[:, :size], waves[:, : size - 1 : -1] = q + u, (q - u)[:, 1:].conj()
        waves *= self._taper.astype(alm.real.dtype)[:, None]
        ducc0.fft.c2c(waves, (0,), out=waves, nthreads=settings["nthreads"])
        where = self._where[:count]
        values: Moments = ducc0.nufft.u2nu(grid=waves, coord=where, forward=False, **self._nufft())
        return values

    def spread(self, values: Moments, spin: int) -> Moments:
        settings, size = self._settings(spin), self._lmax + 1
        waves = np.empty((self.theta.size, 2 * size - 1), values.dtype)
        values = values if spin else values.real.astype(values.dtype)
        ducc0.nufft.nu2u(points=values, coord=self._where, forward=True, out=waves, **self._nufft())
        ducc0.fft.c2c(waves, (0,), forward=False, out=waves, nthreads=settings["nthreads"])
        waves *= self._taper.astype(values.real.dtype)[:, None] / 2
        plus, minus = waves[:, :size], waves[:, -np.arange(size)].conj()
        rings = np.array([plus + minus, 1j * (minus - plus)] if spin else [plus + minus])
        alm: Moments = ducc0.sht.leg2alm(leg=rings, theta=self.theta, **settings)
        return alm

    def _nufft(self) -> dict[str, Any]:
        return {"epsilon": self._error, "fft_order": True, "nthreads": threads_for(self._lmax**2)}


def _mode(alm: Moments, spin: int) -> str:
    return "GRAD_ONLY" if spin and len(alm) == 1 else "STANDARD"
