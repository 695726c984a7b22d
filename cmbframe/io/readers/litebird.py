"""The HDF5 observations that litebird_sim writes, as the options of a ``Timestream``."""

import json
from contextlib import suppress
from typing import Any
from warnings import catch_warnings

import h5py
import numpy as np
from astropy.time import Time
from scipy.spatial.transform import Rotation, Slerp

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.errors import InputError, warn
from cmbframe.interfaces import Pointing
from cmbframe.io.readers.limits import require_memory
from cmbframe.io.readers.selection import Census, Request
from cmbframe.io.readers.simulators import detector_offsets, euler_angles

_PSI = np.pi / 2  # litebird_sim measures psi from the east, and takes that for Q's axis
_BORESIGHT = "pointing_provider_rot_quaternion"
_IDEAL_PLATE = {"mueller_hwp": np.diag([1, 1, -1, -1]), "jones_hwp": np.diag([1, -1])}
_NUMERIC_DATES = ("mjd", "jd", "unix", "gps", "cxcsec", "decimalyear", "jyear", "byear")
_SLACK = 1e-3  # of the step between quaternions, by which a sample may lie beyond their ends


def is_litebird(file: h5py.File) -> bool:
    """Whether litebird_sim wrote this file."""
    return bool(_streams(file))


def read_litebird(file: h5py.File, request: Request) -> dict[str, Any]:
    """The chosen detectors of an observation."""
    names, has_signal = _streams(file), request.choice.signal is not False
    usual = names[0] if len(names) == 1 or not has_signal else "tod"
    node = file[request.data_name(usual, names)]
    everyone, size = json.loads(node.attrs["detectors"]), node.shape[1]
    census = _census(everyone)
    rows = request.rows(census)
    require_memory(100 * rows.size * size, "reading it")
    detectors = [everyone[row] for row in rows]
    options, turn = _pointing(file, node, rows)
    if has_signal:
        _require_ideal_plate(file, detectors, "hwp" in options)
        unit = str(node.attrs.get("units", "")).replace("_over_", "/")  # as in MJy_over_sr
        frequency = census.frequency_ghz[rows]
        options["signal"] = request.in_microkelvin(node[rows], node.name, unit, frequency)
    polariser = np.array([one["pol_angle_rad"] for one in detectors])
    flags = [_run_lengths(file, f"flags_{row:04d}", size) for row in rows]
    return options | {
        "flag": np.array(flags) | _run_lengths(file, "global_flags", size),
        "sample_rate_hz": float(node.attrs["sampling_rate_hz"]),
        "polariser_deg": np.degrees(polariser - turn if "hwp" in options else polariser + turn),
        "efficiency": [one["pol_efficiency"] for one in detectors],
        "frame": "ecliptic",
    }


def _streams(file: h5py.File) -> list[str]:
    marks = {"detectors", "sampling_rate_hz"}
    return [name for name, node in file.items() if node is not None and marks <= set(node.attrs)]


def _census(detectors: list[dict[str, Any]]) -> Census:
    return Census(
        [[str(one.get("name") or number)] for number, one in enumerate(detectors)],
        [str(one.get("channel") or "") for one in detectors],
        np.array([one.get("bandcenter_ghz") for one in detectors], float),
        np.array([one.get("fwhm_arcmin") for one in detectors], float),
        np.zeros(len(detectors), bool),
    )


def _require_ideal_plate(file: h5py.File, detectors: list[dict[str, Any]], turns: bool) -> None:
    plate = file.get("pointing_provider_hwp")
    if plate is not None and plate.attrs["class_name"] != "IdealHWP":
        raise InputError(f"its half-wave plate is a {plate.attrs['class_name']}, not an IdealHWP")
    for key, ideal in _IDEAL_PLATE.items():
        for matrix in (one[key] for one in detectors if one.get(key) is not None):
            if np.shape(matrix) != ideal.shape or not np.allclose(matrix, ideal, 0, 1e-7):
                raise InputError(
                    f"its detectors have a non-ideal half-wave plate ({key}), which is not modelled"
                )
            if not turns:
                raise InputError(
                    "its detectors have a half-wave plate, but the file has not its angle; give "
                    "the plate to prepare_pointings"
                )


