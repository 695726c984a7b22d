"""The result file: an xarray DataTree in netCDF-4."""

import zlib
from numbers import Integral
from pathlib import Path

import xarray as xr

from cmbframe._utils.atomic import PathLike, atomic_path
from cmbframe._utils.labels import FORMAT_VERSION
from cmbframe.errors import InputError
from cmbframe.io.readers.files import reading
from cmbframe.io.readers.limits import require_memory
from cmbframe.io.readers.netcdf import netcdf_bytes, parsing_netcdf

# HDF5 returns damaged numbers without complaint, and loops for ever on some damaged attributes.
# So a checksum follows its last byte, where HDF5 ignores it and drops it on editing the file.
_SEAL = b"cmbframe crc32 %08x"
_SEAL_SIZE = len(_SEAL % 0)


def save_result(result: xr.DataTree, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result. Whatever goes wrong, an earlier file at `path` stays whole.

    The file is netCDF-4, with no pickles. It is built in memory, written beside its destination,
    flushed to disk and then renamed. It ends in a checksum, by which :func:`open_result` refuses a
    damaged copy. Other netCDF readers ignore that, and editing the file with them removes it.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> cf.save_result(cf.infer(model, "wiener", seed=1), "wiener.nc")
    >>> cf.open_result("wiener.nc").attrs["method"]
    'wiener'
    """
    stamped = result.copy()
    stamped.attrs = {**result.attrs, "format_version": FORMAT_VERSION}
    with atomic_path(path, overwrite=overwrite) as temporary:
        image = netcdf_bytes(stamped)
        with temporary.open("wb") as stream:
            stream.writelines([image, _SEAL % zlib.crc32(image)])


def open_result(path: PathLike) -> xr.DataTree:
    """Load a result into memory, and close its file.

    Examples
    --------
    >>> import numpy as np
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> result = cf.infer(model, "ml", seed=1)
    >>> cf.save_result(result, "result.nc")
    >>> cf.open_result("result.nc").attrs["method"]
    'ml'
    """
    with reading(path) as file:
        _check_seal(file)
        with (
            parsing_netcdf("a cmbframe result"),
            xr.open_datatree(file, engine="h5netcdf", decode_timedelta=False) as result,
        ):
            _check_version(result.attrs.get("format_version"))
            require_memory(result.nbytes, "loading it")
            return result.load()


def _check_seal(path: Path) -> None:
    size = max(0, path.stat().st_size - _SEAL_SIZE)
    with path.open("rb") as stream:
        stream.seek(size)
        seal = stream.read()
        if not seal.startswith(_SEAL.partition(b"%")[0]):
            return  # saved or edited by another program
        stream.seek(0)
        checksum = 0
        while chunk := stream.read(min(2**22, size - stream.tell())):
            checksum = zlib.crc32(chunk, checksum)
    if seal != _SEAL % checksum:
        raise InputError("is damaged: it does not match its checksum; copy it again")


def _check_version(version: object) -> None:
    if not isinstance(version, Integral) or int(version) < 1:
        raise InputError("is not a cmbframe result: it has no valid attribute format_version")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"has format version {version}, and this release of cmbframe reads up to "
            f"{FORMAT_VERSION}; upgrade cmbframe"
        )
