"""Beams with circular symmetry."""

from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

import cmbframe
from cmbframe import InputError
from cmbframe.interfaces import Array, Beam, FileOption, MapOption


class GaussianBeam(Beam):
    """A round Gaussian, ``b_l = exp(-l (l + 1) sigma^2 / 2)``."""

    fwhm_arcmin: float = Field(ge=0, le=10800)
    """Full width at half maximum; 0 for no smoothing."""

    def transfer(self, ell: Array, field: str) -> Array:
        variance = np.radians(self.fwhm_arcmin / 60) ** 2 / (8 * np.log(2))
        transfer: Array = np.exp(-ell * (ell + 1) * variance / 2)
        return transfer


class TabulatedBeam(Beam):
    """A round beam from a table of ``b_l``, linear between integers."""

    file: Annotated[Path, FileOption()] | None = None
    """A text or FITS table of b_l, not squared."""
    column: str | int | None = None
    """The file's column of b_l, by name or position from 0. Default: the temperature's."""
    bl: Annotated[Array, MapOption()] | None = None
    """The values from l = 0, in place of a file."""

    _table: Array = PrivateAttr()

    @model_validator(mode="after")
    def _load(self, info: ValidationInfo) -> Self:
        if self.file is not None and self.bl is None:
            table = cmbframe.read_beam(self.file, column=self.column)
            self._table = table.bl
            if info.context and "files" in info.context:
                info.context["files"].note(self.file, table.describe())
        elif self.bl is not None and self.file is None:
            self._table = self.bl
        else:
            raise InputError("give either `file` or `bl`")
        if self._table.ndim != 1 or not np.isfinite(self._table).all():
            raise InputError("b_l must be a list of finite numbers")
        return self

    def transfer(self, ell: Array, field: str) -> Array:
        last, needed = self._table.size - 1, np.max(ell, initial=0)
        if needed > last:
            raise InputError(
                f"{self.file or 'the beam table'} ends at l = {last}, but the sky goes on to "
                f"{needed:.0f}; extend the table or lower lmax"
            )
        return np.interp(ell, np.arange(last + 1), self._table)
