"""The benchmark problems, as models with simulated data.

With CMBFRAME_SHARED set, the masks and noise come from that folder's ``bench/make_problem.py``,
and the problems that need its public masks are available too.
"""

import importlib
import os
import sys
from pathlib import Path
from typing import NamedTuple

import healpy as hp
import numpy as np

import cmbframe as cf
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import GaussianField, ModifiedBlackBody, PowerLaw
from cmbframe_healpix import Healpix

SHARED = Path(os.environ["CMBFRAME_SHARED"]) if os.environ.get("CMBFRAME_SHARED") else None
PIXEL_ARCMIN = 2.0


class Recipe(NamedTuple):
    size: int  # pixels a side, or nside
    lmax: int
    crossover: int  # the multipole at which signal equals noise
    bands: int


RECIPES = {
    "flat32": Recipe(32, 5000, 1800, 4),
    "flat128": Recipe(128, 5000, 1800, 10),
    "flat256": Recipe(256, 5000, 1800, 20),
    "flat512": Recipe(512, 5000, 1800, 30),
    "flat512-deep": Recipe(512, 5000, 3000, 30),
    "flat1024": Recipe(1024, 5000, 1800, 45),
    "flat2048": Recipe(2048, 5000, 1800, 60),
    "sphere8": Recipe(8, 16, 10, 3),
    "sphere16": Recipe(16, 32, 20, 5),
    "sphere32": Recipe(32, 64, 45, 6),
    "sphere64": Recipe(64, 128, 90, 10),
    "sphere128": Recipe(128, 256, 180, 16),
    "sphere256": Recipe(256, 512, 360, 25),
    "sphere256-deep": Recipe(256, 512, 490, 25),
    "sphere512": Recipe(512, 1024, 715, 40),
    "sphere1024": Recipe(1024, 2048, 1430, 60),
    "survey16": Recipe(16, 32, 25, 3),
    "survey64": Recipe(64, 128, 100, 8),
    "survey128": Recipe(128, 256, 200, 12),
    "survey256": Recipe(256, 512, 400, 25),
}
PUBLIC_MASKS = {
    "sat": "nhits_SAT_r7.FITS",
    "wmap": "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits",
}


def reference(module):
    """A module of the reference benchmarks, or None without them."""
    if SHARED is None:
        return None
    sys.dont_write_bytecode = True
    if str(SHARED / "bench") not in sys.path:
        sys.path.append(str(SHARED / "bench"))
    return importlib.import_module(module)


def is_available(name):
    return SHARED is not None or not any(f"+{mask}" in name for mask in PUBLIC_MASKS)


def build(name, seed=0):
    """The model of a recipe. Add +padded or +holes to a flat one, +wmap or +sat to a sphere.

    Then ``:QU:l400`` gives Q and U with EE above the noise up to l = 400, and ``:IQU:2`` gives I, Q
    and U with 2 uK arcmin in Q: on average, or at the deepest point of a survey.
    """
    if ":" in name:
        return with_stokes(*name.split(":"), seed)
    base, _, variant = name.partition("+")
    recipe, rng = RECIPES[base], np.random.default_rng(seed)
    if base.startswith("flat"):
        padding = {} if variant == "padded" else {"padding": 0}
        geometry = FlatSky(
            shape=recipe.size, pixel_arcmin=PIXEL_ARCMIN, lmax=recipe.lmax, **padding
        )
        fwhm = 2 * PIXEL_ARCMIN
    else:
        geometry = Healpix(nside=recipe.size, lmax=recipe.lmax)
        fwhm = round(2.5 * hp.nside2resol(recipe.size, arcmin=True), 2)
    rms, mask = vary(variant, *instrument(base, geometry, fwhm, rng), rng)
    channel = cf.MapChannel(
        mask=mask,
        beam={"kind": "gaussian", "fwhm_arcmin": fwhm, "pixel_window": False},
        noise={"kind": "white", "rms": rms},
    )
    top = min(recipe.lmax + 1, 1.4 * recipe.crossover)
    edges = np.linspace(2, top, recipe.bands + 1).round().astype(int).tolist()
    return cf.Model(geometry, channel, cf.BandPowers(bands=edges)).simulate(rng).model


def with_stokes(name, stokes, depth, seed):
    """The same mask and depth pattern, for other Stokes parameters and another noise level."""
    model = build(name, seed)
    (channel,) = model.channels
    fwhm, rms, area = channel.beam.fwhm_arcmin, channel.noise.rms, model.geometry.pixel_area
    if depth.startswith("l"):
        ours = noise_power("TT", RECIPES[name.partition("+")[0]].crossover, fwhm)
        rms = rms * np.sqrt(noise_power("EE", int(depth[1:]), fwhm) / ours)
    else:
        weight = rms[channel.mask > 0] ** -2
        typical = weight.max() if "survey" in name or "+sat" in name else weight.mean()
        rms = rms * np.sqrt(typical / area) * np.radians(float(depth) / 60)
    noise = {"kind": "white", "rms": np.array([rms / np.sqrt(1 + (s == "I")) for s in stokes])}
    geometry = model.geometry.replace(stokes=stokes)
    spectrum = cf.BandPowers(bands=model.spectrum.bands)
    instrument = cf.Model(geometry, channel.replace(map=None, noise=noise), spectrum)
    return instrument.simulate(np.random.default_rng(seed)).model


