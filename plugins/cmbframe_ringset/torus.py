"""The sky on a ring set, as a two-dimensional Fourier series."""

from typing import Any

import ducc0
import numpy as np

from cmbframe import sphere
from cmbframe.interfaces import Array, Moments, Operator, threads_for

from .rings import Rings


class Torus(Operator):
    """``s(r, p) = sum T_mn exp(i m Phi_r + i n phase_p)``, as rows ``(stokes, ring, phase)``.

    ``T`` is the Fourier transform of the sky's ``m``-th harmonic along one circle, which a
    Legendre transform gives for each moment of the beam. Nothing is interpolated.

    Parameters
    ----------
    moments
        From ``sphere.beam_harmonics``.
    psi
        The detector's angle from the direction away from the axis.
    """

    def __init__(self, rings: Rings, moments: Moments, psi: float = 0.0) -> None:
        self._rings, self._moments, self._lmax = rings, moments, moments.shape[-1] - 1
        points = ducc0.fft.good_size(2 * self._lmax + 1)
        self._circle = rings.circle(rings.phase + 2 * np.pi * np.arange(points) / points)
        self._psi = self._circle.psi[:, None] + psi
        m = np.arange(self._lmax + 1)
        n = (np.arange(points) + points // 2) % points - points // 2  # in the order of an FFT
        self._turn = np.exp(1j * np.outer(self._circle.phi + rings.longitude, m))
        self._twice = np.where(m > 0, 2, 1)  # for the terms with -m
        # Where each term (n, m) aliases to, among the frequencies of the torus.
        self._index = rings.direction * m % rings.count * rings.phases + n[:, None] % rings.phases
        self._ell = np.concatenate([m[k:] for k in m])
        self.shape = (len(moments) * rings.size, len(moments) * (self._lmax + 1) ** 2)

    def apply(self, x: Array) -> Array:
        alm, threads = sphere.to_alm(x.reshape(len(self._moments), -1), self._lmax), self._threads
        values = np.empty((len(self._moments), self._rings.count, self._rings.phases))
        for moments, row in zip(self._moments, values, strict=True):
            along = np.zeros(self._turn.shape, complex)
            for k in np.flatnonzero(moments.any(axis=(0, 2))).tolist():
                filters, weights = self._terms(moments[:, k], k)
                legendre = ducc0.sht.alm2leg(alm=(filters * alm).sum(axis=1), **self._settings(k))
                along += (weights * legendre).sum(axis=0)
            series = ducc0.fft.c2c(
                along * self._turn * self._twice, (0,), inorm=2, nthreads=threads
            )
            aliased = np.zeros(row.shape, complex)
            np.add.at(aliased.ravel(), self._index.ravel(), series.ravel())
            row[:] = ducc0.fft.c2c(aliased, forward=False, out=aliased, nthreads=threads).real
        return values.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        alm, threads = np.zeros((len(self._moments), self._ell.size), complex), self._threads
        values = y.reshape(-1, self._rings.count, self._rings.phases)
        for moments, row in zip(self._moments, values, strict=True):
            series = ducc0.fft.c2c(row, nthreads=threads).ravel()[self._index]
            along = ducc0.fft.c2c(series, (0,), False, 2, nthreads=threads) * self._turn.conj()
            for k in np.flatnonzero(moments.any(axis=(0, 2))).tolist():
                filters, weights = self._terms(moments[:, k], k)
                found = ducc0.sht.leg2alm(leg=weights * along, **self._settings(k))
                alm += (filters * found[:, None]).sum(axis=0)
        return sphere.from_alm(alm, self._lmax).ravel()

    def _terms(self, moment: Moments, k: int) -> tuple[Array, Array]:
        """What to multiply the a_lm by before a transform of spin k, and its output after."""
        if k == 0:
            return moment.real[None].take(self._ell, axis=2), np.ones((1, 1, 1))
        filters = -2 * np.array([moment.real, moment.imag]).take(self._ell, axis=2)
        return filters, np.array([np.cos(k * self._psi), np.sin(k * self._psi)])

    @property
    def _threads(self) -> int:
        return threads_for(max(self.shape))

    def _settings(self, k: int) -> dict[str, Any]:
        return {
            "spin": k,
            "lmax": self._lmax,
            "theta": self._circle.theta,
            "nthreads": self._threads,
        }
