"""Recover the spectrum through an asymmetric beam, and see the bias from taking it as round.

    python docs/examples/asymmetric_beam.py BLM.fits [--side 80] [--simulations 3] [--figure FILE]

BLM.fits holds the beam's b_lm, such as Planck's mb_lfi_30_27_x_rescaled.alm. A raster keeps the
beam at one orientation, so that scanning does not average its shape away. Each simulated stream is
analysed twice, with the whole beam and with its round part.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import cmbframe as cf
from cmbframe_beams import HarmonicBeam
from cmbframe_flatsky import FlatSky
from cmbframe_noise import OneOverF
from cmbframe_scans import RasterScan

LMAX = 1300
BANDS = (2, 300, 450, 550, 650, 800)


def instrument(beam, side):
    """A periodic patch of 8 arcmin pixels, with one sample in each."""
    patch, size = FlatSky(lmax=LMAX, shape=side, pixel_arcmin=8, padding=0), side * 8 / 60
    scan = RasterScan(width_deg=size, height_deg=size, sweeps=side)
    noise = OneOverF(rms=1, knee_hz=0.01, periodic=True)
    channel = cf.TimestreamChannel(scan=scan, sample_rate_hz=7.5, beam=beam, noise=noise)
    return cf.Model(patch, channel, cf.BandPowers(bands=BANDS))


def analyse(model, beam, seed):
    (channel,) = model.channels
    model = cf.Model(model.geometry, channel.replace(beam=beam), model.spectrum)
    return cf.infer(model, "ml", seed=seed)["estimate"].sel(spectrum="TT")


def draw(found, ell):
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.axhline(1, color="k", lw=1)
    for shift, (name, (mean, error)) in enumerate(found.items()):
        axes.errorbar(ell + 8 * shift, mean, error, fmt="o", ms=4, label=name)
    axes.set(xlabel=r"multipole $\ell$", ylabel="estimate over truth")
    axes.legend(frameon=False, loc="upper left")
    return figure


def main(blm, side=80, simulations=3, figure=None):
    whole = HarmonicBeam(file=blm)
    model, rng = instrument(whole, side), np.random.default_rng(0)
    mocks, found = [model.simulate(rng).model for _ in range(simulations)], {}
    for name, beam in (("whole beam", whole), ("round part", whole.replace(mmax=0))):
        estimates = [analyse(mock, beam, seed) for seed, mock in enumerate(mocks)]
        mean = np.mean([e["amplitude"] for e in estimates], axis=0)
        error = np.mean([e["amplitude_error"] for e in estimates], axis=0) / np.sqrt(simulations)
        found[name] = mean, error
        print(name, *(f"{m:.3f} +- {e:.3f}" for m, e in zip(mean, error, strict=True)), sep="   ")
    if figure:
        draw(found, estimates[0]["ell"].values).savefig(figure, dpi=90)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("blm")
    parser.add_argument("--side", type=int, default=80)
    parser.add_argument("--simulations", type=int, default=3)
    parser.add_argument("--figure")
    main(**vars(parser.parse_args()))
