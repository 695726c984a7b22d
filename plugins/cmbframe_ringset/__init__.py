"""Wandelt's ring set: its geometry, its exact likelihood, and the preconditioner that it gives."""

from cmbframe import hookimpl
from cmbframe.interfaces import Geometry, Preconditioner

from .geometry import RingSet
from .preconditioner import RingPreconditioner

__all__ = ["RingPreconditioner", "RingSet"]


@hookimpl
def cmbframe_geometries() -> dict[str, type[Geometry]]:
    """Offer the ring set."""
    return {"ringset": RingSet}


@hookimpl
def cmbframe_preconditioners() -> dict[str, type[Preconditioner]]:
    """Offer the ring set's blocks as a preconditioner."""
    return {"ringset": RingPreconditioner}
