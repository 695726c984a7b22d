"""The method ``forecast``."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from cmbframe._utils.labels import Groups
from cmbframe.errors import InputError
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.linalg.matrices import invert, require_definite
from cmbframe.methods.field_method import FieldMethod
from cmbframe.model.delensed import delensed


class FisherForecast(FieldMethod):
    """The errors that data would give if the start were the truth. No data are needed or used.

    The covariance is the inverse of ``F_ij = tr(S^-1 S_i S^-1 S_j) / 2`` plus the prior's
    curvature, with the mask, filters, templates and foregrounds all taken into account. The result
    has the usual group ``estimate``, with the start as the estimate.

    With an unknown field, such as the lensing potential, the errors are those after delensing: the
    power that iterated reconstruction leaves on a uniform sky is taken as Gaussian and known. The
    group ``reconstruction`` has that power and the reconstruction noise.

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

    def run(self, like: Likelihood) -> Groups:
        model, theta = like.model, like.start
        if model.fields:
            raise InputError(
                "forecast: a non-Gaussian foreground has no Fisher matrix without data; describe "
                "it as a Gaussian field, or run ml on a simulation"
            )
        if (unknown := model.unknown_field) is not None:
            fisher = unknown.band_fisher(model.sensitivity.sky_fraction)
            bands = unknown.label_bands(np.ones(fisher.size), fisher**-0.5, np.zeros(fisher.size))
            groups = self.run(like.with_model(delensed(model), "delensed"))
            groups["estimate"] = groups["estimate"].merge(bands)
            return groups | {"reconstruction": unknown.describe("quadratic", "iterated")}
        fisher = like.fisher(theta, self.precision) + model.parameters.prior.curvature(theta)
        require_definite(fisher, like.names)
        estimate = like.label(theta, invert(fisher)).assign_attrs(errors="fisher")
        return {"estimate": estimate, **like.windows(theta)}
