"""What the draws say, and whether there are enough of them."""

import warnings

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array, Flags
from cmbframe._utils.labels import Groups, labelled
from cmbframe.errors import require_extra, warn
from cmbframe.model.parameters.family import Parameters

QUANTILES = (0.025, 0.16, 0.5, 0.84, 0.975)

_WORST_R_HAT = 1.02
_FEWEST_SAMPLES = 400
_UNBOUNDED = 1e9  # an amplitude that stands for infinity
_DIAGNOSTICS = {
    "r_hat": "rank-normalised split R-hat",
    "ess_bulk": "effective sample size in the bulk",
    "ess_tail": "effective sample size of the 5% and 95% points",
    "ess_mean": "effective sample size of the mean",
}


def by_draw(chains: int, draws: int) -> dict[str, xr.Variable]:
    """The coordinates that ArviZ expects."""
    return {
        "chain": labelled("chain", np.arange(chains), "chain number"),
        "draw": labelled("draw", np.arange(draws), "draw number"),
    }


def summarise(family: Parameters, theta: Array) -> Groups:
    """The groups that describe draws of shape ``(chain, draw, parameter)``."""
    pooled, diagnostics = theta.reshape(-1, theta.shape[-1]), diagnose(family.names, theta)
    covariance = np.atleast_2d(np.cov(pooled, rowvar=False))
    mc_error = np.sqrt(np.diag(covariance) / diagnostics["ess_mean"].values)
    if (stuck := (theta == theta[:, :1]).all(axis=(0, 1))).any():
        names = ", ".join(np.array(family.names)[stuck])
        warn(f"no chain ever moved in {names}, so the errors there are unknown, and given as inf")
        covariance[stuck, stuck] = mc_error[stuck] = np.inf
    estimate = family.label_estimate(pooled.mean(axis=0), covariance, mc_error)
    intervals = family.label(np.quantile(pooled, QUANTILES, axis=0), ("quantile",))
    if "dl" in intervals:  # a negative start spectrum reverses the order
        intervals["dl"].values.sort(axis=0)
    intervals.coords["quantile"] = labelled("quantile", list(QUANTILES), "cumulative probability")
    posterior = family.label(theta, ("chain", "draw")).assign_coords(by_draw(*theta.shape[:2]))
    if any("band" not in draws.dims for draws in posterior.values()):
        # ArviZ 1.x cannot tabulate variables of which only some have coordinates such as `ell`.
        posterior = posterior.reset_coords(drop=True)
    return {
        "posterior": posterior,
        "estimate": estimate.assign_attrs(errors="posterior"),
        "intervals": intervals,
        "diagnostics": diagnostics,
        "bounds": _bounds(family, pooled[0]),
    }


def _bounds(family: Parameters, allowed: Array) -> xr.Dataset:
    """The range of each parameter, given one set of values that is ``allowed``."""
    limits, layout = np.array([family.lower, family.upper]), family.label(allowed)
    if "band" in layout.dims:
        autos = [first == second for first, second in layout["spectrum"].values]
        limits = _within_covariances(family, allowed, np.repeat(autos, layout.sizes["band"]))
    with np.errstate(invalid="ignore"):
        bounds = family.label(limits, ("bound",))
    if "dl" in bounds:  # a negative start spectrum reverses the order
        bounds["dl"].values.sort(axis=0)
    return bounds.assign_coords(bound=labelled("bound", ["lower", "upper"], "end of the range"))


def _within_covariances(family: Parameters, allowed: Array, autos: Flags) -> Array:
    """The prior's bounds, narrowed by ``TE^2 <= TT EE`` where some of those are fixed or bounded.

    Each amplitude is moved as far as it can go, with the others where they leave it the most room.
    """
    limits, count = np.array([family.lower, family.upper]), autos.size
    box, roomy = limits.clip(-_UNBOUNDED, _UNBOUNDED), allowed.copy()
    roomy[:count] = np.where(autos, _UNBOUNDED**4, 0).clip(*limits[:, :count])
    roomy = roomy if family.feasible(roomy) else allowed
    for side, i in np.ndindex(2, count):
        trial, inner, outer = roomy.copy(), allowed[i], box[side, i]
        trial[i] = outer
        if not family.feasible(trial):
            while abs(outer - inner) > 1e-7 * abs(outer) + 1e-14:
                trial[i] = (inner + outer) / 2
                inner, outer = (trial[i], outer) if family.feasible(trial) else (inner, trial[i])
            limits[side, i] = outer if abs(outer) > 1e-12 else 0
    return limits


def diagnose(names: list[str], theta: Array) -> xr.Dataset:
    """ArviZ's diagnostics, with a warning if they are poor. Without ArviZ they are NaN."""
    try:
        table = _from_arviz(theta)
    except Exception as error:  # nothing that befalls ArviZ is worth a finished chain
        table = np.full((len(_DIAGNOSTICS), len(names)), np.nan)
        warn(f"the chains are complete, but their convergence is not checked: {error}")
    else:
        _warn_if_poor(names, table[0], table[1:3].min(axis=0))
    return xr.Dataset(
        {
            key: labelled("parameter", row, long_name)
            for (key, long_name), row in zip(_DIAGNOSTICS.items(), table, strict=True)
        },
        {"parameter": labelled("parameter", names, "parameter")},
    )


def _from_arviz(theta: Array) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # news of ArviZ's next release, and 0 / 0 in a stuck chain
        with require_extra("arviz", "finding R-hat and the effective sample size"):
            import arviz
        table = []
        for draws in np.moveaxis(theta, -1, 0):
            several = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
            r_hat = arviz.rhat(several) if several.shape[1] >= 4 else np.nan
            tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
            table.append([r_hat, arviz.ess(draws), tail, arviz.ess(draws, method="mean")])
    return np.array(table, float).T


def _warn_if_poor(names: list[str], r_hat: Array, samples: Array) -> None:
    r_hat = np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)  # a chain that never moved
    problems = []
    if r_hat.max() > _WORST_R_HAT:
        problems.append(f"R-hat is {r_hat.max():.3g} in {names[r_hat.argmax()]}")
    if samples.min() < _FEWEST_SAMPLES:
        problems.append(f"{names[samples.argmin()]} has only {samples.min():.0f} effective draws")
    if problems:
        poor = np.count_nonzero((r_hat > _WORST_R_HAT) | (samples < _FEWEST_SAMPLES))
        warn(
            f"the chains are too short for {poor} of {len(names)} parameters: "
            f"{', and '.join(problems)} (wanted: R-hat below {_WORST_R_HAT}, and "
            f"{_FEWEST_SAMPLES} draws); raise method.draws, and resume to extend them"
        )
