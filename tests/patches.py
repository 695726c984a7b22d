"""Patches of a curved sky, made and analysed with astropy, ducc0 and closed forms alone."""

from itertools import pairwise

import ducc0
import numpy as np
from astropy.wcs import WCS
from scipy import linalg
from scipy.interpolate import CubicSpline

import cmbframe as cf

SPECTRA = {"I": ["TT"], "QU": ["EE", "BB"], "IQU": ["TT", "EE", "BB", "TE"]}


def cards(projection, side, degrees, centre=(40, -30), turn_deg=0, offset_deg=0, mirrored=False):
    """A square image whose reference pixel is at ``centre``, and ``offset_deg`` below its own."""
    pixel, (cos, sin) = degrees / side, (f(np.radians(turn_deg)) for f in (np.cos, np.sin))
    return {
        "CTYPE1": f"RA---{projection}",
        "CTYPE2": f"DEC--{projection}",
        "CRVAL1": float(centre[0]),
        "CRVAL2": float(centre[1]),
        "CRPIX1": (side + 1) / 2,
        "CRPIX2": (side + 1) / 2 - offset_deg / pixel,
        "CDELT1": pixel if mirrored else -pixel,
        "CDELT2": pixel,
        **{"PC1_1": cos, "PC1_2": -sin, "PC2_1": sin, "PC2_2": cos},
    }


def angles(header, shape, dy=0.0, dx=0.0):
    """The colatitude and longitude of each pixel, or of a point that far from its centre."""
    y, x = np.indices(shape).reshape(2, -1)
    longitude, latitude = WCS(header).all_pix2world(x + dx, y + dy, 0)
    return np.radians(90 - latitude), np.radians(longitude % 360)


def smoothed_lcdm(lmax, fwhm_arcmin):
    ell, sigma = np.arange(lmax + 1), np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    beam = np.exp(-ell * (ell + 1) * sigma**2)
    return {name: cf.lcdm()[name][: lmax + 1] * beam for name in SPECTRA["IQU"]}


def draw_alm(cl, rng):
    """T, E and B, in healpy's order."""
    lmax = cl["TT"].size - 1
    ell = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])
    white = rng.standard_normal((3, ell.size, 2)) @ [1, 1j] / np.sqrt(2)
    white[:, : lmax + 1] = np.sqrt(2) * white[:, : lmax + 1].real
    shared = np.divide(cl["TE"], np.sqrt(cl["TT"]), np.zeros(lmax + 1), where=cl["TT"] > 0)
    own = np.sqrt(np.maximum([cl["TT"], cl["EE"] - shared**2, cl["BB"]], 0))
    alm = own[:, ell] * white
    alm[1] += shared[ell] * white[0]
    return alm


def read_sky(alm, theta, phi, stokes):
    """Stokes parameters about the local meridian, of shape ``(stokes, point)``."""
    lmax = int(np.sqrt(2 * alm.shape[1])) - 1
    place = {"loc": np.column_stack([theta, phi]), "lmax": lmax, "epsilon": 1e-10}
    parts = [(0, alm[:1])] * ("I" in stokes) + [(2, alm[1:])] * ("Q" in stokes)
    return np.vstack([ducc0.sht.synthesis_general(alm=a, spin=s, **place) for s, a in parts])


def jacobi(top, a, b, x):
    """The Jacobi polynomials of degree 0 to ``top``, as rows."""
    rows = [np.ones_like(x), (a - b + (a + b + 2) * x) / 2]
    for n in range(2, top + 1):
        c = 2 * n + a + b
        new = (c - 1) * (c * (c - 2) * x + a**2 - b**2) * rows[-1]
        new -= 2 * (n + a - 1) * (n + b - 1) * c * rows[-2]
        rows.append(new / (2 * n * (n + a + b) * (c - 2)))
    return np.array(rows[: top + 1])


