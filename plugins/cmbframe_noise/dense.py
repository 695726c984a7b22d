"""Noise with a full covariance between pixels, as WMAP and Planck publish it at low resolution."""

from __future__ import annotations

import warnings
from typing import Annotated, Literal, Self

import ducc0
import numpy as np
from pydantic import ValidationInfo, model_validator
from scipy import linalg

from cmbframe import CmbframeWarning, InputError
from cmbframe.interfaces import Array, Covariance, Flags, Indices, Linear, MapOption, Noise, Samples

_NO_WEIGHT = 1e-7  # of the largest: single precision leaves so much where a pixel was projected out
_NULL_WEIGHTS = (0, 1e-9, 1e-7, 1e-6, 1e-5)  # tried in turn for modes that an inverse leaves out


class DenseNoise(Noise):
    """A full covariance between pixels, or its inverse, for maps of low resolution.

    The rows run through each Stokes parameter's map in turn. They may cover the whole map, also
    for more Stokes parameters than the run has, or only the observed pixels. Pixels and parameters
    that have rows but are not observed are marginalised. A file may be a FITS image, or with its
    `unit` a NumPy file, text or raw floats.

    Examples
    --------
    >>> from cmbframe.interfaces import Samples
    >>> from cmbframe_healpix import Healpix
    >>> samples = Samples(np.ones((1, 12), bool), Healpix(nside=1, lmax=2))
    >>> DenseNoise(matrix=4 * np.eye(12)).covariance(samples).solve(np.ones(12))[:2]
    array([0.25, 0.25])
    """

    matrix: Annotated[Array, MapOption("variance")] | None = None
    """The covariance, in uK^2."""
    inverse: Annotated[Array, MapOption("inverse_variance", role="covariance")] | None = None
    """Its inverse in uK^-2, in place of `matrix`. Pixels whose rows are zero are unobserved, and
    any other mode that it gives no weight is marginalised."""
    ordering: Literal["RING", "NESTED"] | None = None
    """The order of HEALPix pixels in the rows. Default: what the file says, or else RING."""
    mask: Annotated[Array, MapOption(layout="stokes or single")] | None = None
    """Above 0.5 in the pixels that have rows, if those are neither all nor the observed ones."""

    @model_validator(mode="before")
    @classmethod
    def _stated_ordering(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, dict) and value.get("ordering") is None:
            given = (value.get(key) for key in ("matrix", "inverse"))
            if any(MapOption.is_nested(item, info) for item in given):
                return value | {"ordering": "NESTED"}
        return value

    @model_validator(mode="after")
    def _one_matrix(self) -> Self:
        if (self.matrix is None) == (self.inverse is None):
            raise InputError("give either `matrix` or `inverse`")
        return self

    def unobserved(self, samples: Samples) -> Flags:
        rows = self._rows(samples)
        return (rows < 0) if self.inverse is None else (rows < 0) | ~self._weighed(rows)[rows]

    def covariance(self, samples: Samples) -> Covariance:
        rows = self._rows(samples)
        kept = rows[samples.observed]
        if self.ordering is None:
            _warn_if_nested(self._given, rows[0], samples)
        if self.inverse is not None:
            others = np.setdiff1d(np.flatnonzero(self._weighed(rows)), kept)
            return Factorised.of_weights(self._block(np.r_[others, kept]), others.size)
        try:
            return Factorised(self._block(kept))
        except linalg.LinAlgError:
            raise InputError(
                "matrix is not positive definite over the observed pixels; if the map was "
                "smoothed, add a little white noise to it and to the matrix"
            ) from None

    @property
    def _name(self) -> str:
        return "matrix" if self.inverse is None else "inverse"

    @property
    def _given(self) -> Array:
        return np.asarray(getattr(self, self._name))

    def _rows(self, samples: Samples) -> Indices:
        """The matrix's row for each Stokes parameter and pixel of the grid, or -1 for none."""
        if (geometry := samples.geometry) is None:
            raise InputError("is for maps, not time streams")
        pixels, shape = int(np.prod(geometry.map_shape)), self._given.shape
        listed = samples.observed if self.mask is None else samples.arrange(self.mask, "mask") > 0.5
        order = (
            _nested_order(geometry.map_shape) if self.ordering == "NESTED" else np.arange(pixels)
        )
        whole = (name for name in ("I", "QU", "IQU") if shape == (len(name) * pixels,) * 2)
        if geometry.stokes in (held := next(whole, "")) and self.mask is None:
            has_row, first = (
                np.ones((len(listed), pixels), bool),
                held.index(geometry.stokes) * pixels,
            )
        elif shape == (listed.sum(),) * 2:
            has_row, first = (
                geometry.to_map(listed.astype(float)).reshape(len(listed), -1)[:, order] > 0,
                0,
            )
        else:
            raise InputError(
                f"{self._name} has shape {shape}, but needs {len(listed) * pixels} rows "
                f"for the whole map, or {listed.sum()} for the pixels that are observed; if it has "
                "rows for other pixels, give it their `mask`"
            )
        rows = np.empty(has_row.shape)
        rows[:, order] = np.where(
            has_row, first + np.cumsum(has_row).reshape(has_row.shape) - 1, -1
        )
        return geometry.to_grid(rows.reshape(-1, *geometry.map_shape), -1).astype(np.intp)

    def _weighed(self, rows: Indices) -> Flags:
        """The rows of the inverse that are not zero. I and Q may differ widely in their weights."""
        diagonal = abs(np.nan_to_num(np.diag(self._given)))
        starts = np.unique(
            [0, *(own[own >= 0].min(initial=diagonal.size) for own in rows), rows.max() + 1]
        )
        parts = np.split(diagonal, starts[1:])
        return np.concatenate([part > _NO_WEIGHT * part.max(initial=0) for part in parts])

    def _block(self, rows: Indices) -> Array:
        block = self._given[np.ix_(rows, rows)]
        if not np.all(abs(block - block.T) <= 1e-5 * abs(block).max(initial=0)):
            raise InputError(f"{self._name} must be finite and symmetric over the observed pixels")
        return np.asarray((block + block.T) / 2)


