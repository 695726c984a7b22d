"""The HEALPix sphere along a pointing."""

from __future__ import annotations

from typing import TYPE_CHECKING

import ducc0
import numpy as np

from cmbframe import sphere
from cmbframe.interfaces import Array, Beam, Indices, Operator, Pointing, threads_for

if TYPE_CHECKING:
    from .geometry import Healpix


def sampling(geometry: Healpix, pointing: Pointing, beam: Beam) -> Operator:
    """``R`` at the exact directions: the pixels play no part."""
    return sphere.sampling(geometry.modes, pointing, beam)


def locate(geometry: Healpix, pointing: Pointing) -> tuple[Indices, Array]:
    """Each sample's pixel, and its psi."""
    where = np.stack([pointing.theta, pointing.phi], axis=1)
    base = ducc0.healpix.Healpix_Base(geometry.nside, "RING")
    return base.ang2pix(where, nthreads=threads_for(len(where))), pointing.psi
