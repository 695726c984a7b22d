"""The HDF5 observations that TOAST 3 writes, as the options of a ``Timestream``."""

import json
import re
from typing import Any

import h5py
import numpy as np
from astropy import units

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.errors import InputError, require_extra, warn
from cmbframe.interfaces import Pointing
from cmbframe.io.readers.demodulation import thinned
from cmbframe.io.readers.limits import require_memory
from cmbframe.io.readers.selection import Census, Request
from cmbframe.io.readers.simulators import detector_offsets, euler_angles

_VERSIONS = (1, 2)
_SHARED_MASK, _DETECTOR_MASK = 15, 7  # the bits that TOAST's map-maker cuts by default
_UNEVEN = 0.25  # of a step, by which a time stamp may be off
_DEMODULATED = re.compile(r"demod(0|[24][ri])_(.*)")
_STOKES = {"0": "I", "4r": "Q", "4i": "U"}  # the streams at twice the plate's rate hold no sky


def is_toast(file: h5py.File) -> bool:
    """Whether TOAST wrote this file."""
    return "toast_version" in file.attrs or "toast_format_version" in file.attrs


def read_toast(file: h5py.File, request: Request) -> dict[str, Any]:
    """The chosen detectors of an observation."""
    if (version := file.attrs.get("toast_format_version", 0)) not in _VERSIONS:
        raise InputError(f"has TOAST's format {version}; save it again with TOAST 3.0")
    shared, data = file["shared"], file["detdata"]
    for name in ("times", "boresight_radec"):
        if name not in shared:
            raise InputError(f"has no shared field {name!r}; save the observation with it")
    plane, times = _FocalPlane(file), shared["times"][:]
    rows, stokes = _with_sky(plane, request.rows(plane.census))
    require_memory(40 * rows.size * times.size, "reading it")
    options = euler_angles(shared["boresight_radec"][:])._asdict()
    options |= plane.detectors(rows, plate="hwp_angle" in shared and not stokes)
    options |= {"sample_rate_hz": _sample_rate(times), "flag": _flags(file, plane, rows)}
    if "hwp_angle" in shared:
        options["hwp"] = shared["hwp_angle"][:]
    if "azimuth" in shared:
        options["azimuth"] = shared["azimuth"][:] % (2 * np.pi)
    if (scanning := file.get("intervals/scanning")) is not None and scanning.size:
        # An interval includes its end only if that is the last sample.
        edges, before = np.sort(scanning[:].ravel()), np.minimum(times, times[-2])
        options["sweep"] = np.searchsorted(edges, before, "right")
    if "site_lat_deg" in file["instrument"].attrs:  # a satellite's file does not record its frame
        options["frame"] = "equatorial"
    if (signal := request.choice.signal) is not False and (signal or set(data) - {"flags"}):
        node = data[request.data_name("signal", list(data))]
        unit, frequency = str(node.attrs.get("units", "")), plane.census.frequency_ghz[rows]
        options["signal"] = request.in_microkelvin(_rows(node, rows), node.name, unit, frequency)
    if not stokes:
        return options
    options |= {"demodulated": stokes, "polariser_deg": 0}
    if set(stokes) != {"I"} and _is_in_horizon_frame(file, request):
        options["q_axis"] = _horizon_angles(shared, options["offsets_deg"])
    return thinned(options)


class _FocalPlane:
    """The table of detectors, in the order of the rows of their data."""

    def __init__(self, file: h5py.File) -> None:
        self.names: list[str] = json.loads(file.attrs["observation_detectors"])
        table = file["instrument/focalplane"][:]
        rows = {name.decode(): number for number, name in enumerate(table["name"])}
        self._table = table[[rows[name] for name in self.names]]
        self._header = b"\n".join(file.get("instrument/focalplane.__table_column_meta__", ()))
        cuts = json.loads(file.attrs.get("observation_detector_flags", "{}"))
        has_bands = "band" in table.dtype.names
        self.census = Census(
            [(name, _DEMODULATED.sub(r"\2", name)) for name in self.names],
            self._table["band"].astype(str).tolist() if has_bands else [""] * len(self.names),
            self._column("bandcenter", "GHz"),
            self._column("fwhm", "arcmin"),
            np.array([bool(cuts.get(name, 0) & _DETECTOR_MASK) for name in self.names]),
        )

    def detectors(self, rows: Indices, plate: bool) -> dict[str, Any]:
        """Their offsets, polarisers and efficiencies."""
        offsets, turn = detector_offsets(self._table["quat"][rows])
        if plate:
            if "gamma" not in self._table.dtype.names:
                raise InputError("has a half-wave plate, but its focal plane has no column 'gamma'")
            turn = 2 * self._column("gamma", "rad")[rows] - turn
        options = {"offsets_deg": offsets, "polariser_deg": np.degrees(turn)}
        if "pol_leakage" in self._table.dtype.names:
            leakage = self._table["pol_leakage"][rows]
            return options | {"efficiency": (1 - leakage) / (1 + leakage)}
        if "pol_efficiency" in self._table.dtype.names:
            return options | {"efficiency": self._table["pol_efficiency"][rows]}
        return options | {"efficiency": 1.0}

    def _column(self, name: str, unit: str) -> Array:
        """A column in this unit, or NaN if there is none."""
        if name not in self._table.dtype.names:
            return np.full(len(self.names), np.nan)
        stated = re.search(rf"name: {name}, unit: (\w+)", self._header.decode())
        return np.asarray(units.Unit(stated[1] if stated else unit).to(unit, self._table[name]))


