"""A result in the formats that other tools read."""

from pathlib import Path
from typing import Literal, TypeAlias

import xarray as xr

from cmbframe._utils.atomic import PathLike, make_folder, refuse_existing
from cmbframe.errors import InputError, suggest
from cmbframe.interfaces import Geometry
from cmbframe.results.export.bands import text_files
from cmbframe.results.export.chains import getdist_files, old_chains
from cmbframe.results.export.maps import fits_files
from cmbframe.results.export.sacc_format import bbpower_files, sacc_files

Format: TypeAlias = Literal["fits", "text", "sacc", "sacc_cl", "bbpower", "getdist"]


def export(
    result: xr.DataTree,
    format: Format,
    root: PathLike,
    *,
    overwrite: bool = False,
    geometry: Geometry | None = None,
) -> list[Path]:
    """Write a result for another tool.

    Parameters
    ----------
    result
        From :func:`~cmbframe.infer` or :func:`~cmbframe.open_result`.
    format
        ``"fits"``: the maps, for healpy or pixell. ``"text"``: band powers and parameters, with
        their covariance. ``"sacc"``: band powers as ``D_l``, with windows and covariance, for
        mflike. ``"sacc_cl"``: the same as ``C_l``. ``"bbpower"``: the spectra between frequencies,
        as sacc. ``"getdist"``: the chains and their bounds.
    root
        How the files' paths begin: ``"out/run"`` gives ``out/run_bands.txt`` and so on.
    overwrite
        Whether to replace files that exist.
    geometry
        That of the run. Maps need it only if it does not come from an installed plugin.

    Returns
    -------
    The paths of the files written.

    Raises
    ------
    InputError
        If the result lacks what the format holds, or a file exists. Nothing is written then.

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
    >>> [path.suffix for path in cf.export(result, "fits", "sky")]
    ['.fits']
    """
    makers = {
        "fits": lambda: fits_files(result, geometry),
        "text": lambda: text_files(result),
        "sacc": lambda: sacc_files(result, as_dl=True),
        "sacc_cl": lambda: sacc_files(result, as_dl=False),
        "bbpower": lambda: bbpower_files(result),
        "getdist": lambda: getdist_files(result),
    }
    if format not in makers:
        raise InputError(f"unknown format {format!r}; {suggest(format, makers)}")
    root = Path(root).expanduser()
    writers = {Path(f"{root}{ending}"): write for ending, write in makers[format]().items()}
    # GetDist reads every numbered file that it finds, so those of a run with more chains must go.
    stale = set(old_chains(root) if format == "getdist" else ()) - set(writers)
    if not overwrite:
        refuse_existing([*writers, *stale])
    make_folder(root.parent)
    for path, write in writers.items():
        write(path)
    for path in stale:
        path.unlink()
    return list(writers)
