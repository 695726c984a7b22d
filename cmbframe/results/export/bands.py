"""Band powers, parameters and a method's own tables as text."""

import re

import numpy as np
import xarray as xr

from cmbframe.errors import InputError
from cmbframe.results.contents import (
    OLD_WINDOWS,
    band_powers,
    group,
    method_of,
    parameters,
    slices,
)
from cmbframe.results.export.writers import Plan, plain_names, text_writer

_COLUMNS = ("ell", "ell_min", "ell_max", "dl", "dl_error", "dl_low", "dl_high", "amplitude")


def text_files(result: xr.DataTree) -> Plan:
    """The band powers with their covariance and windows, other parameters, and further tables."""
    tables = _table_files(result)
    if tables and not parameters(result)[0]:
        return tables
    return tables | _estimate_files(result)


def _table_files(result: xr.DataTree) -> Plan:
    """Those of the method's summary, each in a file that is named after its title."""
    plan = {}
    for part in method_of(result).summary(result):
        if not isinstance(part, str):
            title, headings, rows = part
            name = "_".join(re.findall(r"[a-z0-9]+", title.lower()))
            words = [["_".join(str(cell).split()) for cell in row] for row in (headings, *rows)]
            plan[f"_{name}.txt"] = text_writer([title, " ".join(words[0])], words[1:])
    return plan


def _estimate_files(result: xr.DataTree) -> Plan:
    if (bands := band_powers(result)) is None:
        return _parameter_files(result, 0, "_covariance.txt")
    plan, order = {}, ", ".join(" ".join(labels) for labels, _ in slices(bands["dl"], ()))
    windows = group(result, "windows")
    for name in bands["spectrum"].values:
        band = bands.sel(spectrum=name)
        comments = [
            f"{name} band powers, dl = l(l+1)C_l/2pi in uK^2; dl_low to dl_high is a 68% interval",
            " ".join(_COLUMNS),
        ]
        rows = zip(*(band[column].values.tolist() for column in _COLUMNS), strict=True)
        plan[f"_{name}.txt"] = text_writer(comments, rows)
        if "weight" in windows:
            plan |= _window_files(windows.sel(spectrum=name), name)
    comment = f"covariance of dl in uK^4, in the order {order}"
    plan["_covariance.txt"] = text_writer([comment], bands["dl_covariance"].values.tolist())
    if "joint_covariance" in group(result, "estimate"):
        plan |= _parameter_files(result, bands["dl"].size, "_joint_covariance.txt")
    return plan


def _window_files(windows: xr.Dataset, name: str) -> Plan:
    """One spectrum's windows, and its full response to every spectrum."""
    comments = [f"l, and the weight of {name} l(l+1)C_l/2pi in each band's dl"]
    weights = [[ell, *row] for ell, row in enumerate(windows["weight"].values.T.tolist())]
    if "response" not in windows:
        return {f"_{name}_windows.txt": text_writer([*comments, OLD_WINDOWS], weights)}
    sources, response = windows["source"].values, windows["response"].values
    legend = [
        f"l, and the response of each {name} band's dl to l(l+1)C_l/2pi: a block of columns for "
        f"each of {' '.join(sources)}",
        f"to the sums, add {' '.join(map(str, windows['dl_offset'].values.tolist()))}",
    ]
    rows = [[ell, *block.ravel().tolist()] for ell, block in enumerate(response.T)]
    return {
        f"_{name}_windows.txt": text_writer(comments, weights),
        f"_{name}_response.txt": text_writer(legend, rows),
    }


def _parameter_files(result: xr.DataTree, skipped: int, covariance_ending: str) -> Plan:
    """A table of the parameters after the first ``skipped``, and the covariance of them all."""
    names, values, covariance = parameters(result)
    if not names:
        raise InputError("has no band powers or parameters; the methods ml, em and mcmc give them")
    names = plain_names(names)
    rows = zip(names, values.tolist(), np.sqrt(np.diag(covariance)).tolist(), strict=True)
    return {
        "_parameters.txt": text_writer(["name value error"], list(rows)[skipped:]),
        covariance_ending: text_writer([" ".join(names)], covariance.tolist()),
    }
