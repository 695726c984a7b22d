"""The posterior ratio as an average over skies (Jewell, Levin and Anderson 2004, equation 1)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import labelled
from cmbframe._utils.threads import cores
from cmbframe.errors import InputError, warn
from cmbframe.likelihood.points import Values, as_points
from cmbframe.methods.mcmc.multipoles import Multipoles
from cmbframe.model.model import Model
from cmbframe.runtime.run import Run, checked_seed, sky_draw
from cmbframe.solve.solver import Solution, Solver

_FEWEST_DRAWS = 10


class Average(NamedTuple):
    """A mean of weights, given their logarithms."""

    log_mean: float
    effective_draws: float
    """``(sum w)^2 / sum w^2``."""


def average(log_weights: Array) -> Average:
    """Average weights without overflow."""
    if (largest := log_weights.max()) == -np.inf:
        return Average(-np.inf, 0.0)
    weights = np.exp(log_weights - largest)
    effective = weights.sum() ** 2 / (weights @ weights)
    return Average(float(largest + np.log(weights.mean())), float(effective))


def posterior_ratio(
    model: Model,
    parameters: Values,
    reference: Values | None = None,
    *,
    seed: int,
    draws: int = 200,
    solver: Solver | None = None,
) -> xr.Dataset:
    """``p(theta | d) / p(theta_0 | d)``, as the mean of ``p(theta | s) / p(theta_0 | s)``.

    The skies are drawn at ``theta_0``, and serve every ``theta``. Few of them count once
    ``theta`` is further off than a full sky's error bar. Where fewer than 10 count, their scatter
    says nothing of the error: it is then infinite, with a warning.

    Parameters
    ----------
    model
        With data, and Gaussian foregrounds only.
    parameters
        ``theta``: a vector in the order of ``model.parameters.names``, or several as rows; or
        values by name, which may be arrays, with the other parameters at the reference.
    reference
        ``theta_0``, given in the same way. Default: the start.
    seed
        The source of every random number.
    draws
        How many skies to draw.
    solver
        The options of the solves.

    Returns
    -------
    ``log_ratio``, its standard error ``log_ratio_error`` and ``effective_draws``, on ``point``.

    Raises
    ------
    InputError
        If a parameter is unknown, or the reference is outside the prior.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> ratio = cf.posterior_ratio(model, {"TT 2-4": [1, 1.1]}, seed=1, draws=20)
    >>> ratio["log_ratio"].values[0].item()
    0.0
    """
    if draws < 2:
        raise InputError(f"draws must be 2 or more, got {draws}")
    if model.fields:
        raise InputError("the posterior ratio needs Gaussian foregrounds; use mcmc for the others")
    model.require_data()
    family = model.parameters
    origin, *more = as_points({} if reference is None else reference, family, family.start)
    if more or not family.allows(origin):
        raise InputError("reference must be one set of parameters, inside the prior")
    points = as_points(parameters, family, origin)
    inside = np.array([family.allows(theta) for theta in points])
    log_weights = np.full((len(points), draws), -np.inf)
    with cores(None):
        run = Run(model, solver or Solver(), checked_seed(seed))
        log_weights[inside] = _log_weights(run, points[inside], origin, draws)
    log_ratio, effective = np.array([average(row) for row in log_weights]).T
    poor = inside & (effective < _FEWEST_DRAWS) & (points != origin).any(axis=1)
    if poor.any():
        warn(
            f"the posterior ratio rests on fewer than {_FEWEST_DRAWS} effective draws at "
            f"{poor.sum()} of {len(points)} points, whose error is unknown and given as inf; move "
            "the reference nearer, take more draws, or use mcmc"
        )
    error = np.sqrt(np.maximum(1 / np.where(inside, effective, draws).clip(1) - 1 / draws, 0))
    error[poor] = np.inf
    return xr.Dataset(
        {
            "log_ratio": labelled("point", log_ratio, "log posterior over that at the reference"),
            "log_ratio_error": labelled("point", error, "Monte Carlo error of log_ratio"),
            "effective_draws": labelled("point", effective, "effective sample size"),
        }
    ).merge(family.label(points, ("point",)))


def _log_weights(run: Run, points: Array, origin: Array, draws: int) -> Array:
    """``ln p(theta | s) - ln p(theta_0 | s)``, of shape ``(point, draw)``."""
    multipoles, prior = Multipoles(run.model), run.model.parameters.prior
    size = multipoles.family.start.size
    if (points != origin)[:, size:].any():
        raise InputError("only the parameters of the CMB's spectrum may differ from the reference")
    powers = [multipoles.power(theta[:size]) for theta in (origin, *points)]

    def keep(found: Solution) -> Array:
        cmb = multipoles.cmb(found.sky)
        moments = multipoles.outer(cmb, cmb)
        base, *others = (multipoles.density(power, moments) for power in powers)
        if any((other.rank != base.rank).any() for other in others):
            raise InputError(
                "the spectrum is zero at some multipole for the reference or for a point, but "
                "not for both, so that skies drawn at the one say nothing about the other"
            )
        return np.array([(other.log - base.log).sum() for other in others])

    jobs = [sky_draw(run, ("ratio", index), keep) for index in range(draws)]
    of_skies = np.array(list(run.solve(origin, jobs)))
    of_priors = np.array([prior.log_density(theta) for theta in points]) - prior.log_density(origin)
    return np.asarray(of_skies + of_priors).T
