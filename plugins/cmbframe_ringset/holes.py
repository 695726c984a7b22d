"""What blocks of equal m cannot know: where the temperature is not observed.

Removing the samples U from a stream adds ``G^T S^-1 U (U^T S^-1 U)^-1 U^T S^-1 G`` to ``A^-1``.
The middle factor is the covariance of the sky in the holes, given the sky around them. For a
spectrum near ``D / l^2`` that is ``D`` times the inverse of the Laplacian, held at zero on the
holes' edges, which a sparse factorisation gives.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import ducc0
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cmbframe import sphere
from cmbframe.interfaces import Array, Linear, Observation, Operator, System, threads_for

from .blocks import probe_vector
from .weights import Detector

_SHALLOW = 0.3  # of the median depth: below it a pixel is part of a hole
_SHARE = 0.4  # less than 1, because the blocks already supply part of the holes' variance
_OVERSHOOT = 2.0  # the blocks leave eigenvalues this large in any case


class EvenDepth:
    """The detectors as if their depth were even, for each l.

    Attributes
    ----------
    weight
        ``H``, of shape ``(l, row, row)``.
    source
        ``B^T N^-1`` for a pattern in temperature that all detectors see, of shape ``(l, row)``.
    depth
        The inverse of that pattern's noise power.
    """

    def __init__(self, detectors: Sequence[Detector]) -> None:
        weights, sources, self.depth = [], [], 0.0
        for detector in detectors:
            moments, mixing = detector.moments, detector.mixing
            depth = detector.samples * detector.weight(np.linspace(0.05, 0.5)).mean() / (4 * np.pi)
            gain = 2 * (abs(moments) ** 2).sum(axis=1) - abs(moments[:, 0]) ** 2  # over +-k
            fields = np.eye(len(gain)) * gain.T[:, None]
            weights.append(depth * np.kron(np.outer(mixing, mixing), fields))
            sources.append(depth * np.kron(mixing, moments[:, 0].real.T))
            self.depth += depth * bool(abs(moments[0, 0]).max() > 1e-6)
        self.weight, self.source = np.sum(weights, axis=0), np.sum(sources, axis=0)

    def signal(self, root: Array) -> Array:
        """The smoothed temperature's power over the noise's, given the table of ``F``."""
        amplitude: Array = np.einsum("ijl,lj->il", root, self.source)
        return np.asarray((amplitude**2).sum(axis=0) / (self.depth or 1))

    def reach(self, root: Array) -> int:
        """The highest l at which the signal matters."""
        return int(np.flatnonzero(self.signal(root) > 0.5).max(initial=2))

    def filter(self, root: Array) -> Array:
        """``G^T S^-1`` for the pattern, of shape ``(row, l)``."""
        f = root.transpose(2, 0, 1)
        precision = np.eye(len(root)) + f @ self.weight @ f
        return np.linalg.solve(precision, f @ self.source[..., None])[..., 0].T


class Holes:
    """The pixels with few samples, on a HEALPix grid that resolves the multipoles up to ``lmax``.

    Attributes
    ----------
    pixels
        Their indices.
    share
        The fraction of the sphere that they take.
    """

    def __init__(self, observations: Sequence[Observation], lmax: int) -> None:
        self._lmax = lmax
        self._grid = ducc0.healpix.Healpix_Base(max(2, lmax // 2), "RING")
        depth = np.sum([self._depth(observation) for observation in observations], axis=0)
        self.pixels = np.flatnonzero(depth < _SHALLOW * np.median(depth[depth > 0]))
        self.share = self.pixels.size / depth.size
        self._factor = splu(self._laplacian(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def correction(self, even: EvenDepth, root: Array) -> Operator:
        """The term to add to the inverse of the blocks."""
        ratio, ell = even.signal(root), np.arange(root.shape[2])
        log_level = np.log(ell * (ell + 1) * ratio + 1e-300)  # D, over the noise power
        level = np.exp(np.average(log_level, weights=(ratio / (1 + ratio)) ** 2 + 1e-300))
        degrees = sphere.multipoles(ell[-1]).astype(np.intp)
        kept = degrees <= self._lmax
        gain = even.filter(root)[:, degrees[kept]] * np.sqrt(level / even.depth)

        def apply(x: Array) -> Array:
            result = np.zeros((len(root), kept.size))
            pattern = (gain * x.reshape(result.shape)[:, kept]).sum(axis=0)
            result[:, kept] = gain * self._covariance(pattern)
            return result.ravel()

        return Linear((len(root) * kept.size,) * 2, apply)

    def _covariance(self, modes: Array) -> Array:
        """``Y^T L^-1 Y``, times the square of the pixel area."""
        threads, area = threads_for(self._grid.npix()), self._grid.pix_area()
        settings: dict[str, Any] = {"lmax": self._lmax, "spin": 0, "nthreads": threads}
        settings |= self._grid.sht_info()
        values = ducc0.sht.synthesis(alm=sphere.to_alm(modes[None], self._lmax), **settings)
        solved = np.zeros_like(values)
        solved[0, self.pixels] = self._factor.solve(values[0, self.pixels]) * area**2
        alm = ducc0.sht.adjoint_synthesis(map=solved, **settings)
        return sphere.from_alm(alm, self._lmax).ravel()

    def _depth(self, observation: Observation) -> Array:
        assert observation.pointing is not None
        where = np.stack(observation.pointing.select(observation.samples.observed)[:2], axis=1)
        pixels = self._grid.ang2pix(where)
        return np.asarray(
            np.bincount(pixels, 1 / observation.noise.variance, self._grid.npix()), float
        )

    def _laplacian(self) -> sparse.csc_array:
        """The matrix of ``integral |grad s|^2`` over the holes, with s zero around them."""
        count, around = self.pixels.size, self._grid.neighbors(self.pixels)
        steps = self._grid.pix2vec(around.clip(0)) - self._grid.pix2vec(self.pixels)[:, None]
        squared = np.sum(steps**2, axis=-1)
        links = np.exp(-0.9 * squared / self._grid.pix_area()) * (around >= 0)
        links *= 4 * self._grid.pix_area() * count / max(np.sum(links * squared), 1e-300)
        place = np.full(self._grid.npix() + 1, -1)
        place[self.pixels] = np.arange(count)
        row, slot = np.nonzero(place[around] >= 0)
        column = place[around[row, slot]]
        inner = sparse.csc_array((links[row, slot], (row, column)), (count, count))
        return sparse.csc_array(sparse.diags_array(links.sum(axis=1)) - inner)


def safe_share(correction: Operator, system: System) -> float:
    """How much of the correction to add.

    Where the beam cuts a strong signal off, the spectrum is far from ``D / l^2``, and the
    correction spills into the observed sky. A few power iterations measure by how much.
    """
    gain, largest = system.response @ system.root, 0.0
    source = probe_vector(correction.shape[1])
    for _ in range(3):
        x = correction @ source
        if not (norm := x @ source) > 0:
            return 0.0
        source = x + gain.T @ (system.weight @ (gain @ x))
        largest = float(x @ source / norm)
    return min(_SHARE, _OVERSHOOT / largest)
