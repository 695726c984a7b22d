"""What ``em`` and ``ml`` share: a point estimate, and three ways to its error bars."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import Groups, labelled
from cmbframe.errors import ConvergenceError, InputError, warn
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.complete import CompleteData
from cmbframe.likelihood.expansion import Expansion
from cmbframe.likelihood.meters import Information
from cmbframe.likelihood.non_gaussian.alternation import SkyChain
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.linalg.matrices import invert, scales
from cmbframe.methods.error_bars import honest_errors
from cmbframe.methods.method import SkyMethod
from cmbframe.methods.sky import describe_sky
from cmbframe.model.model import draw_data
from cmbframe.runtime.run import Run, fluctuation, mean_field
from cmbframe.solve.solver import Solution


@dataclass(frozen=True)
class Estimate:
    """Where an iteration went, and what is known about its end."""

    history: Array
    """Shape ``(iteration, parameter)``, from the start to the estimate."""
    mc_error: Array
    fisher: Information
    meter: ScoreEstimator
    """It has measured the score near the end."""
    score: Array
    """The likelihood's gradient at the estimate."""

    @property
    def theta(self) -> Array:
        return np.asarray(self.history[-1])


class Estimator(SkyMethod):
    """A method that looks for the maximum of the likelihood."""

    errors: Literal["fisher", "curvature", "simulations"] = "fisher"
    """The source of error bars: the Fisher matrix by probes, the likelihood's curvature from
    posterior draws, or the scatter of the method on simulations."""
    error_samples: int = Field(default=200, ge=8)
    """How many draws or simulations the error bars use."""

    @abstractmethod
    def estimate(self, run: Run, chain: SkyChain | None = None) -> Estimate:
        """Analyse the model's data, taking expectations along the chain if there is one."""

    @abstractmethod
    def repeat(self, run: Run, estimate: Estimate, data: Array, index: int) -> Array:
        """Analyse simulation number ``index`` in the same way, and return the parameters."""

    def run(self, run: Run) -> Groups:
        if run.model.fields and self.errors != "fisher":
            raise InputError('with a non-Gaussian foreground, use errors = "fisher", or mcmc')
        chain, family = self.alternation.start(run), run.model.parameters
        found = self.estimate(run, chain)
        run.theta = found.theta
        sky = describe_sky(run, found.theta, self.kept_draws, chain, run.dense)
        run.expansion = expand(ApproximateFisher(run.model, found.theta), found.fisher, found.score)
        errors = honest_errors(run.model, found.theta, self._covariance(run, found), found.mc_error)
        estimate = family.label_estimate(found.theta, *errors)
        history = family.label(found.history, ("iteration",))
        history.coords["iteration"] = labelled("iteration", np.arange(len(found.history)), "step")
        return {"estimate": estimate.assign_attrs(errors=self.errors), "history": history, **sky}

    def _covariance(self, run: Run, found: Estimate) -> Array:
        fisher = found.fisher.follow(ApproximateFisher(run.model, found.theta))
        if self.errors == "simulations":
            return self._scatter(run, found, invert(fisher))
        if self.errors == "curvature":
            return invert(curvature(run, found.theta, self.error_samples, fisher))
        return invert(found.meter.information(fisher, final=True))

    def _scatter(self, run: Run, found: Estimate, expected: Array) -> Array:
        """The covariance over simulations; or the ``expected`` one, where a bound hides it."""
        run.executor.share(found)
        tasks = [partial(self._simulate, found, index) for index in range(self.error_samples)]
        estimates = np.array(list(run.each(found.theta, tasks, "simulations")))
        covariance, family = np.atleast_2d(np.cov(estimates, rowvar=False)), run.model.parameters
        inside = np.count_nonzero((family.lower < estimates) & (estimates < family.upper), axis=0)
        pinned = (inside < 0.2 * len(estimates)) & ~family.idle(found.theta)
        pinned &= np.diag(covariance) < 0.1 * np.diag(expected)
        if pinned.any():
            warn(
                f"nearly every simulation puts {', '.join(np.array(family.names)[pinned])} on a "
                "bound, so that their scatter is no error bar, and the Fisher error is given; use "
                "mcmc for limits"
            )
        apart = np.where(np.outer(pinned, pinned), expected, 0)
        return np.where(np.outer(~pinned, ~pinned), covariance, apart)

    def _simulate(self, found: Estimate, index: int, run: Run) -> Array:
        _, data = draw_data(run.model.system(found.theta), run.rng("simulation", index))
        return self.repeat(run, found, data, index)


def expand(forecast: ApproximateFisher, information: Information, score: Array) -> Expansion:
    """What has been measured of the likelihood about the forecast's parameters."""
    prior = forecast.model.parameters.prior.curvature(forecast.theta)
    fisher = information.follow(forecast) - prior
    return Expansion(forecast.theta, information.response(forecast), fisher, score)


def curvature(run: Run, theta: Array, draws: int, fisher: Array) -> Array:
    """Appendix B.2: at the maximum, ``-d^2 ln L = information - Cov[statistic(s)]`` over draws.

    The two terms nearly cancel where noise dominates, and both diverge at zero power. Parameters
    that the draws cannot resolve keep their entries of ``fisher``, with a warning.
    """
    measured, noise = _curvature_of_draws(run, theta, draws)
    resolved = (noise < 0.3 * np.diag(fisher)) & (np.diag(measured) > 0)
    if not resolved.all():
        names = ", ".join(np.array(run.model.parameters.names)[~resolved])
        warn(
            f"{draws} draws do not resolve the curvature in {names}, which keep their Fisher "
            "errors; more `error_samples` help unless the power is zero"
        )
    matrix = np.where(np.outer(resolved, resolved), measured, fisher)
    if np.linalg.eigvalsh(matrix / scales(matrix))[0] <= 0:
        raise ConvergenceError(
            f"the curvature from {draws} draws is not positive definite; raise `error_samples`, "
            'or use errors = "fisher"'
        )
    return matrix


def _curvature_of_draws(run: Run, theta: Array, draws: int) -> tuple[Array, Array]:
    """The matrix, and the standard error of its diagonal. Both are zero for foregrounds."""
    own, others = run.model.split(theta)
    complete = CompleteData(run.model.cmb_parameters, own)
    (mean,) = run.solve(theta, [mean_field(run.model.data, lambda found: found.sky)])

    def terms(found: Solution) -> Array:
        return np.array([2 * complete.statistic(found.sky, mean), complete.statistic(found.sky)])

    jobs = [fluctuation(run, ("curvature", index), terms) for index in range(draws)]
    samples = np.array(list(run.solve(theta, jobs, "curvature from draws")))
    # The terms linear and quadratic in the fluctuation are uncorrelated, and the first has mean 0.
    linear, quadratic = samples[:, 0], samples[:, 1] - samples[:, 1].mean(axis=0)
    spread = linear.T @ linear / draws + quadratic.T @ quadratic / (draws - 1)
    noise = np.sqrt((linear**2 + quadratic**2).var(axis=0) / draws)
    measured = complete.information - spread + complete.family.prior.curvature(own)
    return np.pad(measured, (0, others.size)), np.pad(noise, (0, others.size))
