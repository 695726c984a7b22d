"""The beam interface."""

from abc import abstractmethod

from cmbframe.arrays import Array
from cmbframe.interfaces.options import Options


class Beam(Options):
    """The instrument's response on the sky."""

    pixel_window: bool = True
    """Whether a map is also averaged over its pixels."""

    @abstractmethod
    def transfer(self, ell: Array, field: str) -> Array:
        """``b_l``, not squared, of the beam's round part, for the field "T", "E" or "B".

        ``ell`` has any shape, and need not hold integers.
        """
