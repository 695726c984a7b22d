"""Error bars that mean nothing are made large, and named."""

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import InputError, warn
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.linalg.matrices import scales
from cmbframe.model.model import Model

_TANGLED = 1e-3  # the share of a parameter's variance that would be left if the others were known


def honest_errors(
    model: Model, theta: Array, covariance: Array, mc_error: Array
) -> tuple[Array, Array]:
    """The covariance and the Monte Carlo errors to publish, with a warning where they mislead."""
    if model.free and not model.parameters.idle(theta).any():
        _warn_if_tangled(model, theta, covariance)
    return _allow_for_idle(model, theta, covariance, mc_error)


def _warn_if_tangled(model: Model, theta: Array, covariance: Array) -> None:
    """Name a combination of parameters that hardly anything constrains, not even a prior."""
    family, first = model.parameters, model.cmb_parameters.start.size
    if not np.all(np.diag(covariance) > 0):
        return
    correlation = covariance / scales(covariance)
    left = 1 / np.diag(np.linalg.pinv(correlation, 1e-13, hermitian=True))
    from_prior = np.diag(family.prior.curvature(theta) @ covariance)
    tangled = np.zeros(theta.size, bool)
    for i in range(first, theta.size):
        partners = abs(correlation[i]) > 0.9
        if left[i] < _TANGLED and from_prior[partners].sum() < 0.5:
            tangled |= partners
    if tangled.sum() > 1:
        warn(
            f"the data can hardly tell the parameters {', '.join(np.array(family.names)[tangled])} "
            "apart, so their estimates and errors rest on small details; fix one of them, or give "
            "one a Gaussian prior"
        )


def _allow_for_idle(
    model: Model, theta: Array, covariance: Array, mc_error: Array
) -> tuple[Array, Array]:
    """Give infinite errors to the parameters that neither the data nor a prior determine.

    The error of the amplitude that is on its bound depends on their arbitrary values, so it is
    widened to the largest that any of those would give.
    """
    family = model.parameters
    idle = family.idle(theta)
    if not idle.any():
        return covariance, mc_error
    warn(
        "the maximum is on a bound where the spectrum does not depend on "
        f"{', '.join(np.array(family.names)[idle])}, so other values of that are not ruled out, "
        "and might move the maximum off the bound; use mcmc for limits"
    )
    unknown = idle & (np.diag(family.prior.curvature(theta)) == 0)
    growth = _largest_growth(model, theta, unknown)
    unknown |= growth == np.inf
    growth[unknown] = 0
    covariance = np.where(np.outer(~unknown, ~unknown), covariance, 0) * np.outer(growth, growth)
    covariance[unknown, unknown] = np.inf
    return covariance, np.where(unknown, np.inf, mc_error)


def _largest_growth(model: Model, theta: Array, unknown: Flags) -> Array:
    """The most by which the errors of parameters on a bound grow as the unknown ones range."""
    family, growth = model.parameters, np.ones(theta.size)
    on_bound = ((theta == family.lower) | (theta == family.upper)) & ~family.idle(theta)
    if not np.isfinite(family.upper - family.lower)[unknown].all():
        return np.where(on_bound, np.inf, 1)
    here = np.diag(ApproximateFisher(model, theta).fisher)
    for i in np.flatnonzero(unknown):
        for value in np.linspace(family.lower[i], family.upper[i], 9):
            moved = np.where(np.arange(theta.size) == i, value, theta)
            try:
                there = np.diag(ApproximateFisher(model, moved).fisher)
            except InputError:  # the data say nothing there, or the formula does not hold
                return np.where(on_bound, np.inf, 1)
            growth[: here.size] = np.maximum(growth[: here.size], np.sqrt(here / there))
    return np.where(on_bound, growth, 1)
