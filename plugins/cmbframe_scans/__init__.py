"""Scan strategies."""

from cmbframe import hookimpl
from cmbframe.interfaces import Scan

from .raster import RasterScan
from .recorded import RecordedScan
from .satellite import LiteBirdScan, PlanckScan, RingScan, SatelliteScan

__all__ = ["LiteBirdScan", "PlanckScan", "RasterScan", "RecordedScan", "RingScan", "SatelliteScan"]


@hookimpl
def cmbframe_scans() -> dict[str, type[Scan]]:
    """Offer the built-in scans."""
    return {
        "ringset": RingScan,
        "satellite": SatelliteScan,
        "planck": PlanckScan,
        "litebird": LiteBirdScan,
        "raster": RasterScan,
        "file": RecordedScan,
    }
