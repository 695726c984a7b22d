"""A model in which the amplitudes of the sky above lmax are free parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import Range, SkyPrior, System
from cmbframe.model.model import Model
from cmbframe.model.parameters.free import FreeParameter, Place

_LEAST = 1e-4  # a cross spectrum goes as the factor's root, which has no slope at zero


class Tail(NamedTuple):
    """One field of one Gaussian component, above lmax. The CMB is component 0."""

    component: int
    field: str

    def name(self, model: Model) -> str:
        """That of the factor on its power, such as ``dust_BB_above_lmax``."""
        return f"{model.components[self.component]}_{2 * self.field}_above_lmax"

    def range(self, model: Model) -> Range:
        """That factor's. It starts where the model holds it."""
        assert model.small_scales is not None
        factors = model.small_scales.survey.factors[surveyed(model).index(self.component)]
        return Range(float(factors[model.modes.fields.index(self.field)]), _LEAST, np.inf)


def surveyed(model: Model) -> list[int]:
    """The components whose spectra are followed above lmax."""
    assert model.small_scales is not None
    tables, gaussian = model.small_scales.survey.foregrounds, model.others.gaussian
    return [0, *(p for p, component in enumerate(gaussian, 1) if tables[component.number])]


class WithFreeTails(Model):
    """Another model, whose set-up it shares, with a factor on the power of each of some tails.

    The factors are the last parameters. Each acts on the modes above lmax, and on the white noise
    that stands for the sky above the modes. With ``modes_alone`` that noise stays as it is, which
    leaves the factors in mode space, where probes are far quieter.
    """

    def __init__(self, model: Model, tails: Sequence[Tail], modes_alone: bool = False) -> None:
        vars(self).update(vars(model))
        for name in ("parameters", "sensitivity"):
            vars(self).pop(name, None)
        self.spectrum = model.spectrum
        places = [Place("above lmax", tail.component, (tail.field,)) for tail in tails]
        self.free = model.free.followed_by(
            [
                FreeParameter(tail.name(model), tail.range(model), "uniform", (place,))
                for tail, place in zip(tails, places, strict=True)
            ]
        )
        self._modes_alone, cmb = modes_alone, model.system().priors[0] if modes_alone else None
        self.others = model.others.with_free(self.free, cmb)
        self._sums = model._sums if modes_alone else None

    def _system(self, cmb: SkyPrior, values: Array) -> System:
        others, plan = self.others, self.small_scales
        system = super()._system(others.scaled_above_lmax(cmb, values, 0), values)
        factors = np.array([others.factors_above_lmax(values, p) for p in surveyed(self)])
        if plan is None or self._modes_alone or (factors == 1).all():
            return system
        changes = [self.free.changes(values, "channel", j) for j in range(len(self.channels))]
        scaled = replace(plan, survey=plan.survey.scaled(factors))
        observations, _, shared_noise = self._instrument.with_remainder(scaled, changes)
        return replace(system, observations=observations, shared_noise=shared_noise)