def _pointing(
    file: h5py.File, node: h5py.Dataset, rows: Indices
) -> tuple[dict[str, Any], Array | float]:
    """The pointing and the plate's angle; and each detector's turn about its axis."""
    if "pointings" in file:
        options = Pointing(*np.moveaxis(file["pointings"][rows], -1, 0))._asdict()
        if "hwp_angle" in file:
            options["hwp"] = file["hwp_angle"][:].astype(float) % (2 * np.pi)
        return options, 0.0
    if _BORESIGHT not in file:
        raise InputError("has no pointing; call prepare_pointings before writing the observation")
    own = [file[f"rot_quaternion_{row:04d}"][:] for row in rows]
    if any(len(quaternions) > 1 for quaternions in own):
        raise InputError("its detectors move; write it with write_full_pointings=True")
    boresight = file[_BORESIGHT]
    knots = np.arange(len(boresight)) / boresight.attrs["sampling_rate_hz"]
    time = np.arange(node.shape[1]) / node.attrs["sampling_rate_hz"]
    time += _delay(boresight, node, knots[-1] - time[-1], _SLACK * knots[1])
    rotations = Slerp(knots, Rotation.from_quat(boresight[:]))(time.clip(0, knots[-1]))
    offsets, turn = detector_offsets(np.concatenate(own))
    options = euler_angles(rotations.as_quat())._asdict() | {"offsets_deg": offsets}
    plate = file.get("pointing_provider_hwp")
    if plate is not None and "ang_speed_radpsec" in plate.attrs:  # it starts anew in each file
        turned = plate.attrs["ang_speed_radpsec"] * (time - time[0])
        options["hwp"] = (plate.attrs["start_angle_rad"] + turned) % (2 * np.pi)
        if file.attrs.get("mpi_size", 1) > 1 and time[0] > 0:
            warn(
                f"{file.filename}: the plate's angle is counted from the first sample, which is "
                "wrong if MPI split the observation in time; then write_full_pointings=True"
            )
    return options, turn - _PSI


def _delay(boresight: h5py.Dataset, node: h5py.Dataset, most: float, slack: float) -> float:
    """Seconds from the first quaternion, at the start of the simulation, to the first sample.

    The simulation's start is stored as astropy prints it, without its format. Of all the dates
    that it could be, the one is meant whose quaternions span the samples.
    """
    origin, start = boresight.attrs["start_time"], node.attrs["start_time"]
    delays = _since(origin, start) if node.attrs.get("mjd_time") else [float(start - origin)]
    delays = [delay for delay in delays if -slack <= delay <= most + slack]
    if not delays:
        raise InputError("its quaternions do not span the times of its samples")
    if np.ptp(delays) > slack:
        raise InputError(
            f"its start time, {origin}, could be in several of astropy's formats; start the "
            "simulation at an ISO date or an MJD, or write it with write_full_pointings=True"
        )
    return delays[0]


def _since(origin: str, mjd: bytes) -> list[float]:
    """Seconds from ``origin``, for each format that it could have, in that format's time scale."""
    found = []
    for form in (None, *_NUMERIC_DATES):
        with suppress(ValueError, OverflowError), catch_warnings(action="ignore"):  # odd years
            first = Time(origin if form is None else float(origin), format=form)
            start = Time(np.bytes_(mjd).decode(), format="mjd", scale=first.scale)
            found.append(float((start - first).sec))
    return found


def _run_lengths(file: h5py.File, name: str, size: int) -> Flags:
    if name not in file:
        return np.zeros(size, bool)
    lengths, values = file[name][:].astype(np.int64)
    if lengths.sum() != size:
        raise InputError(
            f"{name} covers {lengths.sum()} of {size} samples: litebird_sim stores the lengths of "
            "runs in the flags' own type, where they overflow; give the flags a wider type"
        )
    return np.repeat(values != 0, lengths)
