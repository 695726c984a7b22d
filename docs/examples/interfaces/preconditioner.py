"""A preconditioner: the exact inverse, for small problems that need many solves."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

import cmbframe as cf
from cmbframe.interfaces import ApproximateInverse, Linear, Preconditioner, System
from cmbframe.testing import check_preconditioner
from cmbframe_healpix import Healpix


class Cholesky(Preconditioner):
    """Factorises ``A = I + F^T (B^T N^-1 B) F`` at each spectrum."""

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        weight = (system.response.T @ system.weight @ system.response).as_matrix()  # once a run

        def at_spectrum(system: System) -> ApproximateInverse:
            root = system.root.as_matrix()
            factor = linalg.cho_factor(np.eye(root.shape[1]) + root.T @ weight @ root)
            inverse = Linear(factor[0].shape, lambda residual: linalg.cho_solve(factor, residual))
            return ApproximateInverse("mode", inverse)

        return at_spectrum


rng, sky = np.random.default_rng(1), Healpix(nside=4, lmax=8)
channel = cf.MapChannel(
    mask=rng.random(sky.map_shape) > 0.3,
    beam={"kind": "gaussian", "fwhm_arcmin": 600},
    noise={"kind": "white", "rms": 5},
)
model = cf.Model(sky, channel).simulate(rng).model
check_preconditioner(Cholesky(), model, rng)

result = cf.infer(model, "wiener", seed=1, solver=cf.Solver(preconditioner=Cholesky()))
print("iterations:", result["solver/iterations"].values)
