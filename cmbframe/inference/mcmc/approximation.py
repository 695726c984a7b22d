"""A rough posterior to steer the chains by, and the check that there is a posterior at all."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cmbframe.arrays import Array
from cmbframe.errors import ConvergenceError, InputError
from cmbframe.inference.alternation import SkyChain
from cmbframe.inference.ml import ML
from cmbframe.inference.newton import Climber, within_prior
from cmbframe.inference.run import Run
from cmbframe.inference.score import Forecast, ScoreMeter, observe
from cmbframe.model.derivatives import Derivative
from cmbframe.model.model import Model
from cmbframe.model.parameters import Parameters

_STEPS = 20
_PROBES = 3
_FEW_MODES = 12


class Approximation(NamedTuple):
    """The arguments of a chart."""

    peak: Array
    curvature: Callable[[Array], Array]


def approximate(run: Run, with_ml: bool, data: Array, chain: SkyChain | None) -> Approximation:
    """Find the peak by ``ml``; or, far more cheaply, by a few steps with forecast errors."""
    model, family = run.model, run.model.parameters

    def forecast_curvature(theta: Array) -> Array:
        return Forecast(model, theta).fisher + family.prior.curvature(theta) + confinement(family)

    _require_distinct(family, forecast_curvature(family.start))
    if with_ml:
        with suppress(ConvergenceError, InputError):  # a real fault comes up again below
            found = ML(mc_error=0.3).estimate(run, chain)
            return Approximation(
                found.theta,
                lambda theta: found.fisher.follow(Forecast(model, theta)) + confinement(family),
            )
    meter, climber = ScoreMeter(run, data), Climber(family, family.start)
    for _ in range(_STEPS):
        score = meter.measure(Forecast(model, climber.theta), _PROBES, 0.2, "finding the peak")
        distance = climber.step(score.value, forecast_curvature(climber.theta))
        if family.bands is None:  # at zero amplitude a formula's other parameters have no effect
            before, after = climber.history[-2:]
            halfway = np.where(after == family.lower, (before + after) / 2, after)
            climber.history[-1] = within_prior(family, before, halfway)
        if distance < 0.3:
            break
    return Approximation(climber.theta, forecast_curvature)


def confinement(family: Parameters) -> Array:
    """The curvature that stands for the bounds, where the data alone would allow far more."""
    return np.diag(4 / (family.upper - family.lower) ** 2)


def require_proper(model: Model) -> None:
    """Refuse a prior that leaves the posterior with no finite integral.

    If the data see k combinations of a band's modes, the likelihood falls as ``theta^(-k/2)``.
    """
    family, system = model.cmb_parameters, model.system()
    endless = (family.upper == np.inf) & (family.lower >= 0) & family.prior.power_law
    needed = 2 * (1 + family.prior.exponent)
    for ee, te, tt, _ in family.bands.cones if family.bands else []:
        if te >= 0 and family.prior.power_law[te] and np.isinf(family.upper - family.lower)[te]:
            # TE's range grows as the root of each of the others.
            powers = [i for i in (ee, tt) if i >= 0]
            needed[powers] += endless[powers].sum()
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
    samples = sum(seen.dof for seen in system.observations)
    if family.bands and samples <= needed[endless].sum():
        raise InputError(
            f"the posterior is improper: {samples} samples are too few for {endless.sum()} band "
            "powers with no upper bound; use fewer bands, or give the prior an `upper` bound"
        )


def _modes_seen(model: Model, derivative: Derivative) -> int:
    """The rank of the response to a parameter's modes, after the templates are marginalised."""
    system, columns = model.system(), []
    for field, k in zip(*np.nonzero(derivative.matrix.diagonal), strict=True):
        sky = np.zeros(model.modes.shape)
        sky[field, derivative.support[k]] = 1
        samples = observe(system, sky)
        columns.append(system.projector.apply(samples) / (np.linalg.norm(samples) or 1))
    rows = np.array(columns)
    return int(np.count_nonzero(np.linalg.eigvalsh(rows @ rows.T) > 1e-12))


def _require_distinct(family: Parameters, curvature: Array) -> None:
    scale = np.sqrt(np.diag(curvature))
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    if values[0] < 1e-10:
        names = " and ".join(np.array(family.names)[abs(vectors[:, 0]) > 0.1])
        raise InputError(
            f"the posterior is improper: the data cannot tell {names} apart; fix one of them, or "
            "give it a Gaussian prior or one with two bounds"
        )