def several_channels(name, count=5, foregrounds=True, seed=0):
    """The same mask and total depth over channels from 30 to 220 GHz, with two foregrounds."""
    model = build(name, seed)
    (one,) = model.channels
    noise = {"kind": "white", "rms": one.noise.rms * np.sqrt(count)}
    channels = [
        one.replace(
            map=None,
            frequency_ghz=ghz,
            noise=noise,
            beam=one.beam.replace(fwhm_arcmin=one.beam.fwhm_arcmin * (80 / ghz) ** 0.3),
        )
        for ghz in np.geomspace(30, 220, count)
    ]
    fields = [
        GaussianField(
            name="synchrotron", sed=PowerLaw(pivot_ghz=30), spectrum={"dl": 400, "slope": -0.6}
        ),
        GaussianField(
            name="dust", sed=ModifiedBlackBody(pivot_ghz=220), spectrum={"dl": 900, "slope": -0.6}
        ),
    ]
    instrument = cf.Model(model.geometry, channels, model.spectrum, fields if foregrounds else [])
    return instrument.simulate(np.random.default_rng(seed)).model


def noise_power(spectrum, crossover, fwhm_arcmin):
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    return cf.lcdm()[spectrum][crossover] * np.exp(-crossover * (crossover + 1) * sigma**2)


def instrument(name, geometry, fwhm, rng):
    """Each pixel's rms in uK, and the mask."""
    flat, problems = name.startswith("flat"), reference("make_problem")
    if problems is not None and name in problems.PROBLEMS:
        return (problems.flat_sky if flat else problems.sphere)(problems.PROBLEMS[name], fwhm, rng)[
            1:
        ]
    recipe = RECIPES[name]
    pattern = patch if flat else survey if name.startswith("survey") else satellite
    variance, mask = pattern(recipe.size, rng)
    level = noise_power("TT", recipe.crossover, fwhm) / geometry.pixel_area
    return np.sqrt(level * variance), mask


def patch(size, rng):
    """A ninefold range of variance, and a hole of 4% of the area."""
    y, x = 2 * np.pi * np.indices((size, size)) / size
    mask = np.ones((size, size), bool)
    row, column = rng.integers(size // 5, 3 * size // 5, 2)
    mask[row : row + round(0.16 * size), column : column + round(0.24 * size)] = False
    return 1 + 0.4 * (np.sin(x + y) + np.sin(x - y)), mask


def satellite(nside, rng):
    """Ecliptic poles 16 times deeper than the equator, a ragged Galactic cut and 300 holes."""
    direction = np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))
    longitude, latitude = np.arctan2(direction[1], direction[0]), np.arcsin(direction[2])
    waves = np.sin(np.multiply.outer([3, 5, 13], longitude) + rng.uniform(0, 7, (3, 1)))
    width = 7 + 13 * np.exp(-1.5 * longitude**2) + 2.5 * waves[1] + 1.5 * waves[2]
    mask = abs(np.degrees(latitude) - 2 * waves[0]) > width
    for centre, radius in zip(rng.normal(size=(300, 3)), rng.uniform(0.5, 1.2, 300), strict=True):
        mask[hp.query_disc(nside, centre, np.radians(radius))] = False
    variance = np.sqrt(1.004 - (hp.ang2vec(96.4, 29.8, lonlat=True) @ direction) ** 2)
    return variance * np.mean(1 / variance), mask


def survey(nside, rng):
    """An ellipse of a tenth of the sky, whose depth falls ten-thousandfold towards its edge."""
    colatitude, longitude = np.degrees(hp.pix2ang(nside, np.arange(12 * nside**2)))
    radius = np.hypot((colatitude - 130) / 25, (longitude - 180) / 70)
    return 1 / (np.cos(np.pi / 2 * radius.clip(max=1)) ** 4 + 1e-4), radius < 1


def vary(variant, rms, mask, rng):
    if variant == "holes":
        y, x = np.indices(mask.shape)
        for row, column in rng.uniform(0, len(mask), (200, 2)):
            mask = mask & (np.hypot(y - row, x - column) > rng.uniform(2, 5))
    elif variant in PUBLIC_MASKS:
        public = hp.read_map(SHARED / "data" / "masks" / PUBLIC_MASKS[variant], dtype=float)
        public = hp.ud_grade(public, hp.get_nside(mask))
        mask = public > 0
        if variant == "sat":
            rms = 0.5 * rms.mean() / np.sqrt(np.where(mask, public, 1))
    elif variant not in ("", "padded"):
        raise SystemExit(f"unknown variant {variant!r}")
    return rms, mask
