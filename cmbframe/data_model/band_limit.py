"""Transforms that stop short of a geometry's band limit."""

import numpy as np

from cmbframe._utils.arrays import Flags
from cmbframe.interfaces.geometry import Geometry
from cmbframe.linalg.operator import Diagonal, Operator, Select


def synthesis_below(geometry: Geometry, lmax: int, pixels: Flags | None = None) -> Operator:
    """``geometry.synthesis(pixels)``, blind to the modes above ``lmax``, and cheaper for it.

    The saving needs ``geometry.extended(lmax)`` to list the lower modes in the same order.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> geometry = Healpix(nside=2, lmax=5)
    >>> bool((synthesis_below(geometry, 3) @ (1.0 * (geometry.modes.ell > 3))).any())
    False
    """
    lower, below = lower_modes(geometry, lmax)
    if not below.keep.all():
        return lower.synthesis(pixels) @ below
    if (kept := geometry.modes.ell <= lmax).all():
        return geometry.synthesis(pixels)
    return geometry.synthesis(pixels) @ Diagonal(np.tile(kept, len(geometry.fields)).astype(float))


def lower_modes(geometry: Geometry, lmax: int) -> tuple[Geometry, Select]:
    """The geometry up to ``lmax``, and the selection of its modes; or, failing that, all of it."""
    below = geometry.modes.ell <= lmax
    if not below.all():
        lower, select = (
            geometry.extended(max(lmax, 2)),
            Select(np.tile(below, len(geometry.fields))),
        )
        same_grid = (lower.map_shape, lower.n_pixels) == (geometry.map_shape, geometry.n_pixels)
        same_modes = same_grid and np.array_equal(lower.modes.ell, geometry.modes.ell[below])
        if same_modes and _agree(lower, geometry, select):
            return lower, select
    return geometry, Select(np.ones(geometry.modes.size, bool))


def _agree(lower: Geometry, geometry: Geometry, select: Select) -> bool:
    """Modes of equal multipole could be in another order, so compare them in one pixel."""
    pixel = np.zeros((len(geometry.stokes), geometry.n_pixels), bool)
    in_map = np.flatnonzero(geometry.to_grid(np.ones(geometry.map_shape), 0))
    pixel[:, in_map[int(0.381966 * in_map.size)]] = True
    ours, theirs = (
        g.synthesis(pixel).apply_adjoint(np.ones(len(pixel))) for g in (lower, geometry)
    )
    return bool(np.allclose(ours, select @ theirs, rtol=0, atol=1e-9 * abs(ours).max()))
