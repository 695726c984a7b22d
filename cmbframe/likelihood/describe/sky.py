"""What methods report at one spectrum: the sky's maps, and the goodness of fit."""

import numpy as np
import xarray as xr
from scipy import special

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import Groups, labelled
from cmbframe.errors import warn
from cmbframe.likelihood.dense import DenseLikelihood
from cmbframe.likelihood.describe.channels import describe_channels
from cmbframe.likelihood.non_gaussian.alternation import SkyChain
from cmbframe.model.model import Model
from cmbframe.runtime.run import Run, sky_draw, wiener_filter
from cmbframe.solve.solver import SkyPosterior, Solution

_UNLIKELY = 1e-4

_Sky = tuple[xr.Dataset, float, Array, Array | None]
"""The maps, the chi-square, the samples that the mean sky predicts, and perhaps ``S^-1 d``."""


def describe_sky(
    run: Run,
    theta: Array,
    draws: int,
    chain: SkyChain | None,
    dense: DenseLikelihood | None = None,
    template_errors: bool | None = None,
) -> Groups:
    """The mean maps at these parameters, maps of draws, the fit and the residuals.

    With a chain, they are averages over its time. A ``dense`` likelihood spares the mean a solve.
    """
    if chain is not None:
        maps, chi2, predicted, weighted = _by_chain(chain, theta, draws)
    else:
        exact = None if dense is None else _exact_mean(run, theta, dense)
        maps, chi2, predicted, weighted = _by_solves(run, theta, draws, exact)
    fit, left = goodness_of_fit(run, chi2), np.subtract(run.data, predicted, out=predicted)
    channels = describe_channels(run, theta, left, template_errors, weighted)
    return {"maps": maps, "fit": fit, **channels}


def _exact_mean(run: Run, theta: Array, dense: DenseLikelihood) -> Solution | None:
    """There is none if rounding keeps it from meeting the solver's bound."""
    system, white = run.model.system(theta), dense.wiener_filter(theta, run.data)
    found = SkyPosterior.with_error_bound(system, run.data, white, run.solver)
    if found.info.error > run.solver.tolerance:
        return None
    run.log.append(found.info)
    return found


def _by_solves(run: Run, theta: Array, draws: int, exact: Solution | None) -> _Sky:
    model, data, system = run.model, run.data, run.model.system(theta)
    # With independent channels, S^-1 d is also the residual under the noise's weight.
    kept = data.size if system.weighs_by_iteration and not system.shared_noise else 0
    mean = wiener_filter(data, lambda s: np.concatenate([[s.chi2(data)], s.weighted[:kept], s.sky]))
    jobs = [sky_draw(run, ("draw", k), lambda found: model.maps(found.sky)) for k in range(draws)]
    if exact is None:
        results = run.solve(theta, [mean, *jobs], "Wiener filter and draws")
    else:
        results = run.solve(theta, jobs, "draws")
    found = next(results) if exact is None else mean.keep(exact)
    chi2, weighted, sky = np.split(found, [1, 1 + kept])
    drawn = np.empty((draws, *model.maps.shape))
    for index, values in enumerate(results):
        drawn[index] = values
    maps = _maps_group(model, model.maps(sky), drawn)
    return maps, float(chi2[0]), system.response @ sky, weighted if kept else None


def _by_chain(chain: SkyChain, theta: Array, draws: int) -> _Sky:
    chain.warm_up(theta)
    mean, drawn, predicted = chain.summarise(theta, draws)
    chi2 = chain.sweep(theta, 1, lambda _, data: np.array([chain.solve(theta, data).chi2(data)]))
    return _maps_group(chain.run.model, mean, drawn), chi2.item(), predicted.copy(), None


def _maps_group(model: Model, mean: Array, draws: Array) -> xr.Dataset:
    """Label the mean maps, and the draws if there are any."""
    group = model.maps.label("mean", mean, "posterior mean")
    if len(draws):
        group.update(model.maps.label("draws", draws, "posterior draw", ("draw",)))
        group.coords["draw"] = labelled("draw", np.arange(len(draws)), "draw number")
    return group


def goodness_of_fit(run: Run, chi2: float) -> xr.Dataset:
    """Judge ``chi2 = d^T S^-1 d``, which has one degree of freedom a sample less the templates."""
    dof = sum(observation.dof for observation in run.model.observations)
    chi2 = max(chi2, 0.0)
    p_value = special.chdtrc(dof, chi2)
    if min(p_value, special.chdtr(dof, chi2)) < _UNLIKELY:
        above = (
            "other power above lmax than the start spectra, which would bias a fitted frequency law"
            if run.model.small_scales
            else 'power above lmax (which beyond_lmax = "start" allows for)'
        )
        causes = (
            f"the noise is understated, or the data hold foregrounds or {above}"
            if chi2 > dof
            else "the noise is overstated, or is smoothed and so not white"
        )
        digits = 3 if abs(chi2 / dof - 1) > 0.02 else 5
        warn(
            f"the model does not fit the data: chi-square is {chi2 / dof:.{digits}g} per degree "
            f"of freedom, where 1 +- {np.sqrt(2 / dof):.1g} is expected. Perhaps {causes}; "
            "check the units and the beam too"
        )
    return xr.Dataset(
        {
            "chi2": labelled((), chi2, "chi-square of the data under signal plus noise"),
            "dof": labelled((), dof, "degrees of freedom"),
            "p_value": labelled((), p_value, "probability of a larger chi-square"),
        }
    )
