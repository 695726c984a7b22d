"""Map noise that rises above its white level on large scales, by amounts that can be fitted."""

from __future__ import annotations

from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from cmbframe import InputError
from cmbframe.interfaces import Array, ModeMatrix, Samples, SkyPrior

from .white import WhiteNoise


class RedNoise(WhiteNoise):
    """White noise with more power on large scales, as a power law, in bands, or both.

    ``N_l = N_white [1 + (l / knee_ell)^slope + excess_b]``, where b is the band of l. The white
    level is given as for `white`, and the rest follows it from pixel to pixel.

    Examples
    --------
    >>> RedNoise(rms=10, bands=(2, 30, 100)).excess
    (0.0, 0.0)
    """

    knee_ell: PositiveFloat | None = None
    """The multipole at which the power law equals the white level. Default: no power law."""
    slope: float = Field(default=-2.0, ge=-8, le=0)
    """The power law's index."""
    flat_ell: PositiveFloat = 2.0
    """The power law levels off below this multipole."""
    bands: tuple[NonNegativeInt, ...] = ()
    """Edges: band b is bands[b] <= l < bands[b + 1]."""
    excess: tuple[NonNegativeFloat, ...] = ()
    """The power added in each band, in units of the white level. Default: zeros."""

    @model_validator(mode="before")
    @classmethod
    def _no_excess(cls, value: object) -> object:
        if (
            isinstance(value, dict)
            and "excess" not in value
            and np.ndim(value.get("bands", 0)) == 1
        ):
            return {"excess": [0.0] * (len(value["bands"]) - 1)} | value
        return value

    @model_validator(mode="after")
    def _has_a_shape(self) -> Self:
        if self.knee_ell is None and len(self.bands) < 2:
            raise InputError("give `knee_ell`, or two or more `bands` edges")
        if (np.diff(self.bands) <= 0).any() or len(self.excess) != max(len(self.bands) - 1, 0):
            raise InputError("bands must increase, and `excess` needs one value for each band")
        return self

    def field(self, samples: Samples) -> SkyPrior:
        if (geometry := samples.geometry) is None:
            raise InputError("is for maps; a time stream's is `one_over_f`")
        ell = geometry.modes.ell
        ratio = np.r_[0, self.excess, 0][np.searchsorted(self.bands, ell, "right")]
        if self.knee_ell is not None:
            ratio = ratio + (np.maximum(ell, self.flat_ell) / self.knee_ell) ** self.slope
        ratio = ratio * geometry.unaliased()  # N_l is the map's own, aliases included
        power = ratio * (ell <= geometry.ell_limit) * np.mean(geometry.pixel_area)
        return SkyPrior.isotropic(ModeMatrix(np.eye(len(geometry.fields))[..., None] * power))

    def envelope(self, samples: Samples) -> Array:
        """Each pixel's white rms, as if it had the mean area."""
        assert samples.geometry is not None
        area = samples.geometry.pixel_area
        relative = np.broadcast_to(area / np.mean(area), samples.observed.shape)[samples.observed]
        return np.asarray(np.sqrt(self.covariance(samples).variance * relative))
