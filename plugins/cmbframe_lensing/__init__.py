"""Inference of the lensing potential, or of any other unknown field of a distortion."""

from cmbframe import Method, hookimpl

from .muse import Muse
from .reconstruction import LensingReconstruction

__all__ = ["LensingReconstruction", "Muse"]


@hookimpl
def cmbframe_methods() -> dict[str, type[Method]]:
    """Offer the map of the field, and the fit of its spectrum."""
    return {"lensing": LensingReconstruction, "muse": Muse}
