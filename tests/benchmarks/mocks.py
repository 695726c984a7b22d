"""Mock data of real experiments, made with healpy and written with a run file.

    python tests/benchmarks/mocks.py NAME FOLDER [--shrink K] [--seed N]

The skies go on as far as the beams let through. A copy that is shrunk K times has K times fewer
pixels a side. On the sphere every angle grows to match, so a pixel sees the same signal and noise.
"""

import argparse
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import healpy as hp
import numpy as np
import tomli_w
from astropy.io import fits

ARCMIN = np.pi / 10800
PLANCK_OVER_BOLTZMANN = 0.0479924  # K / GHz


class Design(NamedTuple):
    footprint: str
    size: int  # nside, or pixels a side
    stokes: str
    lmax: int
    edges: tuple
    ghz: tuple
    fwhm_arcmin: tuple
    depth_uk_arcmin: tuple  # of Q and U, where the hits are 1
    knee: tuple = ()  # N_l = white (1 + (knee / l)^steepness)
    steepness: tuple = ()


SO_EDGES = (2, 30, 60, 90, 120, 160, 200, 250, 301)
DESIGNS = {
    "act": Design(
        "patch", 512, "I", 5000, (2, *range(400, 3700, 200)), (150,), (1.4,), (14,), (3000,), (3,)
    ),
    "deep-iqu": Design(
        "galaxy", 128, "IQU", 320, (2, 12, *range(30, 200, 20)), (140,), (120,), (3,)
    ),
    "planck512": Design(
        "galaxy", 512, "IQU", 1024, (2, *range(30, 800, 70)), (100,), (27,), (118,)
    ),
    "so-93": Design("survey", 256, "QU", 300, SO_EDGES, (93,), (30,), (2.5,), (25,), (2.5,)),
    "so-sat": Design(
        *("survey", 256, "QU", 300, SO_EDGES),
        ghz=(27, 39, 93, 145, 225, 280),
        fwhm_arcmin=(91, 63, 30, 28, 27, 26),
        depth_uk_arcmin=(33, 22, 2.5, 2.8, 5.5, 14),
        knee=(15, 15, 25, 25, 35, 40),
        steepness=(2.4, 2.4, 2.5, 3, 3, 3),
    ),
    "litebird": Design(
        *("galaxy", 256, "QU", 200, (2, 12, 30, 60, 90, 120, 160, 201)),
        ghz=(40, 50, 60, 68, 78, 89, 100, 119, 140, 166, 195, 235, 280, 337, 402),
        fwhm_arcmin=(70, 58, 51, 44, 39, 35, 33, 29, 27, 29, 28, 25, 22.5, 21, 18),
        depth_uk_arcmin=(37, 34, 21, 17, 12, 11, 6.6, 4.6, 4.8, 5.6, 5.9, 11, 14, 22, 48),
    ),
    "planck": Design(
        "galaxy", 2048, "IQU", 2500, (2, *range(30, 1900, 90)), (100,), (9.66,), (118,)
    ),
}
FOREGROUNDS = {
    "dust": (
        {"kind": "modified_black_body", "beta": 1.54, "temperature_k": 20, "pivot_ghz": 353},
        {"ee": 56, "bb": 28, "pivot_ell": 80, "slope": -0.2},
    ),
    "synchrotron": (
        {"kind": "power_law", "beta": -3.0, "pivot_ghz": 23},
        {"ee": 9, "bb": 1.6, "pivot_ell": 80, "slope": -0.8},
    ),
}


def write_mock(name, folder, shrink=1, seed=0, hits=None):
    """Write an experiment's maps, and return the path of its run file. The truth is its start."""
    method = "wiener" if name == "planck" else "ml"
    return write_design(DESIGNS[name], Path(folder), shrink, seed, hits, method)


