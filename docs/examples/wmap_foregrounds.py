"""Separate the CMB from the foregrounds in WMAP's five bands, and compare it with Planck.

    python docs/examples/wmap_foregrounds.py DATA [--figure FILE.png] [--quick]

DATA holds the public files named below, from NASA / WMAP and ESA / Planck, at nside 128. With
--quick the spectrum is not fitted, and only the map is made.
"""

import argparse
from pathlib import Path

import healpy as hp
import numpy as np
from matplotlib.figure import Figure

import cmbframe as cf
from cmbframe_beams import GaussianBeam
from cmbframe_foregrounds import GaussianField, ModifiedBlackBody, PowerLaw, TabulatedLaw
from cmbframe_healpix import Healpix
from cmbframe_noise import SpectrumNoise

MAP = "sky/wmap_band_smth_imap_r7_9yr_{}_v5.fits"
MASK = "masks/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
SMICA = "sky/CMB_I_SMICA_128_R2.00.fits"
PLANCK = "spectra/COM_PowerSpect_CMB-TT-full_R3.01.txt"

# The noise levels and the priors are from a rough fit to the cross spectra of the five bands.
BANDS = {  # frequency in GHz, the band's own beam in arcmin, and its white noise in uK^2 sr
    "K": (22.8, 53, 0.013),
    "Ka": (33.0, 40, 0.012),
    "Q": (40.7, 31, 0.0105),
    "V": (60.8, 21, 0.014),
    "W": (93.5, 13, 0.022),
}
BEAM = GaussianBeam(fwhm_arcmin=60)
SKY = Healpix(nside=128, lmax=280, beyond_lmax="start")
EDGES = (2, 12, 30, 50, 75, 101, 281)

GALAXY = [[22.8, 1], [33.0, 0.38], [40.7, 0.22], [60.8, 0.122], [93.5, 0.142]]
FOREGROUNDS = [
    GaussianField(  # synchrotron, free-free and dust, as far as they follow each other
        name="galaxy",
        sed=TabulatedLaw(table=GALAXY, unit="K_CMB", pivot_ghz=22.8),
        spectrum={"dl": 2100, "slope": -0.2},
    ),
    GaussianField(
        name="synchrotron",
        sed=PowerLaw(beta=-3.6, pivot_ghz=22.8),
        spectrum={"dl": 115, "slope": -0.4},
    ),
    GaussianField(
        name="dust", sed=ModifiedBlackBody(pivot_ghz=93.5), spectrum={"dl": 21, "slope": 0.3}
    ),
    GaussianField(
        name="sources", sed=PowerLaw(beta=-2.5, pivot_ghz=22.8), spectrum={"dl": 210, "slope": 2}
    ),
]


def build_model(folder):
    mask, ell = cf.read_map(folder / MASK, quantity="plain").values, np.arange(4 * SKY.nside + 1.0)
    window = SKY.extended(ell.size - 1).pixel_window()[0, : ell.size]  # these modes have m = 0

    def noise(own_arcmin, level):
        """It was smoothed from the band's own beam to the common one, and averaged with the sky."""
        smoothing = GaussianBeam(fwhm_arcmin=np.sqrt(60**2 - own_arcmin**2)).transfer(ell, "T")
        return SpectrumNoise(table=np.c_[ell, level * (smoothing * window) ** 2])

    channels = [
        cf.MapChannel(
            name=name,
            map=cf.read_map(folder / MAP.format(name)).values,
            mask=mask,
            frequency_ghz=frequency,
            beam=BEAM,
            noise=noise(*levels),
        )
        for name, (frequency, *levels) in BANDS.items()
    ]
    return cf.Model(SKY, channels, cf.BandPowers(bands=EDGES), FOREGROUNDS)


def compare_maps(folder, model, result):
    """Each map less SMICA: at 60 arcmin, inside the mask, without monopole and dipole."""
    observation = model.observations[0]
    smica = cf.read_map(folder / SMICA, unit="K").values  # it has a 5 arcmin beam
    smica = hp.smoothing(smica, np.radians(np.sqrt(60**2 - 5**2) / 60))[observation.pixels[0]]
    alm = hp.map2alm(result["maps"]["mean"].sel(component="cmb").values[0], SKY.lmax)
    transfer = observation.transfer[0, : SKY.lmax + 1]  # the first modes are those of m = 0
    cmb = hp.alm2map(hp.almxfl(alm, transfer), SKY.nside)[observation.pixels[0]]
    bands = np.array([observation.project(one.data) for one in model.observations])
    weights = np.linalg.solve(np.cov(bands), np.ones(len(bands)))
    maps = {"cmbframe": cmb, "internal linear combination": weights @ bands / weights.sum()}
    maps |= {f"{name} band": band for name, band in zip(BANDS, bands, strict=True)}
    return {name: observation.project(values - smica) for name, values in maps.items()}


def compare_spectra(folder, result):
    """Our amplitudes and errors up to l = 100, and Planck's spectrum averaged the same way."""
    ell, dl = np.loadtxt(folder / PLANCK, usecols=(0, 1), unpack=True)
    ratio = 2 * np.pi * dl / (ell * (ell + 1)) / cf.lcdm()["TT"][ell.astype(int)]
    estimate = result["estimate"].to_dataset().sel(spectrum="TT")
    estimate = estimate.where(estimate["ell_max"] <= 100, drop=True)
    limits = zip(estimate["ell_min"].values, estimate["ell_max"].values, strict=True)
    planck = [np.average(ratio, weights=(2 * ell + 1) * (ell >= a) * (ell <= b)) for a, b in limits]
    return estimate.assign(planck=("band", planck))


def draw(model, result, difference):
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    observed = model.observations[0].pixels[0]
    whole = np.full(observed.size, np.nan)
    whole[observed] = difference
    means = result["maps"]["mean"].sel(stokes="I")
    panels = [
        ("CMB", means.sel(component="cmb").values, 300),
        ("CMB less SMICA, at 60 arcmin", whole, 30),
        ("The main foreground, at 22.8 GHz", means.sel(component="galaxy").values, 400),
        ("Sources at 22.8 GHz", means.sel(component="sources").values, 100),
    ]
    for axes, (title, values, limit) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        image = axes.imshow(
            SKY.image(values), origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        axes.set_title(title)
        axes.set_axis_off()
        figure.colorbar(image, label=r"$\mu$K", shrink=0.7)
    return figure


def main(folder, figure=None, quick=False):
    model = build_model(folder)
    method = cf.Wiener() if quick else cf.ML(mc_error=0.4, fit_above_lmax=False)
    result = cf.infer(model, method, seed=1, progress=True)
    differences = compare_maps(folder, model, result)
    print(f"chi-square per degree of freedom: {result['fit']['chi2'] / result['fit']['dof']:.2f}")
    for name, difference in differences.items():
        print(f"{name:28} less SMICA: {difference.std():5.1f} uK rms")
    if not quick:
        columns = ["ell_min", "ell_max", "amplitude", "amplitude_error", "planck"]
        print(compare_spectra(folder, result)[columns].to_dataframe()[columns].round(3))
    if figure:
        draw(model, result, differences["cmbframe"]).savefig(figure, dpi=80)
    return differences


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--quick", action="store_true")
    main(**vars(parser.parse_args()))
