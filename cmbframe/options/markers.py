"""Annotations for options that hold arrays, which a run file may give as files."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from pydantic import GetCoreSchemaHandler, ValidationInfo
from pydantic_core import CoreSchema, core_schema

from cmbframe._utils.arrays import Array, as_array, attributes_of, is_container
from cmbframe._utils.frames import frame_of
from cmbframe._utils.maps import (
    Layout,
    Quantity,
    Role,
    as_map,
    check_values,
    is_nested,
    slots,
    stack_maps,
)
from cmbframe._utils.origins import Origin, origin_of, with_origin
from cmbframe._utils.tables import KINDS, as_table, select_columns
from cmbframe._utils.units import Band
from cmbframe.errors import InputError, suggest

_ROLES: dict[str, Role] = {  # by the last word of an option's name
    "mask": "mask",
    "hits": "hits",
    "depth": "hits",
    "rms": "noise",
    "variance": "noise",
    "matrix": "covariance",
}


class Files(Protocol):
    """Reads what a run file names. It reaches validators as ``context["files"]``."""

    def path(self, name: str | Path) -> Path:
        """Find a file, and note it among the run's inputs."""

    def note(self, path: Path, description: str) -> None:
        """Record what was understood of a file, for ``cmbframe check``."""

    def map(
        self,
        source: object,
        quantity: Quantity,
        layout: Layout = "single",
        role: Role = "signal",
        stokes: str | None = None,
    ) -> Array:
        """Read the map at a file name or at ``{file, column, unit}``."""

    def cards(self, source: object) -> Mapping[str, Any]:
        """The FITS cards of the map or matrix at a file name; none if it cannot be read."""

    def has_polarisation_mask(self, source: object) -> bool:
        """Whether the run has I, Q and U, and this mask's file a separate column for Q and U."""

    def table(self, source: object, kinds: Sequence[str], brightness: str | None = None) -> Array:
        """Read these kinds of column at a file name or at ``{file, extension, columns, units}``."""

    def timestream(self, source: object) -> object:
        """Read the time stream at a file name or at ``{file, unit}``."""

    def spectrum(self, source: object) -> dict[str, Array]:
        """Read the C_l at a file name or at ``{file, columns, form, unit}``."""


def files_of(info: ValidationInfo) -> Files | None:
    """The reader of the run file being validated, or ``None`` in a call from Python."""
    return info.context.get("files") if info.context else None


def band_of(info: ValidationInfo) -> Band | None:
    """The frequencies of the channel being validated, at which a brightness is converted."""
    earlier = info.data or {}
    if hasattr(earlier.get("bandpass"), "weights"):
        band: Band = earlier["bandpass"].weights()
        return band
    if isinstance(earlier.get("frequency_ghz"), float):
        return np.array([earlier["frequency_ghz"]]), np.ones(1)
    return info.context.get("band") if info.context else None


