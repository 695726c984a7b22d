"""Small problems and statistical thresholds that many tests share."""

import numpy as np
from scipy import stats

import cmbframe as cf
from cmbframe.testing import DenseReference
from cmbframe_beams import GaussianBeam
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from cmbframe_noise import WhiteNoise

FALSE_ALARM = 1e-4
"""The chance that a statistical test fails on correct code, had its seed been another."""

PROBES = cf.Solver(dense=False)
"""For tests of the probes, on problems so small that dense algebra would be chosen."""

PATHS = {"dense": cf.Solver(dense=True), "probes": PROBES}
"""The two ways to the likelihood, for tests of both."""

DENSE = cf.Solver(preconditioner="dense", dense=False)
"""Probes too, for tests that take thousands of solves. The solver has tests of its own."""


def z_limit(count=1):
    """The bound that `count` standard normal numbers exceed with the chance FALSE_ALARM."""
    return stats.norm.isf(FALSE_ALARM / (2 * count))


def patch(seed=0, size=20, rms=12.0, bands=(2, 800, 1400, 2000), **geometry):
    """A periodic patch with a hole and uneven noise, and simulated data."""
    options = {"shape": size, "pixel_arcmin": 4, "lmax": 2600, "padding": 0} | geometry
    y, x = np.indices((size, size)) / size
    channel = cf.MapChannel(
        mask=(abs(x - 0.4) > 0.15) | (abs(y - 0.6) > 0.1),
        beam=GaussianBeam(fwhm_arcmin=6),
        noise=WhiteNoise(rms=rms * np.sqrt(1 + 0.8 * np.sin(2 * np.pi * x))),
    )
    model = cf.Model(FlatSky(**options), channel, cf.BandPowers(bands=bands))
    return model.simulate(np.random.default_rng(seed)).model


def sphere(seed=0, nside=6, rms=12.0, bands=(2, 6, 10, 14), **geometry):
    """A sphere with an equatorial cut and uneven noise, and simulated data."""
    sky = Healpix(**{"nside": nside, "lmax": 2 * nside + 2} | geometry)
    z = sky.offsets()["dipole z"]
    channel = cf.MapChannel(
        mask=abs(z) > 0.2,
        beam=GaussianBeam(fwhm_arcmin=3600 / nside),
        noise=WhiteNoise(rms=rms * (1.3 - 0.6 * z**2)),
    )
    return (
        cf.Model(sky, channel, cf.BandPowers(bands=bands))
        .simulate(np.random.default_rng(seed))
        .model
    )


def dense_answer(model):
    """The exact maximum of the likelihood, and the exact Fisher errors there."""
    dense = DenseReference(model)
    theta = dense.maximum()
    return theta, np.sqrt(np.diag(np.linalg.inv(dense.fisher(theta))))


def assert_matches(result, amplitude, error):
    """Within 0.15 sigma of the exact maximum, with errors within 10% of the exact ones."""
    assert np.max(abs(1 - np.asarray(amplitude)) / error) > 0.3, "the start itself would pass"
    estimate = result["estimate"]
    assert np.max(abs(estimate["amplitude"].values.ravel() - amplitude) / error) < 0.15
    np.testing.assert_allclose(estimate["amplitude_error"].values.ravel(), error, rtol=0.1)


def assert_errors_follow(estimate, at_truth):
    """Error bars scatter with the estimate, so they are judged by the forecast at amplitudes of 1.

    If no amplitude is above ``a``, the covariance is at most ``a`` times the true one, and so are
    the Fisher errors. Probes measure each of the two sets of errors to 3%.
    """
    growth = max(1, estimate["amplitude"].max().item())
    noise = 0.03 * np.sqrt(2) * z_limit(at_truth.size)
    assert (estimate["amplitude_error"] < growth * (1 + noise) * at_truth).all()


def polarised(stokes="QU", seed=0, nside=4, rms=0.25, bands=(2, 6, 11), start=None, **spectrum):
    """A cut sphere whose E and B are both measurable, with noise in P below that in I."""
    sky = Healpix(nside=nside, lmax=bands[-1] - 1, stokes=stokes)
    ell = np.arange(sky.lmax + 1)
    cl = (ell >= 2) / np.maximum(ell, 1) ** 2
    start = start or {"TT": 400 * cl, "EE": cl, "BB": 0.2 * cl, "TE": 10 * cl}
    channel = cf.MapChannel(
        mask=abs(sky.offsets()["dipole z"]) > 0.2,
        beam=GaussianBeam(fwhm_arcmin=2400 / nside),
        noise=WhiteNoise(rms=[20 * rms if s == "I" else rms for s in stokes]),
    )
    model = cf.Model(sky, channel, cf.BandPowers(start=start, bands=bands, **spectrum))
    return model.simulate(np.random.default_rng(seed)).model


def multifrequency(
    foregrounds, seed=0, nside=4, rms=8.0, frequencies=(30, 70, 143), bands=(2, 6, 11)
):
    """Channels with their own beams, noise and masks."""
    sky = Healpix(nside=nside, lmax=bands[-1] - 1)
    channels = [
        cf.MapChannel(
            name=f"{frequency} GHz",
            frequency_ghz=frequency,
            mask=abs(sky.offsets()["dipole z"]) > 0.2 - 0.1 * j,
            beam=GaussianBeam(fwhm_arcmin=(2400 - 300 * j) / nside),
            noise=WhiteNoise(rms=rms * (1 + 0.2 * j)),
        )
        for j, frequency in enumerate(frequencies)
    ]
    model = cf.Model(sky, channels, cf.BandPowers(bands=bands), foregrounds)
    return model.simulate(np.random.default_rng(seed)).model
