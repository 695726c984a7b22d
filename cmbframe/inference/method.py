"""What a method is, and the maps and the goodness of fit that all of them report."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
import xarray as xr
from pydantic import Field
from scipy import special

from cmbframe.arrays import Array
from cmbframe.errors import warn
from cmbframe.inference.alternation import Alternation, SkyChain
from cmbframe.inference.channels import describe_channels
from cmbframe.inference.run import Job, Run
from cmbframe.interfaces import Options
from cmbframe.labels import labelled
from cmbframe.model.model import Model
from cmbframe.solve.solver import Solution

Groups = dict[str, xr.Dataset]

_UNLIKELY = 1e-4


class Method(Options):
    """A question to put to a model."""

    kind: ClassVar[str]
    """Its name in a run file."""
    extensible: ClassVar[tuple[str, ...]] = ()
    """The options that may grow when a run is resumed. If there are any, the checkpoint of a
    finished run is worth keeping."""

    @property
    def kept_draws(self) -> int:
        """Posterior draws of the sky to put in the result."""
        return 0

    @abstractmethod
    def run(self, run: Run) -> Groups:
        """Do the work, and return the result's groups by name."""


class SkyMethod(Method):
    """A method that describes the sky at one spectrum."""

    alternation: Alternation = Field(default_factory=Alternation)
    """The chain that non-Gaussian foregrounds need: {warmup, stride, sweeps, gaussian}."""


def describe_chain(chain: SkyChain, theta: Array, draws: int) -> Groups:
    """What :func:`describe_sky` gives, as averages over a chain that has warmed up."""
    run = chain.run
    mean, drawn, predicted = chain.summarise(theta, draws)

    def chi2(_: Array, data: Array) -> Array:
        found = chain.solve(theta, data)
        return np.array([found.system.projector.apply(data) @ found.weighted])

    return {
        "maps": maps_group(run.model, mean, drawn),
        "fit": goodness_of_fit(run, chain.sweep(theta, 1, chi2)[0, 0]),
        **describe_channels(run, theta, predicted),
    }


def describe_sky(run: Run, theta: Array, draws: int = 0) -> Groups:
    """The groups on the mean field at these parameters: its maps, fit and residuals; and draws."""
    model, data = run.model, run.model.data

    def chi2_and_sky(solution: Solution) -> Array:
        return np.append(solution.system.projector.apply(data) @ solution.weighted, solution.sky)

    def draw(index: int) -> Job:
        return Job(
            lambda posterior, _: posterior.draw(data, run.rng("draw", index)),
            lambda solution: model.maps(solution.sky),
        )

    mean = Job(lambda posterior, start: posterior.solve(data, start=start), chi2_and_sky, "data")
    results = run.solve(theta, [mean, *map(draw, range(draws))], "mean field and draws")
    chi2, sky = np.split(next(results), [1])
    drawn = np.empty((draws, *model.maps.shape))
    for index, values in enumerate(results):
        drawn[index] = values
    return {
        "maps": maps_group(model, model.maps(sky), drawn),
        "fit": goodness_of_fit(run, chi2[0]),
        **describe_channels(run, theta, model.system(theta).response @ sky),
    }


def maps_group(model: Model, mean: Array, draws: Array) -> xr.Dataset:
    """Label the mean maps, and the draws if there are any."""
    group = model.maps.label("mean", mean, "posterior mean")
    if len(draws):
        group.update(model.maps.label("draws", draws, "posterior draw", ("draw",)))
        group.coords["draw"] = labelled("draw", np.arange(len(draws)), "draw number")
    return group


def goodness_of_fit(run: Run, chi2: float) -> xr.Dataset:
    """Judge ``chi2 = d^T S^-1 d``, which has one degree of freedom a sample less the templates."""
    dof = sum(seen.dof for seen in run.model.observations)
    chi2 = max(chi2, 0.0)
    p_value = special.chdtrc(dof, chi2)
    if min(p_value, special.chdtr(dof, chi2)) < _UNLIKELY:
        causes = (
            "the noise is understated, or the data hold foregrounds or power above lmax"
            if chi2 > dof
            else "the noise is overstated, or is smoothed and so not white"
        )
        warn(
            f"the model does not fit the data: chi-square is {chi2 / dof:.3g} per degree of "
            f"freedom, where 1 +- {np.sqrt(2 / dof):.1g} is expected. Perhaps {causes}; "
            "check the units and the beam too"
        )
    return xr.Dataset(
        {
            "chi2": labelled((), chi2, "chi-square of the data under signal plus noise"),
            "dof": labelled((), dof, "degrees of freedom"),
            "p_value": labelled((), p_value, "probability of a larger chi-square"),
        }
    )
