"""Problems that are hard to solve, for the tests of preconditioners."""

import healpy as hp
import numpy as np

import cmbframe as cf
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix


def create(kind, name, /, **options):
    return cf.Registry().create(kind, name, **options)


def simulated(geometry, channels, foregrounds=()):
    spectrum = cf.BandPowers(bands=(2, geometry.lmax + 1))
    model = cf.Model(geometry, channels, spectrum, foregrounds)
    return model.simulate(np.random.default_rng(1)).model


def channel(rms, fwhm_arcmin, **options):
    beam = {"kind": "gaussian", "fwhm_arcmin": fwhm_arcmin, "pixel_window": False}
    return cf.MapChannel(beam=beam, noise={"kind": "white", "rms": rms}, **options)


def galactic_cut(nside):
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return abs(z) > 0.2 + 0.1 * x


def cut_sphere(nside=32, rms=10, stokes="I"):
    geometry = Healpix(nside=nside, lmax=2 * nside, stokes=stokes)
    return simulated(geometry, channel(rms, 8800 / nside, mask=galactic_cut(nside)))


def patch(shape=(61, 70), **options):
    mask = np.ones(shape, bool)
    mask[10:30, 20:45] = False
    geometry = FlatSky(shape=shape, pixel_arcmin=(2, 2.5), lmax=4000, **options)
    return simulated(geometry, channel(25, 4, mask=mask))


def survey(geometry, radius, rms, fwhm_arcmin):
    """Depth that falls ten-thousandfold as the radius goes to 1."""
    depth = np.cos(np.pi / 2 * radius.clip(max=1)) ** 4 + 1e-4
    return simulated(geometry, channel(rms / np.sqrt(depth), fwhm_arcmin, mask=radius < 1))


def curved_survey(nside=32, stokes="I", rms=5):
    x = hp.pix2vec(nside, np.arange(12 * nside**2))[0]
    return survey(
        Healpix(nside=nside, lmax=2 * nside, stokes=stokes), np.arccos(x), rms, 8800 / nside
    )


def flat_survey():
    radius = np.hypot(*np.indices((63, 63)) - 31) / 31
    return survey(FlatSky(shape=63, pixel_arcmin=2, lmax=5000), radius, 20, 4)


def stream(knee_hz, **options):
    scan = create(
        "scan",
        "satellite",
        opening_deg=50,
        spin_period_s=100,
        precession_deg=45,
        precession_period_s=730,
        orbit_period_s=8000,
    )
    detector = cf.TimestreamChannel(
        scan=scan,
        sample_rate_hz=1,
        duration_s=8000,
        beam={"kind": "gaussian", "fwhm_arcmin": 800},
        noise={"kind": "one_over_f", "rms": 10, "knee_hz": knee_hz, "alpha": 2, "periodic": True},
        **options,
    )
    return simulated(Healpix(nside=8, lmax=16), detector)


def iterations(model, preconditioner, theta=None):
    posterior = cf.Solver(preconditioner=preconditioner).prepare(model.system())
    return posterior(model.system(theta)).solve(model.data).info.iterations


def under_atmosphere(nside, channels, stokes="QU", beta=1.5):
    """A tapered survey whose noise rises to low l. Several channels also see dust."""
    radius = np.arccos(hp.pix2vec(nside, np.arange(12 * nside**2))[0]) / 1.2
    hits = (np.cos(np.pi / 2 * radius.clip(max=1)) ** 2 + 0.01) * (radius < 1)
    ell, white = np.arange(2000.0), (1e-6 if stokes == "QU" else 1e-1) * (32 / nside) ** 2
    table = np.c_[ell, white * (1 + (nside / 4 / ell.clip(2)) ** 3)]
    noise = {"kind": "spectrum", "table": table, "depth": hits}
    maps = [
        channel(1, fwhm / nside, frequency_ghz=ghz).replace(noise=noise)
        for ghz, fwhm in ((150, 8000), (280, 7500), (90, 9000))[:channels]
    ]
    sed = {"kind": "modified_black_body", "beta": beta, "temperature_k": 20, "pivot_ghz": 353}
    spectrum = {"dl": 500, "ee": 50, "bb": 25, "slope": -0.3, "pivot_ell": nside}
    dust = create("foreground", "gaussian", name="dust", sed=sed, spectrum=spectrum)
    geometry = Healpix(nside=nside, lmax=nside, stokes=stokes, beyond_lmax="start")
    return simulated(geometry, maps, [dust] * (channels > 1))


def many_bands(nside=16, stokes="QU", depth=1.0, hits=None, **options):
    """A scale model of a satellite with ten unlike beams, and a fitted dust index."""
    k, ell = 256 / nside, np.arange(6.0 * nside)
    start = {name: k**2 * np.interp(k * ell, np.arange(c.size), c) for name, c in cf.lcdm().items()}
    x = hp.pix2vec(nside, np.arange(12 * nside**2))[0]
    hits = (1.02 - x**2) ** -0.5 if hits is None else hits
    ghz = [40, 60, 78, 100, 119, 140, 195, 280, 337, 402]
    fwhm = [70, 51, 39, 33, 29, 27, 28, 22, 21, 18]
    noise = depth * np.array([30, 18, 9, 6.6, 4.6, 4, 5, 13, 22, 47]) / 13.7
    channels = [
        channel(rms / np.sqrt(hits), k * beam, mask=galactic_cut(nside), frequency_ghz=f, **options)
        for f, beam, rms in zip(ghz, fwhm, noise, strict=True)
    ]
    dust = {"kind": "modified_black_body", "beta": 1.54, "temperature_k": 20, "pivot_ghz": 353}
    synchrotron = {"kind": "power_law", "beta": -3, "pivot_ghz": 23}
    skies = [("dust", dust, 56, -0.2, ["beta"]), ("synchrotron", synchrotron, 9, -0.8, [])]
    foregrounds = []
    for name, sed, ee, slope, fit in skies:
        shape = {"dl": 50 * ee, "ee": ee, "bb": ee / 2, "slope": slope, "pivot_ell": 80 / k}
        foregrounds.append(
            create("foreground", "gaussian", name=name, sed=sed, spectrum=shape, fit=fit)
        )
    geometry = Healpix(nside=nside, lmax=nside, stokes=stokes, beyond_lmax="start")
    return cf.Model(
        geometry, channels, cf.BandPowers(start=start, bands=(2, nside + 1)), foregrounds
    )
