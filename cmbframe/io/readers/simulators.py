"""The rotations in the files of TOAST and litebird_sim.

Both give a boresight and each detector as quaternions ``(x, y, z, w)``. A detector's rotation is
split into its offset and a turn about its own axis, which joins the angle of its polariser.
"""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import Pointing


def euler_angles(quaternions: Array) -> Pointing:
    """The pointing that each quaternion stands for."""
    x, y, z, w = quaternions.T
    total, difference = np.arctan2(z, w), np.arctan2(-x, y)
    theta = 2 * np.arctan2(np.hypot(x, y), np.hypot(z, w))
    return Pointing(theta, (total + difference) % (2 * np.pi), (total - difference) % (2 * np.pi))


def detector_offsets(quaternions: Array) -> tuple[Array, Array]:
    """Each detector's ``offsets_deg``, and its turn about its own axis in radians."""
    radius, bearing, rest = euler_angles(quaternions)
    offsets = np.degrees(radius * np.array([np.cos(bearing), np.sin(bearing)])).T
    return offsets, (bearing + rest) % (2 * np.pi)
