"""The interface of a foreground's frequency law."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

from cmbframe._utils.arrays import Array
from cmbframe.options.base import Options


class EmissionLaw(Options):
    """How a foreground's brightness depends on frequency: its spectral energy distribution.

    Examples
    --------
    >>> import numpy as np
    >>> class Linear(EmissionLaw):
    ...     def emission(self, frequency_ghz):
    ...         return frequency_ghz / 100
    >>> Linear().emission(np.array([150.0]))
    array([1.5])
    """

    plugin_kind: ClassVar[str] = "sed"

    ranges: ClassVar[dict[str, tuple[float, float]]] = {}
    """The options that can be fitted, each with its physical limits."""

    @abstractmethod
    def emission(self, frequency_ghz: Array) -> Array:
        """The brightness in thermodynamic units, relative to that at the law's pivot."""
