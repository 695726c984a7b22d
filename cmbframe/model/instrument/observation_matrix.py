"""The observation matrix of a filter-and-bin map-maker: its file, layout and weights."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zipfile import BadZipFile

import ducc0
import numpy as np
from pydantic import PrivateAttr, ValidationInfo, model_validator
from scipy import sparse

from cmbframe._utils.arrays import Flags, Indices
from cmbframe.errors import InputError, warn
from cmbframe.interfaces import (
    Covariance,
    FileOption,
    Geometry,
    Options,
    Samples,
)
from cmbframe.linalg.deconvolution import Whitened
from cmbframe.model.instrument.unfiltering import Unfiltering, pixel_roots

_UNITS = (1.0, 1e-6, 1e-12)  # from the uK^-2, mK^-2 or K^-2 of a noise-weighted matrix to uK^-2
_LARGEST = (0.6, 1.001)  # the range of the greatest eigenvalue of a noise-weighted matrix, scaled
_USUAL = 0.97  # a filter seldom leaves less than this of the mode that it affects least
_UNCOVERED = 0.01  # the share of the map that may lie outside the matrix
_WORRYING = 0.02  # the asymmetry from which the noise may be wrong by a noticeable amount


class ObservationMatrix(Options):
    """``R = H^-1 P^T W F P``, or the noise-weighted ``H R``, as TOAST's FilterBin writes them.

    It is square over the whole sky, with one Stokes map after another. In place of this table, a
    channel takes the name of the file, or the matrix itself.

    Examples
    --------
    >>> from scipy import sparse
    >>> ObservationMatrix(matrix=sparse.eye_array(12), ordering="ring").ordering
    'ring'
    """

    file: Annotated[Path, FileOption()] | None = None
    """A SciPy sparse matrix, as `scipy.sparse.save_npz` writes it."""
    matrix: Any = None
    """The matrix, in place of a file."""
    ordering: Literal["nested", "ring"] = "nested"
    """That of its HEALPix pixels, which the file does not state. An image's run along its rows."""
    convention: Literal["COSMO", "IAU"] = "COSMO"
    """The sign of U in the matrix."""
    noise_weighted: bool | None = None
    """Whether it is ``H R``. Default: its values tell. The map is the binned one in either case."""

    _matrix: Any = PrivateAttr()
    _latest: list[Unfiltering] = PrivateAttr(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _file_or_matrix(cls, value: Any) -> Any:
        if isinstance(value, Mapping | ObservationMatrix):
            return value
        return {"file" if isinstance(value, str | Path) else "matrix": value}

    @model_validator(mode="after")
    def _load(self, info: ValidationInfo) -> Self:
        if hasattr(self, "_matrix"):  # pydantic validates an instance again in each new channel
            return self
        if (self.file is None) == (self.matrix is None):
            raise InputError("give either `file` or `matrix`")
        try:
            given = self.matrix if self.file is None else sparse.load_npz(self.file)
            matrix = sparse.csr_array(given).astype(float, casting="same_kind", copy=False)
            matrix.check_format()
        except (OSError, ValueError, TypeError, KeyError, EOFError, BadZipFile) as error:
            raise InputError(
                f"{self._name} is no real SciPy sparse matrix ({error}); TOAST's slices are "
                "joined into one by toast.ops.combine_observation_matrix"
            ) from None
        if matrix.ndim != 2 or len(set(matrix.shape)) > 1 or not np.isfinite(matrix.data.sum()):
            raise InputError(f"{self._name} must be square and finite; its shape is {matrix.shape}")
        self._matrix = matrix
        if self.file is not None and info.context and "files" in info.context:
            description = f"observation matrix of {matrix.shape[0]} rows, {self.ordering.upper()}"
            info.context["files"].note(self.file, f"{description}, {matrix.nnz} entries")
        return self

    def covered(self, geometry: Geometry, filled: Flags) -> Flags:
        """The pixels that the matrix gives, checked against those in which the map has data."""
        has_row = self._matrix.diagonal() != 0
        own, other = (has_row[self._index(geometry, o)] for o in (self.ordering, self._other))
        own &= geometry.to_grid(np.ones(geometry.map_shape), 0) > 0
        outside, otherwise = (np.count_nonzero(filled & ~flags) for flags in (own, other))
        if outside > (allowed := _UNCOVERED * np.count_nonzero(filled)):
            hint = self._hint if otherwise <= allowed else "check that it belongs to this map"
            raise InputError(
                f"{self._name} has no row for {outside} of the {filled.sum()} samples in which "
                f"the map has data; {hint}"
            )
        return np.asarray(own)

    def unfiltering(self, known: Samples, white: Covariance) -> Unfiltering:
        """Its inverse on the pixels where the map is known, whose plain binning has this noise."""
        whiten, colour = pixel_roots(white, known.observed)
        found = next((u for u in self._latest if u.serves(known.observed, colour)), None)
        self._latest[:] = [found := found or self._factorised(known, whiten, colour)]
        if found.error > _WORRYING:
            warn(
                f"observation_matrix: {self._name} is off by {found.error:.0%} from a filter that "
                "was binned with the weights of `noise`. The sky's response is exact, but the "
                'noise is not; give the map-maker\'s own white covariance, as kind = "stokes"'
            )
        return found

    def _factorised(self, known: Samples, whiten: Any, colour: Any) -> Unfiltering:
        assert known.geometry is not None
        index, size = self._index(known.geometry, self.ordering), self._matrix.shape[0]
        signs = [
            [-1.0 if s == "U" and self.convention == "IAU" else 1.0] for s in known.geometry.stokes
        ]
        select = _selection(index, signs, known.observed, size)
        filtering, error = self._whitened(select, whiten, colour)
        if error > _WORRYING:
            other = self._index(known.geometry, self._other)
            self._check_ordering(
                error, _selection(other, signs, known.observed, size), whiten, colour
            )
        unknown = np.setdiff1d(np.flatnonzero(self._sources), index[known.observed])
        return Unfiltering(known, filtering, error, whiten, colour, unknown)

    def _whitened(self, select: Any, whiten: Any, colour: Any) -> tuple[Whitened, float]:
        """``H^1/2 R H^-1/2``, and how far it is from being symmetric and at most 1."""
        plain = Whitened(whiten @ select, self._matrix, select.T @ colour)
        if not self._is_weighted(select, colour):
            if (largest := plain.largest(8)) > 1.5 or not largest > 0.1:
                raise InputError(
                    f"{self._name} multiplies the modes by up to {largest:.3g}, and a filter would "
                    "by about 1; check `ordering`, and whether it is `noise_weighted`"
                )
            return plain, max(plain.asymmetry(), largest - 1)
        weighted = plain._replace(left=colour @ select)
        largest = weighted.largest()
        unit = min(_UNITS, key=lambda unit: abs(np.log(abs(largest) * unit + 1e-300)))
        if not _LARGEST[0] < largest * unit < _LARGEST[1]:
            raise InputError(
                f"{self._name} is noise-weighted, and its weights are up to {largest * unit:.4g} "
                "times those of `noise`, which must be the very ones that the map was binned with. "
                'Give the map-maker\'s white covariance (kind = "stokes" for polarisation), or the '
                "plain matrix; and check `ordering`. To scale the noise, use `noise_scale`"
            )
        if largest * unit < _USUAL:
            warn(
                f"observation_matrix: {self._name} is noise-weighted, and with this `noise` passes "
                f"at most {largest * unit:.0%} of any mode. If the map was binned with other "
                "weights, the sky is miscalibrated; give the map-maker's own white covariance"
            )
        weighted = weighted._replace(left=unit * weighted.left)
        return weighted, max(weighted.asymmetry(), largest * unit - 1)

    def _is_weighted(self, select: Any, colour: Any) -> bool:
        """A plain matrix has eigenvalues up to 1, and a noise-weighted one is symmetric."""
        if self.noise_weighted is not None:
            return self.noise_weighted
        raw = Whitened(select, self._matrix, select.T)
        if np.median(abs(select) @ self._matrix.diagonal()) > 1.5:
            return True
        if raw.asymmetry() > 1e-6:
            return False
        weighted = Whitened(colour @ select, self._matrix, select.T @ colour)
        return _USUAL < weighted.largest() < _LARGEST[1] or not 0.5 < raw.largest() < 1.001

    def _check_ordering(self, error: float, other: Any, whiten: Any, colour: Any) -> None:
        """Refuse a matrix that suits the other ordering far better."""
        swapped = Whitened(whiten @ other, self._matrix, other.T @ colour)
        if np.all(abs(other) @ self._matrix.diagonal()) and swapped.asymmetry() < error / 10:
            raise InputError(f"{self._name} does not match the depth of the map; {self._hint}")

    def _index(self, geometry: Geometry, ordering: str) -> Indices:
        """The row of each sample ``(stokes, n_pixels)``."""
        count, size, stokes = (
            int(np.prod(geometry.map_shape)),
            self._matrix.shape[0],
            geometry.stokes,
        )
        if size != len(stokes) * count:
            raise InputError(
                f"{self._name} has {size} rows{_healpix_reading(size)}, but stokes = {stokes!r} "
                f"on {count} pixels needs {len(stokes) * count}"
            )
        order = np.arange(count)
        if ordering == "nested" and len(geometry.map_shape) == 1 and (nside := _nside(count)):
            order = ducc0.healpix.Healpix_Base(nside, "RING").ring2nest(order)
        grid = geometry.to_grid(order.reshape(geometry.map_shape).astype(float), 0).astype(np.intp)
        return np.asarray(grid + count * np.arange(len(stokes))[:, None])

    @cached_property
    def _sources(self) -> Flags:
        """The columns that are not empty."""
        flags = np.zeros(self._matrix.shape[1], bool)
        flags[self._matrix.indices] = True
        return flags

    @property
    def _name(self) -> str:
        return "the matrix" if self.file is None else str(self.file)

    @property
    def _other(self) -> str:
        return "ring" if self.ordering == "nested" else "nested"

    @property
    def _hint(self) -> str:
        return (
            f"its ordering seems to be {self._other.upper()}, not {self.ordering.upper()}, so give "
            f'observation_matrix = {{ file = ..., ordering = "{self._other}" }}'
        )

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)


def _selection(index: Indices, signs: list[list[float]], pixels: Flags, size: int) -> Any:
    """The sparse matrix from the observation matrix's rows to the flagged samples."""
    values, count = np.broadcast_to(signs, pixels.shape)[pixels], np.count_nonzero(pixels)
    where = np.arange(count, dtype=np.int32), index[pixels].astype(np.int32)
    return sparse.csr_array((values, where), (count, size))


def _nside(count: int) -> int:
    """That of a HEALPix map of so many pixels which has a NESTED order, or else 0."""
    nside = round(np.sqrt(count / 12))
    return nside if 12 * nside**2 == count and not nside & (nside - 1) else 0


def _healpix_reading(size: int) -> str:
    for count, stokes in enumerate(("I", "QU", "IQU"), 1):
        if not size % count and (nside := _nside(size // count)):
            return f", as for {stokes} at nside {nside}"
    return ""
