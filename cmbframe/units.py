"""Thermodynamic and Rayleigh-Jeans temperature."""

import numpy as np

from cmbframe.arrays import Array

T_CMB = 2.7255
"""Kelvin (Fixsen 2009)."""


def rayleigh_jeans_per_cmb(frequency_ghz: Array) -> Array:
    """The Rayleigh-Jeans temperature of a CMB fluctuation of unit thermodynamic temperature."""
    from astropy import units  # slow to import

    frequency = frequency_ghz * units.GHz
    thermodynamic = units.thermodynamic_temperature(frequency, T_CMB * units.K)
    intensity = (np.ones_like(frequency_ghz) * units.K).to(units.MJy / units.sr, thermodynamic)
    return np.asarray(intensity.to_value(units.K, units.brightness_temperature(frequency)))
