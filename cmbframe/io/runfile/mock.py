"""Write mock data for a run file's instrument, and a run file that analyses them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from cmbframe._utils.arrays import Array
from cmbframe._utils.atomic import atomic_path, make_folder, refuse_existing
from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry
from cmbframe.io.map_writer import output_header, write_map
from cmbframe.io.readers.timestreams import write_timestream
from cmbframe.io.runfile.inputs import Inputs
from cmbframe.io.runfile.loader import RunFile
from cmbframe.model.instrument.channel import Channel, MapChannel
from cmbframe.model.instrument.timestream import TimestreamChannel
from cmbframe.model.model import Model

_SCAN_KEYS = ("scan", "sample_rate_hz", "duration_s")  # a time stream's file takes their place
_LABEL_KEYS = ("kind", "name")  # whose values may equal a file's name, and are not paths


def write_mock(run: RunFile, folder: Path, *, overwrite: bool = False) -> list[Path]:
    """Simulate with the run's seed, and return the files written.

    They are one data file for each channel, the true sky of each component without beam or
    noise, and ``run.toml``.
    """
    data, skies = _data_paths(run.model, folder), _sky_paths(run.model, folder)
    paths = [*data, *skies, folder / "run.toml"]
    _refuse_inputs(paths, run)
    if not overwrite:
        refuse_existing(paths)
    make_folder(folder)

    # A stream of its own, so that the analysis, which has the same seed, is independent of it.
    mock, sky = run.model.simulate(np.random.default_rng([run.seed, 1]))
    header = run.inputs.maps[0].header if run.inputs.maps else {}
    if any(channel.placement for channel in mock.channels):
        header = {}  # each grid has its own
    tables = _with_full_paths(run.tables, run.inputs) | {"seed": run.seed}
    parts = zip(data, mock.channels, tables["channel"], strict=True)
    tables["channel"] = [
        _without_scan(table) | _write_data(path, channel, mock.geometry, header)
        for path, channel, table in parts
    ]
    for path, maps in zip(skies, sky.values, strict=True):
        _write_maps(path, maps, mock.geometry, header)
    with atomic_path(paths[-1]) as temporary:
        temporary.write_text(tomli_w.dumps(tables), encoding="utf-8")
    return paths


def _data_paths(model: Model, folder: Path) -> list[Path]:
    suffixes = [".nc" if isinstance(one, TimestreamChannel) else ".fits" for one in model.channels]
    return [folder / f"channel{j}{suffix}" for j, suffix in enumerate(suffixes)]


def _sky_paths(model: Model, folder: Path) -> list[Path]:
    return [folder / f"sky{p or ''}.fits" for p in range(len(model.components))]


def _refuse_inputs(paths: Iterable[Path], run: RunFile) -> None:
    inputs = {path.resolve() for path in (run.path, *run.inputs.notes)}
    for path in paths:
        if path.resolve() in inputs:
            raise InputError(f"{path}: is an input of this run; choose another folder")


def _write_data(
    path: Path, channel: Channel, geometry: Geometry, header: Mapping[str, Any]
) -> dict[str, str]:
    """Write a channel's data in their format, and return the run file's entry for them."""
    match channel:
        case TimestreamChannel():
            write_timestream(path, channel, overwrite=True)
            return {"timestream": path.name}
        case MapChannel(map=maps) if maps is not None:
            grid = channel.own_grid(geometry)
            if channel.placement and (frame := channel.placement.pixels.frame):
                header = {"COORDSYS": frame.upper()} if len(grid.map_shape) == 1 else header
            _write_maps(path, maps, grid.for_map(maps.shape[-len(grid.map_shape) :]), header)
            return {"map": path.name}
    raise InputError(
        f"no file format holds the data of a {type(channel).__name__}; simulate it from Python, "
        "with Model.simulate"
    )


def _write_maps(path: Path, maps: Array, geometry: Geometry, header: Mapping[str, Any]) -> None:
    """With the input's cards, so that the maps lie where its masks do."""
    values = maps.reshape(geometry.map_shape) if geometry.stokes == "I" else maps
    write_map(path, values, output_header(geometry, header), "uK_CMB", stokes=geometry.stokes)


def _without_scan(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in _SCAN_KEYS}


def _with_full_paths(value: Any, inputs: Inputs) -> Any:
    """The same settings, with the names of input files made absolute."""
    if isinstance(value, dict):
        return {
            key: item if key in _LABEL_KEYS else _with_full_paths(item, inputs)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [_with_full_paths(item, inputs) for item in value]
    if isinstance(value, str) and (path := inputs.locate(value)) in inputs.notes:
        return str(path.resolve())
    return value
