"""Refitting the maps' templates, such as their offsets and the modes below ``lmin``.

The solver removes them from each map by an unweighted fit. That takes a little of the sky too. Near
the mask's edge it turns pure E into some B; and if the masks differ, the sums that should cancel
the sky no longer do. So the templates are put back, as far as that lowers ``r^T M r``.

Each costs the set-up one application of ``M``, and a vector of memory. Where they are too many for
that, as with ``lmin = 30``, only the named ones are refitted, and the iterations rise by about a
third.
"""

import numpy as np

from cmbframe.interfaces import (
    Array,
    Diagonal,
    Linear,
    Observation,
    Operator,
    System,
    block_diagonal,
)

from .single import Map

_COUNTS = (64, 300)  # so many templates are always refitted, and no more than so many ever are
_BYTES = 2e8  # which decide between those
_RIDGE = 1e-5  # outweighs the factors' single precision


def refitted(system: System) -> tuple[int, bool]:
    """About how many templates are refitted, and whether the template sets are among them."""
    named = sum(len(observation.templates) for observation in system.observations)
    in_sets = sum(found.operator.shape[1] for o in system.observations for found in o.fitted_sets)
    most = np.clip(_BYTES / (8 * system.noise.shape[0]), *_COUNTS)
    if named + in_sets <= most:
        return named + in_sets, True
    return (named if named <= most else 0), False


def refit(system: System, inverse: Operator) -> Operator | None:
    """``Z = I - T (T^T M T)^-1 T^T M``, so that ``Z^T M Z`` is ``M`` with ``T`` marginalised."""
    count, with_sets = refitted(system)
    if not count:
        return None
    basis = block_diagonal([_basis(o, with_sets) for o in system.observations])
    size, count = basis.shape
    images = np.empty((count, size))
    for image, unit in zip(images, np.eye(count), strict=True):
        image[:] = inverse.apply(basis.apply(unit))
    gram = np.reshape([basis.apply_adjoint(image) for image in images], (count, count))
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    covariance = vectors / (abs(values) + _RIDGE * values.max(initial=0)) @ vectors.T
    return Linear(
        (size, size),
        lambda x: x - basis.apply(covariance @ (images @ x)),
        lambda y: y - covariance @ basis.apply_adjoint(y) @ images,
    )


def shares_low_modes(system: System) -> bool:
    """Whether all channels have the same ``lmin``, too high to refit, and no other set."""
    ell = system.modes.ell
    lowest = {ell[o.transfer.any(axis=0)].min(initial=np.inf) for o in system.observations}
    only_those = all(len(o.template_sets) == 1 for o in system.observations)
    return only_those and len(lowest) == 1 and lowest.pop() > ell.min() and not refitted(system)[1]


def after_weighted_fit(observation: Observation, single: Map, factor: Operator) -> Operator:
    """A sum's factor, after a fit of the modes below ``lmin`` that suits its variance there.

    For a sum with little but noise that is nearly the refit. For a modulated sky it keeps the
    bright places from ringing into the faint ones. Any other sum would gain too little.
    """
    if single.is_faint():
        fit, variance = observation.set_fit, observation.noise.variance
    elif single.modulation is not None:
        variance = single.variance_of_long_waves()
        fit = observation.set_fit.reweighted(Diagonal(1 / variance))
    else:
        return factor
    removal = Linear(
        factor.shape,
        lambda x: variance * fit.weigh(x, False),
        lambda y: fit.weigh(variance * y, False),
    )
    return removal.T @ factor @ removal


def _basis(observation: Observation, with_sets: bool) -> Operator:
    """Orthonormal columns that span the templates."""
    named = observation.template_basis
    if not (with_sets and observation.fitted_sets):
        return Linear((named.shape[1], len(named)), lambda x: x @ named, lambda y: named @ y)
    sets = observation.set_basis

    def forward(x: Array) -> Array:
        return np.asarray(x[: len(named)] @ named + sets.apply(x[len(named) :]))

    shape = named.shape[1], len(named) + sets.shape[1]
    return Linear(shape, forward, lambda y: np.append(named @ y, sets.apply_adjoint(y)))
