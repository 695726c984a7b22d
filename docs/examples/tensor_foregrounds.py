"""The tensor-to-scalar ratio through PySM's dust and synchrotron, with six ground-based bands.

    python docs/examples/tensor_foregrounds.py FOLDER HITS.fits PYSM_PATTERN [--nside 256]

HITS.fits is a HEALPix hit map. PYSM_PATTERN, such as "d1s1_{:03d}ghz.fits", names a map of Q and U
in uK_CMB for each frequency, with no beam. The script adds a CMB with r = 0, noise, and Gaussian
foregrounds on the scales that those maps lack. It writes a run to FOLDER, and runs that.
"""

import argparse
import tomllib
from importlib.resources import files
from pathlib import Path

import healpy as hp
import numpy as np
import tomli_w

import cmbframe as cf
from cmbframe_foregrounds import GaussianField

# The Simons Observatory's goal: uK arcmin where it is deepest; the atmosphere's knee and index.
NOISE = {
    27: (33, 15, 2.4),
    39: (22, 15, 2.4),
    93: (2.5, 25, 2.5),
    145: (2.8, 25, 3),
    225: (5.5, 35, 3),
    280: (14, 40, 3),
}
NARROWEST_BEAM = 1.9  # pixels
ENVELOPE_DEG = 10  # the width over which a foreground's brightness is averaged