def write_design(design, folder, shrink, seed, hits=None, method="ml"):
    """``hits`` may be a list with a HEALPix map for each channel, whose nside it then sets."""
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    is_flat, size = design.footprint == "patch", design.size // shrink
    stretch = 1 if is_flat else shrink
    if hits is None:
        hits = FOOTPRINTS[design.footprint](size, stretch * min(design.fwhm_arcmin), rng)
    ell = np.arange(16_000 if is_flat else 4 * size + 1.0)
    cmb = _write_start(folder / "start.txt", ell, stretch)
    draw = _Patch(size, rng) if is_flat else _Sphere(size, design.stokes, rng)
    skies, foregrounds = [({}, draw.modes(cmb))], []
    for label, (law, spectrum) in FOREGROUNDS.items() if len(set(design.ghz)) > 1 else ():
        shape = spectrum | {"pivot_ell": spectrum["pivot_ell"] / stretch}
        dl = (ell.clip(2) / shape["pivot_ell"]) ** shape["slope"]
        skies.append((law, draw.modes(np.outer([0, shape["ee"], shape["bb"], 0], _cl(ell, dl)))))
        entry = {"kind": "gaussian", "name": label, "sed": law, "spectrum": shape}
        foregrounds.append(entry | {"fit": ["amplitude", "beta"]})

    channels = []
    for j, own in enumerate(hits if isinstance(hits, list) else [hits] * len(design.ghz)):
        grid = draw if is_flat else _Sphere(hp.npix2nside(own.size), design.stokes, rng)
        channels.append(_write_channel(design, j, stretch, grid, skies, own, folder))
    geometry = {"kind": "flatsky" if is_flat else "healpix", "lmax": design.lmax // stretch}
    edges = sorted({max(2, -(-edge // stretch)) for edge in design.edges})
    run = {
        "seed": 1,
        "geometry": geometry | {"beyond_lmax": "start", "stokes": design.stokes},
        "spectrum": {"start": "start.txt", "bands": edges},
        "channel": channels,
        "foreground": foregrounds,
        "method": {"kind": method},
    }
    (folder / "run.toml").write_text(tomli_w.dumps(run))
    return folder / "run.toml"


def _cl(ell, dl):
    return 2 * np.pi * dl * (ell >= 2) / np.maximum(ell * (ell + 1), 1)


def _write_start(path, ell, stretch):
    """LCDM with its multipoles divided by ``stretch``. Returns C_l of TT, EE, BB and TE."""
    known, *columns = np.loadtxt(str(files("cmbframe.model.spectra") / "lcdm.txt")).T
    dl = np.array([np.interp(stretch * ell, known, column, right=0) for column in columns])
    np.savetxt(path, np.column_stack([ell, *dl])[2:], header="L TT EE BB TE")
    return _cl(ell, dl)


def _write_channel(design, j, stretch, draw, skies, hits, folder):
    ghz, fwhm, ell = design.ghz[j], stretch * design.fwhm_arcmin[j], np.arange(20_000.0)
    beam = np.exp(-ell * (ell + 1) * (fwhm * ARCMIN) ** 2 / np.log(2) / 16)
    sky = draw.maps(sum(_brightness(law, ghz) * modes for law, modes in skies), beam)
    share = np.array([0.5 if stokes == "I" else 1 for stokes in design.stokes])
    white = share * (stretch * design.depth_uk_arcmin[j] * ARCMIN) ** 2
    rms = np.sqrt(white / draw.pixel_area).reshape(-1, *[1] * hits.ndim)
    scale = np.where(hits > 0, hits, np.inf) ** -0.5
    noise = rms * draw.rng.standard_normal(sky.shape)
    draw.write(folder / f"hits{j}.fits", hits[None], "")
    draw.write(folder / f"mask{j}.fits", 1.0 * (hits[None] > 0), "")
    if design.knee and design.knee[j]:
        excess = (design.knee[j] / np.maximum(stretch * ell, 10)) ** design.steepness[j]
        noise += draw.maps(draw.modes(np.outer([1, 1, 1, 0], white[0] * excess)), 1 + 0 * ell)
        np.savetxt(folder / f"noise{j}.txt", np.column_stack([ell, white[0] * (1 + excess)]))
        entry = {"kind": "spectrum", "table": f"noise{j}.txt", "depth": f"hits{j}.fits"}
    elif "I" in design.stokes:
        draw.write(folder / f"rms{j}.fits", rms * scale, "uK")
        entry = {"kind": "white", "rms": f"rms{j}.fits"}
    else:
        entry = {"kind": "white", "hits": f"hits{j}.fits", "sigma0": float(rms.max())}
    draw.write(folder / f"map{j}.fits", (hits > 0) * sky + scale * noise, "uK")
    beam = {"kind": "gaussian", "fwhm_arcmin": fwhm, "pixel_window": False}
    data = {"map": f"map{j}.fits", "mask": f"mask{j}.fits"}
    return data | {"frequency_ghz": ghz, "beam": beam, "noise": entry}


def _brightness(law, ghz):
    """In thermodynamic units, over that at the pivot. The CMB has no law."""

    def emission(nu):
        x, antenna = PLANCK_OVER_BOLTZMANN * nu / 2.7255, nu ** law["beta"]
        if "temperature_k" in law:
            antenna *= nu / np.expm1(PLANCK_OVER_BOLTZMANN * nu / law["temperature_k"])
        return antenna * (2 * np.sinh(x / 2) / x) ** 2

    return emission(float(ghz)) / emission(float(law["pivot_ghz"])) if law else 1.0


class _Sphere:
    def __init__(self, nside, stokes, rng):
        self.nside, self.stokes, self.rng, self.lmax = nside, stokes, rng, min(4 * nside, 3000)
        self.pixel_area = hp.nside2pixarea(nside)

    def modes(self, cl):
        tt, ee, bb, te = cl[:, : self.lmax + 1]
        alm = self.rng.normal(size=(3, hp.Alm.getsize(self.lmax), 2)).view(complex)[..., 0]
        alm[:, : self.lmax + 1] = np.sqrt(2) * alm[:, : self.lmax + 1].real
        slope = te / np.where(tt > 0, tt, 1)
        powers = tt, np.maximum(ee - slope * te, 0), bb
        t, e, b = (hp.almxfl(a, np.sqrt(power / 2)) for a, power in zip(alm, powers, strict=True))
        return np.array([t, e + hp.almxfl(t, slope), b])

    def maps(self, alm, beam):
        maps = hp.alm2map([hp.almxfl(field, beam) for field in alm], self.nside)
        return maps[["IQU".index(stokes) for stokes in self.stokes]]

    def write(self, path, maps, unit):
        names = [f"{stokes}_STOKES" for stokes in self.stokes] if unit else ["VALUE"]
        hp.write_map(
            path, maps, column_names=names, column_units=unit, dtype=np.float32, overwrite=True
        )


class _Patch:
    """Temperature in pixels of an arcminute, cut from a periodic square of twice the side."""

    pixel_area = ARCMIN**2

    def __init__(self, size, rng):
        self.size, self.rng = size, rng
        along = [2 * np.pi * axis(2 * size, ARCMIN) for axis in (np.fft.fftfreq, np.fft.rfftfreq)]
        self.ell = np.hypot(along[0][:, None], along[1])

    def modes(self, cl):
        white = np.fft.rfft2(self.rng.normal(size=(2 * self.size,) * 2))
        return white * np.sqrt(self._read(cl[0]) / self.pixel_area)

    def maps(self, modes, beam):
        return np.fft.irfft2(modes * self._read(beam))[None, : self.size, : self.size]

    def write(self, path, maps, unit):
        header = fits.Header({"BUNIT": unit})
        for axis, kind, step in (1, "RA---TAN", -1 / 60), (2, "DEC--TAN", 1 / 60):
            cards = {"CTYPE": kind, "CDELT": step, "CRPIX": (self.size + 1) / 2, "CRVAL": 0.0}
            header.update({f"{key}{axis}": value for key, value in cards.items()})
        fits.writeto(path, maps[0], header, overwrite=True)

    def _read(self, table):
        return np.interp(self.ell, np.arange(table.size), table)


def _patch_hits(size, fwhm_arcmin, rng):
    """A gradient, the stripes of a scan, and holes around sources."""
    y, x = np.indices((size, size))
    hits = 1 + 0.45 * np.cos(4 * y / size) + 0.2 * np.cos((x - y) / 10)
    for row, column in rng.integers(size, size=(size**2 // 4400, 2)):
        hits[(y - row) ** 2 + (x - column) ** 2 < rng.uniform(9, 64)] = 0
    return hits


def _survey_hits(nside, fwhm_arcmin, rng):
    """Two deep fields in a band of declination, a third of the sky, with a sharp southern edge."""
    ra, dec = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    hits = np.zeros(ra.size)
    for middle, height, peak in (30, -42, 1.0), (190, 2, 0.35):
        across = ((ra - middle + 180) % 360 - 180) / (75 * peak**0.3)
        hits += peak * np.exp(-1.9 * (across**4 + ((dec - height) / 19) ** 2))
    return np.where((hits > 1e-3) & (dec > -62), hits, 0)


def _galaxy_hits(nside, fwhm_arcmin, rng):
    """A satellite's deep ecliptic poles, a ragged Galactic cut, and holes around sources."""
    lon, lat = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    pole = hp.ang2vec(lon, lat, lonlat=True) @ hp.ang2vec(96.38, 29.81, lonlat=True)
    hits = (1 - pole**2 + 0.004) ** -0.5
    hits /= hits.mean()
    lon = np.radians((lon + 180) % 360 - 180)
    width = 12 + 12 / (1 + (lon / 0.6) ** 4) + 2 * np.cos(6 * lon) + np.cos(11 * lon)
    hits[abs(lat + 2 * np.cos(2 * lon)) < width] = 0
    for source in rng.normal(size=(min(nside, 1000), 3)):
        hits[hp.query_disc(nside, source, (1 + rng.random()) * fwhm_arcmin * ARCMIN)] = 0
    return hits


FOOTPRINTS = {"patch": _patch_hits, "survey": _survey_hits, "galaxy": _galaxy_hits}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=DESIGNS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shrink", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    print(write_mock(**vars(parser.parse_args())))
