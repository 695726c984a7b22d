"""The curved sky in plate carree (CAR) pixels, as pixell stores it."""

from cmbframe import hookimpl
from cmbframe.interfaces import Geometry

from .geometry import CAR

__all__ = ["CAR"]


@hookimpl
def cmbframe_geometries() -> dict[str, type[Geometry]]:
    """Offer the CAR sphere."""
    return {"car": CAR}