class Survey:
    """The run file's instrument on a grid. A coarse one has wider beams, and a lower lmax."""

    def __init__(self, hits_file, pysm_pattern, nside):
        self.nside, self.lmax = nside, 4 * nside
        self.run = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
        self.run["geometry"]["lmax"] = min(self.run["geometry"]["lmax"], 2 * nside)
        hits = hp.ud_grade(hp.read_map(hits_file, dtype=float), nside)
        self.hits = np.where(hits < 1e-3 * hits.max(), 0, hits / hits.max())
        self.beams, self.galaxy = [], []
        for channel in self.run["channel"]:
            beam = channel["beam"]
            beam["fwhm_arcmin"] = max(
                beam["fwhm_arcmin"], round(NARROWEST_BEAM * hp.nside2resol(nside, arcmin=True))
            )
            self.beams.append(hp.gauss_beam(np.radians(beam["fwhm_arcmin"] / 60), self.lmax))
            qu = hp.read_map(pysm_pattern.format(channel["frequency_ghz"]), None, dtype=float)
            top = self.galaxy_lmax = min(self.lmax, int(2.6 * hp.get_nside(qu)))
            alm = hp.resize_alm(hp.map2alm_spin(qu, 2, top), top, top, self.lmax, self.lmax)
            self.galaxy.append(self._maps(alm, self.beams[-1]))

    def observe(self, r, rng):
        """Q and U in each band, with a new CMB and new noise."""
        lensed, tensor = (self._spectra(name) for name in ("lcdm.txt", "tensor.txt"))
        cmb, scale = self._draw(lensed + r * tensor, rng), self.hits.clip(1e-9) ** -0.5
        fields = [
            GaussianField(sed=f["sed"], spectrum=f["spectrum"]) for f in self.run["foreground"]
        ]
        fine = [(field, self._draw(self._fine_spectra(field), rng)) for field in fields]
        for ghz, beam, galaxy in zip(NOISE, self.beams, self.galaxy, strict=True):
            sky = cmb + sum(field.emission(np.array([1.0 * ghz])) * alm for field, alm in fine)
            white, red = self.noise_power(ghz, np.arange(self.lmax + 1))
            noise = self._maps(self._draw([red, red], rng), np.ones(beam.size))
            noise += rng.normal(0, np.sqrt(white / hp.nside2pixarea(self.nside)), noise.shape)
            yield (self._maps(sky, beam) + galaxy + scale * noise) * (self.hits > 0)

    def noise_power(self, ghz, ell):
        depth, knee, index = NOISE[ghz]
        white = np.radians(depth / 60) ** 2
        return white, white * (knee / ell.clip(10)) ** index

    def envelope(self, maps):
        """The local rms of a map at l = 30 to 100, over that of the deep pixels."""
        weight, ell = np.minimum(self.hits / 0.05, 1) ** 0.5, np.arange(101)  # it tames the noise
        band = np.sin(np.pi / 2 * np.clip((ell - 20) / 20, 0, 1)) ** 2
        alm = [hp.almxfl(field, band) for field in hp.map2alm_spin(weight * maps, 2, 100)]
        power = np.sum(np.square(hp.alm2map_spin(alm, self.nside, 2, 100)), axis=0)
        sums = [
            hp.smoothing(values * (self.hits > 0), np.radians(ENVELOPE_DEG), lmax=100, iter=0)
            for values in (power, weight**2)
        ]
        usual = np.average(power, weights=self.hits)
        return np.sqrt((sums[0] / usual + 1e-3) / (sums[1] + 1e-3))

    def write(self, folder, r, rng):
        """Write one simulation, and return its run file."""
        folder.mkdir(parents=True, exist_ok=True)
        options, ell = {"overwrite": True, "dtype": np.float32}, np.arange(20_000)
        hp.write_map(folder / "hits.fits", self.hits, **options)
        hp.write_map(folder / "mask.fits", self.hits > 0, **options)
        observed = dict(zip(NOISE, self.observe(r, rng), strict=True))
        for name, ghz in [("dust", 280), ("synchrotron", 27)]:
            hp.write_map(folder / f"{name}.fits", self.envelope(observed[ghz]), **options)
        options |= {"column_names": ["Q_STOKES", "U_STOKES"], "column_units": "uK"}
        for ghz, maps in observed.items():
            hp.write_map(folder / f"{ghz}.fits", maps, **options)
            np.savetxt(folder / f"noise_{ghz}.txt", np.c_[ell, sum(self.noise_power(ghz, ell))])
        (folder / "run.toml").write_text(tomli_w.dumps(self.run))
        return folder / "run.toml"

    def _spectra(self, name):
        """EE and BB, from a table that comes with cmbframe."""
        ell, _, ee, bb, _ = np.loadtxt(str(files("cmbframe.model.spectra") / name)).T
        wanted, to_cl = np.arange(self.lmax + 1), 2 * np.pi / (ell * (ell + 1))
        return np.array([np.interp(wanted, ell, dl * to_cl, 0, 0) for dl in (ee, bb)])

    def _fine_spectra(self, field):
        """EE and BB of a foreground, above the multipoles of its maps."""
        ell, law = np.arange(self.lmax + 1.0).clip(2), field.spectrum
        cl = 2 * np.pi * (ell / law.pivot_ell) ** law.slope / (ell * (ell + 1))
        return np.outer([law.ee, law.bb], cl * (ell > self.galaxy_lmax))

    def _draw(self, spectra, rng):
        white = rng.normal(size=(2, hp.Alm.getsize(self.lmax), 2)) @ [1, 1j] / np.sqrt(2)
        white[:, : self.lmax + 1] = np.sqrt(2) * white[:, : self.lmax + 1].real
        return np.array([hp.almxfl(a, np.sqrt(cl)) for a, cl in zip(white, spectra, strict=True)])

    def _maps(self, alm, beam):
        smoothed = [hp.almxfl(field, beam) for field in alm]
        return np.array(hp.alm2map_spin(smoothed, self.nside, 2, self.lmax))


def main(folder, hits, pysm, nside):
    job = cf.load_run(Survey(hits, pysm, nside).write(folder, 0, np.random.default_rng(0)))
    result = job.run(progress=True)
    cf.save_result(result, folder / "result.nc", overwrite=True)
    for name in job.model.parameters.names:
        value, error = (result["estimate"][name + end].item() for end in ("", "_error"))
        print(f"{name:40} {value:.4g} +- {error:.2g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("hits")
    parser.add_argument("pysm")
    parser.add_argument("--nside", type=int, default=256)
    main(**vars(parser.parse_args()))
