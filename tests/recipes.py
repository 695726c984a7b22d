"""Whole models, made from one choice on each of many axes. Only the public API is used."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

import cmbframe as cf
from cmbframe.interfaces import Effect, Linear
from cmbframe_car import CAR
from cmbframe_distortions import DipoleModulation, Lensing, Rotation
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import GaussianField, PixelField, PointSources, Template
from cmbframe_healpix import Healpix
from cmbframe_ringset import RingSet
from cmbframe_wcs import WCSImage

FIELDS = ("gaussian", "modulated", "index", "correlated", "varying")
SPHERES, IMAGES = ("healpix", "car", "globe", "wcs"), ("periodic", "flat", "car", "globe")
STREAMS = ("stream", "detectors")
AXES = {
    "geometry": ("healpix", "periodic", "flat", "car", "globe", "wcs", "plane", "ringset"),
    "stokes": ("I", "QU", "IQU"),
    "noise": ("white", "hits", "stokes", "red", "spectrum", "2d", "dense"),
    "filter": (None, "function", "fourier", "transfer", "matrix"),
    "beam": ("gaussian", "table", "window"),
    "above": (False, True),
    "spectrum": ("autos", "cross", "tilt"),
    "foreground": (None, *FIELDS, "pixel", "template", "sources"),
    "fit": (
        *(None, "noise_scale", "calibration", "angle", "fwhm", "knee", "leakage"),
        *("amplitude", "beta", "slope", "eb", "distortion"),
    ),
    "distortion": (None, "rotation", "dipole", "lensing"),
    "second": (None, "split", "mask", "lmin", "finer", "frame", "image", "sums", *STREAMS),
    "method": ("ml", "gradient", "wiener", "forecast", "value", "em", "mcmc", "qml"),
}

_COSTS = dict.fromkeys(
    ["QU", "flat", "wcs", "lensing", "em", "ml", "2d", "index", True, *STREAMS], 1
)
_COSTS |= {"IQU": 2, "mcmc": 3, "plane": 3}
"""Roughly how many times each choice doubles the time that a test takes."""


class Recipe(NamedTuple):
    """A choice on each axis, and the seed of the masks and the data.

    ``above`` is whether the sky goes on above lmax, and ``second`` how a second channel differs.
    """

    geometry: str = "healpix"
    stokes: str = "I"
    noise: str = "white"
    filter: str | None = None
    beam: str = "gaussian"
    above: bool = False
    spectrum: str = "autos"
    foreground: str | None = None
    fit: str | None = None
    distortion: str | None = None
    second: str | None = None
    method: str = "ml"
    seed: int = 0

    def __str__(self):
        chosen = [(k, v) for k, v in self._asdict().items() if v != self._field_defaults[k]]
        return ",".join(f"{key}={value}" for key, value in chosen) or "plain"

    def is_meaningful(self):
        """Whether the model has every part that one of the choices acts on."""
        polarised, has_field = self.stokes != "I", self.foreground in FIELDS
        needs = {
            ("noise", "stokes"): polarised,
            ("noise", "2d"): self.geometry in IMAGES,
            ("filter", "fourier"): self.geometry in IMAGES,
            ("filter", "transfer"): self.geometry in IMAGES and self.fit != "leakage",
            ("filter", "matrix"): self.noise in ("white", "hits"),
            ("beam", "window"): not self.above,  # the true pixels differ from their mean window
            ("spectrum", "cross"): polarised,
            ("distortion", "rotation"): polarised,
            ("second", "finer"): self.geometry in ("healpix", "periodic"),
            ("second", "frame"): self.geometry in SPHERES,
            ("second", "image"): self.geometry != "ringset",
            ("second", "sums"): self.above,
            # On a small patch the modes below lmin fade into the rest, so their rank is a choice.
            ("second", "lmin"): self.geometry not in ("flat", "plane"),
            ("fit", "angle"): polarised,
            ("fit", "leakage"): polarised,
            ("fit", "fwhm"): self.beam != "table",
            ("fit", "knee"): self.noise == "red",
            ("fit", "amplitude"): has_field,
            ("fit", "slope"): has_field,
            ("fit", "beta"): has_field and self.foreground != "index",
            ("fit", "eb"): has_field and polarised,
            ("fit", "distortion"): self.distortion,
        }
        return all(needs.get(choice, True) for choice in self._asdict().items())


def random_recipe(seed):
    """Each choice at random, until they make sense together. Costly ones are seldom combined."""
    rng = np.random.default_rng([26, seed])
    stokes = ("I", "QU", "I", "IQU", "I", "QU")[seed % 6]  # or most would be polarised
    while True:
        recipe = Recipe(*(values[rng.integers(len(values))] for values in AXES.values()), seed)
        recipe = recipe._replace(stokes=stokes)
        if recipe.is_meaningful() and sum(_COSTS.get(choice, 0) for choice in recipe[:-1]) <= 3:
            return recipe


class Parts(NamedTuple):
    """The arguments of ``Model``."""

    geometry: cf.interfaces.Geometry
    channels: list
    spectrum: cf.BandPowers | cf.AmplitudeTilt
    foregrounds: list
    distortions: list


def parts_of(recipe, moved=False):
    """With the fitted option at its start, or ``moved`` from it by :func:`step_of`."""
    make = _Maker(recipe, step_of(recipe) * moved)
    sky = make.spectrum(), make.foregrounds(), make.distortions()
    return Parts(make.geometry, make.channels(), *sky)


def step_of(recipe):
    """Zero where a fit leaves a part of the option's effect at its start, as documented.

    That is so of a foreground's spectrum above lmax, and of the field that stands for a variation.
    """
    if recipe.fit in ("amplitude", "slope", "eb") and recipe.above:
        return 0.0
    if recipe.fit in ("amplitude", "slope", "eb", "beta") and recipe.foreground == "varying":
        return 0.0
    lmax = _geometry(recipe).lmax
    steps = {None: 0.0, "angle": 2.0, "eb": 5.0, "fwhm": 550 / lmax, "knee": lmax / 20}
    return steps.get(recipe.fit, 0.1)


class Leakage(Effect):
    """A fraction of the first Stokes parameter shows in the second."""

    fraction: float

    def on_samples(self, samples):
        size, mixing = int(samples.observed.sum()), np.eye(len(samples.observed))
        mixing[1, 0] = self.fraction
        return Linear(
            (size, size),
            lambda x: (mixing @ x.reshape(len(mixing), -1)).ravel(),
            lambda y: (mixing.T @ y.reshape(len(mixing), -1)).ravel(),
        )


def _geometry(recipe):
    """About 50 pixels, and an lmax a little below their Nyquist multipole."""
    common = {"stokes": recipe.stokes, "beyond_lmax": "start" if recipe.above else "none"}
    if recipe.geometry == "healpix":
        return Healpix(nside=2, lmax=5, **common)
    if recipe.geometry == "car":
        return CAR(shape=(5, 10), step_arcmin=(1800, -1800), first_deg=(-60, 150), lmax=5, **common)
    if recipe.geometry == "globe":
        return CAR(shape=(5, 10), step_arcmin=(2160, -2160), first_deg=(-72, 162), lmax=4, **common)
    if recipe.geometry == "ringset":
        return RingSet(rings=7, phases=8, opening_deg=70, lmax=5, **common)
    if recipe.geometry in ("periodic", "flat"):
        padding = 0.25 * (recipe.geometry == "flat")
        return FlatSky(shape=(6, 8), pixel_arcmin=10, padding=padding, lmax=800, **common)
    side, kind = (18, "sphere") if recipe.geometry == "wcs" else (1 / 6, "plane")
    cards = {"CTYPE1": "RA---ZEA", "CTYPE2": "DEC--ZEA", "CRVAL1": 0, "CRVAL2": 0}
    cards |= {"CDELT1": -side, "CDELT2": side, "CRPIX1": 4, "CRPIX2": 4}
    return WCSImage(shape=(7, 7), wcs=cards, representation=kind, lmax=round(130 / side), **common)


class _Maker:
    """Everything is in proportion to lmax, so that one recipe suits any geometry."""

    def __init__(self, recipe, step):
        self.recipe, self.step, self.geometry = recipe, step, _geometry(recipe)
        self.lmax, self.shape = self.geometry.lmax, self.geometry.map_shape
        self.fwhm = 11_000 / self.lmax
        self.rms = {"I": [8.0], "QU": [1.0] * 2, "IQU": [8.0, 1.0, 1.0]}[recipe.stokes]
        first = np.indices(self.shape)[0] / (self.shape[0] - 1)
        self.slope = np.cos(np.pi * first)  # a smooth map, from 1 to -1

    def spectrum(self):
        ell, fields = np.arange(8 * self.lmax + 1), self.geometry.fields
        cl = 2 * np.pi * (ell > 1) / (ell * (ell + 1)).clip(1)
        start = {"TT": 2000 * cl, "EE": 40 * cl, "BB": 20 * cl, "TE": 60 * cl}
        if self.recipe.spectrum == "tilt":
            return cf.AmplitudeTilt(start=start, pivot_ell=0.7 * self.lmax)
        edges = [2, *[int(0.7 * self.lmax) + 1] * (fields == "T"), self.lmax + 1]
        free = [2 * field for field in fields]
        free += ["TE" if "T" in fields else "EB"] * (self.recipe.spectrum == "cross")
        return cf.BandPowers(start=start, bands=edges, spectra=free)

    def channels(self):
        second, rng = self.recipe.second, np.random.default_rng(self.recipe.seed)
        mask, other = rng.random((2, *self.shape)) < 0.85
        first = {"mask": mask, "frequency_ghz": 90, "beam": self._beam(1), "noise": self._noise(1)}
        last = first | {"frequency_ghz": 220, "beam": self._beam(0.9), "noise": self._noise(1.5)}
        first |= self._filter()
        has_law = self.recipe.foreground in (*FIELDS, "pixel")
        if second in STREAMS:
            return [cf.MapChannel(**first | self._fitted_in_channel()), self._stream()]
        if second in ("frame", "image"):
            first["frame"] = "equatorial"
        rest = {
            None: [last] * has_law,
            "split": [last if has_law else first],
            "mask": [last | {"mask": other}],
            "lmin": [last | {"lmin": self.lmax // 4 + 2}],
            "finer": [last | self._finer()],
            "frame": [last | self._elsewhere(Healpix(nside=2, frame="galactic"))],
            "image": [last | self._elsewhere(self._turned_image())],
            "sums": [last, last | {"frequency_ghz": 150}],
        }[second]
        return [cf.MapChannel(**options) for options in [first | self._fitted_in_channel(), *rest]]

    def foregrounds(self):
        kind, fit = self.recipe.foreground, self.recipe.fit
        sed = {"kind": "modified_black_body", "pivot_ghz": 220, "beta": self._value("beta", 1.5)}
        if kind not in FIELDS:
            return self._other_foregrounds(kind, sed)
        powers = {"dl": 3000, "ee": 60, "bb": 30, "te": 100, "eb": self._value("eb", 15), "tb": 40}
        spectrum = {key: self._value("amplitude", 1) * value for key, value in powers.items()}
        spectrum |= {"pivot_ell": self.lmax / 2, "slope": self._value("slope", -0.2)}
        priors = {"amplitude": _near(1, 0.5), "beta": _near(1.5, 0.2), "slope": _near(-0.2, 0.5)}
        priors["eb"] = "uniform"
        dust = {"name": "dust", "sed": sed, "spectrum": spectrum}
        dust |= {
            "modulated": {"modulation": 1 + 0.5 * self.slope},
            "index": {"sed": sed | {"beta": 1.5 + 0.2 * self.slope}},
            "varying": {"vary": {"beta": {"rms": 0.3, "fit": []}}},
        }.get(kind, {})
        found = [GaussianField(fit={fit: priors[fit]} if fit in priors else {}, **dust)]
        if kind == "correlated":
            law, spectrum = {"kind": "power_law", "pivot_ghz": 90}, {"dl": 500, "ee": 10, "bb": 5}
            tie = {"correlated_with": "dust", "correlation": 0.5}
            found.append(GaussianField(name="synchrotron", sed=law, spectrum=spectrum, **tie))
        return found

    def distortions(self):
        kind = self.recipe.distortion
        start = 0.2 if kind == "dipole" else 1
        options = {"amplitude": self._value("distortion", start)}
        options["fit"] = {"amplitude": _near(start, 0.2)} if self.recipe.fit == "distortion" else {}
        if kind == "rotation":
            return [Rotation(angle_deg=10, **options)]
        if kind == "dipole":
            return [DipoleModulation(longitude_deg=40, latitude_deg=20, **options)]
        if kind == "lensing":
            is_flat = self.recipe.geometry in ("periodic", "flat", "plane")
            potential = 2e-6 * self.slope if is_flat else np.array([0, 0.03, 0.02, 0.02j, 0, 0.01])
            return [Lensing(potential=potential, accuracy=1e-4, **options)]
        return []

    def _value(self, fit, start):
        return start + self.step * (self.recipe.fit == fit)

    def _fitted_in_channel(self):
        fit = self.recipe.fit
        if fit == "fwhm":
            beam = self._beam(1) | {"fwhm_arcmin": self.fwhm + self.step}
            return {"beam": beam, "fit": {"fwhm_arcmin": _near(self.fwhm, 0.05 * self.fwhm)}}
        if fit == "knee":
            noise = self._noise(1) | {"knee_ell": self.lmax / 2 + self.step}
            return {"noise": noise, "fit": {"knee_ell": _near(self.lmax / 2, self.lmax / 10)}}
        if fit == "leakage":
            effect = Leakage(fraction=0.05 + self.step)
            return {"effects": [effect], "fit": {"fraction": _near(0.05, 0.1)}}
        options = {"noise_scale": (1, 0.2), "calibration": (1, 0.05), "angle": (3, 2)}
        if fit in options:
            key = "polarisation_angle_deg" if fit == "angle" else fit
            return {key: options[fit][0] + self.step, "fit": {key: _near(*options[fit])}}
        return {}

    def _beam(self, width):
        if self.recipe.beam != "table":
            window = self.recipe.beam == "window"
            return {"kind": "gaussian", "fwhm_arcmin": width * self.fwhm, "pixel_window": window}
        bl = np.exp(-((1.1 * width * np.arange(8 * self.lmax + 1) / self.lmax) ** 1.8))
        return {"kind": "table", "bl": bl, "pixel_window": False}

    def _noise(self, level):
        kind, rms, hits = self.recipe.noise, level * np.array(self.rms), 1.5 + self.slope
        uneven = {"kind": "white", "rms": np.multiply.outer(rms, hits**-0.5)}
        if kind == "white":
            return {"kind": "white", "rms": rms.tolist()}
        if kind == "hits":
            return uneven
        if kind == "red":
            return uneven | {"kind": "red", "knee_ell": self.lmax / 2, "slope": -4}
        if kind == "stokes":
            matrix = np.outer(rms, rms) * (0.3 + 0.7 * np.eye(rms.size))
            return {"kind": "stokes", "matrix": matrix[np.triu_indices(rms.size)].tolist()}
        if kind == "spectrum":
            ell, white = np.arange(8.0 * self.lmax), rms[-1] ** 2 * (2.5 / self.lmax) ** 2
            table = np.c_[ell, white * (1 + 10 * np.exp(-((2 * ell / self.lmax) ** 2)))]
            depth = hits if self.recipe.seed % 2 else None
            return {"kind": "spectrum", "table": table, "depth": depth}
        if kind == "2d":
            ky, kx = np.meshgrid(*map(np.fft.fftfreq, self.shape), indexing="ij")
            power = (
                rms[-1] ** 2 * (2.5 / self.lmax) ** 2 * (1 + 5 * np.exp(-50 * kx**2 - 5 * ky**2))
            )
            return {"kind": "spectrum_2d", "power": power, "depth": hits}
        near = 0.5 ** abs(np.arange(hits.size) - np.arange(hits.size)[:, None])
        return {"kind": "dense", "matrix": np.kron(np.diag(rms**2), near)}

    def _finer(self):
        """A quarter of a map that has pixels of half the side."""
        shape = np.multiply(self.shape, 4 if len(self.shape) == 1 else 2)
        seen = np.indices(shape)[0] < shape[0] / 4
        blank = np.where(seen, np.ones((len(self.rms), *shape)), np.nan).squeeze()
        return {"map": blank, "mask": None, "noise": {"kind": "white", "rms": self.rms}}

    def _elsewhere(self, grid):
        """A map on other pixels."""
        seen = np.random.default_rng(self.recipe.seed).random(grid.map_shape) < 0.7
        return {"grid": grid, "mask": seen, "noise": {"kind": "white", "rms": self.rms}}

    def _turned_image(self):
        side, cos, sin = 100 / self.lmax, np.cos(0.5), np.sin(0.5)
        cards = {"CTYPE1": "RA---ZEA", "CTYPE2": "DEC--ZEA", "CRVAL1": 0, "CRVAL2": 0}
        cards |= {
            "CD1_1": -side * cos,
            "CD1_2": side * sin,
            "CD2_1": side * sin,
            "CD2_2": side * cos,
        }
        return WCSImage(shape=(4, 4), wcs=cards | {"CRPIX1": 2.5, "CRPIX2": 2.5})

    def _filter(self):
        kind = self.recipe.filter
        if kind == "function":
            rising = 1 - 0.5 * np.exp(-3 * np.arange(8 * self.lmax + 1) / self.lmax)
            return {"transfer_function": {"kind": "table", "bl": rising}}
        if kind == "fourier":
            return {"filters": [{"kind": "fourier", "lx": self.lmax / 20, "ly": self.lmax / 20}]}
        if kind == "transfer":
            along_x = 1 - 0.7 * np.exp(-50 * np.fft.fftfreq(self.shape[1]) ** 2)
            return {"transfer_2d": along_x * np.ones(self.shape)}
        return {"observation_matrix": self._matrix()} if kind == "matrix" else {}

    def _matrix(self):
        """Two scans see every pixel, and each takes the weighted mean out of each of its sweeps."""
        hits = np.ravel(1.5 + self.slope * (self.recipe.noise == "hits"))
        pixel = np.arange(hits.size)
        sweeps = [(number == number[:, None]) * hits for number in (pixel // 12, pixel % 3)]
        means = sum(weights / weights.sum(axis=1, keepdims=True) for weights in sweeps) / 2
        matrix = sparse.block_diag([np.eye(hits.size) - means] * len(self.rms))
        return {"matrix": matrix, "ordering": "ring"}

    def _stream(self):
        """A satellite sees the whole sphere, and a raster the middle of a patch."""
        if self.recipe.geometry in ("healpix", "globe", "ringset"):
            scan = {"kind": "satellite", "opening_deg": 50, "spin_period_s": 17.3}
            scan |= {"precession_deg": 45, "precession_period_s": 61, "orbit_period_s": 70}
        else:
            side = 450 / self.lmax
            scan = {"kind": "raster", "width_deg": side, "height_deg": side, "sweeps": 3}
            scan |= {"speed_deg_s": side / 10, "angles_deg": [0, 90]}
        options = {"scan": scan, "sample_rate_hz": 1, "duration_s": 60, "hwp_hz": 0.11}
        noise = {"kind": "one_over_f", "rms": self.rms[-1], "knee_hz": 0.05}
        beam = {"kind": "elliptical", "fwhm_arcmin": 1.2 * self.fwhm, "ellipticity": 1.2}
        if self.recipe.second == "detectors":
            options |= {"focal_plane": {"detectors": 2, "radius_deg": 5 / self.lmax}}
            options |= {"sample_rate_hz": 0.6, "time_constant_s": 0.3, "sampling": "nearest"}
            options |= {"filters": [{"kind": "polynomial", "order": 0}]}
            noise, beam = noise | {"common": {"knee_hz": 0.1}}, self._beam(1.2)
        return cf.TimestreamChannel(frequency_ghz=220, beam=beam, noise=noise, **options)

    def _other_foregrounds(self, kind, sed):
        if kind == "pixel":
            return [PixelField(sed=sed, rms=1.5 + self.slope)]
        if kind == "template":
            return [Template(map=np.multiply.outer(self.rms, self.slope**3))]
        if kind == "sources":
            return [PointSources(positions_deg=[[20 / self.lmax, 10 / self.lmax]])]
        return []


def _near(mean, sigma):
    return {"kind": "gaussian", "mean": mean, "sigma": sigma}
