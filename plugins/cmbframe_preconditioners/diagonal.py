"""The preconditioners ``none`` and ``diagonal``, which need no transform."""

from collections.abc import Callable

import numpy as np

from cmbframe.interfaces import ApproximateInverse, Diagonal, Preconditioner, System

from .depth import mean_depth
from .difficulty import Difficulty
from .uniform import posterior_diagonal


class NoPreconditioner(Preconditioner):
    """Plain conjugate gradients in mode space.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> system = model.system()
    >>> posterior = cf.Solver(preconditioner=NoPreconditioner()).prepare(system)(system)
    >>> posterior.solve(np.arange(48.0)).info.error < 0.1
    True
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        identity = ApproximateInverse("mode", Diagonal(np.ones(system.root.shape[1])))
        return lambda _: identity


class DiagonalPreconditioner(Preconditioner):
    """The paper's: ``1 / (1 + C_l b_l^2 / N)``, with the weight ``1 / N`` averaged over the sky.

    It is exact for even noise and no mask. Fields and components are coupled within each mode.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> system = model.system()
    >>> posterior = cf.Solver(preconditioner=DiagonalPreconditioner()).prepare(system)(system)
    >>> posterior.solve(np.arange(48.0)).info.error < 0.1
    True
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        weights = [
            mean_depth(observation)[:, None] * observation.transfer**2
            for observation in system.observations
        ]
        return lambda system: ApproximateInverse("mode", posterior_diagonal(system, weights))

    def cost(self, system: System) -> float:
        return Difficulty.of(system).diagonal_iterations
