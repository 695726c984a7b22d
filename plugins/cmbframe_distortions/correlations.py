"""Lensing of a uniform sky in closed form: its spectra, and the information on the potential.

Both are sums over pairs of multipoles, which become products of correlation functions (Dvorkin
and Smith 2009). The fields are taken by spin: T, ``E + iB`` and ``E - iB``. Spectra are tables
``(field, field, l)``, of which TB and EB are ignored.
"""

from functools import cache
from itertools import product

import ducc0
import numpy as np

from cmbframe.interfaces import Array, Moments, threads_for


class Wigner:
    """Sums of ``d^l_mn(theta)`` on nodes that integrate a product of three of them exactly."""

    def __init__(self, lmax: int) -> None:
        count = 3 * lmax // 2 + 2
        self.ell, self._theta = np.arange(lmax + 1.0), ducc0.misc.GL_thetas(count)
        self._weights = ducc0.misc.GL_weights(count, 1)
        self._norm = np.sqrt((2 * self.ell + 1) / (4 * np.pi))

    def correlation(self, cl: Array, m: int, n: int) -> Array:
        """``sum_l (2 l + 1) C_l d^l_mn / 4 pi``."""
        if max(abs(m), abs(n)) >= cl.size or not cl.any():
            return np.zeros(self._theta.size)
        settings, mixture = self._settings(m, n)
        legendre = ducc0.sht.alm2leg(alm=(self._norm * cl + 0j)[None], **settings)
        return np.asarray((mixture @ legendre[..., 0]).real)

    def spectrum(self, correlation: Array, m: int, n: int) -> Array:
        """Undo :meth:`correlation`."""
        alm = np.zeros((1, self.ell.size), complex)
        if max(abs(m), abs(n)) < self.ell.size:
            settings, mixture = self._settings(m, n)
            legendre = np.outer(mixture.conj(), self._weights * correlation)[..., None]
            ducc0.sht.leg2alm(leg=legendre, alm=alm, **settings)
        return np.asarray(alm[0].real / self._norm)

    def derivative(self, spin: int, step: int) -> Array:
        """The factor on each harmonic of the derivative that raises or lowers a spin by 1."""
        squared = (self.ell - step * spin) * (self.ell + step * spin + 1)
        return np.asarray(step * np.sqrt(np.maximum(squared, 0)))

    def _settings(self, m: int, n: int) -> tuple[dict[str, object], Moments]:
        """ducc0 gives the half sum and half difference of ``d_mn`` and ``d_m,-n``, for m >= 0."""
        sign = 1 if m >= 0 else (-1) ** abs(m - n)
        m, n = (m, n) if m >= 0 else (-m, -n)
        mixture = [1] if n == 0 else [-1, 1j] if n > 0 else [-((-1) ** -n), -1j * (-1) ** -n]
        settings = {
            "lmax": self.ell.size - 1,
            "theta": self._theta,
            "spin": abs(n),
            "mval": np.array([m], np.uint64),
            "mstart": np.zeros(1, np.uint64),
            "mode": "GRAD_ONLY" if n else "STANDARD",
            "nthreads": threads_for(self.ell.size**2),
        }
        return settings, sign * np.array(mixture, complex)


def lensed(power: Array, potential: Array, steps: int | None = None) -> Array:
    """The spectra after lensing.

    A step is first order in the potential's spectrum (Hu 2000). By default that spectrum is shared
    among enough steps to keep each one small, which sums the higher orders.
    """
    wigner, spins = Wigner(power.shape[-1] - 1), _spins(power)
    laplacian = wigner.ell * (wigner.ell + 1)
    half_variance = np.sum((2 * wigner.ell + 1) * laplacian * potential) / (8 * np.pi)
    steps = steps or steps_for(potential)
    along, across = (wigner.correlation(n * laplacian * potential / steps, 1, n) for n in (1, -1))
    by_spin = _by_spin(power)
    for _ in range(steps):
        for a, b in {(0, 0), (0, 2), (2, 2), (2, -2)} & set(product(spins, spins)):
            cl, moved = by_spin[a, b], np.zeros_like(along)
            for i, j in product((1, -1), repeat=2):
                slopes = wigner.derivative(a, i) * cl * wigner.derivative(b, j)
                moved += (along if i == j else across) * wigner.correlation(slopes, a + i, b + j)
            lost = half_variance / steps * (laplacian - (a**2 + b**2) / 2)
            by_spin[a, b] = cl * (1 - lost) + wigner.spectrum(moved / 4, a, b)
    result = np.zeros_like(power)
    if 0 in spins:
        result[0, 0] = np.maximum(by_spin[0, 0], 0)
    if 2 in spins:
        result[-2, -2] = np.maximum(by_spin[2, 2] + by_spin[2, -2], 0) / 2
        result[-1, -1] = np.maximum(by_spin[2, 2] - by_spin[2, -2], 0) / 2
    if len(spins) == 3:
        result[0, 1] = result[1, 0] = by_spin[0, 2]
    return result


def steps_for(potential: Array) -> int:
    """How many make each one deflect by about the shortest wave."""
    ell = np.arange(potential.size, dtype=float)
    laplacian = ell * (ell + 1)
    return int(laplacian[-1] * np.sum((2 * ell + 1) * laplacian * potential) / (8 * np.pi)) + 1


def potential_fisher(power: Array, filtering: Array) -> Array:
    """``UnknownField.fisher``: the spectrum of ``div(u grad s)``, by Wick's theorem."""
    wigner, spins = Wigner(power.shape[-1] - 1), _spins(power)
    mixed = np.einsum("ijl,jkl->ikl", filtering, power)
    sky = np.einsum("ijl,jkl->ikl", power, mixed)
    tables = {"uu": filtering, "us": mixed, "su": mixed.swapaxes(0, 1), "ss": sky}
    spectra = {name: _by_spin(table) for name, table in tables.items()}

    @cache
    def correlation(name: str, a: int, i: int, b: int, j: int) -> Array:
        """That of two fields of spins a and b, after the derivatives i and j; 0 is none."""
        if (a, i) < (0, 0):
            return correlation(name, -a, -i, -b, -j)
        cl = spectra[name][a, b]
        for spin, step in (a, i), (b, j):
            cl = cl * wigner.derivative(spin, step) if step else cl
        return wigner.correlation(cl, a + i, b + j)

    total = np.zeros(wigner.ell.size)
    for j in 1, -1:
        pairs = sum(
            (
                correlation("uu", -a, 0, -b, 0) * correlation("ss", a, 1, b, j)
                + correlation("us", -a, 0, b, j) * correlation("su", a, 1, -b, 0)
            )
            / ((2 if a else 1) * (2 if b else 1))
            for a, b in product(spins, spins)
        )
        total += j * wigner.spectrum(np.asarray(pairs), 1, j) / 2
    return np.asarray(np.maximum(wigner.ell * (wigner.ell + 1) * total, 0))


def _spins(table: Array) -> tuple[int, ...]:
    return {1: (0,), 2: (2, -2), 3: (0, 2, -2)}[len(table)]


def _by_spin(table: Array) -> dict[tuple[int, int], Array]:
    rows = np.eye(len(table))
    basis = {s: rows[-2] + 0.5j * s * rows[-1] if s else rows[0] for s in _spins(table)}
    pairs = product(basis.items(), repeat=2)
    return {(a, b): np.einsum("i,ijl,j", x, table, y.conj()).real for (a, x), (b, y) in pairs}
