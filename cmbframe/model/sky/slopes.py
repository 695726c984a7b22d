"""How the sky's covariance changes with each of the foregrounds' parameters."""

from typing import TypeAlias

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.data_model.system import correlation_root
from cmbframe.interfaces import ModeMatrix, ModulatedPrior
from cmbframe.model.parameters.correlated import CorrelatedDerivative, Root
from cmbframe.model.parameters.derivatives import ComponentDerivative, FieldDerivative
from cmbframe.model.sky.components import Components

ForegroundDerivative: TypeAlias = FieldDerivative | ComponentDerivative | CorrelatedDerivative


def field_derivatives(components: Components, values: Array) -> list[ForegroundDerivative]:
    """The derivative by each of the foregrounds' parameters that is in mode space."""
    roles, first = components.mode_roles, 1 + len(components.gaussian)
    count, derivatives = first + roles.count("law"), list[ForegroundDerivative]()
    for index in range(len(roles)):
        make = _correlated if components.is_correlated(components.owner(index)) else _independent
        slope = first + roles[:index].count("law")
        derivatives.append(make(components, values, index, slope, count))
    return derivatives


def _independent(
    components: Components, values: Array, index: int, slope: int, count: int
) -> ForegroundDerivative:
    """``slope`` is the direction of the parameter's own, if it is one of a law."""
    place, role = components.owner(index), components.roles[index]
    p = place + 1
    if role == "amplitude":
        prior = components.gaussian[place].per_amplitude(components.changes(values, place))
        return FieldDerivative(p, p, 1, prior, count)
    if role == "law":
        return FieldDerivative(p, slope, 2, components.prior(values, place), count)
    ends = components.free.straddle(values, index)
    below, above = (components.prior(v, place) for v in ends)
    assert below.spectrum is not None and above.spectrum is not None
    change = ModeMatrix(
        (above.spectrum.blocks - below.spectrum.blocks) / (ends[1] - ends[0])[index]
    )
    modulation = above.modulation if isinstance(above, ModulatedPrior) else None
    return ComponentDerivative(p, change, count, modulation)


def _correlated(
    components: Components, values: Array, index: int, slope: int, count: int
) -> ForegroundDerivative:
    place, role = components.owner(index), components.roles[index]
    p, prior = place + 1, components.prior(values, place)
    correlations = components.correlations(values)
    mixer = correlation_root(correlations, len(components.gaussian) + 1)
    # A field's coefficient with any other is `correlation` times that of its partner.
    rho = mixer @ mixer[correlations[p][0] if role == "correlation" else p]
    others = [
        Root.of(k, (rho[k], components.prior(values, k - 1)))
        for k in np.flatnonzero(rho).tolist()
        if k != p
    ]
    if role == "correlation":
        return CorrelatedDerivative(Root.of(p, (1, prior)), others, count)
    if role == "law":
        own = Root.of(p, (1, prior))
        return CorrelatedDerivative(own._replace(direction=slope), [own, *others], count)
    ends = components.free.straddle(values, index)
    (below, above), step = (components.prior(v, place) for v in ends), (ends[1] - ends[0])[index]
    change = Root.of(p, (1 / step, above), (-1 / step, below))
    return CorrelatedDerivative(change, [Root.of(p, (0.5, above), (0.5, below)), *others], count)
