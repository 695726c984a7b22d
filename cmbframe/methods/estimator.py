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
from cmbframe.likelihood.describe.sky import describe_sky
from cmbframe.likelihood.describe.windows import Earlier, band_windows
from cmbframe.likelihood.estimators import FisherSource, expand
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.non_gaussian.alternation import SkyChain
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.linalg.matrices import invert, scales
from cmbframe.methods.method import SkyMethod
from cmbframe.methods.split_check import check_differences
from cmbframe.runtime.run import Run, fluctuation, wiener_filter
from cmbframe.solve.solver import Solution


@dataclass(frozen=True)
class Estimate:
    """Where an iteration went, and what is known about its end."""

    history: Array
    """Shape ``(iteration, parameter)``, from the start to the estimate."""
    mc_error: Array
    fisher: FisherSource
    scores: ScoreEstimator
    """It has measured the score near the end."""
    score: Array
    """The likelihood's gradient at the estimate."""

    @property
    def theta(self) -> Array:
        return np.asarray(self.history[-1])


class FarBrighterError(Exception):
    """Asks the caller to start again from ``theta``, where a run ``may_start_again``."""

    def __init__(self, theta: Array) -> None:
        self.theta = theta


class Estimator(SkyMethod):
    """A method that looks for the maximum of the likelihood."""

    errors: Literal["fisher", "curvature", "simulations"] = "fisher"
    """The source of error bars: the Fisher matrix by probes, the likelihood's curvature from
    posterior draws, or the scatter of the method on simulations."""
    error_samples: int = Field(default=200, ge=8)
    """How many draws or simulations the error bars use."""
    fit_above_lmax: bool = True
    """Whether to fit the amplitudes of the sky above lmax too, if the data contradict their start
    by enough to move the estimate. That takes several times as long. If false, the run warns."""

    @abstractmethod
    def estimate(self, like: Likelihood, chain: SkyChain | None = None) -> Estimate:
        """Analyse the data, taking expectations along the chain if there is one."""

    @abstractmethod
    def repeat(self, like: Likelihood, estimate: Estimate, index: int) -> Array:
        """Analyse simulation number ``index`` in the same way, and return the parameters."""

    def run(self, like: Likelihood) -> Groups:
        run, family, estimators = like.run, like.model.parameters, like.estimators
        if like.model.fields and self.errors != "fisher":
            raise InputError('with a non-Gaussian foreground, use errors = "fisher", or mcmc')
        chain = self.alternation.start(run)
        found = self.estimate(like, chain)
        theta, draws = found.theta, self.kept_draws
        sky = describe_sky(run, theta, draws, chain, estimators.dense, self.template_errors)
        check_differences(like.model, theta, like.data, like.rng("differences"))
        covariance = self._covariance(like, found)
        estimate = like.label(theta, covariance, found.mc_error).assign_attrs(errors=self.errors)
        approximate = ApproximateFisher(like.model, theta)
        if like.model.fields:  # only the method's own errors allow for them
            windows = band_windows(estimators, expand(approximate, found.fisher, None), covariance)
        else:
            expansion = expand(approximate, found.fisher, found.score)
            earlier = Earlier(found.fisher, found.scores.simulates)
            windows = band_windows(estimators, expansion, None, earlier)
        history = family.label(found.history, ("iteration",))
        history.coords["iteration"] = labelled("iteration", np.arange(len(found.history)), "step")
        return {"estimate": estimate, "history": history, **sky, **windows}

    def _covariance(self, like: Likelihood, found: Estimate) -> Array:
        fisher = found.fisher.follow(ApproximateFisher(like.model, found.theta))
        if self.errors == "simulations":
            return self._scatter(like, found, invert(fisher))
        if self.errors == "curvature":
            return invert(curvature(like.run, found.theta, self.error_samples, fisher))
        return invert(found.scores.information(fisher, final=True))

    def _scatter(self, like: Likelihood, found: Estimate, expected: Array) -> Array:
        """The covariance over simulations; or the ``expected`` one, where a bound hides it."""
        like.run.executor.share(found)
        task, indices = partial(self._simulate, found), range(self.error_samples)
        estimates = np.array(like.map(task, indices, "simulations"))
        covariance, family = np.atleast_2d(np.cov(estimates, rowvar=False)), like.model.parameters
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

    def _simulate(self, found: Estimate, like: Likelihood, index: int) -> Array:
        data = like.simulate(found.theta, like.rng("simulation", index))
        return self.repeat(like.with_data(data), found, index)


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
    (mean,) = run.solve(theta, [wiener_filter(run.data, lambda found: found.sky)])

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
