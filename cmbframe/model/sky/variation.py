"""An unknown variation of a foreground's frequency law over the sky, marginalised.

To first order, ``s(n) f(nu, beta + delta(n))`` is the foreground plus a second field ``s delta``
whose law is ``df / dbeta``. Taking that for an independent Gaussian field is the moment expansion.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import Field, PositiveFloat

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import FitOption, Foreground, Geometry, SkyPrior
from cmbframe.model.parameters.options import NumericOption, find_options, with_changes

_PIVOT_ELL = 80


class Variation(Foreground):
    """The field ``s delta``, for one option of a foreground's law at its start."""

    parent: Foreground
    option: str
    rms: PositiveFloat | None = None
    """The start of the rms of the option over the sky. Default: 0.1, or 5% of a larger option."""
    tilt: float = Field(default=0.0, ge=-4, le=4)
    """Its spectrum is the foreground's times rms^2 (l / 80)^tilt."""
    fit: FitOption = Field(default_factory=lambda: {"amplitude": "uniform"})

    def prior(self, geometry: Geometry) -> SkyPrior:
        if (prior := self.parent.prior(geometry)) is None:
            raise InputError("vary: only a Gaussian field's law can vary")
        rms = self.rms or max(0.1, 0.05 * abs(self._option().range.value))
        return prior.scaled(rms**2 * (np.maximum(geometry.modes.ell, 1) / _PIVOT_ELL) ** self.tilt)

    def emission(self, frequency_ghz: Array) -> Array:
        path, (value, lower, upper) = self._option()
        step = 1e-4 * (abs(value) or 1)
        ends = max(value - step, lower), min(value + step, upper)
        below, above = (with_changes(self.parent, {path: v}).emission(frequency_ghz) for v in ends)
        return (above - below) / (ends[1] - ends[0])

    def _option(self) -> NumericOption:
        first, *others = find_options(self.parent, self.option).values()
        if others:
            raise InputError(f"{self.option!r} is a list, and only a number can vary")
        return first


def with_variations(foregrounds: Sequence[Foreground]) -> tuple[Foreground, ...]:
    """The foregrounds, followed by a component for each option that they ask to vary."""
    variations = []
    for number, parent in enumerate(foregrounds):
        for option, settings in parent.vary.items():
            with blame(f"foreground[{number}]: vary"):
                given = dict(settings) if isinstance(settings, Mapping) else {}
                if isinstance(settings, int | float):
                    given["rms"] = settings
                name = f"{parent.name}_{option}_variation"
                variation = Variation(parent=parent, option=option, name=name, **given)
                variation._option()  # fail early
                variations.append(variation)
    return (*foregrounds, *variations)
