"""The value of the log-likelihood, with its Monte Carlo error."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import labelled
from cmbframe._utils.threads import cores
from cmbframe.errors import InputError
from cmbframe.likelihood.dense import choose_dense
from cmbframe.likelihood.determinants import (
    ProbeSum,
    SignalDeterminant,
    noise_determinant,
)
from cmbframe.likelihood.points import Values, as_points
from cmbframe.model.model import Model
from cmbframe.runtime.run import Run, checked_seed, mean_field
from cmbframe.solve.solver import Solver

PROBES = 4


def log_likelihood(
    model: Model,
    parameters: Values | None = None,
    *,
    seed: int,
    probes: int = PROBES,
    solver: Solver | None = None,
) -> xr.Dataset:
    """``-(d^T S^-1 d + ln det S + n ln 2 pi) / 2``, at any values of the model's parameters.

    The data are in uK, and are the n combinations of samples that are orthonormal and free of the
    templates. So models can be compared if they have the same samples and templates. The prior is
    not included. A small problem is exact; otherwise the determinant comes from probes.

    Parameters
    ----------
    parameters
        Shape ``(parameter,)`` or ``(point, parameter)``, ordered as ``model.parameters.names``; or
        values by name, which may be arrays, with the others at their start. Default: the start.
    seed
        The source of the probes.
    probes
        How many to take at each of the 10 to 20 nodes of the determinant's integral.

    Returns
    -------
    On ``point``: ``log_likelihood`` and ``log_likelihood_error``; ``difference`` from the first
    point and ``difference_error``, which is far smaller, as points share their probes; and the
    parameters.

    Raises
    ------
    InputError
        If a point is outside the parameters' range, or the model has a non-Gaussian foreground or
        time streams that are split across workers.

    Examples
    --------
    >>> import numpy as np
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> channel = cf.MapChannel(
    ...     beam={"kind": "gaussian", "fwhm_arcmin": 1200},
    ...     noise={"kind": "white", "rms": 20},
    ...     fit=["noise_scale"],
    ... )
    >>> model = cf.Model(Healpix(nside=4, lmax=8), channel, cf.BandPowers(bands=[2, 9]))
    >>> mock = model.simulate(np.random.default_rng(0)).model
    >>> found = cf.log_likelihood(mock, {"channel0_noise_scale": [0.7, 1, 1.4]}, seed=1)
    >>> int(found["log_likelihood"].argmax("point"))
    1
    """
    if probes < 2:
        raise InputError(f"probes must be 2 or more, got {probes}")
    model.require_data()
    require_value(model)
    family = model.parameters
    points = as_points({} if parameters is None else parameters, family, family.start)
    for theta in points:
        if (outside := np.flatnonzero((theta < family.lower) | (theta > family.upper))).size:
            i = outside[0]
            raise InputError(
                f"{family.names[i]} = {theta[i]:g} is outside its range, from "
                f"{family.lower[i]:g} to {family.upper[i]:g}"
            )
        if not family.feasible(theta):
            raise InputError(
                f"the spectrum at {theta} is no covariance: a cross spectrum is too high"
            )
    with cores(None):
        found = deviances(Run(model, solver or Solver(), checked_seed(seed)), points, probes)
    changes = [_less(estimate, found[0]) for estimate in found]
    difference = "log-likelihood less that of the first point"
    return xr.Dataset(
        _labelled(found, "point", "log_likelihood", "log-likelihood")
        | _labelled(changes, "point", "difference", difference)
    ).merge(family.label(points, ("point",)))


def require_value(model: Model) -> None:
    """Refuse a model whose likelihood cannot be evaluated."""
    if model.fields:
        raise InputError("log_likelihood: it is not available with a non-Gaussian foreground")
    if any(observation.is_reduced for observation in model.observations):
        raise InputError(
            "log_likelihood: it is not available for time streams split across workers"
        )


def value_at(run: Run, theta: Array) -> dict[str, xr.Variable]:
    """The variables for a result's group ``fit``."""
    found = _labelled(
        deviances(run, theta[None], PROBES), "point", "log_likelihood", "log-likelihood"
    )
    return {name: variable[0] for name, variable in found.items()}


def deviances(run: Run, points: Array, probes: int) -> list[ProbeSum]:
    """``-2 ln L`` at each point."""
    model = run.model
    constant = np.log(2 * np.pi) * sum(observation.dof for observation in model.observations)
    deviance = _best_way(run, points, probes)
    return [deviance(theta) + ProbeSum.exact(constant, probes) for theta in points]


def _best_way(run: Run, points: Array, probes: int) -> Callable[[Array], ProbeSum]:
    """A function for ``d^T S^-1 d + ln det S``."""
    model, wanted = run.model, run.solver.dense
    own = None if model.free or wanted is not None else model.exact_likelihood()
    if own is not None:
        return lambda t: ProbeSum.exact(-2 * own.log_likelihood(model.parameters.power(t)), probes)
    noises: dict[bytes, ProbeSum] = {}

    def noise(theta: Array) -> ProbeSum:
        if (key := model.split(theta)[1].tobytes()) not in noises:
            noises[key] = noise_determinant(run, model.system(theta), probes)
        return noises[key]

    if dense := (None if model.free else run.dense) or choose_dense(model, wanted, gradients=False):

        def exactly(theta: Array) -> ProbeSum:
            found = ProbeSum.exact(-2 * dense.log_likelihood(theta), probes)
            return found if dense.has_noise_determinant else found + noise(theta)

        return exactly
    signal, data = SignalDeterminant(run, points, probes), model.data

    def by_probes(theta: Array) -> ProbeSum:
        job = mean_field(data, lambda found: np.array([found.chi2(data), found.info.error**2]))
        ((chi2, excess),) = run.solve(theta, [job])
        fit = ProbeSum(np.full((1, probes), chi2 - excess / 2), excess / 2)
        return fit + signal(theta) + noise(theta)

    return by_probes


def _less(estimate: ProbeSum, reference: ProbeSum) -> ProbeSum:
    """The difference of two estimates, probe by probe where their terms correspond."""
    if estimate is reference:
        return ProbeSum(0 * estimate.terms)
    bias = estimate.bias + reference.bias
    if estimate.terms.shape == reference.terms.shape:
        return ProbeSum(estimate.terms - reference.terms, bias)
    return ProbeSum(np.concatenate([estimate.terms, -reference.terms]), bias)


def _labelled(found: list[ProbeSum], dim: str, name: str, words: str) -> dict[str, xr.Variable]:
    return {
        name: labelled(dim, [-estimate.value / 2 for estimate in found], words),
        f"{name}_error": labelled(dim, [e.error / 2 for e in found], "its Monte Carlo error"),
    }
