"""The whole sphere in HEALPix pixels."""

from cmbframe import hookimpl
from cmbframe.interfaces import Geometry

from .geometry import Healpix

__all__ = ["Healpix"]


@hookimpl
def cmbframe_geometries() -> dict[str, type[Geometry]]:
    """Offer the HEALPix sphere."""
    return {"healpix": Healpix}
