"""An effect on one channel: leakage from I into Q, with its size fitted."""

import numpy as np
from scipy import sparse

import cmbframe as cf
from cmbframe.interfaces import Effect, Operator, Samples, Sparse
from cmbframe_healpix import Healpix


class Leakage(Effect):
    """Add a fraction of each pixel's I to its Q, in a map of I, Q and U."""

    fraction: float = 0.0
    """The share of I that appears in Q."""

    def on_samples(self, samples: Samples) -> Operator:
        mixing = [[1, 0, 0], [self.fraction, 1, 0], [0, 0, 1]]
        return Sparse(sparse.kron(mixing, sparse.eye(samples.observed.sum() // 3)))


channel = cf.MapChannel(
    name="a",
    beam={"kind": "gaussian", "fwhm_arcmin": 900},
    noise={"kind": "white", "rms": [5, 0.1, 0.1]},
    effects=[Leakage(fraction=0.02)],
    fit=["fraction"],
)
model = cf.Model(Healpix(nside=4, lmax=8, stokes="IQU"), channel, cf.BandPowers(bands=[2, 9]))
estimate = cf.infer(model.simulate(np.random.default_rng(1)).model, "ml", seed=1)["estimate"]
