"""A foreground, and a frequency law for it: unresolved sources with a curved spectrum."""

from typing import Annotated

import numpy as np
from pydantic import PositiveFloat

from cmbframe import PluginOption
from cmbframe.interfaces import (
    Array,
    EmissionLaw,
    Foreground,
    Geometry,
    ModeMatrix,
    SkyPrior,
    rayleigh_jeans_per_cmb,
)
from cmbframe.testing import check_foreground
from cmbframe_healpix import Healpix


class Curved(EmissionLaw):
    """``T_RJ = x^(beta + curvature ln x)``, with x the frequency over 30 GHz."""

    beta: float = -2.7
    """The index at 30 GHz."""
    curvature: float = 0
    """Half the index's change for each e-fold in frequency."""

    def emission(self, frequency_ghz: Array) -> Array:
        x = frequency_ghz / 30
        to_cmb = rayleigh_jeans_per_cmb(np.array(30.0)) / rayleigh_jeans_per_cmb(frequency_ghz)
        return x ** (self.beta + self.curvature * np.log(x)) * to_cmb


class ShotNoise(Foreground):
    """So many faint sources that they are a Gaussian field with a flat spectrum."""

    cl: PositiveFloat
    """The intensity's power at the law's pivot, in uK^2."""
    sed: Annotated[EmissionLaw, PluginOption("sed")]
    """The frequency law: any that is installed."""

    def prior(self, geometry: Geometry) -> SkyPrior:
        by_field = np.diag([self.cl * (field == "T") for field in geometry.fields])
        return SkyPrior.isotropic(
            ModeMatrix(by_field[..., None] * np.ones(geometry.modes.ell.size))
        )

    def emission(self, frequency_ghz: Array) -> Array:
        return self.sed.emission(frequency_ghz)


sources = ShotNoise(cl=0.1, sed=Curved(curvature=-0.05))
check_foreground(sources, Healpix(nside=2, lmax=4), np.random.default_rng(1))
