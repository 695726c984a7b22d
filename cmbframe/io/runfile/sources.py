"""How a run file names a file: by a path or a pattern, or by a table that says how to read it."""

import glob
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Self

from cmbframe.errors import InputError
from cmbframe.interfaces import Options
from cmbframe.io.readers.selection import StreamChoice


class Source(Options):
    """A file, and the options of its reader."""

    file: Path

    @classmethod
    def parse(cls, source: object) -> Self:
        """From a bare name, or from ``{file, ...}``."""
        return cls.model_validate(source if isinstance(source, Mapping) else {"file": source})


class MapSource(Source):
    """A map."""

    column: str | int | tuple[str | int, ...] | None = None
    unit: str | None = None


class TimestreamSource(Source, StreamChoice):
    """A time stream."""


class SpectrumSource(Source):
    """A table of spectra."""

    columns: tuple[str, ...] | None = None
    form: Literal["dl", "cl"] | None = None
    unit: str | None = None
    extension: str | int | None = None


class TableSource(Source):
    """Any other table, such as a bandpass."""

    extension: str | int | None = None
    columns: tuple[str | int, ...] | None = None
    units: tuple[str, ...] | None = None


def locate(name: str | Path, folder: Path) -> Path:
    """Where a name points from a folder, whether or not a file is there."""
    try:
        return folder / Path(name).expanduser()
    except RuntimeError:
        raise InputError(f"{name}: there is no such home folder") from None


def file_of(source: object) -> object:
    """The name in a source that has not been validated."""
    return source.get("file") if isinstance(source, Mapping) else source


def expand_patterns(given: object, folder: Path) -> list[object]:
    """One source for each file of a source, a pattern, or a list of them. No file is opened."""
    items = given if isinstance(given, list | tuple) else [given]
    sources = [found for item in items for found in _matches(item, folder)]
    if not sources:
        raise InputError("is an empty list")
    paths = [locate(str(file_of(source)), folder) for source in sources]
    files = [path.resolve() for path in paths if path.exists()]
    if len(set(files)) < len(files):
        raise InputError("names a file twice, which would count its data twice")
    return sources


def _matches(source: object, folder: Path) -> list[object]:
    """A source as it is, or once for each file that its pattern matches."""
    pattern = file_of(source)
    if not isinstance(pattern, str | Path) or not set("*?[") & set(str(pattern)):
        return [source]
    if (path := locate(pattern, folder)).exists():
        return [source]
    from_folder = str(locate(pattern, Path()))
    names = sorted(glob.glob(from_folder, root_dir=folder))  # noqa: PTH207 (it may be absolute)
    if not names:
        raise InputError(f"no file matches {path}")
    return [{**source, "file": name} if isinstance(source, Mapping) else name for name in names]
