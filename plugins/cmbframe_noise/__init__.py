"""Noise models."""

from cmbframe import hookimpl
from cmbframe.interfaces import Noise

from .anisotropic import Spectrum2DNoise
from .correlated import DenseNoise, SpectrumNoise
from .low_rank import LowRankNoise
from .red import RedNoise
from .stationary import OneOverF, StationaryNoise, TabulatedNoise
from .stokes import StokesNoise
from .white import WhiteNoise

__all__ = [
    "DenseNoise",
    "LowRankNoise",
    "OneOverF",
    "RedNoise",
    "Spectrum2DNoise",
    "SpectrumNoise",
    "StationaryNoise",
    "StokesNoise",
    "TabulatedNoise",
    "WhiteNoise",
]


@hookimpl
def cmbframe_noises() -> dict[str, type[Noise]]:
    """Offer the built-in noise models."""
    return {
        "white": WhiteNoise,
        "stokes": StokesNoise,
        "red": RedNoise,
        "spectrum": SpectrumNoise,
        "spectrum_2d": Spectrum2DNoise,
        "dense": DenseNoise,
        "one_over_f": OneOverF,
        "low_rank": LowRankNoise,
        "table": TabulatedNoise,
    }
