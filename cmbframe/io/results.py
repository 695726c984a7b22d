"""The result file: an xarray DataTree in netCDF-4."""

import io
from numbers import Integral

import xarray as xr

from cmbframe.errors import InputError
from cmbframe.io.atomic import atomic_path, claim_output
from cmbframe.io.files import PathLike, reading
from cmbframe.io.limits import require_memory

__all__ = ["FORMAT_VERSION", "atomic_path", "claim_output", "open_result", "save_result"]

FORMAT_VERSION = 1
"""The layout that this release writes. It opens this one and all earlier ones."""


def save_result(result: xr.DataTree, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result. Whatever goes wrong, an earlier file at `path` stays whole."""
    stamped = result.copy()
    stamped.attrs = {**result.attrs, "format_version": FORMAT_VERSION}
    with atomic_path(path, overwrite=overwrite) as temporary:
        # HDF5 cannot close a file once a write has failed, and may then crash the interpreter.
        # So it writes to memory, and only Python meets a full disk.
        image = io.BytesIO()
        stamped.to_netcdf(image, engine="h5netcdf")
        temporary.write_bytes(image.getbuffer())


def open_result(path: PathLike) -> xr.DataTree:
    """Load a result into memory, and close its file."""
    with reading(path) as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf", decode_timedelta=False) as result:
                _check_version(result.attrs.get("format_version"))
                require_memory(result.nbytes, "loading it")
                return result.load()
        except (InputError, MemoryError, PermissionError):
            raise
        except Exception as error:  # h5py and xarray raise many kinds on a damaged file
            raise InputError(f"is not a cmbframe result, or is damaged ({error})") from error


def _check_version(version: object) -> None:
    if not isinstance(version, Integral) or int(version) < 1:
        raise InputError("is not a cmbframe result: it has no valid attribute format_version")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"has format version {version}, and this release of cmbframe reads up to "
            f"{FORMAT_VERSION}; upgrade cmbframe"
        )
