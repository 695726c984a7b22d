"""The runs behind methods/samples/format1_*.checkpoint, from c6b8719 and 81efee1.

The data are closed formulas, so that they do not depend on any release's simulator.
"""

import numpy as np

import cmbframe as cf
import cmbframe_foregrounds as fg
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix

SOLVER = cf.Solver(preconditioner="diagonal")
LAW = fg.PowerLaw(beta=-2, pivot_ghz=30)
SHORT = {"warmup": 3, "stride": 10, "sweeps": 20}


def model(foregrounds=(), noise=None):
    pixels = np.arange(48)
    channels = [
        cf.MapChannel(
            map=30 * np.sin(pixels**2)
            + (30 / ghz) ** 2 * 12 * np.cos(pixels**3) * bool(foregrounds),
            mask=pixels % 11 > 0,
            frequency_ghz=ghz,
            beam={"kind": "gaussian", "fwhm_arcmin": 1200, "pixel_window": False},
            noise=noise or {"kind": "white", "rms": 10},
        )
        for ghz in ((30, 90) if foregrounds else (90,))
    ]
    return cf.Model(Healpix(nside=2, lmax=4), channels, cf.BandPowers(bands=(2, 5)), foregrounds)


def with_gaussian():
    return model([fg.GaussianField(sed=LAW, spectrum={"dl": 300}, fit=["amplitude"])])


def with_log_normal():
    return model([fg.LogNormalField(sed=LAW, median=5, sigma=1)])


def with_red_noise():
    return model(
        noise={
            "kind": "spectrum",
            "table": [[0, 400], [2, 300], [4, 100]],
            "depth": 1 + np.arange(48) % 3,
        }
    )


def with_free_noise():
    plain = model()
    return cf.Model(plain.geometry, plain.channels[0].replace(fit=["noise_scale"]), plain.spectrum)


def with_aliased_noise():
    """81efee1 let this noise go on above the Nyquist frequency, and so carried more modes."""
    channel = cf.MapChannel(
        map=50 * np.sin(np.arange(64) ** 2).reshape(8, 8),
        beam={"kind": "gaussian", "fwhm_arcmin": 15},
        noise={"kind": "red", "rms": 20, "knee_ell": 500, "slope": -2},
    )
    sky = FlatSky(shape=8, pixel_arcmin=10, lmax=700, beyond_lmax="start")
    return cf.Model(sky, channel, cf.BandPowers(bands=(2, 701)))


CASES = {
    "wiener": (model, cf.Wiener(draws=3)),
    "em": (with_gaussian, cf.EM(iterations=2, draws=3)),
    "ml": (model, cf.ML(mc_error=0.3, draws=3)),
    "ml_stopped": (model, cf.ML(mc_error=0.3, draws=3)),  # it was allowed only one step
    "ml_chain": (with_log_normal, cf.ML(mc_error=0.5, alternation=SHORT)),
    "mcmc": (with_red_noise, cf.MCMC(chains=2, warmup=3, draws=5)),
    # These are from 81efee1, by probes.
    "ml_foreground": (with_gaussian, cf.ML(mc_error=0.3)),
    "ml_noise": (with_free_noise, cf.ML(mc_error=0.3)),
    "corrected_mcmc": (with_aliased_noise, cf.MCMC(chains=1, warmup=3, draws=5)),
    "corrected_wiener": (with_aliased_noise, cf.Wiener()),
}