class Marker(ABC):
    """An annotation that takes over an option's validation."""

    def __get_pydantic_core_schema__(self, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        marker = self._for_option(handler.field_name or "")
        return core_schema.with_info_plain_validator_function(marker._validate)

    def _for_option(self, name: str) -> Marker:
        """This marker, with the defaults that follow from the name of its option."""
        return self

    @abstractmethod
    def _validate(self, value: Any, info: ValidationInfo) -> object: ...


@dataclass(frozen=True)
class MapOption(Marker):
    """Marks an option as one value for all samples, or one for each.

    The option takes a number or an array from Python, and also a file name or
    ``{file, column, unit}`` in a run file. A list of these gives one for each Stokes parameter.
    Either way it holds a read-only array in powers of uK_CMB and in the COSMO convention, with NaN
    where values are missing.

    Parameters
    ----------
    quantity
        "temperature", "variance" or "inverse_variance", which are converted from the unit that
        they state; or "plain".
    layout
        Which of a file's columns are read in a polarised run: "single"; "stokes", those of the
        run's Stokes parameters; "stokes or single"; or "pairs", such as QU.
    role
        "signal", "mask", "hits", "noise" or "covariance". It chooses a file's column, and says
        whether U changes sign from IAU. By default it follows the last word of the option's name:
        ``mask``; ``hits`` or ``depth``; ``rms`` or ``variance``; ``matrix``. A "single"
        covariance is a matrix between pixels, whose rows keep their order: see :meth:`is_nested`.

    Examples
    --------
    >>> from typing import Annotated
    >>> from cmbframe.interfaces import Options
    >>> class Level(Options):
    ...     rms: Annotated[Array, MapOption("temperature")]
    >>> Level(rms=np.ma.array([3, 4], mask=[False, True])).rms
    array([ 3., nan])
    """

    quantity: Quantity = "plain"
    layout: Layout = "single"
    role: Role | None = None
    _polarised: bool = field(default=False, repr=False)

    @staticmethod
    def is_nested(value: object, info: ValidationInfo) -> bool:
        """Whether a file or an array, not yet validated, says that it is in NESTED order."""
        files = files_of(info) if _is_file(value) else None
        return is_nested(files.cards(value) if files else attributes_of(value))

    def _for_option(self, name: str) -> Marker:
        role = self.role or _ROLES.get(name.rpartition("_")[2], "signal")
        return replace(self, role=role, _polarised=name.startswith("polarisation_"))

    def _validate(self, value: Any, info: ValidationInfo) -> Array:
        if not _lists_maps(value):
            return self._one(value, info, self.layout, "P" if self._polarised else None)
        items = zip(value, slots(self.layout, len(value)), strict=True)
        maps = [self._one(item, info, "single", slot) for item, slot in items]
        return stack_maps(maps, value if self.quantity == "plain" else ())

    def _one(self, value: Any, info: ValidationInfo, layout: Layout, stokes: str | None) -> Array:
        role = self.role or "signal"
        if not _is_file(value):
            found = as_map(value, self.quantity, layout, role, stokes, band_of(info))
            check_values(found, role)
            return found
        if (files := files_of(info)) is None:
            raise InputError("expected an array; read a file with cmbframe.read_map(...)")
        found = files.map(value, self.quantity, layout, role, stokes)
        found.flags.writeable = False
        return found


def _is_file(value: object) -> bool:
    return isinstance(value, str | Path | Mapping)


def _lists_maps(value: Any) -> bool:
    """Whether a list has an item for each Stokes parameter or pair, and not for each pixel."""
    if not is_container(value) or all(isinstance(item, int | float) for item in value):
        return False
    return len(value) <= 6 or any(map(_is_file, value))


@dataclass(frozen=True)
class TableOption(Marker):
    """Marks an option as rows of finite numbers.

    From Python it takes rows, or named columns (a dict, an astropy Table, a DataFrame), with or
    without units. In a run file it may also be the name of a text or FITS table, or
    ``{file, extension, columns, units}``.

    Parameters
    ----------
    columns
        How many columns it holds.
    holds
        What each one is: "frequency_ghz", "frequency_hz", "transmission", "multipole", "noise_cl"
        or "noise_power" (both in uK^2), "longitude_deg", "latitude_deg", "factor", or "brightness"
        in the sort of unit that an earlier option ``unit`` names. Columns are then found by their
        usual names and converted from their stated units. Without it, the first are taken as they
        are, with a warning if others are left or units are stated.

    Examples
    --------
    >>> from typing import Annotated
    >>> from cmbframe.interfaces import Options
    >>> class Filter(Options):
    ...     table: Annotated[Array, TableOption(2, ("frequency_ghz", "transmission"))]
    >>> Filter(table={"transmission": [1, 0.5], "nu [THz]": [0.5, 1]}).table[:, 0].round()
    array([ 500., 1000.])
    """

    columns: int
    holds: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.holds is not None and len(self.holds) != self.columns:
            raise InputError(f"`holds` must name {self.columns} columns, got {self.holds}")
        for kind in set(self.holds or ()) - KINDS.keys():
            raise InputError(f"{kind!r} is no kind of column; {suggest(kind, KINDS)}")

    def _validate(self, value: Any, info: ValidationInfo) -> Array:
        kinds, brightness = self.holds or ("",) * self.columns, (info.data or {}).get("unit")
        if isinstance(value, str | Path) or (isinstance(value, Mapping) and "file" in value):
            if (files := files_of(info)) is None:
                raise InputError("expected an array of rows, such as numpy.loadtxt gives")
            value = files.table(value, kinds, brightness)
        origin, given = origin_of(value), as_table(value, self.columns)
        rows = given.values
        if any(given.names) or any(given.units):
            rows, _, frame = select_columns(given, kinds, "a table", brightness=brightness)
            origin = Origin(frame=frame)
        if not (origin and origin.frame) and (frame := frame_of(attributes_of(value), "a table")):
            origin = Origin(frame=frame)
        table = as_array(rows, "it")
        if not table.size:
            raise InputError(f"needs rows of {self.columns} finite numbers, got none")
        if (bad := np.flatnonzero(~np.isfinite(table).all(axis=1))).size:
            raise InputError(
                f"needs rows of {self.columns} finite numbers, but row {bad[0] + 1} is "
                f"{table[bad[0]].tolist()}"
            )
        return with_origin(table, origin)


@dataclass(frozen=True)
class FileOption(Marker):
    """Marks an option, ``Annotated[Path, FileOption()]``, as a file that must exist.

    In a run file it is relative to that file, and its checksum goes into the result.

    Examples
    --------
    >>> from cmbframe.interfaces import Options
    >>> from pathlib import Path
    >>> from typing import Annotated
    >>> class FromFile(Options):
    ...     file: Annotated[Path, FileOption()]
    >>> Path("table.txt").touch()
    >>> FromFile(file="table.txt").file.name
    'table.txt'
    """

    def _validate(self, value: object, info: ValidationInfo) -> Path:
        if not isinstance(value, str | Path):
            raise InputError(f"expected a file name, got {value!r:.60}")
        files = files_of(info)
        return files.path(value) if files else existing_file(Path(value).expanduser())


def existing_file(path: Path) -> Path:
    """Return the path of a file, or say that there is none."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    return path
