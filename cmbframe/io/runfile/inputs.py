"""The files that a run file names: finding them, reading them, and remembering what they were."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations, combinations_with_replacement
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe._utils.maps import (
    Layout,
    Quantity,
    Role,
    is_matrix,
    slots,
    stack_maps,
    warn_of_coupling,
)
from cmbframe._utils.origins import Origin, origin_of, with_origin
from cmbframe._utils.paging import paged
from cmbframe._utils.tables import names_kinds, select_columns
from cmbframe.errors import InputError
from cmbframe.io.readers.choice import choose_layer, has_polarisation_mask, meaning
from cmbframe.io.readers.columns import read_table
from cmbframe.io.readers.files import reading
from cmbframe.io.readers.fitsfile import open_fits
from cmbframe.io.readers.layers import find_layers
from cmbframe.io.readers.maps import SkyMap, read_map
from cmbframe.io.readers.matrices import read_matrix
from cmbframe.io.readers.spectra import read_spectrum
from cmbframe.io.readers.timestreams import describe_timestream, read_chosen
from cmbframe.io.runfile.sources import (
    MapSource,
    SpectrumSource,
    TableSource,
    TimestreamSource,
    locate,
)
from cmbframe.model.instrument.timestream_data import Timestream
from cmbframe.options.markers import existing_file


class MapNote(NamedTuple):
    """What is kept of a map after its values have been handed on."""

    path: Path
    shape: tuple[int, ...]
    header: Mapping[str, Any]
    frame: str | None
    is_data: bool


@dataclass(frozen=True)
class Inputs:
    """Reads files for the validators of a run file's options, as their ``Files``.

    Attributes
    ----------
    folder
        Where relative paths start.
    stokes, bandpass
        What the channel being read holds.
    notes
        What was understood of each file.
    maps
        Every map that was read.
    arrays
        The first single map of each file.
    opened
        The files of this reader alone.
    """

    folder: Path
    stokes: str = "I"
    bandpass: tuple[Array, Array] | None = None
    notes: dict[Path, list[str]] = field(default_factory=dict)
    maps: list[MapNote] = field(default_factory=list)
    arrays: dict[Path, Array] = field(default_factory=dict, repr=False)
    opened: list[Path] = field(default_factory=list)

    def for_channel(self, bandpass: tuple[Array, Array] | None) -> Self:
        """A reader that converts units at this bandpass, and shares our records."""
        return replace(self, bandpass=bandpass, opened=[])

    def locate(self, name: str | Path) -> Path:
        """Where a name points, whether or not a file is there."""
        return locate(name, self.folder)

    def path(self, name: str | Path) -> Path:
        path = existing_file(self.locate(name))
        self.notes.setdefault(path, [])
        self.opened.append(path)
        return path

    def note(self, path: Path, description: str) -> None:
        if description not in self.notes.setdefault(path, []):
            self.notes[path].append(description)

    def map(
        self,
        source: object,
        quantity: Quantity,
        layout: Layout = "single",
        role: Role = "signal",
        stokes: str | None = None,
    ) -> Array:
        where = MapSource.parse(source)
        if is_matrix(layout, role, stokes):
            return self._matrix(where, quantity)
        wanted = self._wanted(where, layout, role, stokes)
        if (layout, quantity, where.column) == ("pairs", "inverse_variance", None):
            # Weights for Q and U alone follow only from the whole matrix, with I marginalised.
            whole = self._pairs_in(where) >= set(slots("pairs", 6))
            wanted = [(None, pair) for pair in slots("pairs", 6)] if whole else wanted
        layers = [self._read(where, column, quantity, role, its) for column, its in wanted]
        first = layers[0]
        listed = stokes is not None and (role, quantity) == ("signal", "temperature")
        is_data = layout == "stokes" or listed
        self.maps.append(
            MapNote(first.path, first.values.shape, first.header, first.frame, is_data)
        )
        if len(layers) == 1:
            return self._once(first.path, first.values)
        if (layout, quantity, where.column) == ("stokes or single", "inverse_variance", None):
            self._warn_of_coupling(
                where, {s: m.values for s, m in zip(self.stokes, layers, strict=True)}
            )
        del first
        return paged(stack_maps(layers.pop(0).values for _ in wanted))

    def _once(self, path: Path, values: Array) -> Array:
        """Channels that name one mask or hit map share its array."""
        if (known := self.arrays.get(path)) is None:
            return self.arrays.setdefault(path, paged(values))
        is_same = origin_of(known) == origin_of(values)
        return known if is_same and np.array_equal(known, values, equal_nan=True) else paged(values)

    def cards(self, source: object) -> Mapping[str, Any]:
        with suppress(ValueError):  # which reading the file itself reports
            where = MapSource.parse(source)
            with reading(self.locate(where.file)) as path, open_fits(path) as hdus:
                column = where.column[0] if isinstance(where.column, tuple) else where.column
                return choose_layer(find_layers(hdus), column, "plain", "signal", None).cards
        return {}

    def has_polarisation_mask(self, source: object) -> bool:
        with suppress(ValueError):  # which reading the mask itself reports
            if self.stokes == "IQU" and (where := MapSource.parse(source)).column is None:
                with reading(self.locate(where.file)) as path, open_fits(path) as hdus:
                    return has_polarisation_mask(find_layers(hdus))
        return False

    def timestream(self, source: object) -> Timestream:
        """Read the time stream at a file name or at ``{file, unit}``."""
        where = TimestreamSource.parse(source)
        path = self.path(where.file)
        stream = read_chosen(path, where, self.bandpass)
        self.note(path, describe_timestream(stream))
        return stream

    def table(self, source: object, kinds: Sequence[str], brightness: str | None = None) -> Array:
        where = TableSource.parse(source)
        with reading(self.path(where.file)) as path:
            table = read_table(path, where.extension, partial(names_kinds, kinds=kinds))
            options: dict[str, Any] = {"columns": where.columns, "units": where.units}
            found = select_columns(table, kinds, str(path), brightness=brightness, **options)
        self.note(path, found.description)
        return with_origin(found.values, Origin(str(path), found.frame))

    def spectrum(self, source: object) -> dict[str, Array]:
        where = SpectrumSource.parse(source)
        path = self.path(where.file)
        table = read_spectrum(path, **where.model_dump(exclude={"file"}))
        self.note(path, table.describe())
        return table.cl | ({} if table.potential is None else {"PP": table.potential})

    def checksums(self) -> dict[str, str]:
        """The SHA-256 of every file, by its path from the run file where it has one."""
        sums = {}
        for path in self.notes:
            with reading(path), path.open("rb") as stream:
                sums[self.name(path)] = hashlib.file_digest(stream, "sha256").hexdigest()
        return sums

    def name(self, path: Path) -> str:
        """A file's name as the run file gives it."""
        return str(path.relative_to(self.folder) if path.is_relative_to(self.folder) else path)

    def _wanted(
        self, where: MapSource, layout: Layout, role: Role, stokes: str | None
    ) -> list[tuple[str | int | None, str | None]]:
        """For each map to read, any column that was named, and the Stokes parameter it is for."""
        if isinstance(where.column, tuple) and len(where.column) != 1:
            return list(zip(where.column, slots(layout, len(where.column)), strict=True))
        column = where.column[0] if isinstance(where.column, tuple) else where.column
        if role == "mask":  # a run of Q and U alone takes the polarisation's mask
            return [(column, stokes or ("P" if self.stokes == "QU" else "I"))]
        if layout == "single" or column is not None or self.stokes == "I":
            return [(column, stokes or (None if role != "signal" else "I"))]
        if layout == "pairs":
            return [(None, a + b) for a, b in combinations_with_replacement(self.stokes, 2)]
        with reading(self.path(where.file)) as path, open_fits(path) as hdus:
            if len(find_layers(hdus)) > 1:
                return [(None, name) for name in self.stokes]
            if layout == "stokes":
                raise InputError(
                    f"holds one map, but stokes = {self.stokes!r}; name a file with them all, or "
                    "list a file for each"
                )
        return [(0, "I") if role == "signal" else (None, "Q")]

    def _matrix(self, where: MapSource, quantity: Quantity) -> Array:
        path = self.path(where.file)
        options: dict[str, Any] = {"unit": where.unit, "bandpass": self.bandpass}
        column = where.column[0] if isinstance(where.column, tuple) else where.column
        values, description = read_matrix(path, quantity, self.stokes, column=column, **options)
        self.note(path, description)
        return values

    def _pairs_in(self, where: MapSource) -> set[str | None]:
        """The pairs of Stokes parameters that a file has weights or covariances for."""
        with reading(self.path(where.file)) as path, open_fits(path) as hdus:
            return {meaning(layer)[1] for layer in find_layers(hdus)}

    def _warn_of_coupling(self, where: MapSource, weights: dict[str, Array]) -> None:
        pairs = self._pairs_in(where)
        for a, b in (pair for pair in combinations(self.stokes, 2) if "".join(pair) in pairs):
            cross = self._read(where, None, "inverse_variance", "noise", a + b).values
            warn_of_coupling(cross, weights[a], weights[b])

    def _read(
        self,
        where: MapSource,
        column: str | int | None,
        quantity: Quantity,
        role: Role,
        stokes: str | None,
    ) -> SkyMap:
        path = self.path(where.file)
        options: dict[str, Any] = {"unit": where.unit, "bandpass": self.bandpass, "stokes": stokes}
        found = read_map(path, column=column, quantity=quantity, role=role, **options)
        self.note(path, found.describe())
        return found
