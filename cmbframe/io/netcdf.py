"""Turning labelled arrays into the bytes of a netCDF-4 file."""

import io
import sys
from contextlib import nullcontext

import xarray as xr


def netcdf_bytes(data: xr.Dataset | xr.DataTree) -> bytes:
    """The whole file, made in memory.

    HDF5 cannot close a file once a write has failed, and may then crash the interpreter. This way
    only Python meets a full disk.
    """
    image, dask = io.BytesIO(), sys.modules.get("dask")
    # If the user has a Dask client, xarray asks the cluster for a lock, which fails on a buffer.
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        data.to_netcdf(image, engine="h5netcdf")
    return image.getvalue()  # a view from getbuffer() can crash Python 3.12's garbage collector
