"""A distortion with a fitted number: leakage from T into E, on a sky from healpy."""

import healpy as hp
import numpy as np
from scipy import sparse

import cmbframe as cf
from cmbframe.interfaces import Distortion, Geometry, Operator, Sparse
from cmbframe_healpix import Healpix


class Leakage(Distortion):
    """E gains ``level (l / 10)^2`` times T."""

    level: float = 0.0
    """The leakage at l = 10."""

    def operator(self, geometry: Geometry) -> Operator:
        leak = sparse.diags_array(self.level * (geometry.modes.ell / 10) ** 2)
        t_to_e = sparse.kron([[0, 0, 0], [1, 0, 0], [0, 0, 0]], leak)
        return Sparse(sparse.eye_array(geometry.modes.size) + t_to_e)


np.random.seed(1)  # noqa: NPY002  (healpy draws from NumPy's global generator)
t, e, b = hp.synalm([cl[:13] for cl in cf.lcdm().values()], new=True)
sky = hp.alm2map([t, e + hp.almxfl(t, 0.02 * (np.arange(13) / 10) ** 2), b], 8)
channel = cf.MapChannel(
    map=np.random.default_rng(1).normal(sky, 0.1),
    beam={"kind": "gaussian", "fwhm_arcmin": 0, "pixel_window": False},
    noise={"kind": "white", "rms": 0.1},
)
geometry, spectrum = Healpix(nside=8, lmax=12, stokes="IQU"), cf.AmplitudeTilt(free=["amplitude"])
model = cf.Model(geometry, channel, spectrum, distortions=[Leakage(fit=["level"])])
estimate = cf.infer(model, "ml", seed=1)["estimate"]
