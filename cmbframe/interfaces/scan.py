"""The scan interface."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.options.base import Options


class Pointing(NamedTuple):
    """Where a detector looks at each sample, in radians.

    The rotation ``Rz(phi) Ry(theta) Rz(psi)`` takes the detector's frame to the sky's.

    Examples
    --------
    >>> on_the_equator = Pointing.compose(np.zeros(1), np.pi / 2)
    >>> on_the_equator.directions().round(9)
    array([[1., 0., 0.]])
    """

    theta: Array
    """Colatitude, from 0 to pi."""
    phi: Array
    """Longitude."""
    psi: Array
    """The angle of the detector's x axis, from south towards east."""

    @classmethod
    def compose(cls, *angles: Array | float) -> Pointing:
        """The pointing of ``Rz(angles[0]) Ry(angles[1]) Rz(angles[2]) Ry(angles[3]) ...``.

        Read from the left, each y rotation tilts an axis away from the one before, and each z
        rotation spins about the axis reached so far.
        """
        # The top row of a matrix of SU(2), which unlike the Euler angles is regular at the poles.
        a, b = np.ones((), complex), np.zeros((), complex)
        for index, angle in enumerate(angles):
            if index % 2:
                cos, sin = np.cos(angle / 2), np.sin(angle / 2)
                a, b = a * cos - b * sin, a * sin + b * cos
            else:
                turn = np.exp(0.5j * angle)
                a, b = a * turn, b * turn.conjugate()
        total, difference = np.angle(a), np.angle(b)
        theta = 2 * np.arctan2(abs(b), abs(a))
        return cls(theta, (total + difference) % (2 * np.pi), (total - difference) % (2 * np.pi))

    def select(self, keep: Flags | slice) -> Pointing:
        """The pointing of some of the samples."""
        return Pointing(self.theta[keep], self.phi[keep], self.psi[keep])

    def directions(self) -> Array:
        """Unit vectors along the line of sight, of shape ``(time, 3)``."""
        sin = np.sin(self.theta)
        return np.stack([sin * np.cos(self.phi), sin * np.sin(self.phi), np.cos(self.theta)], -1)


class Schedule(NamedTuple):
    """When samples are taken.

    Examples
    --------
    >>> Schedule(sample_rate_hz=50).duration_s is None
    True
    """

    sample_rate_hz: float | None = None
    """Samples a second."""
    duration_s: float | None = None
    """The length of the scan."""


class Motion(NamedTuple):
    """What a telescope is doing at each sample. Filters need the sweeps and the azimuth.

    Examples
    --------
    >>> time_s = np.arange(4.0)
    >>> Motion(sweep=time_s // 2, flag=time_s == 2).sweep
    array([0., 0., 1., 1.])
    """

    flag: Flags | None = None
    """True where the samples are bad, as in turnarounds."""
    sweep: Array | Indices | None = None
    """A whole number that names each sweep."""
    azimuth: Array | None = None
    """The boresight's azimuth in radians, from north towards east."""


class Scan(Options):
    """A scan strategy: where the boresight looks at each time. Implement :meth:`pointing`.

    Examples
    --------
    >>> class Equator(Scan):
    ...     def pointing(self, time_s):
    ...         return Pointing.compose(2 * np.pi * time_s / 60, np.pi / 2)
    ...     def motion(self, time_s):
    ...         return Motion(sweep=time_s // 60)
    >>> Equator().pointing(np.array([15.0])).phi.round(3)
    array([1.571])
    """

    plugin_kind: ClassVar[str] = "scan"

    frame: str | None = None
    """The pointing's coordinates, such as "galactic". Maps that state others are refused."""

    @abstractmethod
    def pointing(self, time_s: Array) -> Pointing:
        """The pointing at the given seconds from the start."""

    def motion(self, time_s: Array) -> Motion:
        """The flags, sweeps and azimuth at those times, as far as the scan has any."""
        return Motion()

    def schedule(self) -> Schedule:
        """The scan's natural sample rate and length, if it has any: a channel's defaults."""
        return Schedule()
