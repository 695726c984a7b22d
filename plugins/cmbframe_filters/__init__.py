"""Templates that are marginalised from time streams and maps."""

from cmbframe import hookimpl
from cmbframe.interfaces import Filter

from .filters import CommonModeFilter, GroundFilter, HwpFilter, PolynomialFilter
from .fourier import FourierFilter

__all__ = ["CommonModeFilter", "FourierFilter", "GroundFilter", "HwpFilter", "PolynomialFilter"]


@hookimpl
def cmbframe_filters() -> dict[str, type[Filter]]:
    """Offer the built-in filters."""
    return {
        "polynomial": PolynomialFilter,
        "ground": GroundFilter,
        "hwp": HwpFilter,
        "common_mode": CommonModeFilter,
        "fourier": FourierFilter,
    }
