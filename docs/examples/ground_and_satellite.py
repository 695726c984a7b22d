"""What a satellite's map adds to a ground survey's, in E modes.

    python docs/examples/ground_and_satellite.py [--lmax 48] [--figure FILE]

One simulated sky is seen by a deep equatorial CAR map, under an atmosphere, and by a shallow
Galactic HEALPix map. The errors of each alone are forecast, and both are fitted together.
"""

import argparse

import healpy as hp
import numpy as np
from matplotlib.figure import Figure

import cmbframe as cf
from cmbframe_car import CAR
from cmbframe_healpix import Healpix


def instruments(lmax):
    """Channels with no data yet. Beams, pixels and the atmosphere's knee scale with ``lmax``."""
    nside, step = lmax // 2, 360 * 60 / (3 * lmax)
    patch = CAR(shape=(lmax // 2, 3 * lmax // 2), step_arcmin=(step, -step), first_deg=(-60, 90))
    ground = cf.MapChannel(
        name="ground",
        grid=patch,
        beam={"kind": "gaussian", "fwhm_arcmin": step},
        noise={"kind": "red", "rms": 5 / step, "knee_ell": lmax / 2, "slope": -3.5},
    )
    latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
    satellite = cf.MapChannel(
        name="satellite",
        grid=Healpix(nside=nside),
        frame="galactic",
        mask=abs(latitude) > 20,
        beam={"kind": "gaussian", "fwhm_arcmin": 1.5 * step},
        noise={"kind": "white", "rms": 30 / hp.nside2resol(nside, arcmin=True)},
    )
    return ground, satellite


def draw(joint, errors, lmax):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    (left, right), ell = figure.subplots(1, 2), np.arange(2, lmax + 1)
    theory = ell * (ell + 1) * cf.lcdm()["EE"][ell] / (2 * np.pi)
    left.plot(ell, theory, "k", lw=1, label="theory")
    left.errorbar(joint["ell"], joint["dl"], joint["dl_error"], fmt="C2o", ms=4, label="joint fit")
    left.set(ylabel=r"$\ell(\ell+1)C_\ell^{EE}/2\pi$  [$\mu$K$^2$]", yscale="log")
    for name, error in errors.items():
        right.plot(joint["ell"], error, "o-", ms=4, label=name)
    right.set(ylabel="fractional error of a band", ylim=(0, None))
    for axes in (left, right):
        axes.set_xlabel(r"multipole $\ell$")
        axes.legend(frameon=False)
    return figure


def main(lmax=48, bands=6, figure=None):
    geometry = Healpix(nside=lmax // 2, lmax=lmax, stokes="QU", frame="galactic")
    edges = np.linspace(2, lmax + 1, bands + 1).astype(int).tolist()
    spectrum, (ground, satellite) = cf.BandPowers(bands=edges, spectra=["EE"]), instruments(lmax)
    errors = {}
    choices = {"ground": ground, "satellite": satellite, "both": [ground, satellite]}
    for name, used in choices.items():
        model = cf.Model(geometry, used, spectrum)
        errors[name] = cf.forecast(model)["estimate"]["amplitude_error"].values[0]
        print(f"{name:9}", errors[name].round(2))
    mock = model.simulate(np.random.default_rng(1)).model
    joint = cf.infer(mock, "ml", seed=1)["estimate"].sel(spectrum="EE")
    print("joint fit", joint["amplitude"].values.round(2))
    if figure:
        draw(joint, errors, lmax).savefig(figure, dpi=90)
    return joint, errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lmax", type=int, default=48)
    parser.add_argument("--figure")
    main(**vars(parser.parse_args()))
