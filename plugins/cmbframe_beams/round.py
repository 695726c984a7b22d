"""Beams with circular symmetry."""

from __future__ import annotations

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

import cmbframe
from cmbframe import InputError
from cmbframe.interfaces import Array, Beam, FileOption, MapOption

_NEAREST = {"T": "T", "E": "ET", "B": "BET"}  # the columns that serve a field, best first


class GaussianBeam(Beam):
    """A round Gaussian, ``b_l = exp(-l (l + 1) sigma^2 / 2)`` with ``sigma^2 = fwhm^2 / 8 ln 2``.

    Examples
    --------
    >>> GaussianBeam(fwhm_arcmin=60).transfer(np.array([0.0, 100.0]), "T").round(3).tolist()
    [1.0, 0.758]
    """

    fwhm_arcmin: float = Field(ge=0, le=10800)
    """Full width at half maximum; 0 for no smoothing."""

    def transfer(self, ell: Array, field: str) -> Array:
        variance = np.radians(self.fwhm_arcmin / 60) ** 2 / (8 * np.log(2))
        transfer: Array = np.exp(-ell * (ell + 1) * variance / 2)
        return transfer


class TabulatedBeam(Beam):
    """A round beam from a table of ``b_l``, linear between integers.

    Examples
    --------
    >>> TabulatedBeam(bl=[1, 1, 0.5]).transfer(np.array([1.5]), "T").tolist()
    [0.75]
    """

    file: Annotated[Path, FileOption()] | None = None
    """A text or FITS table of b_l, not squared."""
    column: str | int | None = None
    """The file's column of b_l, by name or position from 0. Default: each field's own if
    the file has columns for E and B, and otherwise the temperature's."""
    extension: str | int | None = None
    """The FITS extension, by name or number. Default: the only one that holds a beam."""
    bl: Annotated[Array, MapOption()] | None = None
    """The values from l = 0, in place of a file."""
    normalise: bool = False
    """Whether to divide by the value at the lowest l, as for a beam in steradians."""

    _tables: dict[str, Array] = PrivateAttr()

    @model_validator(mode="after")
    def _load(self, info: ValidationInfo) -> Self:
        if self.file is not None and self.bl is None:
            self._tables = {"T": self._read(self.file, self.column, info)}
            with suppress(InputError):  # most files have no such columns
                for field in "EB" if self.column is None else "":
                    self._tables[field] = self._read(self.file, field, info)
        elif self.bl is not None and self.file is None:
            self._tables = {"T": _checked(self.bl, self.normalise)}
        else:
            raise InputError("give either `file` or `bl`")
        return self

    def transfer(self, ell: Array, field: str) -> Array:
        table = next(self._tables[name] for name in _NEAREST[field] if name in self._tables)
        last, needed = table.size - 1, np.max(ell, initial=0)
        if needed > last:
            raise InputError(
                f"{self.file or 'the beam table'} ends at l = {last}, but the sky goes on to "
                f"{needed:.0f}; extend the table or lower lmax"
            )
        return np.interp(ell, np.arange(last + 1), table)

    def _read(self, file: Path, column: str | int | None, info: ValidationInfo) -> Array:
        table = cmbframe.read_beam(
            file, column=column, extension=self.extension, normalise=self.normalise
        )
        if info.context and "files" in info.context:
            info.context["files"].note(file, table.describe())
        return table.bl


def _checked(bl: Array, normalise: bool) -> Array:
    if bl.ndim != 1 or not bl.size or not np.isfinite(bl).all():
        raise InputError("b_l must be a list of finite numbers")
    if normalise:
        if not bl[0] > 0:
            raise InputError("b_0 is not positive, so the beam cannot be normalised")
        bl = bl / bl[0]
    if abs(bl.max() - 1) > 0.1:
        message = f"b_l peaks at {bl.max():.3g}, not 1, which rescales the whole spectrum"
        warnings.warn(message, cmbframe.CmbframeWarning, stacklevel=2)
    return bl
