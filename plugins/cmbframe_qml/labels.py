"""What the result's groups and the warnings share."""

import warnings

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmbframe import CmbframeWarning, Likelihood
from cmbframe.interfaces import Indices

BANDS = ("spectrum", "band")


def warn(message: str) -> None:
    """Give a warning, which the result keeps."""
    warnings.warn(message, CmbframeWarning, stacklevel=3)


def labelled(dims: tuple[str, ...], values: ArrayLike, meaning: str, unit: str = "") -> xr.Variable:
    """A variable that says what it is."""
    return xr.Variable(dims, values, {"long_name": meaning} | ({"units": unit} if unit else {}))


def band_edges(like: Likelihood) -> Indices | None:
    """Those of the model's band powers, if it has any."""
    edges = getattr(like.model.spectrum, "bands", None)
    return None if edges is None else np.array(edges)


def band_coordinates(edges: Indices) -> dict[str, xr.Variable]:
    """As in the group ``estimate``."""
    low, high = edges[:-1], edges[1:] - 1
    return {
        "band": labelled(("band",), np.arange(low.size), "band number"),
        "ell": labelled(("band",), (low + high) / 2, "multipole at the band's centre"),
        "ell_min": labelled(("band",), low, "first multipole of the band"),
        "ell_max": labelled(("band",), high, "last multipole of the band"),
    }
