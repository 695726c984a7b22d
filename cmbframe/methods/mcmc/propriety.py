"""Checks that a posterior has a finite integral, without which a chain would drift for ever."""

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import InputError
from cmbframe.likelihood.approximate import samples_of
from cmbframe.linalg.matrices import degenerate
from cmbframe.model.model import Model
from cmbframe.model.parameters.derivatives import Derivative
from cmbframe.model.parameters.family import Parameters

_FEW_MODES = 12


def require_proper(model: Model) -> None:
    """Refuse a prior that leaves the posterior with no finite integral.

    If the data see k combinations of a band's modes, the likelihood falls as ``theta^(-k/2)``.
    """
    family = model.cmb_parameters
    endless = (family.upper == np.inf) & (family.lower >= 0) & family.prior.power_law
    needed = _modes_needed(family, endless)
    derivatives = family.derivatives(family.start)
    for i in np.flatnonzero(endless):
        if 0 < derivatives[i].support.size <= _FEW_MODES:
            seen = _modes_seen(model, derivatives[i])
            if seen <= needed[i]:
                raise InputError(
                    f"the posterior is improper: the data see {seen} modes of {family.names[i]}, "
                    f"and its prior needs more than {needed[i]:.0f}; widen the band, or give the "
                    "prior an `upper` bound"
                )
    samples = sum(observation.dof for observation in model.observations)
    if family.bands and samples <= needed[endless].sum():
        raise InputError(
            f"the posterior is improper: {samples} samples are too few for {endless.sum()} band "
            "powers with no upper bound; use fewer bands, or give the prior an `upper` bound"
        )


def require_distinct(family: Parameters, curvature: Array) -> None:
    """Refuse parameters that neither the data nor the prior tell apart."""
    if involved := degenerate(curvature, family.names):
        raise InputError(
            f"the posterior is improper: the data cannot tell {' and '.join(involved)} apart; fix "
            "one of them, or give it a Gaussian prior or one with two bounds"
        )


def _modes_needed(family: Parameters, endless: Flags) -> Array:
    """How many modes of each band are just too few to outweigh the growth of its prior."""
    needed: Array = 2 * (1 + family.prior.exponent)
    for ee, te, tt, _ in family.bands.cones if family.bands else []:
        if te >= 0 and family.prior.power_law[te] and np.isinf(family.upper - family.lower)[te]:
            # TE's range grows as the root of each of the others.
            powers = [i for i in (ee, tt) if i >= 0]
            needed[powers] += endless[powers].sum()
    return needed


def _modes_seen(model: Model, derivative: Derivative) -> int:
    """The rank of the response to a parameter's modes, after the templates are marginalised."""
    system, columns = model.system(), []
    for field, k in zip(*np.nonzero(derivative.matrix.diagonal), strict=True):
        sky = np.zeros(model.modes.shape)
        sky[field, derivative.support[k]] = 1
        samples = samples_of(system, sky)
        columns.append(system.projector.apply(samples) / (np.linalg.norm(samples) or 1))
    rows = np.array(columns)
    return int(np.count_nonzero(np.linalg.eigvalsh(rows @ rows.T) > 1e-12))