def _nside(shape: tuple[int, ...]) -> int | None:
    """That of a HEALPix map which can be NESTED."""
    nside = round((shape[0] / 12) ** 0.5)
    return nside if shape == (12 * nside**2,) and not nside & (nside - 1) else None


def _nested_order(shape: tuple[int, ...]) -> Indices:
    if (nside := _nside(shape)) is None:
        raise InputError(f"ordering is NESTED, but a map of shape {shape} cannot be")
    return np.asarray(ducc0.healpix.Healpix_Base(nside, "NEST").nest2ring(np.arange(shape[0])))


def _warn_if_nested(matrix: Array, rows: Indices, samples: Samples) -> None:
    """Noise is most correlated between nearby pixels, which shows the order of its rows."""
    assert samples.geometry is not None
    if (nside := _nside(samples.geometry.map_shape)) is None or (rows < 0).all():
        return
    ring, nested = np.flatnonzero(rows >= 0), _nested_order(rows.shape)
    coupling = np.nan_to_num(matrix[np.ix_(rows[ring], rows[ring])]) ** 2
    np.fill_diagonal(coupling, 0)
    grid = ducc0.healpix.Healpix_Base(nside, "RING")
    as_ring, as_nested = (
        coupling.sum() - np.sum(unit * (coupling @ unit))  # 1 - cos(separation), summed
        for unit in map(grid.pix2vec, (ring, nested[rows[nested] >= 0]))
    )
    if as_nested < 0.5 * as_ring:
        message = (
            "the dense noise is read in RING order, but would link nearer pixels if it were "
            'NESTED; say which it is with ordering = "NESTED" or "RING"'
        )
        warnings.warn(message, CmbframeWarning, stacklevel=2)


class Factorised(Covariance):
    """A dense covariance, with its Cholesky factor and its inverse."""

    def __init__(self, matrix: Array, inverse: Array | None = None) -> None:
        self._matrix, self._lower = matrix, linalg.cholesky(matrix, lower=True)
        self._inverse = _inverse_from(self._lower) if inverse is None else inverse
        self.variance = 1 / np.diag(self._inverse)
        self.root = Linear((len(matrix),) * 2, self._lower.dot, self._lower.T.dot)

    @classmethod
    def of_weights(cls, weights: Array, marginalised: int) -> Self:
        """From an inverse covariance, whose first rows are for samples that are not used.

        The last block of its Cholesky factor is the factor of what marginalising those leaves. A
        mode of no weight is given the least that rounding allows, and so a very large variance.
        """
        scale = np.sqrt(abs(np.diag(weights)))
        weights = weights / scale / scale[:, None]
        for added in _NULL_WEIGHTS:
            lower, failed = linalg.lapack.dpotrf(weights + added * np.eye(scale.size), lower=True)
            if not failed and (added or linalg.lapack.dpocon(lower, 1.0, "L")[0] > 1e-10):
                lower = (scale[:, None] * lower)[marginalised:, marginalised:]
                return cls(_inverse_from(lower), lower @ lower.T)
        raise InputError(
            "inverse gives some modes a negative weight, so it is no inverse covariance"
        )

    def apply(self, samples: Array) -> Array:
        return self._matrix @ samples

    def solve(self, samples: Array) -> Array:
        return np.asarray(self._inverse @ samples)


def _inverse_from(lower: Array) -> Array:
    """The inverse of the matrix that has this Cholesky factor."""
    half = np.tril(linalg.lapack.dpotri(lower, lower=True)[0]) if lower.size else lower
    return np.asarray(half + np.tril(half, -1).T)
