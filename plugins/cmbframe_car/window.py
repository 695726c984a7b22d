"""The window of pixels whose width shrinks towards the poles."""

import numpy as np

from cmbframe.interfaces import Array
from cmbframe.sphere import multipoles


def pixel_window(lmax: int, sides: Array, latitudes: Array) -> Array:
    """``sinc(m dx / 2) sinc(l_y dy / 2)`` for each mode.

    The first factor is exact. The wave number along a meridian changes with latitude, so the
    second takes its root mean square over the map.

    Parameters
    ----------
    sides
        ``dy`` and ``dx``, in radians of latitude and longitude.
    latitudes
        The map's southern and northern edge.
    """
    ell = multipoles(lmax)
    orders = np.arange(lmax + 1)
    m = np.repeat(orders, np.where(orders, 2, 1) * (lmax + 1 - orders))
    share = _meridional_share(m / (ell + 0.5), latitudes)
    along_y, along_x = np.sqrt(ell * (ell + 1) * share) * sides[0], m * sides[1]
    return np.asarray(np.sinc(along_y / (2 * np.pi)) * np.sinc(along_x / (2 * np.pi)))


def _meridional_share(mu: Array, latitudes: Array) -> Array:
    """The mean of ``(l_y / l)^2 = 1 - mu^2 / cos^2(latitude)`` between two latitudes.

    A mode with ``m / l = mu`` has its power spread evenly along great circles that reach
    ``cos(latitude) = mu``. With t the angle along one, ``sin(latitude) = sqrt(1 - mu^2) sin t``.
    """
    t = np.arcsin(np.clip(np.sin(latitudes)[:, None] / np.sqrt(1 - mu**2), -1, 1))
    longitude = np.arctan2(mu * np.sin(t), np.cos(t))
    arc, zonal = t[1] - t[0], mu * (longitude[1] - longitude[0])
    return np.asarray(np.clip(1 - np.divide(zonal, arc, np.ones_like(mu), where=arc > 0), 0, 1))
