"""The periodic plane, integrated on a regular lattice."""

from functools import cached_property

import ducc0
import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Geometry,
    Indices,
    LatticeWaves,
    Linear,
    Operator,
)
from cmbframe.sphere import lattice_synthesis

from .lattice import Lattice, fill_border
from .plane_remapping import PlaneRemapping
from .probing import Probing
from .surface import Grid, Remapping, ScalarField, Surface, require_affordable


class Plane(Surface):
    """The domain of a geometry whose grid is a regular lattice.

    A distortion acts on the coefficients of the lattice's waves in I, Q and U.

    Attributes
    ----------
    waves
        Those up to ``lmax``.
    """

    def __init__(self, geometry: Geometry, lattice: Lattice) -> None:
        super().__init__(geometry)
        self.area, self.spacing = lattice.period.prod(), 2 * np.pi / lattice.period.min()
        declared = geometry.lattice_waves() if hasattr(geometry, "lattice_waves") else None
        found: LatticeWaves = declared or Probing(geometry, lattice).lattice_waves()
        self._pixels, (self.waves, self._origin, self._to_waves, self._to_modes) = lattice, found
        self.ell, self.size = np.hypot(*lattice.wave_vectors(self.waves)), found.to_waves.shape[0]
        self.laplacian = self.ell**2

    def to_own(self, sky: Array) -> Array:
        return self._to_waves.apply(sky)

    def weights_to_own(self, weights: Array) -> Array:
        return self._to_modes.apply_adjoint(weights)

    def on_modes(self, operator: Operator) -> Operator:
        """Only the change passes through the waves, so a sky that is not distorted stays exact."""

        def forward(sky: Array) -> Array:
            waves = self._to_waves.apply(sky)
            return sky + self._to_modes.apply(operator.apply(waves) - waves)

        def adjoint(weights: Array) -> Array:
            waves = self._to_modes.apply_adjoint(weights)
            return weights + self._to_waves.apply_adjoint(operator.apply_adjoint(waves) - waves)

        return Linear((self.geometry.modes.size,) * 2, forward, adjoint)

    def to_map(self, scalar: Array) -> Array:
        shape, period = self._pixels
        synthesis = lattice_synthesis(self.waves, shape, shift=-self._origin / period)
        return self.geometry.to_map(synthesis @ scalar / np.sqrt(self.area))

    def grid(self, margin: int) -> Grid:
        period = self._pixels.period
        least = 2 * abs(self.waves).max(axis=1) + np.ceil(margin * period / (2 * np.pi)) + 1
        ny, nx = (ducc0.fft.good_size(int(side), True) for side in least)
        require_affordable(ny * nx)
        return _Nodes(self, Lattice((ny, nx), period))

    def field(self, values: Array, name: str) -> ScalarField:
        lattice = self._pixels
        if np.iscomplexobj(values):
            raise InputError(f"{name} holds a_lm, and the flat sky needs a map of the patch")
        if values.shape != lattice.shape:
            if values.shape != self.geometry.map_shape:
                raise InputError(
                    f"{name} has shape {values.shape}, but the geometry's maps have "
                    f"{self.geometry.map_shape}, or {lattice.shape} with their border"
                )
            values = fill_border(self.geometry.to_grid(values, np.nan).reshape(lattice.shape))
        # Pad the spectrum to odd sides. The Nyquist wave is a cosine: half goes to each sign.
        spectrum = np.fft.fftshift(np.fft.fft2(values))
        for axis, side in enumerate(lattice.shape):
            if side % 2 == 0:
                rows = np.moveaxis(spectrum, axis, 0)
                spectrum = np.moveaxis(np.r_[rows[:1] / 2, rows[1:], rows[:1] / 2], 0, axis)
        vectors = lattice.wave_vectors(_centred_waves(spectrum.shape))
        spectrum = spectrum * np.exp(1j * self._origin @ vectors).reshape(spectrum.shape)
        coefficients = (spectrum.real - spectrum.imag) * lattice.period.prod() ** 0.5 / values.size
        return ScalarField(coefficients, np.hypot(*vectors).reshape(spectrum.shape))

    def dipole(self, vector: Array) -> ScalarField:
        return self.field(np.tensordot(vector, self._directions, 1), "the dipole")

    @cached_property
    def _directions(self) -> Array:
        """Each pixel's true direction on the sky, of shape ``(3, *map_shape)``."""
        from astropy.wcs import WCS  # slow to import

        if "CRVAL1" not in (cards := self.geometry.header()):
            raise InputError(
                f"{type(self.geometry).__name__} has no FITS header to say where on the sky it lies"
            )
        y, x = np.indices(self.geometry.map_shape)
        longitude, latitude = np.radians(WCS(cards).wcs_pix2world(x, y, 0))
        ring = np.cos(latitude)
        return np.array([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


class _Nodes(Grid):
    """A lattice over the plane's period."""

    def __init__(self, plane: Plane, lattice: Lattice) -> None:
        self._plane, self._lattice, self._rows = plane, lattice, len(plane.geometry.stokes)
        self.synthesis = lattice.synthesis(plane.waves, self._rows)
        self.weights = np.full(self.synthesis.shape[0], lattice.pixel_area)

    def values(self, field: ScalarField) -> Array:
        waves = _centred_waves(field.coefficients.shape)
        return self._lattice.synthesis(waves) @ field.coefficients.ravel()

    def gradient(self, field: ScalarField) -> Array:
        slope = self._slope(_centred_waves(field.coefficients.shape))
        return (slope @ field.coefficients.ravel()).reshape(2, -1)

    @cached_property
    def slope(self) -> Operator:
        return self._slope(self._plane.waves)

    def remapping(self, deflection: Array, error: float, single: bool = False) -> Remapping:
        waves, rows = self._plane.waves, self._rows
        return PlaneRemapping(self._lattice, waves, rows, deflection, error, single)

    def _slope(self, waves: Indices) -> Operator:
        """The gradient of ``cas(l . x)`` is ``l cas(-l . x)``."""
        vectors = self._lattice.wave_vectors(waves)
        return self._lattice.synthesis(-waves, 2) @ Linear(
            (vectors.size, waves.shape[1]),
            lambda scalar: (vectors * scalar).ravel(),
            lambda both: np.sum(vectors * both.reshape(2, -1), axis=0),
        )


def _centred_waves(shape: tuple[int, ...]) -> Indices:
    """The waves of a spectrum with odd sides, whose middle is zero."""
    return np.asarray(np.indices(shape).reshape(2, -1) - np.array(shape)[:, None] // 2)
