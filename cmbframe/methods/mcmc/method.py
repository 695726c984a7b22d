"""The method ``mcmc``."""

from __future__ import annotations

from typing import Annotated, ClassVar

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeInt, PositiveInt

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import Groups, labelled
from cmbframe.errors import InputError, warn
from cmbframe.interfaces.sampler import Sampler
from cmbframe.likelihood.describe.channels import describe_channels
from cmbframe.likelihood.describe.sky import goodness_of_fit
from cmbframe.likelihood.describe.windows import band_windows, measure_expansion
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.non_gaussian.alternation import Alternation
from cmbframe.methods.mcmc.approximation import approximate
from cmbframe.methods.mcmc.blackwell_rao import blackwell_rao_groups
from cmbframe.methods.mcmc.chain import Chain, Plan, run_chains, under
from cmbframe.methods.mcmc.propriety import require_proper
from cmbframe.methods.mcmc.summary import by_draw, summarise
from cmbframe.methods.mcmc.target import ChainSetup
from cmbframe.methods.method import FittingMethod
from cmbframe.model.model import Model
from cmbframe.plugins import PluginOption
from cmbframe.runtime.run import Run

_LONG_NAMES = {
    "acceptance_rate": "probability with which the step's proposals were accepted",
    "step_size": "leapfrog step of the rescaling move",
    "n_steps": "leapfrog steps of the rescaling move",
}


class MCMC(FittingMethod):
    """Draws from the exact posterior of the parameters, and the sky's mean and scatter.

    Examples
    --------
    >>> MCMC(chains=2, draws=500, sampler="gibbs").warmup
    200
    """

    kind: ClassVar[str] = "mcmc"
    extensible: ClassVar[tuple[str, ...]] = ("draws",)

    chains: PositiveInt = 4
    """How many independent chains to run."""
    draws: int = Field(default=1000, ge=4)
    """The draws kept from each chain. Raise it and resume to extend a finished run."""
    warmup: NonNegativeInt = 200
    """Steps of each chain that tune the proposals, and are not kept."""
    sampler: Annotated[Sampler, PluginOption("sampler")] = Field(
        default="rescaling", validate_default=True
    )
    """The sampler, by name or as an object."""
    template_errors: bool | None = None
    """Whether to spend a solve on the error of each template's amplitude. By default only
    foregrounds with at most 100 templates get errors."""
    fit_above_lmax: bool = True
    """Whether to fit the amplitudes of the sky above lmax too, if the data contradict their start
    by enough to move the estimate. That takes several times as long. If false, the run warns."""

    def run(self, like: Likelihood) -> Groups:
        run = like.run
        require_proper(run.model)
        data, pilot = run.data, Alternation().start(run)
        if pilot is not None:  # a rough peak needs data that are roughly free of the fields
            pilot.warm_up(run.model.parameters.start)
            data = pilot.cleaned(run.model.parameters.start)
        setup = ChainSetup(like, approximate(like, self.sampler.needs_ml, data, pilot), data)
        fit = goodness_of_fit(run, setup.chi2)  # now, so that a warning comes in time
        plan = Plan(self.sampler, self.warmup, self.draws)
        chains = run_chains(run, setup, plan, self.chains)
        for chain in chains:
            run.log_rows(chain.records["solves"])
        theta = np.array([chain.records["theta"] for chain in chains])
        groups = {
            **summarise(run.model.parameters, theta),
            **blackwell_rao_groups(setup, chains),
            "sample_stats": self._stats(chains),
            "maps": self._maps(run.model, chains),
            "fit": fit,
            **self._channels(run, theta.mean(axis=(0, 1)), chains),
        }
        return groups | _windows(like, theta.reshape(-1, theta.shape[-1]))

    def _channels(self, run: Run, theta: Array, chains: list[Chain]) -> Groups:
        model, response = run.model, run.model.system(theta).response
        mean = np.sum([chain.total for chain in chains], axis=0) / (self.chains * self.draws)
        sky, fields = np.split(mean, [response.shape[1]])
        pairs = zip(model.field_responses, fields.reshape(model.fields_shape), strict=True)
        predicted = sum((r @ f for r, f in pairs), response @ sky)
        return describe_channels(run, theta, run.data - predicted, self.template_errors)

    def _stats(self, chains: list[Chain]) -> xr.Dataset:
        group = xr.Dataset(coords=by_draw(self.chains, self.draws))
        for name in under("stats/", chains[0].records):
            rows = [chain.records.get(f"stats/{name}", np.empty(0)) for chain in chains]
            if any(row.shape != (self.draws,) for row in rows):
                raise InputError(f"the sampler must give one number as {name!r} at every step")
            group[name] = labelled(("chain", "draw"), rows, _LONG_NAMES.get(name, name))
        return group

    def _maps(self, model: Model, chains: list[Chain]) -> xr.Dataset:
        mean = sum(chain.moments[0] for chain in chains) / self.chains
        squares = sum(c.moments[1] + self.draws * (c.moments[0] - mean) ** 2 for c in chains)
        deviation = np.sqrt(squares / (self.chains * self.draws - 1))
        group = model.maps.label("mean", np.asarray(mean), "posterior mean")
        return group.assign(model.maps.label("std", deviation, "posterior standard deviation"))


def _windows(like: Likelihood, draws: Array) -> Groups:
    """The band windows at the median, as the mean of a skewed posterior is far from its peak."""
    if like.model.cmb_parameters.bands is None:
        return {}
    centre = np.median(draws, axis=0)
    if not like.model.parameters.feasible(centre):
        centre = draws.mean(axis=0)
    estimators = like.estimators.on(like.run.unjournalled())  # a longer chain has another median
    try:
        return band_windows(estimators, measure_expansion(estimators, centre))
    except InputError as error:
        warn(f"the result has no band windows, as {error}")
        return {}
