"""The sphere read along a pointing, through a beam of any shape."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import ducc0
import numpy as np

from cmbframe.interfaces import (
    Array,
    Beam,
    Diagonal,
    Modes,
    Moments,
    Operator,
    Pointing,
    threads_for,
)
from cmbframe.sphere.harmonics import Alm, from_alm, spins, to_alm

_ACCURACY = 1e-10  # of interpolation off the grid; the adjoints are exact whatever it is
_LOW_LMAX = 128  # up to it, summing one m at every sample is quicker than interpolating


def beam_harmonics(beam: Beam, lmax: int, fields: str) -> Moments:
    """``Beam.stokes_moments`` at each integer l, without what cannot exist on the sphere.

    Examples
    --------
    >>> from cmbframe_beams import GaussianBeam
    >>> beam_harmonics(GaussianBeam(fwhm_arcmin=60), 10, "T").shape
    (1, 1, 1, 11)
    """
    ell = np.arange(lmax + 1.0)
    moments = beam.stokes_moments(ell, fields)[:, :, : lmax + 1]
    spin = np.array([0 if field == "T" else 2 for field in fields])
    lowest = np.maximum(spin[:, None], np.arange(moments.shape[2]))
    return np.where(ell >= lowest[..., None], moments, 0)


def sampling(modes: Modes, pointing: Pointing, beam: Beam) -> Operator:
    """``R``: the smoothed sky at the exact directions, as ``Geometry.sampling`` returns it.

    Examples
    --------
    >>> from cmbframe.interfaces import Pointing
    >>> from cmbframe_beams import GaussianBeam
    >>> from cmbframe_healpix import Healpix
    >>> pointing, modes = Pointing(*np.ones((3, 5))), Healpix(nside=1, lmax=2).modes
    >>> sampling(modes, pointing, GaussianBeam(fwhm_arcmin=60)).shape
    (5, 9)
    """
    if not pointing.theta.size:
        return _Nothing(modes.size)
    if any(len(beam.moments(np.arange(modes.lmax + 1.0), f)) > 1 for f in modes.fields):
        return _Convolution(modes, pointing, beam_harmonics(beam, modes.lmax, modes.fields))
    transfer = np.array([beam.transfer(modes.ell, field) for field in modes.fields])
    return _OffGrid(modes, pointing) @ Diagonal(transfer)


class _Nothing(Operator):
    """No samples, which ducc0 refuses."""

    def __init__(self, n_modes: int) -> None:
        self.shape = (0, n_modes)

    def apply(self, x: Array) -> Array:
        return np.zeros(0)

    def apply_adjoint(self, y: Array) -> Array:
        return np.zeros(self.shape[1])


class _OffGrid(Operator):
    """Synthesis at arbitrary directions, with ``Q + iU`` multiplied by ``exp(-2i psi)``."""

    def __init__(self, modes: Modes, pointing: Pointing) -> None:
        self._lmax, self._rows = modes.lmax, len(modes.fields)
        self._where = np.stack([pointing.theta, pointing.phi % (2 * np.pi)], axis=1)
        if self._rows > 1:
            self._cos, self._sin = np.cos(2 * pointing.psi), np.sin(2 * pointing.psi)
        self.shape = (self._rows * pointing.theta.size, modes.size)

    def apply(self, x: Array) -> Array:
        alm = to_alm(x.reshape(self._rows, -1), self._lmax)
        values = np.empty((self._rows, len(self._where)))
        for spin, rows in spins(self._rows):
            if self._lmax <= _LOW_LMAX and (used := np.flatnonzero(alm[rows].any(0))).size < 2:
                values[rows] = self._of_one_mode(alm[rows], used[0], spin) if used.size else 0
            else:
                ducc0.sht.synthesis_general(alm=alm[rows], map=values[rows], **self._settings(spin))
            if spin:
                values[rows] = self._turn(values[rows], 1)
        return values.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        values, parts = y.reshape(self._rows, -1), []
        for spin, rows in spins(self._rows):
            part = self._turn(values[rows], -1) if spin else values[rows]
            parts.append(ducc0.sht.adjoint_synthesis_general(map=part, **self._settings(spin)))
        return from_alm(np.concatenate(parts), self._lmax).ravel()

    def _of_one_mode(self, alm: Alm, index: int, spin: int) -> Array:
        """The closed form, which dense algebra asks for once a column."""
        m, start = 0, 0  # the place that l = 0 would have
        while index > start + self._lmax:
            m, start = m + 1, start + self._lmax - m
        only = {"mval": np.array([m], np.uint64), "mstart": np.array([start], np.uint64)}
        theta = self._where[:, 0]
        legendre = ducc0.sht.alm2leg(alm=alm, lmax=self._lmax, theta=theta, spin=spin, **only)
        return np.asarray((2 if m else 1) * (legendre[..., 0] * self._phase**m).real)

    @cached_property
    def _phase(self) -> Moments:
        return np.asarray(np.exp(1j * self._where[:, 1]), complex)

    def _turn(self, values: Array, sign: int) -> Array:
        (q, u), sin = values, sign * self._sin
        return np.array([self._cos * q + sin * u, self._cos * u - sin * q])

    def _settings(self, spin: int) -> dict[str, Any]:
        return {
            "spin": spin,
            "lmax": self._lmax,
            "loc": self._where,
            "epsilon": _ACCURACY,
            "nthreads": threads_for(max(self.shape)),
        }


class _Convolution(Operator):
    """``sum_lmk a_lm conj(b_lk D^l_mk(phi, theta, psi))``, by ducc0's total convolution."""

    def __init__(self, modes: Modes, pointing: Pointing, moments: Moments) -> None:
        self._lmax, self._kmax = modes.lmax, moments.shape[2] - 1
        blm = moments * np.sqrt((2 * np.arange(modes.lmax + 1) + 1) / (4 * np.pi))
        self._blm = np.concatenate([blm[:, :, k, k:] for k in range(self._kmax + 1)], axis=-1)
        self._terms = [np.argwhere(row.any(axis=2)) for row in moments]  # (field, k)
        self._angles = pointing.theta, pointing.phi % (2 * np.pi), pointing.psi
        self.shape = (len(moments) * pointing.theta.size, modes.size)

    def apply(self, x: Array) -> Array:
        alm, plan = to_alm(x.reshape(len(self._blm), -1), self._lmax), self._plan()
        values = np.empty((len(self._blm), self._angles[0].size))
        for blm, terms, row in zip(self._blm, self._terms, values, strict=True):
            cube = np.zeros((plan.Npsi(), plan.Ntheta(), plan.Nphi()))
            for field, k in terms:
                planes = np.empty_like(cube[_planes(k)])
                plan.getPlane(alm[field], blm[field], k, planes)
                cube[_planes(k)] += planes
            plan.prepPsi(cube)
            plan.interpol(cube, 0, 0, *self._angles, row)
        return values.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        alm = np.zeros((len(self._blm), (self._lmax + 1) * (self._lmax + 2) // 2), complex)
        values, plan = y.reshape(len(self._blm), -1), self._plan()
        for blm, terms, row in zip(self._blm, self._terms, values, strict=True):
            cube = np.zeros((plan.Npsi(), plan.Ntheta(), plan.Nphi()))
            plan.deinterpol(cube, 0, 0, *self._angles, row)
            plan.deprepPsi(cube)
            for field, k in terms:  # it overwrites the planes
                plan.updateSlm(alm[field], blm[field], k, cube[_planes(k)].copy())
        return from_alm(alm, self._lmax).ravel()

    def _plan(self) -> Any:
        # ducc0 picks its kernel by the size of the job, so both directions must state the same.
        return ducc0.totalconvolve.ConvolverPlan(
            lmax=self._lmax,
            kmax=self._kmax,
            npoints=self._angles[0].size,
            epsilon=_ACCURACY,
            nthreads=threads_for(max(self.shape)),
        )


def _planes(k: int) -> slice:
    """Where ducc0's cube holds the terms in ``cos k psi`` and ``sin k psi``."""
    return slice(max(2 * k - 1, 0), 2 * k + 1)
