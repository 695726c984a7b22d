"""The log-likelihood at given points, labelled and with its Monte Carlo error."""

from __future__ import annotations

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import labelled
from cmbframe._utils.threads import cores
from cmbframe.errors import InputError
from cmbframe.likelihood.determinants import (
    ProbeSum,
)
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.points import Values, allowed_points
from cmbframe.likelihood.value import PROBES, deviances, require_value
from cmbframe.model.model import Model
from cmbframe.solve.solver import Solver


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
        How many to take at each node of the determinant's integral. The deeper the data, the more
        nodes: about 10 to 30.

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
    like, family = Likelihood(model, seed=seed, solver=solver), model.parameters
    require_value(model)
    points = allowed_points({} if parameters is None else parameters, family)
    with cores(None):
        found = deviances(like.estimators, points, probes)
    changes = [_less(estimate, found[0]) for estimate in found]
    difference = "log-likelihood less that of the first point"
    return xr.Dataset(
        _labelled(found, "point", "log_likelihood", "log-likelihood")
        | _labelled(changes, "point", "difference", difference)
    ).merge(family.label(points, ("point",)))


def value_at(like: Likelihood, theta: Array) -> dict[str, xr.Variable]:
    """The variables for a result's group ``fit``."""
    found = deviances(like.estimators, theta[None], PROBES)
    variables = _labelled(found, "point", "log_likelihood", "log-likelihood")
    return {name: variable[0] for name, variable in variables.items()}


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
