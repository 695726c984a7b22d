"""A geometry: the sphere on a Gauss-Legendre grid, in temperature."""

from functools import cached_property
from typing import ClassVar, Literal

import ducc0
import numpy as np

from cmbframe import sphere
from cmbframe.interfaces import Array, Flags, Geometry, Linear, Modes, Operator
from cmbframe.testing import check_geometry


class GaussLegendre(Geometry):
    """The fewest rings on which a sky up to ``lmax`` has an exact quadrature."""

    stokes: Literal["I"] = "I"
    dims: ClassVar[tuple[str, ...]] = ("ring", "longitude")

    @cached_property
    def modes(self) -> Modes:
        return Modes(sphere.multipoles(self.lmax), self.lmax)

    @property
    def map_shape(self) -> tuple[int, int]:
        return self.lmax + 1, 2 * self.lmax + 1

    @property
    def pixel_area(self) -> Array:
        return np.repeat(ducc0.misc.GL_weights(*self.map_shape), self.map_shape[1])

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        (rings, length), options = self.map_shape, {"spin": 0, "lmax": self.lmax, "geometry": "GL"}

        def forward(modes: Array) -> Array:
            alm = sphere.to_alm(modes[None], self.lmax)
            return ducc0.sht.synthesis_2d(alm=alm, ntheta=rings, nphi=length, **options).ravel()

        def adjoint(values: Array) -> Array:
            alm = ducc0.sht.adjoint_synthesis_2d(map=values.reshape(1, rings, length), **options)
            return sphere.from_alm(alm, self.lmax)[0]

        whole = Linear((self.n_pixels, self.modes.size), forward, adjoint)
        return whole.at(self.flagged(pixels))


check_geometry(GaussLegendre(lmax=8), np.random.default_rng(1))
