"""The optional abilities of a geometry, grouped by what they buy.

A geometry follows a protocol by overriding its methods; there is nothing to inherit or register.
Every method has a default, which declines, so a geometry can take up one protocol at a time.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.errors import InputError
from cmbframe.interfaces.beam import Beam
from cmbframe.interfaces.likelihood import ExactLikelihood
from cmbframe.interfaces.scan import Pointing
from cmbframe.linalg.operator import Operator


class Neighbours(NamedTuple):
    """The pixels next to some others. Both arrays have shape ``(pixel, neighbour)``.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> Healpix(nside=2, lmax=2).neighbours(np.array([20])).pixel.shape
    (1, 8)
    """

    pixel: Indices
    """Grid index of each neighbour, or -1 for none. The relation is symmetric."""
    distance: Array
    """Radians between the centres."""


class Flatness(NamedTuple):
    """How the plane of a geometry's modes departs from the sky, at some typical pixels.

    Examples
    --------
    >>> none = np.zeros(4)
    >>> Flatness(stretch=none + 0.01, shear=none, turn=none, cure="use a smaller patch").cure
    'use a smaller patch'
    """

    stretch: Array
    """The logarithm of true lengths over those in the plane, averaged over directions."""
    shear: Array
    """Half the difference of that logarithm between the two principal directions."""
    turn: Array
    """The radians by which the axis that Q refers to may be wrong."""
    cure: str
    """What a user can do about it."""
    long_waves: str = ""
    """If the modes lack the waves that are longer than the patch, how a user can add them."""


def z_order(row: Indices, column: Indices) -> Indices:
    """Interleave the bits of rows and columns, which numbers a rectangular grid as a quadtree.

    Examples
    --------
    >>> z_order(np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])).tolist()
    [0, 1, 2, 3]
    """
    values = np.arange(max(row.max(initial=0), column.max(initial=0)) + 1)
    spread = np.zeros_like(values)
    for bit in range(values.size.bit_length()):
        spread |= (values >> bit & 1) << 2 * bit
    return np.asarray(spread[row] << 1 | spread[column])


class SupportsPointing:
    """Buys time streams, point sources and lensing: the sky can be read between pixels.

    Examples
    --------
    >>> from cmbframe.interfaces import Pointing
    >>> from cmbframe_healpix import Healpix
    >>> pole = Pointing(*np.zeros((3, 1)))
    >>> Healpix(nside=2, lmax=2).locate(pole)[0].tolist()
    [0]
    """

    def sampling(self, pointing: Pointing, beam: Beam) -> Operator:
        """``R``, from modes to the beam-smoothed sky along a pointing, as rows ``(stokes, time)``.

        Q and U are in the detector's frame, turned by psi.
        """
        raise InputError(
            f"the geometry {type(self).__name__} cannot be read along a pointing: "
            "it has no `sampling`"
        )

    def locate(self, pointing: Pointing) -> tuple[Indices, Array]:
        """Each sample's pixel of the grid, and its psi from the axis that Q refers to there.

        Time streams need it even if they are sampled exactly, for their masks and their depth.
        """
        raise InputError(
            f"the geometry {type(self).__name__} cannot be read along a pointing: "
            "it has no `locate`"
        )

    @classmethod
    def options_from_pointing(cls, pointing: Pointing) -> dict[str, Any]:
        """The options that a run file can leave out, given a pointing with NaN where flagged."""
        return {}


class SupportsNeighbours:
    """Buys the preconditioner ``extension``, the fastest for masked maps of even depth.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> Healpix(nside=2, lmax=2).neighbours(np.array([20])).pixel.shape
    (1, 8)
    """

    def neighbours(self, pixels: Indices) -> Neighbours | None:
        """The neighbours of these pixels of the grid; by default ``None``."""
        return None


class SupportsPositions:
    """Buys the preconditioner ``vecchia``, the fastest for surveys of very uneven depth.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> Healpix(nside=1, lmax=2).positions(np.array([4])).round(3)
    array([[1., 0., 0.]])
    """

    def quadtree(self, pixels: Indices) -> Indices | None:
        """Distinct numbers for these pixels, such that ``number // 4**k`` names a square of side
        ``2**k``; by default ``None``.
        """
        return None

    def positions(self, pixels: Indices) -> Array | None:
        """Coordinates ``(pixel, axis)`` for :meth:`correlation`; by default ``None``.

        On the sphere they are unit vectors.
        """
        return None

    def correlation(self, power: Array, distance: Array) -> Array:
        """The covariance of a field at two ``positions`` this far apart in a straight line.

        ``power`` is the field's C_l at l = 0, 1, ... The default is that of the sphere.
        """
        terms = power * (2 * np.arange(power.size) + 1) / (4 * np.pi)
        return np.asarray(np.polynomial.legendre.legval(np.maximum(1 - distance**2 / 2, -1), terms))

    def pointing(self, pixels: Indices) -> Pointing | None:
        """Where these pixels lie on a sphere, with psi the angle of the axis that Q refers to.

        The sphere may be turned as a whole. Polarised surveys need it; by default ``None``.
        """
        return None


class SupportsOtherGrids:
    """With ``sampling``, buys channels whose maps have their own pixels and frames.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> Healpix(nside=1, lmax=2).has_harmonics
    True
    """

    @property
    def has_harmonics(self) -> bool:
        """Whether the modes are the whole sphere's, laid out as in :mod:`cmbframe.sphere`."""
        return False

    def covers(self, pointing: Pointing) -> Flags:
        """The directions in which the modes describe the sky; by default all."""
        return np.ones(pointing.theta.shape, bool)

    def window_of(self, theta: Array, phi: Array, sides: Array) -> Array | None:
        """The window on each mode of other pixels, from a sample of them.

        ``sides`` has shape ``(pixel, side, 2)``, in radians to the south and the east. By default
        ``None``, and the pixels are then taken to be round.
        """
        return None


class SupportsFiles:
    """Buys run files that take the geometry from their maps, FITS exports, and figures of maps.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> Healpix.options_from_map((48,), {})
    {'nside': 2}
    """

    @classmethod
    def options_from_map(cls, shape: tuple[int, ...], header: Mapping[str, Any]) -> dict[str, Any]:
        """The options that a run file can leave out, given a map's shape and FITS cards."""
        return {}

    def header(self) -> dict[str, Any]:
        """FITS cards from which :meth:`options_from_map` recovers this geometry."""
        return {}

    def image(self, values: Array) -> Array:
        """A map as a picture: rows from the bottom up, and NaN for the background."""
        return np.atleast_2d(values)


class SupportsExactLikelihood:
    """Buys a likelihood with no Monte Carlo error, where the geometry's symmetry gives one.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> Healpix(nside=1, lmax=2).exact_likelihood(None) is None
    True
    """

    def exact_likelihood(self, system: Any) -> ExactLikelihood | None:
        """The likelihood of a :class:`System`'s data in closed form; by default ``None``."""
        return None
