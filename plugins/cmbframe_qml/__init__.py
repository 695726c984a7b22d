"""The optimal quadratic estimator, for splits, simulations and null tests."""

from cmbframe import Method, hookimpl

from .estimator import QuadraticEstimator
from .method import QML

__all__ = ["QML", "QuadraticEstimator"]


@hookimpl
def cmbframe_methods() -> dict[str, type[Method]]:
    """Offer the method ``qml``."""
    return {"qml": QML}
