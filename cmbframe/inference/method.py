"""What a method is, and the maps and the goodness of fit that all of them report."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
import xarray as xr
from scipy import special

from cmbframe.arrays import Array
from cmbframe.errors import warn
from cmbframe.inference.run import Job, Run
from cmbframe.interfaces import Options
from cmbframe.labels import labelled
from cmbframe.solve.solver import Solution

Groups = dict[str, xr.Dataset]

_UNLIKELY = 1e-4


class Method(Options):
    """A question to put to a model."""

    kind: ClassVar[str]
    """Its name in a run file."""

    @abstractmethod
    def run(self, run: Run) -> Groups:
        """Do the work, and return the result's groups by name."""


def describe_sky(run: Run, theta: Array, draws: int = 0) -> Groups:
    """The groups ``maps`` and ``fit``: the mean field and draws at these parameters."""
    model, data = run.model, run.model.data

    def maps(solution: Solution) -> Array:
        return model.synthesise(solution.sky)

    def chi2_and_maps(solution: Solution) -> Array:
        return np.append(solution.system.projector.apply(data) @ solution.weighted, maps(solution))

    def draw(index: int) -> Job:
        return Job(lambda posterior, _: posterior.draw(data, run.rng("draw", index)), maps)

    mean = Job(lambda posterior, start: posterior.solve(data, start=start), chi2_and_maps, "data")
    results = run.solve(theta, [mean, *map(draw, range(draws))], "mean field and draws")
    first = next(results)
    shape = (len(model.components), len(model.geometry.stokes), *model.geometry.map_shape)
    group = xr.Dataset({"mean": model.label_maps(first[1:].reshape(shape), "posterior mean")})
    drawn = np.empty((draws, *shape))
    for index, values in enumerate(results):
        drawn[index] = values
    if draws:
        group["draws"] = model.label_maps(drawn, "posterior draw", ("draw",))
        group.coords["draw"] = labelled("draw", np.arange(draws), "draw number")
    return {"maps": group, "fit": goodness_of_fit(run, first[0])}


def goodness_of_fit(run: Run, chi2: float) -> xr.Dataset:
    """Judge ``chi2 = d^T S^-1 d``, which has one degree of freedom a sample less the templates."""
    dof = sum(seen.data.size - len(seen.template_basis) for seen in run.model.observations)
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
