"""The foreground interface."""

import numpy as np

from cmbframe.arrays import Array
from cmbframe.interfaces.geometry import Geometry
from cmbframe.interfaces.modes import SkyPrior
from cmbframe.interfaces.options import Options


class Foreground(Options):
    """Emission other than the CMB, which is marginalised.

    Give a random field by :meth:`prior` and :meth:`emission`, fixed patterns by
    :meth:`templates`, or both.
    """

    name: str = "foreground"
    """The component's label in results."""

    def prior(self, geometry: Geometry) -> SkyPrior | None:
        """The field where :meth:`emission` is 1, if there is one."""
        return None

    def emission(self, frequency_ghz: Array) -> Array:
        """The field's relative brightness in thermodynamic units, at each frequency."""
        return np.ones_like(frequency_ghz)

    def templates(self, geometry: Geometry) -> dict[str, Array]:
        """Named maps, as a channel on this geometry sees them, each with a free amplitude."""
        return {}
