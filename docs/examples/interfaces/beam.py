"""A beam: that of an evenly lit round dish."""

import numpy as np
from pydantic import PositiveFloat

from cmbframe.interfaces import Array, Beam
from cmbframe.testing import check_beam


class Airy(Beam):
    """The Airy pattern, whose transfer function is the overlap of two discs."""

    wavelengths: PositiveFloat
    """The dish's diameter over the wavelength."""

    def transfer(self, ell: Array, field: str) -> Array:
        x = np.minimum(ell / (2 * np.pi * self.wavelengths), 1)
        return 2 / np.pi * (np.arccos(x) - x * np.sqrt(1 - x**2))


check_beam(Airy(wavelengths=100), lmax=1000)
