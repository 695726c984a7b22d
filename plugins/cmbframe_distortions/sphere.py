"""The sphere, integrated on Gauss-Legendre rings."""

from collections.abc import Sequence
from functools import cached_property
from math import isqrt

import ducc0
import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cmbframe import InputError, sphere
from cmbframe.interfaces import (
    Array,
    Diagonal,
    Flags,
    Geometry,
    Modes,
    Operator,
    Pointing,
)

from .sphere_remapping import Rings, SphereRemapping
from .surface import Grid, Remapping, ScalarField, Surface, require_affordable


class Sphere(Surface):
    """The domain of spherical harmonics, in any order if the geometry can be sampled."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.ell = geometry.modes.ell
        self.laplacian = self.ell * (self.ell + 1)

    def to_map(self, scalar: Array) -> Array:
        geometry = self.geometry.replace(stokes="I")
        return geometry.to_map(geometry.synthesis() @ scalar)

    def grid(self, margin: int) -> Grid:
        degree = 2 * self.geometry.lmax + margin
        count, length = degree // 2 + 1, ducc0.fft.good_size(degree + 1, True)
        require_affordable(count * length)
        theta, area = ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, length)
        return _Rings(self, Rings(theta, area, np.ones(length, bool)))

    def field(self, values: Array, name: str) -> ScalarField:
        if np.iscomplexobj(values):
            lmax = lmax_of_alm(values.size)
            return _field(sphere.from_alm(np.array([values], complex), lmax)[0])
        if self._is_healpix(values):
            return _field(_analyse_healpix(values))
        if values.shape != self.geometry.map_shape:
            raise InputError(
                f"{name} has shape {values.shape}, which is neither a HEALPix map nor that of the "
                f"geometry's maps, {self.geometry.map_shape}"
            )
        return _field(self._analyse_own(values, name))

    def dipole(self, vector: Array) -> ScalarField:
        x, y, z = np.sqrt(4 * np.pi / 3) * vector
        return _field(np.array([0, z, -x, y]))

    @cached_property
    def has_standard_modes(self) -> bool:
        """Whether the modes are those of :mod:`cmbframe.sphere`, which have fast transforms."""
        geometry = self.geometry
        if not np.array_equal(geometry.modes.ell, sphere.multipoles(geometry.lmax)):
            return False
        if isinstance(geometry, sphere.SphericalGeometry):
            return True
        points = Pointing(np.array([0.7, 2.1]), np.array([1.0, 4.3]), np.zeros(2))
        try:
            own = geometry.sampling(points, sphere.Pencil())
        except InputError:  # nothing but the order of its multipoles is known
            return True
        sky = np.cos(np.arange(geometry.modes.size) ** 2.0)
        return np.allclose(
            own @ sky, sphere.sampling(geometry.modes, points, sphere.Pencil()) @ sky
        )

    def _is_healpix(self, values: Array) -> bool:
        nside = isqrt(values.size // 12)
        if not nside or values.shape != (12 * nside**2,):
            return False
        if values.shape != self.geometry.map_shape:
            return True
        some = np.arange(0, values.size, nside)
        own, base = self.geometry.positions(some), ducc0.healpix.Healpix_Base(nside, "RING")
        return own is None or np.allclose(own, base.pix2vec(some))

    def _analyse_own(self, values: Array, name: str) -> Array:
        geometry = self.geometry
        grid = geometry.to_grid(values, np.nan)
        area = np.broadcast_to(geometry.pixel_area, grid.shape)
        whole = np.isfinite(grid).all() and area.sum() > 0.99 * 4 * np.pi
        if not whole or (pointing := geometry.pointing(np.arange(grid.size))) is None:
            raise InputError(
                f"{name} must be known over the whole sphere, and this geometry's maps do not "
                "say that; give a HEALPix map, or complex a_lm"
            )
        lmax = max(isqrt(grid.size // 2) - 1, 0)
        synthesis = sphere.sampling(Modes(sphere.multipoles(lmax), lmax), pointing, sphere.Pencil())
        return _least_squares(synthesis, grid, area)


class _Rings(Grid):
    """Gauss-Legendre rings, or a part of them."""

    def __init__(self, surface: Sphere, rings: Rings) -> None:
        self._surface, self._rings, self._rows = surface, rings, len(surface.geometry.stokes)

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return np.tile(self._rings.point_area, self._rows)

    @cached_property
    def synthesis(self) -> Operator:  # type: ignore[override]
        if self._surface.has_standard_modes:
            return self._rings.synthesis(self._surface.geometry.lmax, self._rows)
        return self._sampling(np.zeros((2, self._rings.size)))

    def values(self, field: ScalarField) -> Array:
        return self._rings.synthesis(int(field.ell.max()), 1) @ field.coefficients

    def gradient(self, field: ScalarField) -> Array:
        if (lmax := int(field.ell.max())) == 0:
            return np.zeros((2, self._rings.size))
        return (self._rings.slope(lmax) @ field.coefficients).reshape(2, -1)

    @cached_property
    def slope(self) -> Operator:
        return self._rings.slope(self._surface.geometry.lmax)

    def remapping(self, deflection: Array, error: float, single: bool = False) -> Remapping:
        if not self._surface.has_standard_modes:
            return _OwnRemapping(self.analysis @ self._sampling(deflection))
        lmax = self._surface.geometry.lmax
        return SphereRemapping(self._rings, lmax, self._rows, deflection, error, single)

    def around(self, sky: Array, shares: Sequence[float]) -> list[Grid]:
        """The rings that matter, and on them the longitudes that do."""
        (theta, area, _), parts = self._rings, list[Grid]()
        values = (self.synthesis @ sky).reshape(self._rows, theta.size, -1)
        power = np.einsum("srp,srp,r->rp", values, values, area)
        for share in shares:
            rings, columns = (_all_but(power.sum(axis=axis), share / 2) for axis in (1, 0))
            if rings.mean() * columns.mean() > 0.5:  # a part has each point read twice
                return [*parts, self]
            parts.append(_Rings(self._surface, Rings(theta[rings], area[rings], columns)))
        return parts

    def _sampling(self, deflection: Array) -> Operator:
        return self._surface.geometry.sampling(self._rings.moved(deflection), sphere.Pencil())


class _OwnRemapping(Remapping):
    """That of a geometry with its own order of the modes, which only it can sample."""

    def __init__(self, operator: Operator) -> None:
        self.shape, self._operator = operator.shape, operator

    def apply(self, x: Array) -> Array:
        return self._operator.apply(x)

    def apply_adjoint(self, y: Array) -> Array:
        return self._operator.apply_adjoint(y)

    def gradient(self, sky: Array, weights: Array) -> Array:
        raise InputError("to infer a potential, the modes must be those of cmbframe.sphere")


def _all_but(power: Array, share: float) -> Flags:
    """Leave out the weakest elements, as far as they hold this share of the total."""
    ordered = np.sort(power)
    return np.asarray(power >= ordered[np.searchsorted(np.cumsum(ordered), share * power.sum())])


def is_sphere(geometry: Geometry) -> bool:
    """Whether there are 2 l + 1 modes at each l."""
    return np.array_equal(np.sort(geometry.modes.ell), np.sort(sphere.multipoles(geometry.lmax)))


def lmax_of_alm(size: int) -> int:
    """The band limit of so many a_lm in healpy's layout."""
    lmax = (isqrt(8 * size + 1) - 3) // 2
    if lmax < 0 or size != (lmax + 1) * (lmax + 2) // 2:
        raise InputError(f"{size} complex numbers are no set of a_lm with mmax = lmax")
    return lmax


