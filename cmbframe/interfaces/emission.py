"""The interface of a foreground's frequency law."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import InputError
from cmbframe.options.base import Options


class BeyondLaw(InputError):
    """A law was asked for frequencies outside ``covered_ghz``, its lowest and highest."""

    covered_ghz: tuple[float, float]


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

    def require_covered(self, frequency_ghz: Array, lowest: float, highest: float) -> None:
        """Refuse frequencies beyond a law's ends. A bandpass's faint tails may lie there."""
        if (outside := frequency_ghz[(frequency_ghz < lowest) | (frequency_ghz > highest)]).size:
            error = BeyondLaw(
                f"the law's table covers {lowest:g} to {highest:g} GHz, not {outside[0]:g} GHz"
            )
            error.covered_ghz = lowest, highest
            raise error

    def unknown_pixels(self) -> Flags | None:
        """Where a map among its options was missing and is filled in; no data may lie there."""
        return None
