"""Noise that is correlated between the Stokes parameters of a pixel."""

from typing import Annotated

import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Covariance,
    Geometry,
    Indices,
    MapOption,
    ModeMatrix,
    Noise,
    Samples,
    Select,
)


class StokesNoise(Noise):
    """Noise with a covariance between I, Q and U in each pixel, and none between pixels."""

    matrix: Annotated[Array, MapOption("variance", "pairs")]
    """The upper triangle in uK^2, row by row: QQ QU UU, or II IQ IU QQ QU UU. Each is a number or
    a map; a file's columns are found by these names."""

    def covariance(self, samples: Samples) -> Covariance:
        if samples.geometry is None:
            raise InputError("is for maps; a time stream has one value a sample")
        stokes, observed = samples.geometry.stokes, samples.observed
        pairs = list(zip(*np.triu_indices(len(stokes)), strict=True))
        if self.matrix.shape[:1] != (len(pairs),):
            names = " ".join(stokes[i] + stokes[j] for i, j in pairs)
            raise InputError(f"matrix has shape {self.matrix.shape}, but should list {names}")
        pixels = observed.any(axis=0)
        seen = observed[:, pixels]
        blocks = np.empty((len(stokes), *seen.shape))
        for (i, j), values in zip(pairs, self.matrix, strict=True):
            entry = samples.arrange(values, "matrix")[0, pixels]
            # A masked parameter is cut loose from the others, which deletes its row and column.
            blocks[i, j] = blocks[j, i] = np.where(seen[i] & seen[j], entry, i == j)
        _require_positive(blocks, np.flatnonzero(pixels), samples.geometry)
        return PixelBlocks(blocks, Select(seen))


def _require_positive(blocks: Array, pixels: Indices, geometry: Geometry) -> None:
    scale = np.sqrt(abs(np.diagonal(blocks)))
    with np.errstate(all="ignore"):
        scaled = blocks.T / scale[:, None] / scale[..., None]
    bad = np.linalg.eigvalsh(np.where(np.isfinite(scaled), scaled, -1))[:, 0] < 1e-12
    if bad.any():
        flags = np.zeros(geometry.n_pixels)
        flags[pixels[bad]] = 1
        places = [",".join(map(str, p)) for p in np.argwhere(geometry.to_map(flags))[:8]]
        raise InputError(
            f"matrix is not positive definite in {bad.sum()} pixels, the first at "
            f"{', '.join(geometry.dims)} = {'; '.join(places)}; mask them or correct it"
        )


class PixelBlocks(Covariance):
    """A small dense covariance for each pixel."""

    def __init__(self, blocks: Array, seen: Select) -> None:
        matrix = ModeMatrix(blocks)  # with pixels in the place of modes
        inverse = ModeMatrix(np.array(np.linalg.inv(blocks.T).T, float, order="C"))
        self._forward, self._inverse = seen @ matrix @ seen.T, seen @ inverse @ seen.T
        self.root = seen @ matrix.sqrt() @ seen.T
        self.variance = seen @ (1 / inverse.diagonal).ravel()

    def apply(self, samples: Array) -> Array:
        return self._forward.apply(samples)

    def solve(self, samples: Array) -> Array:
        return self._inverse.apply(samples)
