"""The periodic plane that a flat patch lies in: its modes, and its place on the sphere."""

from dataclasses import dataclass, replace

import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import Array, Beam, Flags, Modes, Operator, Pointing
from cmbframe.sphere import Places, Points, Waves, plane_window, wave_sampling

_LEAST_BORDER = 0.05  # of the period; with less, the sky is as good as periodic


@dataclass(frozen=True)
class Plane:
    """What all grids on one patch share. Pairs are along y and x, and angles in radians.

    Positions count from the centre of the first pixel of the model's own map.
    """

    shape: tuple[int, int]
    grid_shape: tuple[int, int]
    pixel: tuple[float, float]
    hand: int
    """1 if east is to the left of north, and -1 otherwise."""
    north: float
    centre_deg: tuple[float, float]
    refined: bool
    aliased: bool = False
    """Whether the modes go on beyond those that the grid resolves."""

    @property
    def period(self) -> Array:
        """The sides of the grid."""
        return np.multiply(self.grid_shape, self.pixel, dtype=float)

    @property
    def extent(self) -> Array:
        """The sides of the map."""
        return np.multiply(self.shape, self.pixel, dtype=float)

    @property
    def middle(self) -> Array:
        """The position of the map's centre."""
        return np.asarray((self.extent - self.pixel) / 2)

    @property
    def compass(self) -> tuple[Array, Array]:
        """Unit vectors to the south and the east."""
        cos, sin = np.cos(self.north), np.sin(self.north)
        return np.array([-cos, sin]), -self.hand * np.array([sin, cos])

    def meridian_angle(self, grid_angle: Array) -> Array:
        """The local south from the centre's, where the local angle of falling y is this."""
        return np.asarray((self.hand * self.north - grid_angle + np.pi) % (2 * np.pi) - np.pi)

    def waves(self, lmax: int) -> Waves:
        """The modes up to ``lmax``."""
        sides = np.array(self.grid_shape)[:, None]
        waves = Waves.up_to(lmax, self.period, None if self.aliased else tuple(sides[:, 0] // 2))
        if not self.aliased and not self.refined:
            return waves.select(np.asarray((2 * waves.lattice != sides).all(axis=0)))
        if self.refined and (1 - self.extent / self.period).min() >= _LEAST_BORDER:
            # A later handover is more exact, and suits the preconditioners, but adds more modes.
            handover = float(np.clip(min(self.grid_shape) / 12, 2.5, 10))
            waves = waves.with_long_waves(lmax, handover)
        if self.aliased:
            return waves
        # The grid cannot tell the two signs of a Nyquist frequency apart, so each takes half.
        waves = waves.select(np.asarray((2 * abs(waves.index) <= sides).all(axis=0)))
        return replace(waves, share=waves.share / 2 ** (2 * abs(waves.index) == sides).sum(axis=0))

    def wave_angles(self, waves: Waves) -> Array:
        """The direction of each wave vector, from south towards east."""
        (south, east), vectors = self.compass, waves.vectors
        return np.asarray(np.arctan2(east @ vectors, south @ vectors))

    def spin_angles(self, waves: Waves) -> Array:
        """:meth:`wave_angles`, with one direction chosen for a mode that stands for two."""
        if self.aliased or waves.long.size:
            return self.wave_angles(waves)
        # Take the sign for which a mirrored map gives the same sky.
        ly, lx = waves.vectors
        nyquist = (np.negative(self.grid_shape) == 2 * waves.lattice.T).any(axis=1)
        lx = np.where(nyquist & (not self.refined), np.copysign(lx, self.hand * ly), lx)
        return np.asarray(-self.hand * (np.arctan2(-lx, ly) - self.north))

    def sampling(self, waves: Waves, modes: Modes, pointing: Pointing, beam: Beam) -> Operator:
        """``R`` at the exact positions, for a beam of any shape and orientation."""
        position, psi = self.project(pointing)
        box = self.middle + np.outer([-0.5, 0.5], self.extent)
        points = Points(position / self.period, box / self.period)
        moments = beam.stokes_moments(modes.ell, modes.fields)
        return wave_sampling(waves, points, moments, self.wave_angles(waves), psi)

    def project(self, pointing: Pointing) -> tuple[Array, Array]:
        """Positions ``(time, 2)`` by the tangent projection, and psi from the centre's south."""
        offset, psi = self._from_middle(pointing)
        outside = self._is_outside(offset)
        if outside.any():
            height, width = np.degrees(self.extent)
            theta, phi = np.degrees([pointing.theta[outside][0], pointing.phi[outside][0]])
            raise InputError(
                f"the scan leaves the flat patch in {outside.sum()} of {psi.size} samples, "
                f"first at longitude {phi:.2f} and latitude {90 - theta:.2f} degrees; the patch is "
                f"{width:.3g} by {height:.3g} degrees about {self.centre_deg}. Enlarge it, move "
                "its `centre_deg`, or flag those samples"
            )
        return self.middle + offset, psi

    def covers(self, pointing: Pointing) -> Flags:
        """The directions that lie on the map."""
        return ~self._is_outside(self._from_middle(pointing)[0])

    def window_of(self, waves: Waves, pixels: Places) -> Array:
        """The window of pixels with these sides on the sky."""
        south = self._from_middle(pixels.pointing())[1]
        return plane_window(pixels.turned(south) @ np.array(self.compass), waves.vectors)

    def _from_middle(self, pointing: Pointing) -> tuple[Array, Array]:
        longitude, latitude = np.radians(self.centre_deg)
        # Seen from a frame whose pole is the patch's centre, with x to the south and y to the east.
        local = Pointing.compose(0, latitude - np.pi / 2, pointing.phi - longitude, *pointing[::2])
        radius = np.tan(np.minimum(local.theta, np.pi / 2))
        offset = (radius * [np.cos(local.phi), np.sin(local.phi)]).T @ np.array(self.compass)
        return offset, local.phi + local.psi

    def _is_outside(self, offset: Array) -> Flags:
        return np.asarray((abs(offset) > self.extent / 2 + 1e-9 * np.array(self.pixel)).any(axis=1))

    def wrap_onto_sphere(self, position: Array) -> Pointing:
        """Points about a pole, by the stereographic projection, which keeps E and B apart."""
        offset, (south, east) = position - self.middle, self.compass
        phi = np.arctan2(offset @ east, offset @ south)
        return Pointing(2 * np.arctan(np.hypot(*offset.T) / 2), phi, -phi)
