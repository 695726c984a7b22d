"""What it costs to treat the smallest scales as white noise, on an endless lattice of pixels.

Sampling folds the power at ``k + G`` onto ``k``, for every vector ``G`` of the reciprocal lattice.
So the data have the power ``P(k) = N + sum_G S(|k + G|)``. A model that replaces a part ``R`` of
``S`` by white noise of the same variance is wrong by ``dP(k) = sum_G R(|k + G|) - mean``, which
moves chi-square by ``sum_k tr(P^-1 dP)``, and a band power by ``F^-1 tr(P^-1 dP P^-1 S) / 2``.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cmbframe._utils.arrays import Array
from cmbframe.approx.small_scales.tables import square_pixel_window

_DIRECTIONS = 6
_RADII = 32  # below the highest multipole wanted, and as many above
_BANDS = 8
_IMAGES = 3  # reciprocal vectors along each axis; what lies further folds to white


class Errors(NamedTuple):
    """What an approximation does, in standard deviations."""

    bands: float
    """The shifts of broad band powers, added in quadrature."""
    chi2: float


class Lattice:
    """Maps on one grid.

    Parameters
    ----------
    sides
        Of a pixel, in radians.
    pixels
        How many pixels count, given the unevenness of the depth.
    signal
        Shape ``(field, l, channel, channel)``: the sky's power in the maps.
    correlated
        Shape ``(field, l, channel)``: the power of the noise above its white level.
    transfers
        Shape ``(field, l, channel)``: the response to the CMB.
    noise
        Shape ``(field, channel)``: the power of the white noise.
    wanted
        The highest multipole whose power must be right.
    averaged
        Whether each pixel is a mean over its area. ``signal`` then has the isotropic window.

    Attributes
    ----------
    fisher
        Shape ``(field, band)``: the information on ``C_l`` in even bands up to ``wanted``.
    """

    def __init__(
        self,
        sides: tuple[float, float],
        pixels: float,
        signal: Array,
        correlated: Array,
        transfers: Array,
        noise: Array,
        wanted: float,
        averaged: bool,
    ) -> None:
        self._signal, self._area, self._pixels = signal, sides[0] * sides[1], pixels
        self._correlated = correlated[..., None] * np.eye(correlated.shape[-1])
        top, periods = signal.shape[1] - 1, 2 * np.pi / np.array(sides)
        k, share = _brillouin_zone(periods, wanted)
        radius, self._modes = np.hypot(*k), pixels * share
        steps = np.arange(-_IMAGES, _IMAGES + 1)
        images = [(i * periods[0], j * periods[1]) for i in steps for j in steps if i or j]
        waves = np.array([k, *(k + np.array(image)[:, None] for image in images)])
        lengths, shapes = np.hypot(waves[:, 0], waves[:, 1]), np.ones((len(waves), radius.size))
        self._far = np.ones(radius.size)
        if averaged:  # far up, only what crosses a pixel's edges is left, and neighbours share it
            exact = np.sinc(waves / periods[:, None]).prod(axis=1)
            shapes = (exact / square_pixel_window(lengths, sides)) ** 2
            self._far = np.sum(np.sin(np.pi * k / periods[:, None]) ** 2, axis=0)
        self._readers = [
            (_reader(lengths[:1], factor[:1], top), _reader(lengths[1:], factor[1:], top))
            for factor in (shapes, np.ones_like(shapes))
        ]
        ell, reach = np.arange(top + 1.0), (_IMAGES + 0.5) * periods.min()
        self._near = 1 - ramp(ell, reach / 2, reach)
        self._measure = (2 * ell + 1) / (4 * np.pi) * self._area
        self._band = (radius / wanted * _BANDS * 0.999).astype(int)
        self._band[(radius < 2) | (radius > wanted)] = -1

        total = self._power(signal + self._correlated)
        total += noise[:, None, :, None] * np.eye(noise.shape[1])
        self._inverse = np.linalg.inv(total)
        source = np.array([self._readers[1][0] @ root for root in transfers])
        self._filtered = np.einsum("fkij,fkj->fki", self._inverse, source)
        self.fisher = self._by_band(np.einsum("fki,fki->fk", self._filtered, source) ** 2 / 2)

    def errors(
        self, left: Array, noise_left: Array, white: bool = True, shared: bool = False
    ) -> Errors:
        """Those of leaving out some of the power.

        Parameters
        ----------
        left, noise_left
            At each multipole, the share that is left out of the sky and of the correlated noise.
        white
            Whether white noise of the same variance takes its place.
        shared
            Whether that noise is correlated between channels, as the sky is.
        """
        power = self._signal * left[:, None, None] + self._correlated * noise_left[:, None, None]
        wrong = self._power(power)
        if white:
            level = self._white(power)
            wrong -= (level if shared else level * np.eye(level.shape[-1]))[:, None]
        return self._effect(wrong)

    def shape_errors(self) -> Errors:
        """Those of giving the pixels an isotropic window."""
        return self._effect(self._fold(self._signal) - self._fold(self._signal, isotropic=True))

    def _power(self, power: Array) -> Array:
        """What some power adds to ``P(k)``."""
        far = self._white(power, 1 - self._near)[:, None] * self._far[:, None, None]
        return np.asarray(self._fold(power) + far)

    def _effect(self, wrong: Array) -> Errors:
        pull = np.einsum("fki,fkij,fkj->fk", self._filtered, wrong, self._filtered) / 2
        shifts = self._by_band(pull) ** 2 / np.maximum(self.fisher, 1e-300)
        chi2 = np.einsum("fkij,fkji,k->", self._inverse, wrong, self._modes)
        dof = self._pixels * wrong.shape[0] * wrong.shape[-1]
        return Errors(float(np.sqrt(shifts.sum())), abs(float(chi2)) / np.sqrt(2 * dof))

    def _fold(self, power: Array, isotropic: bool = False) -> Array:
        """``sum_G``. An image points another way than ``k``, so it mixes E and B."""
        flat = (power * self._near[:, None, None]).reshape(*self._signal.shape[:2], -1)
        direct, images = self._readers[isotropic]
        aliased = _mix_polarisation(np.array([images @ table for table in flat]))
        folded = aliased + np.array([direct @ table for table in flat])
        return np.asarray(folded.reshape(len(flat), -1, *self._signal.shape[2:]))

    def _white(self, power: Array, share: Array | float = 1.0) -> Array:
        return _mix_polarisation(np.einsum("flij,l->fij", power, share * self._measure))

    def _by_band(self, values: Array) -> Array:
        sums = [np.bincount(self._band + 1, row * self._modes, _BANDS + 1)[1:] for row in values]
        return np.array(sums)


def ramp(ell: Array, low: float, high: float) -> Array:
    """0 up to ``low``, 1 above ``high``, and smooth in between."""
    if high <= low:
        return (ell > high).astype(float)
    return np.asarray(np.sin(np.pi / 2 * np.clip((ell - low) / (high - low), 0, 1)) ** 2)


def _mix_polarisation(by_field: Array) -> Array:
    if len(by_field) > 1:
        by_field[-2:] = by_field[-2:].mean(axis=0)
    return by_field


def _brillouin_zone(periods: Array, wanted: float) -> tuple[Array, Array]:
    """Wave vectors ``(axis, k)`` in one quadrant, and each one's share of the zone."""
    angle = (np.arange(_DIRECTIONS) + 0.5) * np.pi / (2 * _DIRECTIONS)
    unit = np.array([np.cos(angle), np.sin(angle)])
    edge = np.min(periods[:, None] / 2 / unit, axis=0)
    inner = np.minimum(edge, wanted)
    steps = np.linspace(0, 1, _RADII + 1)[:, None]
    limits = np.concatenate([steps * inner, inner * (edge / inner) ** steps[1:]])
    radius, share = (limits[1:] + limits[:-1]) / 2, np.diff(limits**2, axis=0)
    return (unit[:, None] * radius).reshape(2, -1), share.ravel() / share.sum()


def _reader(ell: Array, factor: Array, top: int) -> sparse.csr_array:
    """The matrix that sums a table over multipoles ``(image, k)``, linearly between integers."""
    row = np.broadcast_to(np.arange(ell.shape[1]), ell.shape)[ell < top]
    below, above = np.divmod(ell[ell < top], 1)
    where = np.tile(row, 2), np.concatenate([below, below + 1]).astype(np.intp)
    weights = np.ravel(np.array([1 - above, above]) * factor[ell < top])
    return sparse.csr_array((weights, where), (ell.shape[1], top + 1))
