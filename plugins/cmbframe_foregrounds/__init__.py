"""Foregrounds: frequency laws, spatial priors and templates."""

from cmbframe import hookimpl
from cmbframe.interfaces import EmissionLaw, Foreground

from .diffuse import Diffuse, GaussianField, PixelField
from .laws import FreeFree, ModifiedBlackBody, PowerLaw, TabulatedLaw, ThermalSZ
from .positive import LogNormalField, MaximumEntropyField
from .template import PointSources, Template

__all__ = [
    "Diffuse",
    "FreeFree",
    "GaussianField",
    "LogNormalField",
    "MaximumEntropyField",
    "ModifiedBlackBody",
    "PixelField",
    "PointSources",
    "PowerLaw",
    "TabulatedLaw",
    "Template",
    "ThermalSZ",
]


@hookimpl
def cmbframe_foregrounds() -> dict[str, type[Foreground]]:
    """Offer the built-in foregrounds."""
    return {
        "gaussian": GaussianField,
        "log_normal": LogNormalField,
        "maximum_entropy": MaximumEntropyField,
        "pixel": PixelField,
        "point_sources": PointSources,
        "template": Template,
    }


@hookimpl
def cmbframe_seds() -> dict[str, type[EmissionLaw]]:
    """Offer the built-in frequency laws."""
    return {
        "free_free": FreeFree,
        "modified_black_body": ModifiedBlackBody,
        "power_law": PowerLaw,
        "table": TabulatedLaw,
        "thermal_sz": ThermalSZ,
    }
