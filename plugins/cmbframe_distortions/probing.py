"""Find the waves of a flat geometry that does not declare them, from its synthesis."""

from functools import cached_property

import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Diagonal,
    Flags,
    Geometry,
    LatticeWaves,
    Operator,
    Select,
    Sparse,
)

from .lattice import Lattice, lattice_of


class Probing:
    """The Fourier analysis of a geometry's quadrature, up to ``lmax``.

    The geometry's modes may be more than those waves: some may stand twice, or be too long to be
    periodic.
    """

    def __init__(self, geometry: Geometry, lattice: Lattice) -> None:
        self.geometry, self._pixels, self._quadrature = geometry, lattice, geometry.quadrature()
        self.area, self.spacing = lattice.period.prod(), 2 * np.pi / lattice.period.min()
        nodes = self._nodes = lattice_of(self._quadrature) or lattice
        self.waves = nodes.waves[:, nodes.ell <= geometry.lmax * (1 + 1e-9)]
        self.size = len(geometry.stokes) * self.waves.shape[1]

    def lattice_waves(self) -> LatticeWaves:
        """Positions count from the first point of the quadrature."""
        nodes = self._nodes
        analysis = nodes.synthesis(self.waves, len(self.geometry.stokes)).T * nodes.pixel_area
        to_waves = analysis @ self._quadrature.synthesis()
        to_modes = self._right_inverse(to_waves @ Diagonal(self._periodic.astype(float)))
        return LatticeWaves(self.waves, self._origin, to_waves, to_modes)

    @cached_property
    def _periodic(self) -> Flags:
        """The modes that are waves of the lattice: eigenfunctions of its Laplacian."""
        nodes, modes = self._nodes, self.geometry.modes
        rows, synthesis = len(modes.fields), self._quadrature.synthesis()
        overlap = synthesis.T @ nodes.synthesis(nodes.waves, rows) * nodes.pixel_area
        probe = _pattern(overlap.shape[1]).reshape(rows, -1)
        plain, weighted = (overlap @ (probe * f).ravel() for f in (1, np.log1p(nodes.ell)))
        mismatch = weighted.reshape(modes.shape) - np.log1p(modes.ell) * plain.reshape(modes.shape)
        return np.tile((abs(mismatch) < 1e-10).all(axis=0), rows)

    def _right_inverse(self, to_waves: Operator) -> Operator:
        """Share each wave out among the modes that are multiples of it."""
        share = to_waves @ (to_waves.T @ np.ones(self.size))
        held = share > 1e-9
        inverse = to_waves.T @ Diagonal(np.divide(1, share, np.zeros(self.size), where=held))
        probe, is_mean = _pattern(self.size) * held, np.arange(self.size) % self.waves.shape[1] == 0
        constant = np.flatnonzero(self.geometry.modes.ell == 0)
        spanned = np.allclose(to_waves @ (inverse @ probe), probe, rtol=0, atol=1e-6)
        if not spanned or not (held | (is_mean & (constant.size > 0))).all():
            raise InputError(
                f"the modes of {type(self.geometry).__name__} do not span the waves of its "
                f"quadrature up to lmax = {self.geometry.lmax}, so they cannot be distorted"
            )
        return inverse if held.all() else inverse + self._mean(constant[0]) @ Select(is_mean)

    def _mean(self, mode: int) -> Operator:
        """From the means' coefficients to a mode that is constant on the map, if not beyond it."""
        modes, first = self.geometry.modes, self.geometry.flagged(None)
        first[:, 1:] = False
        own = Select(np.tile(np.arange(modes.ell.size) == mode, len(modes.fields))).T
        values = (self.geometry.synthesis(first) @ own).as_matrix()
        return own @ Sparse(np.linalg.inv(values) / np.sqrt(self.area))

    @cached_property
    def _origin(self) -> Array:
        """Where the quadrature's first point lies among the pixels: the longest waves tell."""
        if self._quadrature is self.geometry:
            return np.zeros(2)
        modes = self.geometry.modes
        longest = np.tile(modes.ell < 1.01 * self.spacing, len(modes.fields)) & self._periodic
        sky, phases = longest * _pattern(modes.size), []
        for geometry, lattice in ((self.geometry, self._pixels), (self._quadrature, self._nodes)):
            first = (geometry.synthesis() @ sky).reshape(-1, *lattice.shape)
            phases.append([np.fft.fft(first.sum(axis=axis))[:, 1] for axis in (2, 1)])
        turn = np.angle(np.sum(np.conj(phases[0]) * phases[1], axis=1))
        return np.asarray(turn * self._pixels.period / (2 * np.pi))


def _pattern(size: int) -> Array:
    """Fixed numbers of order 1 that look random."""
    return np.asarray(np.cos(np.arange(size) ** 2.0))