def _with_sky(plane: _FocalPlane, rows: Indices) -> tuple[Indices, str]:
    """The rows that see the sky; and if they are demodulated, the Stokes parameter of each."""
    matches = [_DEMODULATED.fullmatch(plane.names[row]) for row in rows]
    if not any(matches):
        return rows, ""
    if not all(matches):
        raise InputError("only some of its detectors are demodulated; choose with `detectors`")
    letters = [_STOKES.get(match[1], "") for match in matches if match]
    if not any(letters):
        raise InputError("its streams were demodulated at twice the plate's rate, and hold no sky")
    return rows[[bool(letter) for letter in letters]], "".join(letters)


def _is_in_horizon_frame(file: h5py.File, request: Request) -> bool:
    """Demodulated Q and U are in the frame of the weights that TOAST was given, unrecorded."""
    frame, has_horizon = request.choice.demodulation_frame, "boresight_azel" in file["shared"]
    if frame == "horizon" and not has_horizon:
        raise InputError("has no shared field 'boresight_azel'; save the observation with it")
    on_ground = has_horizon or "site_lat_deg" in file["instrument"].attrs
    if frame is None and on_ground and request.choice.signal is not False:
        warn(
            f"{file.filename}: does not record the frame in which Q and U were demodulated, and "
            'the sky\'s is assumed; set demodulation_frame = "sky", or "horizon" if the Stokes '
            "weights came from boresight_azel"
        )
    return frame == "horizon"


def _horizon_angles(shared: h5py.Group, offsets_deg: Array) -> Array:
    """For each detector and time, the angle from the sky's south to the way down."""
    frames = [euler_angles(shared[f"boresight_{name}"][:]) for name in ("radec", "azel")]
    places, place = np.unique(offsets_deg, axis=0, return_inverse=True)
    angles = [np.subtract(*(_psi(frame, x, y) for frame in frames)) for x, y in np.radians(places)]
    return np.array(angles)[place.ravel()]


def _psi(boresight: Pointing, x: float, y: float) -> Array:
    (theta, phi, psi), bearing = boresight, np.arctan2(y, x)
    return Pointing.compose(phi, theta, psi + bearing, np.hypot(x, y)).psi


def _flags(file: h5py.File, plane: _FocalPlane, rows: Indices) -> Flags:
    flag = np.zeros((rows.size, file["shared/times"].size), bool)
    flag[plane.census.is_cut[rows]] = True
    if "flags" in file["shared"]:
        flag |= file["shared/flags"][:] & _SHARED_MASK != 0
    if "flags" in file["detdata"]:
        flag |= _rows(file["detdata/flags"], rows) & _DETECTOR_MASK != 0
    return flag


def _rows(node: h5py.Dataset | h5py.Group, rows: Indices) -> Any:
    if isinstance(node, h5py.Dataset):
        return node[:] if rows.size == len(node) else node[rows]
    if "flacarray_format_version" not in node.attrs:
        raise InputError(f"{node.name} is compressed in an old way; save it again with TOAST 3.0")
    with require_extra("flac", "reading TOAST's compressed data"):
        from flacarray.hdf5 import read_array
    return np.atleast_2d(read_array(node))[rows]


def _sample_rate(times: Array) -> float:
    if times.size < 2 or not times[-1] > times[0]:
        raise InputError("needs at least two samples, at rising times")
    step = (times[-1] - times[0]) / (times.size - 1)
    if not (off := abs(times - times[0] - step * np.arange(times.size)).max() / step) < _UNEVEN:
        raise InputError(
            f"its samples are not evenly spaced: a time stamp is off by {off:.3g} steps; fill the "
            "breaks with flagged samples, or split the observation"
        )
    return float(1 / step)
