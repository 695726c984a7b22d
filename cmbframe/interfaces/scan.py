"""The scan interface."""

from abc import abstractmethod
from typing import NamedTuple

from cmbframe.arrays import Array
from cmbframe.interfaces.options import Options


class Pointing(NamedTuple):
    """Where a detector looks at each sample, in radians."""

    theta: Array
    """Colatitude, from 0 to pi."""
    phi: Array
    """Longitude."""
    psi: Array
    """Rotation about the line of sight: the third Euler angle in the z-y-z convention."""


class Scan(Options):
    """A scan strategy."""

    @abstractmethod
    def pointing(self, time_s: Array) -> Pointing:
        """The pointing at the given seconds from the start."""
