"""What geometries on the curved sky share: their modes, and the transforms from them.

The modes are real spherical harmonics: ``a_l0`` for every l, then ``sqrt(2) Re a_lm`` and
``sqrt(2) Im a_lm`` in turn for m > 0, in healpy's order. Each has the variance C_l.
"""

from cmbframe.sphere.geometry import SphericalGeometry
from cmbframe.sphere.harmonics import Alm, from_alm, multipoles, spins, to_alm
from cmbframe.sphere.off_grid import Points, wave_sampling
from cmbframe.sphere.on_grid import lattice_synthesis
from cmbframe.sphere.patch.bases import Pencil
from cmbframe.sphere.patch.geometry import PatchGeometry
from cmbframe.sphere.patch.projection import (
    Places,
    Projection,
    WcsOption,
    q_axis_conflicts,
    stated_q_axis,
)
from cmbframe.sphere.patch.window import plane_window
from cmbframe.sphere.pointed import beam_harmonics, sampling
from cmbframe.sphere.rings import ring_synthesis
from cmbframe.sphere.spin import SpinRotation
from cmbframe.sphere.waves import Waves, resolved_share

__all__ = [
    "Alm",
    "PatchGeometry",
    "Pencil",
    "Places",
    "Points",
    "Projection",
    "SphericalGeometry",
    "SpinRotation",
    "Waves",
    "WcsOption",
    "beam_harmonics",
    "from_alm",
    "lattice_synthesis",
    "multipoles",
    "plane_window",
    "q_axis_conflicts",
    "resolved_share",
    "ring_synthesis",
    "sampling",
    "spins",
    "stated_q_axis",
    "to_alm",
    "wave_sampling",
]
