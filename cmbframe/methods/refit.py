"""Running a method so that the sky above lmax follows the fit, wherever that matters."""

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import Groups
from cmbframe.errors import ConvergenceError, InputError, holding_warnings
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.linalg.matrices import invert
from cmbframe.methods.brighter import (
    is_remainder_slight,
    set_up_anew,
    tails_at_start,
    warn_of_remainder,
)
from cmbframe.methods.estimator import Estimator, FarBrighterError
from cmbframe.methods.mcmc.approximation import approximate
from cmbframe.methods.mcmc.method import MCMC
from cmbframe.methods.method import Method
from cmbframe.methods.ml import ML
from cmbframe.methods.split_check import contradiction
from cmbframe.methods.tails import (
    Fit,
    has_tails,
    misjudged_tails,
    warn_of_steps,
    warn_of_tails,
)
from cmbframe.model.above_lmax import WithFreeTails

_NAME = "free above lmax"


def run_following_tails(like: Likelihood, method: Method) -> tuple[Likelihood, Groups]:
    """The likelihood that was used in the end, and what the method found with it.

    If the start spectra above lmax would move the estimate, ``ml``, ``em`` and ``mcmc`` fit their
    amplitudes too, unless they are told not to. Any other method warns. If ``ml`` finds a sky far
    brighter than the start, the run is set up anew for it.
    """
    like.run.may_start_again = type(method) is ML
    try:
        return _follow(like, method)
    except FarBrighterError as found:
        assert isinstance(method, ML)
        like = set_up_anew(like, method, found.theta)
    if (tails := tails_at_start(like)) and not _is_noise_wrong(like, like.start):
        modes_alone = is_remainder_slight(like.model)
        wider = like.with_model(
            WithFreeTails(like.model, tails, modes_alone), "free tails", like.start
        )
        if (groups := _try(wider, method)) is not None:
            if modes_alone:
                warn_of_remainder(wider, groups, len(tails))
            return wider, groups
    return _follow(like, method)


def _follow(like: Likelihood, method: Method) -> tuple[Likelihood, Groups]:
    model = like.model
    if not (method.uses_spectrum and method.needs_data and has_tails(model)):
        return like, _run(like, method)
    may_fit = isinstance(method, Estimator | MCMC) and method.fit_above_lmax and not model.fields
    if isinstance(method, MCMC) and may_fit:
        return _sample(like, method)
    with holding_warnings() as held:
        groups = _run(like, method)
        if (fit := Fit.read(groups, model, with_chi2=may_fit)) is None:
            return like, groups
        tails, shift = misjudged_tails(like.run, fit)
        if tails and may_fit and not _is_noise_wrong(like, fit.theta):
            wider = like.with_model(WithFreeTails(model, tails), _NAME, fit.theta)
            outdated = len(held)
            if (better := _try(wider, method)) is not None:
                del held[:outdated]
                warn_of_steps(wider.model, tails, better, fit)
                return wider, better
        if tails:
            warn_of_tails(model, tails, shift)
    return like, groups


def _try(wider: Likelihood, method: Method) -> Groups | None:
    """The fit with free tails; or nothing, if the data cannot tell them from the rest."""
    with holding_warnings() as held:
        try:
            return _run(wider, method)
        except (ConvergenceError, InputError):
            held.clear()
            return None


def _is_noise_wrong(like: Likelihood, theta: Array) -> bool:
    """Whether splits show it. A second fit would then only take the excess noise for sky."""
    return bool(contradiction(like.model, theta, like.data, like.rng("differences")))


def rough_fit(like: Likelihood) -> Fit:
    """The peak by a few loose steps. The checkpoint keeps none of them."""
    pilot = Likelihood.of(like.run.unjournalled())
    pilot.estimators = like.estimators.on(pilot.run)
    with holding_warnings() as held:
        peak, curvature = approximate(pilot, False, like.data, None)
        chi2 = pilot.run.posterior(peak).solve(like.data, tolerance=0.3).chi2(like.data)
        covariance = invert(curvature(peak))
        held.clear()
    return Fit(peak, covariance, chi2)


def _sample(like: Likelihood, method: MCMC) -> tuple[Likelihood, Groups]:
    """Chains are too long to run twice, so a rough fit decides beforehand."""
    fit = rough_fit(like)
    tails, shift = misjudged_tails(like.run, fit)
    begun = like.run.checkpoint.recall("chain0")
    if tails and begun is not None and np.size(begun["theta"]) == fit.theta.size:
        warn_of_tails(like.model, tails, shift)  # an earlier release began these chains
    elif tails:
        wider = like.with_model(WithFreeTails(like.model, tails), _NAME)
        groups = _run(wider, method)
        warn_of_steps(wider.model, tails, groups, fit)
        return wider, groups
    return like, _run(like, method)


def _run(like: Likelihood, method: Method) -> Groups:
    groups = method.run(like)
    if not isinstance(groups, dict) or not all(isinstance(g, xr.Dataset) for g in groups.values()):
        raise InputError(f"the method {method.kind!r} must return a dictionary of xarray Datasets")
    return groups
