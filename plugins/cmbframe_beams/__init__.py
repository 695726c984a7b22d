"""Beams."""

from cmbframe import hookimpl
from cmbframe.interfaces import Beam

from .asymmetric import EllipticalBeam, HarmonicBeam
from .round import GaussianBeam, TabulatedBeam

__all__ = ["EllipticalBeam", "GaussianBeam", "HarmonicBeam", "TabulatedBeam"]


@hookimpl
def cmbframe_beams() -> dict[str, type[Beam]]:
    """Offer the built-in beams."""
    return {
        "gaussian": GaussianBeam,
        "table": TabulatedBeam,
        "elliptical": EllipticalBeam,
        "blm": HarmonicBeam,
    }
