"""Write mock data for a run file's instrument, and a run file that analyses them."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from cmbframe.arrays import Array
from cmbframe.atomic import atomic_path, make_folder
from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry
from cmbframe.io.maps import write_map
from cmbframe.io.runfile import RunFile
from cmbframe.io.timestreams import write_timestream
from cmbframe.model.channel import MapChannel
from cmbframe.model.timestream import TimestreamChannel


def write_mock(run: RunFile, folder: Path, *, overwrite: bool = False) -> list[Path]:
    """Simulate with the run's seed, and return the files written.

    They are one data file for each channel, the true sky of each component without beam or
    noise, and ``run.toml``.
    """
    model = run.model
    suffixes = [".nc" if isinstance(c, TimestreamChannel) else ".fits" for c in model.channels]
    data = [folder / f"channel{j}{suffix}" for j, suffix in enumerate(suffixes)]
    skies = [folder / "sky.fits"] + [
        folder / f"sky{p}.fits" for p in range(1, len(model.components))
    ]
    paths = [*data, *skies, folder / "run.toml"]
    inputs = {path.resolve() for path in (run.path, *run.inputs.notes)}
    for path in paths:
        if path.resolve() in inputs:
            raise InputError(f"{path}: is an input of this run; choose another folder")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: exists already; choose another folder, or use --overwrite")
    make_folder(folder)

    # A stream of its own, so that the analysis, which has the same seed, is independent of it.
    mock, sky = model.simulate(np.random.default_rng([run.seed, 1]))
    tables = _with_full_paths(run.tables, run) | {"seed": run.seed}
    header = dict(run.inputs.maps[0].header) if run.inputs.maps else {}
    for path, channel, seen, table in zip(
        data, mock.channels, mock.observations, tables["channel"], strict=True
    ):
        if isinstance(channel, TimestreamChannel):
            write_timestream(path, channel, overwrite=overwrite)
            table["timestream"] = path.name
            for key in ("scan", "sample_rate_hz", "duration_s"):
                table.pop(key, None)
        elif isinstance(channel, MapChannel) and channel.map is not None:
            _write(path, channel.map, seen.geometry, header)
            table["map"] = path.name
    for path, maps in zip(skies, sky.values, strict=True):
        _write(path, maps, model.geometry, header)
    with atomic_path(paths[-1]) as temporary:
        temporary.write_text(tomli_w.dumps(tables), encoding="utf-8")
    return paths


def _write(path: Path, maps: Array, geometry: Geometry, header: dict[str, Any]) -> None:
    """Write maps with the input's cards, so that they lie where its masks do."""
    maps = maps.reshape(-1, *geometry.map_shape)
    cards = header if "CTYPE1" in header else geometry.header() | header
    write_map(path, maps[0] if len(maps) == 1 else maps, cards, "uK_CMB", stokes=geometry.stokes)


def _with_full_paths(value: Any, run: RunFile) -> Any:
    """The same settings, with the names of input files made absolute."""
    if isinstance(value, dict):
        return {key: _with_full_paths(item, run) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_full_paths(item, run) for item in value]
    if isinstance(value, str) and (path := run.inputs.locate(value)) in run.inputs.notes:
        return str(path.resolve())
    return value
