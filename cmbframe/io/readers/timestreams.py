"""Time streams in netCDF files, and in those of TOAST and litebird_sim."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import xarray as xr
from pydantic import ValidationError

from cmbframe._utils.arrays import Array
from cmbframe._utils.atomic import PathLike, atomic_path
from cmbframe._utils.labels import labelled
from cmbframe._utils.units import Band
from cmbframe.errors import InputError, suggest
from cmbframe.io.readers.files import reading
from cmbframe.io.readers.limits import require_memory
from cmbframe.io.readers.litebird import is_litebird, read_litebird
from cmbframe.io.readers.netcdf import netcdf_bytes, parsing_netcdf
from cmbframe.io.readers.selection import Census, Request, StreamChoice
from cmbframe.io.readers.toast import is_toast, read_toast
from cmbframe.model.instrument.timestream import TimestreamChannel
from cmbframe.model.instrument.timestream_data import DETECTOR_OPTIONS, SERIES, Timestream
from cmbframe.options.base import problems

_ATTRIBUTES = ("sample_rate_hz", *DETECTOR_OPTIONS, "frame", "demodulated", "lowpass_hz")
_LABELS = {
    "signal": ("detector signal", "uK_CMB"),
    "theta": ("colatitude", "rad"),
    "phi": ("longitude", "rad"),
    "psi": ("angle of the detector's x axis, from south towards east", "rad"),
    "hwp": ("angle of the half-wave plate from the detector's x axis", "rad"),
    "q_axis": ("angle of the axis of demodulated Q, from south towards east", "rad"),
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
    path: PathLike,
    *,
    unit: str | None = None,
    signal: str | Literal[False] | None = None,
    detectors: str | Sequence[str] | None = None,
    band: float | str | None = None,
    mixed: bool = False,
    demodulation_frame: Literal["sky", "horizon"] | None = None,
    bandpass: Band | None = None,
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
        ``False`` reads the pointing alone.
    detectors
        Take only these: a name, a pattern such as ``"w25_*"``, or a list of them. They stay in
        the file's order. A demodulated stream also answers to its detector's name.
    band
        Take only this band: its name, or its frequency in GHz to within a tenth.
    mixed
        Accept detectors whose bands or beams the file says are unlike.
    demodulation_frame
        The frame of the Stokes weights with which TOAST demodulated Q and U: "sky" for
        ``boresight_radec``, or "horizon" for ``boresight_azel``. Default: "sky", with a warning
        on the ground.
    bandpass
        Frequencies in GHz and their Rayleigh-Jeans weights, to convert from K_RJ or MJy/sr.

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
    chosen = {"detectors": detectors, "band": band, "mixed": mixed}
    given = {"unit": unit, "signal": signal, "demodulation_frame": demodulation_frame}
    return read_chosen(path, StreamChoice().replace(**chosen, **given), bandpass)


def read_chosen(path: PathLike, choice: StreamChoice, bandpass: Band | None) -> Timestream:
    """:func:`read_timestream`, with its options as a run file holds them."""
    with reading(path) as file:
        with parsing_netcdf("a netCDF time stream"):
            options = _read(file, Request(choice, bandpass))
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
    if stream.demodulated:
        counts = (f"{stream.demodulated.count(s)} of {s}" for s in "IQU")
        each = f"demodulated streams ({', '.join(counts)}), each with "
    frame = f", {stream.frame} frame" if stream.frame else ""
    return (
        f"{each}{stream.shape[-1]} samples of {held} at {rate:g} Hz, {flagged:.1%} flagged{frame}"
    )


def _stored(name: str, values: Array) -> Any:
    if name == "sweep":  # a flagged sample may hold anything
        return np.where(abs(values) < 2.0**62, values, -1).astype(np.int64)
    return (values != 0).astype(np.int8) if name == "flag" else values


def _read(file: Path, request: Request) -> dict[str, Any]:
    with file.open("rb") as stream:
        engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
    if engine == "h5netcdf":
        with h5py.File(file) as opened:
            if (toast := is_toast(opened)) or is_litebird(opened):
                with parsing_netcdf("an observation of TOAST or litebird_sim"):
                    return (read_toast if toast else read_litebird)(opened, request)
    with xr.open_dataset(
        file, engine=engine, decode_times=False, decode_timedelta=False, cache=False
    ) as dataset:
        if (name := request.choice.signal) is None:
            return _options(dataset, request)
        if name is False:
            return _options(dataset.drop_vars("signal", errors="ignore"), request)
        if name not in dataset:
            raise InputError(f"has no variable {name!r}; {suggest(name, map(str, dataset))}")
        return _options(dataset.assign(signal=dataset[name]), request)


def _options(dataset: xr.Dataset, request: Request) -> dict[str, Any]:
    """The file's variables and attributes, as the options of a ``Timestream``."""
    names = [name for name in SERIES if name in dataset.variables]
    for name in ("theta", "phi"):
        if name not in names:
            raise InputError(f"has no variable {name!r}; {suggest(name, map(str, dataset))}")
    if "sample_rate_hz" not in dataset.attrs:
        raise InputError("has no sample rate; give it the global attribute sample_rate_hz")
    dataset = _of_chosen_detectors(dataset, request)
    require_memory(16 * sum(dataset[name].size for name in names), "reading it")
    series = {name: _series(name, dataset[name]) for name in names}
    if "signal" in series:
        unit, frequency = (
            str(dataset["signal"].attrs.get("units", "")),
            _census(dataset).frequency_ghz,
        )
        series["signal"] = request.in_microkelvin(series["signal"], "signal", unit, frequency)
    given = {key: dataset.attrs[key] for key in _ATTRIBUTES if key in dataset.attrs}
    given |= {key: dataset[key].values for key in _DETECTOR_LABELS if key in dataset.variables}
    return series | {key: _plain(value) for key, value in given.items()}


