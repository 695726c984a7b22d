"""Beams."""

from cmbframe import hookimpl
from cmbframe.interfaces import Beam

from .round import GaussianBeam, TabulatedBeam

__all__ = ["GaussianBeam", "TabulatedBeam"]


@hookimpl
def cmbframe_beams() -> dict[str, type[Beam]]:
    """Offer the built-in beams."""
    return {"gaussian": GaussianBeam, "table": TabulatedBeam}
