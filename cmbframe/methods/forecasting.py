"""What an instrument could measure: Fisher errors, and maps of how its scans cover the sky."""

from typing import Any

import numpy as np
import xarray as xr

from cmbframe._utils.labels import labelled
from cmbframe.methods.driver import infer
from cmbframe.methods.forecast import FisherForecast
from cmbframe.model.instrument.coverage import Coverage, cross_linking
from cmbframe.model.model import Model


def forecast(
    model: Model, *, seed: int = 0, precision: float = 0.03, **options: Any
) -> xr.DataTree:
    """The errors that data would give if the start were the truth. No data are needed or used.

    Parameters
    ----------
    seed
        Of the probes that measure the Fisher matrix of a large problem.
    precision
        The relative error that they aim for in each error bar.
    options
        ``solver``, ``threads``, ``progress`` and the others of :func:`~cmbframe.infer`.

    Returns
    -------
    xarray.DataTree
        The group ``estimate``, with the start as the estimate. With time streams, also ``maps``:
        ``hits``, ``cross_linking`` and, for polarisation, ``conditioning``.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> channel = cf.TimestreamChannel(
    ...     scan={"kind": "ringset", "rings": 10, "phases": 20},
    ...     beam={"kind": "gaussian", "fwhm_arcmin": 900},
    ...     noise={"kind": "white", "rms": 0.1},
    ... )
    >>> result = forecast(cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5])))
    >>> round(result["estimate"]["amplitude_error"].item(), 2), result["maps"]["hits"].sum().item()
    (0.31, 200)
    """
    return with_coverage(
        infer(model, FisherForecast(precision=precision), seed=seed, **options), model
    )


def with_coverage(result: xr.DataTree, model: Model) -> xr.DataTree:
    """Add the group ``maps`` to a forecast, if the model has time streams."""
    geometry, observations = model.geometry, model.observations
    if not any(observation.detectors for observation in observations):
        return result
    coverage = Coverage.of(geometry, observations)
    grids = {
        "hits": (coverage.hits, "observed samples"),
        "cross_linking": (cross_linking(geometry, observations), "cross-linking"),
    }
    if "Q" in geometry.stokes:
        grids["conditioning"] = coverage.conditioning(), "conditioning of Q and U"
    result["maps"] = xr.Dataset(
        {
            name: labelled(geometry.dims, geometry.to_map(np.asarray(grid)), long_name)
            for name, (grid, long_name) in grids.items()
        }
    )
    return result