def _of_chosen_detectors(dataset: xr.Dataset, request: Request) -> xr.Dataset:
    census = _census(dataset)
    rows, count = request.rows(census), len(census.names)
    if rows.size == count:
        return dataset
    chosen = dataset.isel(detector=rows)
    for key in DETECTOR_OPTIONS:
        if np.shape(dataset.attrs.get(key, 0)) == (count,):
            chosen.attrs[key] = dataset.attrs[key][rows]
    if len(letters := str(dataset.attrs.get("demodulated", ""))) == count:
        chosen.attrs["demodulated"] = "".join(letters[row] for row in rows)
    return chosen


def _census(dataset: xr.Dataset) -> Census:
    """From the variables ``detector``, ``band``, ``frequency_ghz`` and ``fwhm_arcmin``."""
    count = dataset.sizes.get("detector", 1)
    require_memory(200 * count, "reading it")

    def column(name: str, default: Any) -> Any:
        is_given = name in dataset.variables and dataset[name].dims == ("detector",)
        return np.broadcast_to(dataset[name].values if is_given else default, count)

    return Census(
        column("detector", np.arange(count)).astype(str)[:, None].tolist(),
        column("band", "").astype(str).tolist(),
        column("frequency_ghz", np.nan).astype(float),
        column("fwhm_arcmin", np.nan).astype(float),
        np.zeros(count, bool),
    )


def _series(name: str, variable: xr.DataArray) -> Array:
    """A variable's values, with time last. Angles must be in radians."""
    stated = str(variable.attrs.get("units", ""))
    if variable.ndim == 2 and (variable.dims[0] == "time" or variable.dims[1] == "detector"):
        variable = variable.T
    if variable.dtype.kind == "O" and len({np.size(row) for row in variable.values.flat}) > 1:
        raise InputError(f"{name}: the detectors have unequal lengths; pad them, and flag the rest")
    if variable.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, but holds {variable.dtype}")
    is_angle = name not in ("signal", "flag")
    if is_angle and stated.strip().lower().startswith(("deg", "arc", "\N{DEGREE SIGN}")):
        raise InputError(f"{name} is in {stated}; convert it from degrees to radians")
    return variable.values


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
