"""Noise models."""

from cmbframe import hookimpl
from cmbframe.interfaces import Noise

from .white import WhiteNoise

__all__ = ["WhiteNoise"]


@hookimpl
def cmbframe_noises() -> dict[str, type[Noise]]:
    """Offer the built-in noise models."""
    return {"white": WhiteNoise}
