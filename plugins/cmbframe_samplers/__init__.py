"""Samplers for the method ``mcmc``."""

from cmbframe import hookimpl
from cmbframe.interfaces import Sampler

from .gibbs import Gibbs, Rescaling
from .independence import Independence

__all__ = ["Gibbs", "Independence", "Rescaling"]


@hookimpl
def cmbframe_samplers() -> dict[str, type[Sampler]]:
    """Offer the built-in samplers."""
    return {"gibbs": Gibbs, "rescaling": Rescaling, "independence": Independence}
