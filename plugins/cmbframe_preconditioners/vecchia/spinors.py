"""The covariance of ``P = Q + iU`` between places on the sphere, each with its own axes.

A place and its axes are a rotation, written as a spinor ``(a, b)``. For two of them,
``A = conj(a) a' + conj(b) b'`` and ``B = a b' - b a'`` have the sizes ``cos`` and ``sin`` of half
the angle between the places, and the phases that turn their axes to face each other. So

    <conj(P) P'> = A^4 f(|B|)        <P P'> = B^4 g(|B|)

with smooth ``f`` and ``g``, at the poles and the antipodes too.
"""

from collections.abc import Sequence
from typing import TypeAlias

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from cmbframe.interfaces import Array, Indices, Pointing, compiled

from .cholesky import Floats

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
    terms
        The spectra ``(2, l)`` of E and B in up to three fields. The last two have envelopes.
    extent, step
        The largest angle needed, and the tables' resolution.

    Attributes
    ----------
    variances
        ``<|P|^2>`` of each field.
    """

    def __init__(self, terms: Sequence[Array], extent: float, step: float) -> None:
        extent = min(extent, np.pi)
        size = int(min(extent / step, 1e6)) + 1
        self._bins = np.float32(size / np.sin(extent / 2))
        middles = 2 * np.arcsin((np.arange(size) + 0.5) / size * np.sin(extent / 2))
        self._table = np.zeros((size, 3, 2), np.float32)
        for k, power in enumerate(terms):
            if power.any():
                self._table[:, k] = _tabulate(power, extent, middles)
        self.variances = self._table[0, :, 0].astype(float)

    def among(self, points: Indices, axes: Complex, envelope: Array) -> Floats:
        """The covariances ``(point, Q or U, Q or U, point)`` of some points, which come in fours.

        Only those with the same and with earlier fours are set. Where a point is -1, they mean
        nothing.
        """
        return _among(points, axes, envelope, self._table, self._bins)


@compiled
def _among(
    points: Indices, axes: Complex, envelope: Array, table: Floats, bins: np.float32
) -> Floats:
    size = points.size
    found = np.empty((size, 2, 2, size), np.float32)
    ar, ai = np.empty(size, np.float32), np.empty(size, np.float32)
    br, bi = np.empty(size, np.float32), np.empty(size, np.float32)
    f, g = np.empty(size, np.float32), np.empty(size, np.float32)
    factor, index = np.empty((2, size), np.float32), np.empty(size, np.uint32)
    # Seen from one of them, the angles are small, and single precision keeps them.
    last = size - 1
    while points[last] < 0:
        last -= 1
    first, second = axes[0, points[last]], axes[1, points[last]]
    for i in range(size):
        a = first.conjugate() * axes[0, points[i]] + second.conjugate() * axes[1, points[i]]
        b = first * axes[1, points[i]] - second * axes[0, points[i]]
        ar[i], ai[i], br[i], bi[i] = a.real, a.imag, b.real, b.imag
        factor[0, i], factor[1, i] = envelope[points[i], 0], envelope[points[i], 1]
    top, half = np.float32(len(table) - 1), np.float32(0.5)
    for i in range(size):
        end, w, x, y, z = min((i | 7) + 1, size), ar[i], ai[i], br[i], bi[i]
        qq, qu, uq, uu = found[i, 0, 0], found[i, 0, 1], found[i, 1, 0], found[i, 1, 1]
        for j in range(end):  # B^4 / 2, and the place in the table
            re = w * br[j] - x * bi[j] - y * ar[j] + z * ai[j]
            im = w * bi[j] + x * br[j] - y * ai[j] - z * ar[j]
            index[j] = np.int32(min(np.sqrt(re * re + im * im) * bins, top))
            re, im = re * re - im * im, (re + re) * im
            qq[j], qu[j] = half * (re * re - im * im), re * im
        for j in range(end):
            k, one, two = index[j], factor[0, i] * factor[0, j], factor[1, i] * factor[1, j]
            f[j] = table[k, 0, 0] + one * table[k, 1, 0] + two * table[k, 2, 0]
            g[j] = table[k, 0, 1] + one * table[k, 1, 1] + two * table[k, 2, 1]
        for j in range(end):  # A^4 / 2, and from the two moments to Q and U
            re = w * ar[j] + x * ai[j] + y * br[j] + z * bi[j]
            im = w * ai[j] - x * ar[j] + y * bi[j] - z * br[j]
            re, im = re * re - im * im, (re + re) * im
            re, im = f[j] * half * (re * re - im * im), f[j] * re * im
            other_re, other_im = g[j] * qq[j], g[j] * qu[j]
            qq[j], qu[j], uq[j], uu[j] = re + other_re, im + other_im, other_im - im, re - other_re
    return found


def _tabulate(power: Array, extent: float, angles: Array) -> Array:
    count = int(4 * power.shape[1] * extent) + 32
    theta = (np.arange(count) + 0.5) * extent / count
    f = _wigner_sum(power[0] + power[1], theta, 1) / np.cos(theta / 2) ** 4
    g = _wigner_sum(power[0] - power[1], theta, -1) / np.sin(theta / 2) ** 4
    return np.asarray(CubicSpline(theta, np.transpose([f, g]))(angles))


def _wigner_sum(power: Array, theta: Array, sign: int) -> Array:
    """``sum_l (2l + 1) / 4 pi  C_l d^l_{2, 2 sign}(theta)``, a synthesis of m = 2 alone."""
    alm = np.zeros((2, power.size), complex)
    alm[0] = power * np.sqrt((2 * np.arange(power.size) + 1) / (4 * np.pi))
    only = {"mval": np.array([2], np.uint64), "mstart": np.array([0], np.uint64)}
    q, u = ducc0.sht.alm2leg(alm=alm, lmax=power.size - 1, theta=theta, spin=2, **only)[..., 0]
    return np.asarray(-(q - 1j * sign * u).real)
