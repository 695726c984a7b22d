"""The method ``wiener``."""

from typing import ClassVar

from pydantic import NonNegativeInt

from cmbframe._utils.labels import Groups
from cmbframe.likelihood.describe.sky import describe_sky
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.methods.method import SkyMethod


class Wiener(SkyMethod):
    """The Wiener-filtered sky, and posterior draws, at the start spectrum.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> cf.infer(model, cf.Wiener(draws=2), seed=1)["maps"]["draws"].dims
    ('draw', 'component', 'stokes', 'pixel')
    """

    kind: ClassVar[str] = "wiener"

    draws: NonNegativeInt = 0
    """Posterior draws of the sky to keep."""

    @property
    def kept_draws(self) -> int:
        return self.draws

    def run(self, like: Likelihood) -> Groups:
        chain = self.alternation.start(like.run)
        return describe_sky(like.run, like.start, self.draws, chain, None, self.template_errors)
