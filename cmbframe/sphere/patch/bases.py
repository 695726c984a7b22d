"""What a patch needs of its modes, and the exact ones: the whole sphere's."""

from typing import Protocol

import numpy as np

from cmbframe.interfaces import Array, Beam, Flags, Geometry, Modes, Operator, Pointing
from cmbframe.sphere.geometry import GaussLegendre
from cmbframe.sphere.harmonics import multipoles, orders
from cmbframe.sphere.patch.projection import Places
from cmbframe.sphere.patch.window import sphere_window
from cmbframe.sphere.pointed import sampling


class Basis(Protocol):
    """Modes up to some lmax, which give the sky's covariance between points of a patch."""

    @property
    def ell(self) -> Array:
        """Each mode's multipole."""

    @property
    def density(self) -> Array | float:
        """Each mode's mean square over its domain."""

    def at(self, pointing: Pointing, fields: str) -> Operator:
        """The sky in these directions, as rows ``(stokes, point)``, with Q referred to psi."""

    def sampling(self, pointing: Pointing, beam: Beam, fields: str) -> Operator:
        """The same through a beam."""

    def window(self, pixels: Places) -> Array:
        """The effect on each mode of averaging over pixels like these."""

    def covers(self, pointing: Pointing) -> Flags:
        """The directions in which the modes describe the sky."""

    def quadrature(self, stokes: str) -> Geometry | None:
        """A grid over the modes' whole domain, if there is one."""


class Harmonics:
    """The real spherical harmonics."""

    density = 1 / (4 * np.pi)

    def __init__(self, lmax: int) -> None:
        self.lmax, self.ell = lmax, multipoles(lmax)

    def at(self, pointing: Pointing, fields: str) -> Operator:
        return self.sampling(pointing, Pencil(), fields)

    def sampling(self, pointing: Pointing, beam: Beam, fields: str) -> Operator:
        return sampling(Modes(self.ell, self.lmax, fields), pointing, beam)

    def window(self, pixels: Places) -> Array:
        return sphere_window(pixels.sides, pixels.theta, self.ell, orders(self.lmax))

    def covers(self, pointing: Pointing) -> Flags:
        return np.ones(pointing.theta.shape, bool)

    def quadrature(self, stokes: str) -> Geometry:
        return GaussLegendre(lmax=self.lmax, stokes=stokes)


class Pencil(Beam):
    """No smoothing, for reading the sky itself at points.

    Examples
    --------
    >>> Pencil().transfer(np.arange(2.0), "T")
    array([1., 1.])
    """

    def transfer(self, ell: Array, field: str) -> Array:
        return np.ones(ell.shape)
