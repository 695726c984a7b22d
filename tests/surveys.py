"""One sky on unlike grids, and its likelihood, by healpy, pixell and closed forms alone."""

from typing import NamedTuple

import healpy as hp
import numpy as np
from astropy.io import fits
from pixell import curvedsky, enmap
from scipy import linalg

import cmbframe as cf
from patches import DenseBands, SphereCovariance, angles, band_spectra, read_sky


class Map(NamedTuple):
    """A map file, and its observed pixels in equatorial coordinates."""

    path: object
    data: np.ndarray
    theta: np.ndarray
    phi: np.ndarray
    turn: np.ndarray
    """The map's Q + iU is the equatorial one times ``exp(2i turn)``."""
    rms: np.ndarray

    def channel(self, stokes, **options):
        layers = [cf.read_map(self.path, stokes=s).values for s in stokes]
        beam = {"kind": "gaussian", "fwhm_arcmin": 0, "pixel_window": False}
        parts = {"beam": beam, "noise": {"kind": "white", "rms": self.rms.tolist()}}
        return cf.MapChannel(map=layers[0] if stokes == "I" else layers, **parts | options)


class Sky:
    """Equatorial ``alm`` of T, E and B, which are written to a folder as maps with white noise."""

    def __init__(self, alm, stokes, folder, rng):
        self.alm, self.stokes, self.folder, self.rng = alm, stokes, folder, rng
        self.rows, self.maps = ["IQU".index(s) for s in stokes], []

    def healpix(self, nside, frame, rms, cut_deg=0):
        alm = self.alm if frame == "C" else hp.Rotator(coord="C" + frame).rotate_alm(self.alm)
        values = self._noisy(hp.alm2map(alm, nside), rms)
        theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
        keep = abs(90 - np.degrees(theta)) >= cut_deg
        path = self._path()
        hp.write_map(
            path, np.where(keep, values, hp.UNSEEN), coord=frame, column_units="uK", dtype=float
        )
        theta, phi, turn = theta[keep], phi[keep], np.zeros(keep.sum())
        if frame != "C":
            theta, phi = hp.Rotator(coord=frame + "C")(theta, phi)
            turn = hp.Rotator(coord="C" + frame).angle_ref(theta, phi)
        return self._add(path, values[:, keep], theta, phi, turn, rms)

    def car(self, box_deg, step_deg, rms):
        shape, wcs = enmap.fullsky_geometry(res=np.radians(step_deg), variant="fejer1")
        whole = curvedsky.alm2map(self.alm, enmap.zeros((3, *shape), wcs))
        values, path = self._noisy(whole.submap(np.radians(box_deg)), rms), self._path()
        enmap.write_map(str(path), values, extra={"BUNIT": "uK", "POLCCONV": "COSMO"})
        dec, ra = values.posmap().reshape(2, -1)
        return self._add(path, np.reshape(values, (3, -1)), np.pi / 2 - dec, ra, 0 * ra, rms)

    def image(self, cards, shape, rms):
        """With ``FLATPOL``, Q refers to the y axis of an image that is not mirrored."""
        (theta, phi), above = angles(cards, shape), angles(cards, shape, dy=1e-4)
        north, west = theta - above[0], np.sin(theta) * (phi - above[1])
        turn = -np.arctan2(west, north) if cards.get("FLATPOL") else 0 * phi
        i, q, u = read_sky(self.alm, theta, phi, "IQU")
        spinor = (q + 1j * u) * np.exp(2j * turn)
        values, path = self._noisy(np.array([i, spinor.real, spinor.imag]), rms), self._path()
        header = fits.Header(cards | {"BUNIT": "uK", "POLCCONV": "COSMO", "CTYPE3": "STOKES"})
        fits.writeto(path, values.reshape(3, *shape), header)
        return self._add(path, values, theta, phi, turn, rms)

    def channels(self, **options):
        return [found.channel(self.stokes, **options) for found in self.maps]

    def covariances(self, spectra, lmax):
        """Of all the maps' samples, in the order of the model's, for each set of spectra."""
        theta, phi, turn = (np.concatenate([m[k] for m in self.maps]) for k in (2, 3, 4))
        # No one geodesic joins opposite or equal points, so all are moved a little.
        theta, phi = np.random.default_rng(0).normal([theta, phi], 1e-7)
        between, count = SphereCovariance(theta, phi, self.stokes, lmax), len(self.stokes)
        frame = np.eye(count * turn.size)
        if count > 1:
            cos, sin = np.diag(np.cos(2 * turn)), np.diag(np.sin(2 * turn))
            frame[-2 * turn.size :, -2 * turn.size :] = np.block([[cos, -sin], [sin, cos]])
        owner = np.concatenate([np.full(m.theta.size, j) for j, m in enumerate(self.maps)])
        frame = frame[np.argsort(np.tile(owner, count), kind="stable")]
        return [frame @ between(cl) @ frame.T for cl in spectra]

    def maximum(self, cl, edges, dipoles=True):
        """The most likely band powers and their errors, with each map's offsets marginalised."""
        templates = self.covariances(band_spectra(cl, edges, self.stokes), cl["TT"].size - 1)
        variance = np.concatenate([np.repeat(m.rms**2, m.theta.size) for m in self.maps])
        offsets = []
        for m in self.maps if "I" in self.stokes else ():
            rows = np.vstack([np.ones(m.theta.size), hp.ang2vec(m.theta, m.phi).T])
            offsets.append(np.pad(rows[: 4 if dipoles else 1], [(0, 0), (0, m.data[1:].size)]))
        likelihood = DenseBands(
            templates, variance, linalg.block_diag(*offsets) if offsets else None
        )
        if edges[-1] < cl["TT"].size:  # the sky above the bands is known
            above = {name: c * (np.arange(c.size) >= edges[-1]) for name, c in cl.items()}
            fixed = self.covariances([above], cl["TT"].size - 1)[0]
            likelihood.noise += likelihood.keep.T @ fixed @ likelihood.keep
        return likelihood.maximum(np.concatenate([m.data.ravel() for m in self.maps]))

    def _path(self):
        return self.folder / f"map{len(self.maps)}.fits"

    def _noisy(self, values, rms):
        levels = np.reshape([100 * rms if len(self.stokes) == 3 else rms, rms, rms], (3, 1))
        return values + (levels * self.rng.normal(size=(3, values[0].size))).reshape(values.shape)

    def _add(self, path, values, theta, phi, turn, rms):
        levels = np.array([100 * rms if len(self.stokes) == 3 else rms, rms, rms])[self.rows]
        self.maps.append(Map(path, np.asarray(values)[self.rows], theta, phi, turn, levels))
        return self.maps[-1]
