"""The base of geometries on the curved sky, and the coarsest grid that resolves their modes."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import ducc0
import numpy as np

from cmbframe.interfaces import Array, Beam, Flags, Geometry, Indices, Modes, Operator, Pointing
from cmbframe.sphere.harmonics import multipoles, orders
from cmbframe.sphere.patch.window import sphere_window
from cmbframe.sphere.pointed import sampling
from cmbframe.sphere.rings import ring_synthesis


class SphericalGeometry(Geometry):
    """A geometry whose modes are spherical harmonics, with a marginalised monopole and dipole.

    Implement ``map_shape``, ``pixel_area``, ``synthesis`` and ``pointing``; and for time streams,
    ``locate``.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> sky = Healpix(nside=1, lmax=2)
    >>> isinstance(sky, SphericalGeometry), sky.modes.size
    (True, 9)
    """

    @cached_property
    def modes(self) -> Modes:
        return Modes(multipoles(self.lmax), self.lmax, self.fields)

    @abstractmethod
    def pointing(self, pixels: Indices) -> Pointing:
        """The pixels' centres, with psi = 0: Q refers to the meridian."""

    def positions(self, pixels: Indices) -> Array:
        return self.pointing(pixels).directions()

    def offsets(self) -> dict[str, Array]:
        x, y, z = self.positions(np.arange(self.n_pixels)).T
        return {"monopole": np.ones(self.n_pixels), "dipole x": x, "dipole y": y, "dipole z": z}

    def sampling(self, pointing: Pointing, beam: Beam) -> Operator:
        return sampling(self.modes, pointing, beam)

    @property
    def has_harmonics(self) -> bool:
        return True

    def window_of(self, theta: Array, phi: Array, sides: Array) -> Array:
        return sphere_window(sides, theta, self.modes.ell, orders(self.lmax))

    def quadrature(self) -> Geometry:
        return GaussLegendre(lmax=self.lmax, stokes=self.stokes)


class GaussLegendre(SphericalGeometry):
    """The fewest rings on which the modes are exactly orthogonal."""

    dims: ClassVar[tuple[str, ...]] = ("ring", "longitude")

    @property
    def map_shape(self) -> tuple[int, int]:
        return self.lmax + 1, ducc0.fft.good_size(2 * self.lmax + 1, True)

    @property
    def pixel_area(self) -> Array:
        return np.repeat(ducc0.misc.GL_weights(*self.map_shape), self.map_shape[1])

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        return ring_synthesis(self.lmax, self.flagged(pixels), self._theta, self.map_shape[1])

    def pointing(self, pixels: Indices) -> Pointing:
        ring, column = np.divmod(pixels, length := self.map_shape[1])
        return Pointing(self._theta[ring], 2 * np.pi * column / length, np.zeros(pixels.shape))

    @cached_property
    def _theta(self) -> Array:
        theta: Array = ducc0.misc.GL_thetas(self.lmax + 1)
        return theta