def _field(modes: Array) -> ScalarField:
    return ScalarField(modes, sphere.multipoles(isqrt(modes.size) - 1))


def _analyse_healpix(values: Array) -> Array:
    """The modes up to 3 nside - 1 that fit the pixels best.

    The highest of them are poorly determined, so the others are fitted first. A map that is
    band-limited to 2.4 nside is then recovered to rounding.
    """
    nside = isqrt(values.size // 12)
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    layout = np.ones((1, values.size), bool), rings["theta"], rings["nphi"], rings["phi0"]
    area, low, top = np.full(values.size, 4 * np.pi / values.size), 12 * nside // 5, 3 * nside - 1
    synthesis = sphere.ring_synthesis(low, *layout)
    first = _least_squares(synthesis, values, area)
    left = values - synthesis @ first
    if np.linalg.norm(left) <= 1e-10 * np.linalg.norm(values):
        return first
    modes = _least_squares(sphere.ring_synthesis(top, *layout), left, area)
    modes[sphere.multipoles(top) <= low] += first
    return modes


def _least_squares(synthesis: Operator, values: Array, area: Array) -> Array:
    weighted = Diagonal(np.sqrt(area)) @ synthesis
    matrix = LinearOperator(weighted.shape, weighted.apply, weighted.apply_adjoint, dtype=float)
    modes: Array = lsqr(matrix, np.sqrt(area) * values, atol=1e-12, btol=1e-12, iter_lim=40)[0]
    return modes
