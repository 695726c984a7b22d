"""The flat sky."""

from cmbframe import hookimpl
from cmbframe.interfaces import Geometry

from .geometry import FlatSky

__all__ = ["FlatSky"]


@hookimpl
def cmbframe_geometries() -> dict[str, type[Geometry]]:
    """Offer a rectangular patch."""
    return {"flatsky": FlatSky}
