"""The covariance of ``P = Q + iU`` between places on the sphere, each with its own axes.

A place and its axes are a rotation, written as a spinor ``(a, b)``. For two of them,
``A = conj(a) a' + conj(b) b'`` and ``B = a b' - b a'`` have the sizes ``cos`` and ``sin`` of half
the angle between the places, and the phases that turn their axes to face each other. So

    <conj(P) P'> = A^4 f(|B|)        <P P'> = B^4 g(|B|)

with smooth ``f`` and ``g``, at the poles and the antipodes too.
"""

from typing import TypeAlias

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from cmbframe.interfaces import Array, Pointing

from .tiles import Floats

Complex: TypeAlias = NDArray[np.complexfloating]


def spinors(pointing: Pointing) -> Complex:
    """Shape ``(2, place)``. Multiplying one by a phase multiplies its P by the fourth power."""
    theta, phi, psi = pointing
    parts = np.cos(theta / 2) * np.exp(-0.5j * phi), np.sin(theta / 2) * np.exp(0.5j * phi)
    return np.asarray(np.array(parts) * np.exp(-0.5j * psi))


def relative(first: Complex, second: Complex) -> tuple[Complex, Complex]:
    """``A`` and ``B``: the second spinor as seen from the first."""
    a, b = first[0].conj() * second[0], first[0] * second[1]
    a += first[1].conj() * second[1]
    b -= first[1] * second[0]
    return a, b


class SpinCorrelation:
    """Tables of ``f`` and ``g``.

    Parameters
    ----------
    power
        The spectra of E and B, of shape ``(2, l)``.
    extent, step
        The largest angle needed, and the tables' resolution.
    noise
        The spectra of a second field, which has an envelope.

    Attributes
    ----------
    variance, noise_variance
        ``<|P|^2>`` of each.
    """

    def __init__(
        self, power: Array, extent: float, step: float, noise: Array | None = None
    ) -> None:
        extent = min(extent, np.pi)
        size = int(min(extent / step, 1e6)) + 1
        self._bins = np.float32(size / np.sin(extent / 2))
        middles = 2 * np.arcsin((np.arange(size) + 0.5) / size * np.sin(extent / 2))
        self._tables = _tabulate(power, extent, middles)
        self._noise = None if noise is None else _tabulate(noise, extent, middles)
        self.variance = float(self._tables[0, 0])
        self.noise_variance = 0.0 if self._noise is None else float(self._noise[0, 0])

    def between(
        self, first: Complex, second: Complex, out: Complex, envelopes: Floats | None = None
    ) -> None:
        """Put ``<conj(P) P'>`` in ``out[0]``, and ``<P P'>`` in ``out[1]``.

        The noise counts if it is given the product of its envelopes at the two places.
        """
        factors = relative(first, second)
        index = (abs(factors[1]) * self._bins).astype(np.intp)
        for k, factor in enumerate(factors):
            factor *= factor
            factor *= factor
            values = self._tables[k].take(index, mode="clip")
            if envelopes is not None and self._noise is not None and self._noise[k, -1]:
                values += envelopes * self._noise[k].take(index, mode="clip")
            np.multiply(factor, values, out=out[k])


def _tabulate(power: Array, extent: float, angles: Array) -> Floats:
    count = int(4 * power.shape[1] * extent) + 32
    theta = (np.arange(count) + 0.5) * extent / count
    f = _wigner_sum(power[0] + power[1], theta, 1) / np.cos(theta / 2) ** 4
    g = _wigner_sum(power[0] - power[1], theta, -1) / np.sin(theta / 2) ** 4
    return np.asarray(CubicSpline(theta, [f, g], axis=1)(angles), np.float32, order="C")


def _wigner_sum(power: Array, theta: Array, sign: int) -> Array:
    """``sum_l (2l + 1) / 4 pi  C_l d^l_{2, 2 sign}(theta)``, a synthesis of m = 2 alone."""
    alm = np.zeros((2, power.size), complex)
    alm[0] = power * np.sqrt((2 * np.arange(power.size) + 1) / (4 * np.pi))
    only = {"mval": np.array([2], np.uint64), "mstart": np.array([0], np.uint64)}
    q, u = ducc0.sht.alm2leg(alm=alm, lmax=power.size - 1, theta=theta, spin=2, **only)[..., 0]
    return np.asarray(-(q - 1j * sign * u).real)
