"""The method ``lensing``."""

from __future__ import annotations

from functools import partial
from typing import ClassVar, Literal

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeInt, field_validator

from cmbframe import FieldMethod, InputError, Likelihood
from cmbframe.interfaces import Array, UnknownField

from .estimators import Estimator
from .products import describe, packed
from .sky import SkyFit, unknown_field_of

_EFFORT = 1.5  # over the tolerance: the most iterations for the quadratic estimator's delensed sky
_UNFITTED = 0.25
"""The share of the B power that delensing leaves, which the iteration counts as Gaussian. Field
modes that the data hardly measure make it. With none, the maximum strains to fit it, in twice the
steps and no better; with all, the correlation with the truth falls by 0.01."""
_HELD_OUT = 100  # the power given to B modes that are held out, over all that they have


class LensingReconstruction(FieldMethod):
    """The Wiener-filtered convergence, the delensed CMB and a template of the lensing B modes.

    The spectra stay at their start. It serves any distortion with an unknown field.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_distortions, cmbframe_flatsky
    >>> patch = cmbframe_flatsky.FlatSky(shape=24, pixel_arcmin=4, lmax=2000, stokes="QU")
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 4}, {"kind": "white", "rms": 0.3}
    >>> channel, lens = cf.MapChannel(beam=beam, noise=noise), cmbframe_distortions.Lensing()
    >>> mock, sky = cf.Model(patch, channel, distortions=[lens]).simulate(np.random.default_rng(0))
    >>> cf.infer(mock, LensingReconstruction(), seed=1)["maps"]["convergence"].dims
    ('y', 'x')
    """

    kind: ClassVar[str] = "lensing"

    estimator: Literal["map", "quadratic"] = "map"
    """The maximum a posteriori; or the quadratic estimator, with lensed spectra in its filter."""
    hold_out: tuple[NonNegativeInt, NonNegativeInt] | None = None
    """The least and greatest l of B modes that the reconstruction must not use. Set it to where
    the template will be subtracted, or that will fit their noise and tensors too."""
    tolerance: float = Field(default=0.07, gt=0, le=1)
    """The iteration stops at a step of this rms, in standard deviations of the field's modes."""
    mc_error: float = Field(default=0.15, gt=0, le=1)
    """The rms noise of the simulated mean field, as a fraction of the reconstruction's."""

    @field_validator("hold_out")
    @classmethod
    def _ordered(cls, limits: tuple[int, int] | None) -> tuple[int, int] | None:
        if limits is not None and limits[0] > limits[1]:
            raise InputError(f"expected the least multipole first, got {list(limits)}")
        return limits

    def run(self, like: Likelihood) -> dict[str, xr.Dataset]:
        unknown, is_quadratic = unknown_field_of(like), self.estimator == "quadratic"
        added = unlensed = unknown.unresolved() + self._held_out(unknown)
        if is_quadratic:
            added = unlensed + unknown.scattered_power - unknown.experiment.power
        elif len(added) > 1:
            left = unknown.power_left(unknown.iterated_fisher)[-1, -1]
            added[-1, -1] += _UNFITTED * np.maximum(left, 0)
        estimator = Estimator.of(like, added, self.tolerance, self.mc_error)
        (found,) = like.map(partial(self._estimate, estimator, unlensed), [0], "reconstruction")
        return describe(like, found, is_quadratic, holds_out=self.hold_out is not None)

    def _estimate(self, estimator: Estimator, unlensed: Array, like: Likelihood, _: int) -> Array:
        fit = estimator.fit(like)
        if self.estimator == "map":
            found = estimator.maximum(fit, like.data)
            return packed(found, estimator.chi2(fit, found))
        field, lensed = estimator.quadratic(fit, like.data)
        fit = SkyFit(like, like.start, unlensed)
        limit = round(_EFFORT / self.tolerance)
        return packed(fit.solve(field, like.data, self.tolerance / 2, lensed, limit), lensed.chi2)

    def _held_out(self, unknown: UnknownField) -> Array:
        power = np.zeros_like(unknown.experiment.power)
        if self.hold_out is not None:
            if len(power) == 1:
                raise InputError('method: hold_out is for B modes; set stokes = "QU" or "IQU"')
            held = slice(self.hold_out[0], self.hold_out[1] + 1)
            weight = unknown.experiment.weight[-1, -1, held]
            noise = 1 / weight.max() if weight.any() else 0
            power[-1, -1, held] = _HELD_OUT * (unknown.scattered_power[-1, -1, held] + noise)
        return power