class SphereCovariance:
    """The covariance of Stokes parameters between points, from the addition theorem."""

    def __init__(self, theta, phi, stokes, lmax):
        sin, cos = np.sin(theta), np.cos(theta)
        point = np.array([sin * np.cos(phi), sin * np.sin(phi), cos]).T
        south = np.array([cos * np.cos(phi), cos * np.sin(phi), -sin]).T
        towards = south @ point.T + 1j * np.cross(point, south) @ point.T
        self.spin, self.stokes = np.exp(2j * np.angle(towards)), stokes
        self.apart = 2 * np.arcsin(np.linalg.norm(point[:, None] - point, axis=2).clip(0, 2) / 2)
        np.fill_diagonal(self.spin, 1)
        self.knots = np.linspace(0, self.apart.max(), int(12 * lmax * self.apart.max()) + 50)
        ell, x = np.arange(2, lmax + 1)[:, None], np.cos(self.knots)
        root = np.sqrt((ell + 2) * (ell + 1) / (ell * (ell - 1)))
        wigner = {
            "00": jacobi(lmax, 0, 0, x)[2:],
            "22": (1 + x) ** 2 / 4 * jacobi(lmax - 2, 0, 4, x),
            "2-2": (1 - x) ** 2 / 4 * jacobi(lmax - 2, 4, 0, x),
            "20": root * (1 - x**2) / 4 * jacobi(lmax - 2, 2, 2, x),
        }
        self.terms = {key: (2 * ell + 1) / (4 * np.pi) * d for key, d in wigner.items()}

    def __call__(self, cl):
        def correlation(key, *signed):
            if not any(name in cl for _, name in signed):
                return np.zeros(self.apart.shape)
            power = sum(sign * cl[name][2:] for sign, name in signed if name in cl)
            return CubicSpline(self.knots, power @ self.terms[key])(self.apart)

        tt = correlation("00", (1, "TT"))
        plus = correlation("22", (1, "EE"), (1, "BB")) * self.spin * self.spin.T.conj()
        minus = correlation("2-2", (1, "EE"), (-1, "BB")) * self.spin * self.spin.T
        te = -correlation("20", (1, "TE")) * self.spin
        blocks = [
            [tt, te.T.real, te.T.imag],
            [te.real, (plus + minus).real / 2, (minus - plus).imag / 2],
            [te.imag, (plus + minus).imag / 2, (plus - minus).real / 2],
        ]
        rows = ["IQU".index(letter) for letter in self.stokes]
        return np.block([[blocks[i][j] for j in rows] for i in rows])


def band_spectra(cl, edges, stokes):
    """The spectra that band powers multiply, in the order of a result."""
    ell = np.arange(cl["TT"].size)
    bands = [(ell >= low) & (ell < high) for low, high in pairwise(edges)]
    return [{name: cl[name] * band} for name in SPECTRA[stokes] for band in bands]


def geometry_covariances(geometry, spectra):
    """The covariance that a geometry gives the pixels of its map, for each spectrum."""
    in_map = geometry.to_grid(np.ones((len(geometry.stokes), *geometry.map_shape)), 0) > 0
    synthesis, modes = geometry.synthesis(in_map), geometry.modes
    rows = np.array([synthesis.apply_adjoint(unit) for unit in np.eye(synthesis.shape[0])])
    rows, found = rows.reshape(-1, *modes.shape), []
    for ((name, table),) in (spectrum.items() for spectrum in spectra):
        power = modes.spread(table)
        a, b = (rows[:, modes.fields.index(field), power != 0] for field in name)
        product = a * power[power != 0] @ b.T
        found.append(product if name[0] == name[1] else product + product.T)
    return found


class DenseBands:
    """The Gaussian likelihood of ``sum_b amplitude_b templates_b + noise``, less some offsets."""

    def __init__(self, templates, noise_variance, offsets=None):
        size = len(templates[0])
        self.keep = np.eye(size) if offsets is None else linalg.null_space(offsets)
        self.templates = np.array([self.keep.T @ t @ self.keep for t in templates])
        self.noise = self.keep.T * noise_variance @ self.keep

    def covariance(self, amplitudes=1):
        return (amplitudes * self.templates.T).T.sum(axis=0) + self.noise

    def estimator(self, amplitudes=1):
        """Matrices E such that a step of Fisher scoring is ``tr E (d d^T - S)``; and the errors."""
        inverse = np.linalg.inv(self.covariance(amplitudes))
        weighted = inverse @ self.templates @ inverse / 2
        spread = np.linalg.inv(np.tensordot(weighted, self.templates, ((1, 2), (1, 2))))
        return np.tensordot(spread, weighted, 1), np.sqrt(np.diag(spread))

    def maximum(self, data):
        """The most likely amplitudes, and their errors."""
        amplitudes, data = np.ones(len(self.templates)), data @ self.keep
        for _ in range(60):
            matrices, errors = self.estimator(amplitudes)
            step = np.tensordot(matrices, np.outer(data, data) - self.covariance(amplitudes))
            amplitudes = np.maximum(amplitudes + step, amplitudes / 2)
            if (abs(step) < 0.005 * errors).all():
                return amplitudes, errors
        raise AssertionError("the dense maximum is on a bound")

    def departure(self, truth):
        """The bias of our estimates on skies from ``truth``, and their rms distance from its own.

        Both are in its standard deviations.
        """
        (ours, _), (theirs, errors) = self.estimator(), truth.estimator()
        bias = np.tensordot(ours, truth.covariance() - self.covariance())
        apart = (ours - theirs) @ truth.covariance()
        scatter = 2 * np.einsum("bij,bji->b", apart, apart)
        return bias / errors, np.sqrt(bias**2 + scatter) / errors
