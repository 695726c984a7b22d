"""Time streams in netCDF files, and in those of TOAST and litebird_sim."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from pydantic import ValidationError

from cmbframe._utils.arrays import Array, as_array
from cmbframe._utils.atomic import PathLike, atomic_path
from cmbframe._utils.labels import labelled
from cmbframe._utils.units import ask_for_unit, is_stated, to_microkelvin
from cmbframe.errors import InputError, blame, suggest
from cmbframe.io.readers.files import reading
from cmbframe.io.readers.limits import require_memory
from cmbframe.io.readers.netcdf import netcdf_bytes, parsing_netcdf
from cmbframe.io.readers.simulators import reader_for
from cmbframe.model.instrument.timestream import TimestreamChannel
from cmbframe.model.instrument.timestream_data import DETECTOR_OPTIONS, SERIES, Timestream
from cmbframe.options.base import problems

_ATTRIBUTES = ("sample_rate_hz", *DETECTOR_OPTIONS, "frame")
_LABELS = {
    "signal": ("detector signal", "uK_CMB"),
    "theta": ("colatitude", "rad"),
    "phi": ("longitude", "rad"),
    "psi": ("angle of the detector's x axis, from south towards east", "rad"),
    "hwp": ("angle of the half-wave plate from the detector's x axis", "rad"),
    "flag": ("not zero for a bad sample", None),
    "sweep": ("number of the sweep", None),
    "azimuth": ("azimuth of the boresight, from north towards east", "rad"),
}
_DETECTOR_LABELS = {
    "offsets_deg": ("x and y from the boresight", "deg"),
    "polariser_deg": ("angle of the polariser from the detector's x axis", "deg"),
    "efficiency": ("polarisation efficiency", None),
    "time_constant_s": ("time constant", "s"),
}


def read_timestream(
    path: PathLike, *, unit: str | None = None, signal: str | None = None
) -> Timestream:
    """Read and check the time stream of one detector or a focal plane.

    Parameters
    ----------
    path
        A netCDF file with ``signal``, ``theta``, ``phi`` and optionally ``psi`` and ``flag`` along
        ``time`` or ``(detector, time)``, and the global attribute ``sample_rate_hz``. It may also
        have ``hwp``, ``sweep`` and ``azimuth`` along ``time``, and the other options of a
        :class:`~cmbframe.Timestream` along ``detector`` or as global attributes. Or an HDF5
        observation that TOAST 3 or litebird_sim wrote.
    unit
        The unit of ``signal``, in place of the one that the file states.
    signal
        The name of the detector data, if it is not the usual "signal", or litebird_sim's "tod".

    Raises
    ------
    InputError
        If the file is damaged, or its contents are no valid time stream.

    Examples
    --------
    >>> import cmbframe as cf
    >>> stream = cf.Timestream(signal=[3, 4], theta=[1, 1], phi=[0, 0.1], sample_rate_hz=10)
    >>> cf.write_timestream("tod.nc", stream)
    >>> cf.read_timestream("tod.nc").signal
    array([3., 4.])
    """
    with reading(path) as file:
        with parsing_netcdf("a netCDF time stream"):
            options = _read(file, unit, signal)
        try:
            return Timestream.model_validate(options)
        except ValidationError as error:
            raise InputError("; ".join(problems(error))) from None


def write_timestream(
    path: PathLike, source: Timestream | TimestreamChannel, *, overwrite: bool = False
) -> None:
    """Write a time stream, or that of a channel, as :func:`read_timestream` reads it.

    Examples
    --------
    >>> import tempfile
    >>> stream = Timestream(signal=[3.0, 4.0], theta=[1.0, 1.1], phi=[0, 0], sample_rate_hz=10)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_timestream(f"{folder}/tod.nc", stream)
    ...     read_timestream(f"{folder}/tod.nc").signal
    array([3., 4.])
    """
    stream = source if isinstance(source, Timestream) else source.stream
    given = {key: value for key in _ATTRIBUTES if (value := getattr(stream, key)) is not None}
    dataset = xr.Dataset(attrs={key: value for key, value in given.items() if not np.ndim(value)})
    for name, labels in _LABELS.items():
        if (values := getattr(stream, name)) is not None:
            dims = ("detector", "time")[-values.ndim :]
            dataset[name] = labelled(dims, _stored(name, values), *labels)
    for name, labels in _DETECTOR_LABELS.items():
        if (values := np.asarray(getattr(stream, name))).ndim:
            dataset[name] = labelled(("detector", "axis")[: values.ndim], values, *labels)
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(netcdf_bytes(dataset))


def describe_timestream(stream: Timestream) -> str:
    """What was understood of a file, in one line."""
    held = ", ".join(name for name in SERIES if getattr(stream, name) is not None)
    flagged, rate = 1 - stream.good.mean(), stream.sample_rate_hz
    each = f"{stream.detectors} detectors, each with " if len(stream.shape) > 1 else ""
    frame = f", {stream.frame} frame" if stream.frame else ""
    return (
        f"{each}{stream.shape[-1]} samples of {held} at {rate:g} Hz, {flagged:.1%} flagged{frame}"
    )


def _stored(name: str, values: Array) -> Any:
    if name == "sweep":  # a flagged sample may hold anything
        return np.where(abs(values) < 2.0**62, values, -1).astype(np.int64)
    return (values != 0).astype(np.int8) if name == "flag" else values


def _read(file: Path, unit: str | None, signal: str | None) -> dict[str, Any]:
    with file.open("rb") as stream:
        engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
    if engine == "h5netcdf":
        with h5py.File(file) as opened:
            if (reader := reader_for(opened)) is not None:
                with parsing_netcdf("an observation of TOAST or litebird_sim"):
                    return reader(opened, unit, signal)
    with xr.open_dataset(
        file, engine=engine, decode_times=False, decode_timedelta=False, cache=False
    ) as dataset:
        if signal is None:
            return _options(dataset, unit)
        if signal not in dataset:
            raise InputError(f"has no variable {signal!r}; {suggest(signal, map(str, dataset))}")
        return _options(dataset.assign(signal=dataset[signal]), unit)


def _options(dataset: xr.Dataset, unit: str | None) -> dict[str, Any]:
    """The file's variables and attributes, as the options of a ``Timestream``."""
    names = [name for name in SERIES if name in dataset.variables]
    require_memory(16 * sum(dataset[name].size for name in names), "reading it")
    for name in ("theta", "phi"):
        if name not in names:
            raise InputError(f"has no variable {name!r}; {suggest(name, map(str, dataset))}")
    if "sample_rate_hz" not in dataset.attrs:
        raise InputError("has no sample rate; give it the global attribute sample_rate_hz")
    series = {name: _series(name, dataset[name], unit) for name in names}
    given = {key: dataset.attrs[key] for key in _ATTRIBUTES if key in dataset.attrs}
    given |= {key: dataset[key].values for key in _DETECTOR_LABELS if key in dataset.variables}
    return series | {key: _plain(value) for key, value in given.items()}


def _series(name: str, variable: xr.DataArray, unit: str | None) -> Array:
    """A variable's values in uK_CMB or radians."""
    stated = str(variable.attrs.get("units", ""))
    if variable.ndim == 2 and (variable.dims[0] == "time" or variable.dims[1] == "detector"):
        variable = variable.T
    if variable.dtype.kind == "O" and len({np.size(row) for row in variable.values.flat}) > 1:
        raise InputError(f"{name}: the detectors have unequal lengths; pad them, and flag the rest")
    if variable.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but holds {variable.dtype}")
    if name != "signal":
        if name != "flag" and stated.strip().lower().startswith(("deg", "arc", "\N{DEGREE SIGN}")):
            raise InputError(f"{name} is in {stated}; convert it from degrees to radians")
        return variable.values
    if unit is None and not is_stated(stated):
        raise InputError(f"signal has no attribute `units`; {ask_for_unit(1)}")
    with blame("signal"), np.errstate(over="ignore", invalid="ignore"):  # flagged junk
        return as_array(variable.values, name) * to_microkelvin(unit or stated)


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
