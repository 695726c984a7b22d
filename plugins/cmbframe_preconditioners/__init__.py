"""Preconditioners for conjugate gradients."""

from cmbframe import hookimpl
from cmbframe.interfaces import Preconditioner

from .auto import Auto
from .dense import DensePreconditioner
from .diagonal import DiagonalPreconditioner, NoPreconditioner
from .extension import Extension, PseudoInverse
from .low_rank import LowRank
from .modulated import Modulated
from .vecchia import Vecchia

__all__ = [
    "Auto",
    "DensePreconditioner",
    "DiagonalPreconditioner",
    "Extension",
    "LowRank",
    "Modulated",
    "NoPreconditioner",
    "PseudoInverse",
    "Vecchia",
]


@hookimpl
def cmbframe_preconditioners() -> dict[str, type[Preconditioner]]:
    """Offer the built-in preconditioners."""
    return {
        "auto": Auto,
        "none": NoPreconditioner,
        "dense": DensePreconditioner,
        "diagonal": DiagonalPreconditioner,
        "extension": Extension,
        "low_rank": LowRank,
        "modulated": Modulated,
        "pseudo_inverse": PseudoInverse,
        "vecchia": Vecchia,
    }
