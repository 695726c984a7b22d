"""Foregrounds."""

from cmbframe import hookimpl
from cmbframe.interfaces import Foreground

from .template import Template

__all__ = ["Template"]


@hookimpl
def cmbframe_foregrounds() -> dict[str, type[Foreground]]:
    """Offer the built-in foregrounds."""
    return {"template": Template}
