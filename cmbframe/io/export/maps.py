"""Maps as FITS files."""

from functools import partial
from typing import Any

import xarray as xr

from cmbframe.errors import InputError
from cmbframe.inference.findings import recorded, require_geometry, sky_maps, slices
from cmbframe.interfaces import Geometry
from cmbframe.io.export.writers import Plan, plain_names
from cmbframe.io.maps import write_map


def fits_files(result: xr.DataTree, geometry: Geometry | None) -> Plan:
    """A file for each variable, draw and component, with its Stokes parameters together."""
    geometry = require_geometry(result, geometry)
    header, names, writers = _header(result, geometry), [], []
    for name, variable in sky_maps(result, geometry).items():
        stokes = "".join(variable["stokes"].values) if "stokes" in variable.dims else "I"
        unit = str(variable.attrs.get("units", "")).replace("uK", "uK_CMB")
        for labels, part in slices(variable, ("stokes", *geometry.dims)):
            values = part.values.reshape(geometry.map_shape) if stokes == "I" else part.values
            names.append(" ".join([name, *labels]))
            writers.append(
                partial(write_map, values=values, header=header, unit=unit, stokes=stokes)
            )
    if not names:
        raise InputError("has no maps to export")
    return {f"_{name}.fits": w for name, w in zip(plain_names(names), writers, strict=True)}


def _header(result: xr.DataTree, geometry: Geometry) -> dict[str, Any]:
    """The input's own cards where it had any, so that maps lie exactly where the data did."""
    given = recorded(result, "map_header")
    return given if "CTYPE1" in given else geometry.header() | given
