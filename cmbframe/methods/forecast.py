"""The method ``forecast``."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from cmbframe._utils.labels import Groups
from cmbframe.errors import InputError
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.meters import information_meter
from cmbframe.linalg.matrices import invert
from cmbframe.methods.error_bars import honest_errors
from cmbframe.methods.estimator import expand
from cmbframe.methods.method import Method
from cmbframe.runtime.run import Run


class FisherForecast(Method):
    """The errors that data would give if the start were the truth. No data are needed or used.

    The covariance is the inverse of ``F_ij = tr(S^-1 S_i S^-1 S_j) / 2`` plus the prior's
    curvature, with the mask, filters, templates and foregrounds all taken into account. The result
    has the usual group ``estimate``, with the start as the estimate.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> channel = cf.MapChannel(
    ...     beam={"kind": "gaussian", "fwhm_arcmin": 600}, noise={"kind": "white", "rms": 0.1}
    ... )
    >>> model = cf.Model(Healpix(nside=4, lmax=8), channel, cf.BandPowers(bands=[2, 9]))
    >>> error = cf.infer(model, "forecast", seed=1)["estimate"]["amplitude_error"].item()
    >>> round(error, 3), round((2 / 77) ** 0.5, 3)  # the cosmic variance of 77 modes
    (0.161, 0.161)
    """

    kind: ClassVar[str] = "forecast"
    needs_data: ClassVar[bool] = False

    precision: float = Field(default=0.03, gt=0, le=0.3)
    """The relative error aimed for in each error bar, where probes are used."""

    def run(self, run: Run) -> Groups:
        model, theta = run.model, run.model.parameters.start
        if model.fields:
            raise InputError(
                "forecast: a non-Gaussian foreground has no Fisher matrix without data; describe "
                "it as a Gaussian field, or run ml on a simulation"
            )
        forecast, information = (
            ApproximateFisher(model, theta),
            information_meter(run, self.precision),
        )
        covariance = invert(information.measure(forecast))
        run.expansion = expand(forecast, information, np.zeros(theta.size))
        errors = honest_errors(model, theta, covariance, np.zeros(theta.size))
        estimate = model.parameters.label_estimate(theta, *errors)
        return {"estimate": estimate.assign_attrs(errors="fisher")}
