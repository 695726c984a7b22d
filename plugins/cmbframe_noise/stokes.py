"""Noise that is correlated between the Stokes parameters of a pixel."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Covariance,
    Flags,
    Geometry,
    Indices,
    MapOption,
    ModeMatrix,
    Noise,
    Samples,
    Select,
)

_ROUNDING = 1e-5  # eigenvalues of weights summed in single precision are no better known


class StokesNoise(Noise):
    """Noise with a covariance between I, Q and U in each pixel, and none between pixels.

    A parameter is unobserved in a pixel if its whole row of the matrix is zero or missing, as
    map-makers write where they found no solution, or if its variance is infinite. So is all of a
    pixel whose `inverse_variance` is singular, having been seen at too few angles.

    Examples
    --------
    >>> StokesNoise(matrix=[4, 1, 9]).matrix.tolist()  # QQ QU UU
    [4.0, 1.0, 9.0]
    """

    matrix: Annotated[Array, MapOption("variance", "pairs")] | None = None
    """The upper triangle in uK^2, row by row: QQ QU UU, or II IQ IU QQ QU UU. Each is a number or
    a map; a file's columns are found by these names."""
    inverse_variance: (
        Annotated[Array, MapOption("inverse_variance", "pairs", "covariance")] | None
    ) = None
    """The inverse matrix in uK^-2, in place of `matrix`: its upper triangle, or pixell's
    (3, 3, y, x). A run with fewer Stokes parameters marginalises the others."""

    @model_validator(mode="after")
    def _one_matrix(self) -> Self:
        if (self.matrix is None) == (self.inverse_variance is None):
            raise InputError("give either `matrix` or `inverse_variance`")
        return self

    @property
    def covariance_entries(self) -> list[list[tuple[str, int]]]:
        """Where each entry is in a list of numbers, so that a fit keeps them a covariance."""
        key = "inverse_variance" if self.matrix is None else "matrix"
        size = {(3,): 2, (6,): 3}.get(getattr(self, key).shape, 0)
        pairs = list(combinations_with_replacement(range(size), 2))
        return [
            [(key, pairs.index((min(i, j), max(i, j)))) for j in range(size)] for i in range(size)
        ]

    def unobserved(self, samples: Samples) -> Flags:
        empty, infinite = np.ones_like(samples.observed), np.zeros_like(samples.observed)
        for i, j, entry in self._entries(samples):
            empty[[i, j]] &= (entry == 0) | np.isnan(entry)
            infinite[i] |= (i == j) & np.isposinf(entry)
        return empty | infinite

    def covariance(self, samples: Samples) -> Covariance:
        pixels = samples.observed.any(axis=0)
        kept = samples.observed[:, pixels]
        blocks = np.empty((len(kept), *kept.shape))
        for i, j, entry in self._entries(samples):
            # A masked parameter is cut loose from the others, which deletes its row and column.
            blocks[i, j] = blocks[j, i] = np.where(kept[i] & kept[j], entry[pixels], i == j)
        _require_positive(blocks, np.flatnonzero(pixels), _geometry(samples))
        return PixelBlocks(blocks, Select(kept))

    def _entries(self, samples: Samples) -> Iterator[tuple[int, int, Array]]:
        """The row, the column and the grid of each entry of the upper triangle."""
        stokes = _geometry(samples).stokes
        pairs = list(combinations_with_replacement(range(len(stokes)), 2))
        matrix = self._inverted(stokes) if self.matrix is None else self.matrix
        if matrix.shape[:1] != (len(pairs),):
            names = " ".join(stokes[i] + stokes[j] for i, j in pairs)
            raise InputError(f"matrix has shape {matrix.shape}, but should list {names}")
        for (i, j), values in zip(pairs, matrix, strict=True):
            yield i, j, samples.arrange(values, "matrix")[0]

    def _inverted(self, stokes: str) -> Array:
        """The upper triangle of these parameters' covariance, with zeros where there is none."""
        weights = self.inverse_variance
        assert weights is not None
        held = {(1,): "I", (3,): "QU", (6,): "IQU"}.get(weights.shape[:1], "")
        if stokes not in held:
            raise InputError(
                f"inverse_variance has shape {weights.shape}, but should list the upper triangle "
                f"for {stokes}"
            )
        blocks, (i, j) = (
            np.empty((*weights.shape[1:], len(held), len(held))),
            np.triu_indices(len(held)),
        )
        blocks[..., i, j] = blocks[..., j, i] = np.moveaxis(np.nan_to_num(weights), 0, -1)
        diagonal = np.diagonal(blocks, axis1=-2, axis2=-1)
        scale = np.where(diagonal == 0, np.inf, abs(diagonal)) ** -0.5
        scale = scale[..., None] * scale[..., None, :]
        blocks = blocks * scale + (diagonal == 0)[..., None] * np.eye(len(held))
        singular = abs(np.linalg.eigvalsh(blocks)[..., 0]) < _ROUNDING
        blocks[singular], scale[singular] = np.eye(len(held)), 0
        i, j = np.add(np.triu_indices(len(stokes)), held.index(stokes))
        return np.moveaxis((np.linalg.inv(blocks) * scale)[..., i, j], -1, 0)


def _geometry(samples: Samples) -> Geometry:
    if samples.geometry is None:
        raise InputError("is for maps; a time stream has one value a sample")
    return samples.geometry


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

    def __init__(self, blocks: Array, select: Select) -> None:
        matrix = ModeMatrix(blocks)  # with pixels in the place of modes
        inverse = ModeMatrix(np.array(np.linalg.inv(blocks.T).T, float, order="C"))
        self._forward, self._inverse = select @ matrix @ select.T, select @ inverse @ select.T
        self.root = select @ matrix.sqrt() @ select.T
        self.variance = select @ (1 / inverse.diagonal).ravel()

    def apply(self, samples: Array) -> Array:
        return self._forward.apply(samples)

    def solve(self, samples: Array) -> Array:
        return self._inverse.apply(samples)
