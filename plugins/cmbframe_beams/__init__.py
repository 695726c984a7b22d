"""Beams."""

from cmbframe import hookimpl
from cmbframe.interfaces import Beam

from .asymmetric import EllipticalBeam, HarmonicBeam
from .by_field import BeamByField
from .round import GaussianBeam, TabulatedBeam

__all__ = ["BeamByField", "EllipticalBeam", "GaussianBeam", "HarmonicBeam", "TabulatedBeam"]


@hookimpl
def cmbframe_beams() -> dict[str, type[Beam]]:
    """Offer the built-in beams."""
    return {
        "gaussian": GaussianBeam,
        "table": TabulatedBeam,
        "by_field": BeamByField,
        "elliptical": EllipticalBeam,
        "blm": HarmonicBeam,
    }
