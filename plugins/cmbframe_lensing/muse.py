"""The method ``muse``."""

from __future__ import annotations

import warnings
from typing import ClassVar

import numpy as np
import xarray as xr
from pydantic import Field

from cmbframe import CmbframeWarning, ConvergenceError, FieldMethod, InputError, Likelihood
from cmbframe.interfaces import Array

from .calibration import Calibration
from .estimators import Estimator
from .products import describe
from .scores import Parameters, Score
from .sky import unknown_field_of

_SCOUTS = 6  # simulations in each round of the approach
_MOST_ROUNDS = 6
_MEAN_FIELD_ERROR = 0.2  # as for `lensing`; data and simulations share it, so it adds no bias
_NEAR = 4.0  # standard deviations, within which a round's step lands close to the root
_LINEAR = 3.0  # those within which the last step needs no new simulations


class Muse(FieldMethod):
    """Unbiased band powers of the potential, together with the parameters of the unlensed CMB.

    MUSE (Millea and Seljak 2022) finds the parameters at which the data's score, taken at the
    most probable potential, equals its mean over simulations. The last step is linear and ignores
    the bounds, so an estimate can be negative.

    Examples
    --------
    >>> Muse(simulations=100).simulations
    100
    """

    kind: ClassVar[str] = "muse"

    simulations: int = Field(default=50, ge=_SCOUTS)
    """The skies that give the mean score and its covariance. With n of them, the Monte Carlo error
    is 1 / sqrt(n) standard deviations, and the error bars are good to about 1 / sqrt(n)."""
    tolerance: float = Field(default=0.1, gt=0, le=1)
    """As for the method `lensing`. A looser one widens the errors, and adds no bias."""

    def run(self, like: Likelihood) -> dict[str, xr.Dataset]:
        calibration, step, found = self._solve(like)
        point, size = calibration.score.point, like.start.size
        windows = like.windows(
            point[:size], (point + step)[:size], calibration.covariance[:size, :size]
        )
        return {"estimate": _label(like, calibration, step), **describe(like, found), **windows}

    def _solve(self, like: Likelihood) -> tuple[Calibration, Array, Array]:
        """The last simulations, the step from them to the estimate, and the data's maps."""
        unknown, parameters = unknown_field_of(like), Parameters(like)
        if self.simulations <= (size := len(parameters.names)) + 1:
            raise InputError(
                f"method: the covariance of {size} parameters needs simulations = {size + 2} or "
                f"more, got {self.simulations}; raise that, or use wider bands"
            )
        unknown.band_fisher(1.0)  # it refuses a band that is not measured
        estimator = Estimator.of(like, unknown.unresolved(), self.tolerance, _MEAN_FIELD_ERROR)
        point = _approach(like, estimator, parameters)
        for _ in range(_MOST_ROUNDS):
            score = Score.at(like, estimator, point)
            of_data, found = np.split(like.map(score.with_reconstruction, [0], "data")[0], [size])
            calibration = Calibration(like, score, self.simulations, "muse")
            calibration.refine()
            step = calibration.step(of_data)
            moved = parameters.toward(point, step)
            if np.all(abs(moved - point) <= _LINEAR * calibration.error):
                return calibration, step, found
            point = moved
        raise ConvergenceError(_lost(parameters, step / calibration.error))


def _approach(like: Likelihood, estimator: Estimator, parameters: Parameters) -> Array:
    """Newton's method with a few simulations, to find where the many should be made."""
    point = parameters.start
    for round_ in range(_MOST_ROUNDS):
        score = Score.at(like, estimator, point)
        of_data = like.map(score, [None], "data")[0]
        calibration = Calibration(like, score, _SCOUTS, f"approach {round_ + 1}")
        before, point = point, parameters.toward(point, calibration.step(of_data))
        if np.all(abs(point - before) <= _NEAR * calibration.error):
            break
    return np.asarray(point)


def _lost(parameters: Parameters, sigmas: Array) -> str:
    worst = int(np.argmax(abs(sigmas)))
    return (
        f"muse has not converged: {parameters.names[worst]} still moves by {sigmas[worst]:.1f} "
        "standard deviations; raise `simulations`, or check that the model describes the data"
    )


def _label(like: Likelihood, calibration: Calibration, step: Array) -> xr.Dataset:
    """The group ``estimate``. Priors enter as Gaussians, about the simulations' parameters."""
    parameters = Parameters(like)
    point, size, prior = calibration.score.point, parameters.size, like.model.parameters.prior
    covariance, mc_error = calibration.covariance, calibration.mc_error(step)
    beyond = abs(point + step - parameters.toward(point, step)) > _NEAR * calibration.error
    if beyond.any():
        names = ", ".join(np.array(parameters.names)[beyond])
        message = f"the estimate of {names} is far outside its bounds; check the noise and the beam"
        warnings.warn(message, CmbframeWarning, stacklevel=2)
    curvature, pull = np.zeros_like(covariance), np.zeros(point.size)
    curvature[:size, :size], pull[:size] = (
        prior.curvature(point[:size]),
        prior.gradient(point[:size]),
    )
    shrink = np.linalg.inv(np.eye(point.size) + covariance @ curvature)
    values, covariance = point + shrink @ (step + covariance @ pull), shrink @ covariance
    mc_error = np.sqrt(shrink**2 @ mc_error**2)

    estimate = like.label(values[:size], covariance[:size, :size], mc_error[:size])
    error, joint = np.sqrt(np.diag(covariance)), ("muse_parameter", "muse_parameter_2")
    estimate = estimate.merge(
        unknown_field_of(like).label_bands(values[size:], error[size:], mc_error[size:])
    )
    estimate["muse_covariance"] = joint, covariance, {"long_name": "covariance of all parameters"}
    labels = {dim: (dim, parameters.names, {"long_name": "parameter"}) for dim in joint}
    count = len(calibration.scores)
    return estimate.assign_coords(labels).assign_attrs(errors="simulations", simulations=count)
