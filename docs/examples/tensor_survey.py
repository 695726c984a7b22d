"""Measure the tensor-to-scalar ratio on a survey of a tenth of the sky, over many simulations.

    python docs/examples/tensor_survey.py HITS.fits [--simulations 50] [--figure FILE.png]

HITS.fits is a HEALPix hit map, such as the simulated one of the Simons Observatory's small
telescopes. The B modes' error bars are also compared with a pseudo-C_l estimator's, at
--nside. The many fits of r use half that resolution.
"""

import argparse
from itertools import pairwise
from typing import Any

import healpy as hp
import numpy as np
from matplotlib.figure import Figure

import cmbframe as cf
from cmbframe.interfaces import ApproximateInverse, Linear, Preconditioner
from cmbframe_beams import GaussianBeam
from cmbframe_healpix import Healpix
from cmbframe_noise import WhiteNoise

NOISE_UK_ARCMIN = 2.0  # in Q and in U, where the survey is deepest


class Remembered(Preconditioner):
    """The exact inverse at one spectrum. It pays when thousands of solves share an instrument."""

    matrix: Any

    @classmethod
    def of(cls, system):
        gain = system.response @ system.root
        return cls(matrix=np.linalg.inv((gain @ gain.T).as_matrix() + system.noise.as_matrix()))

    def prepare(self, system):
        return lambda _: ApproximateInverse("data", Linear(self.matrix.shape, self.matrix.dot))


def instrument(hits_file, nside):
    hits = hp.ud_grade(np.nan_to_num(cf.read_map(hits_file, quantity="plain").values), nside)
    hits = np.where(hits > 0.01 * hits.max(), hits / hits.max(), 0)
    pixel_arcmin = hp.nside2resol(nside, arcmin=True)
    channel = cf.MapChannel(
        beam=GaussianBeam(fwhm_arcmin=pixel_arcmin / 2),
        noise=WhiteNoise(hits=hits, sigma0=NOISE_UK_ARCMIN / pixel_arcmin),
    )
    return Healpix(nside=nside, lmax=3 * nside - 1, stokes="QU"), channel


def measure_r(sky, channel, r, simulations):
    """Each simulation's estimate and its error, Monte Carlo error included."""
    truth, rows = cf.Model(sky, channel, cf.TensorRatio(r=r)), []
    solver = cf.Solver(preconditioner=Remembered.of(truth.system(np.array([r + 0.001]))))
    for seed in range(simulations):
        mock = truth.simulate(np.random.default_rng([seed, round(1000 * r)])).model
        model = cf.Model(sky, mock.channels, cf.TensorRatio(r=0.005))
        estimate = cf.infer(model, cf.ML(mc_error=0.3), seed=seed, solver=solver)["estimate"]
        rows.append(
            (estimate["r"].item(), np.hypot(estimate["r_error"], estimate["r_mc_error"]).item())
        )
    return np.array(rows).T


def pseudo_cl_errors(model, simulations, rng):
    """The scatter of MASTER band amplitudes of BB, with no purification of B.

    The maps are weighted by their hits, which taper to the edge. The coupling of bands is measured
    by sending skies of one band at a time through the same steps.
    """
    seen, edges, lmax = model.observations[0], model.spectrum.bands, model.geometry.lmax
    system, weight = model.system(), seen.depth[0] / seen.depth.max()
    ell = np.arange(lmax + 1)

    def band_powers(samples):
        maps = np.zeros(seen.pixels.shape)
        maps[seen.pixels] = samples
        alms = hp.map2alm_spin(maps * weight, 2, lmax)
        return [
            np.sum(((2 * ell + 1) * hp.alm2cl(alm))[a:b])
            for alm in alms
            for a, b in pairwise(edges)
        ]

    def observe(chosen):
        return system.response @ (
            system.root @ (chosen * rng.standard_normal(chosen.shape)).ravel()
        )

    bands = [(model.modes.ell >= a) & (model.modes.ell < b) for a, b in pairwise(edges)]
    coupling = [
        np.mean(
            [band_powers(observe(np.outer(field, band))) for _ in range(simulations // 2)], axis=0
        )
        for field in np.eye(2)
        for band in bands
    ]
    measured = [band_powers(model.simulate(rng).model.data) for _ in range(4 * simulations)]
    return np.linalg.solve(np.transpose(coupling), np.transpose(measured)).std(axis=1, ddof=1)[
        len(bands) :
    ]


def draw(found, estimate, pseudo):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (r, (values, _)), colour in zip(found.items(), ("C0", "C1"), strict=True):
        left.hist(
            values, np.arange(0, 0.0181, 0.0006), color=colour, alpha=0.7, label=f"true r = {r}"
        )
        left.axvline(r, color=colour)
    left.set(xlabel="estimate of r", ylabel="simulations")
    dl = estimate["dl_start"]
    right.semilogy(estimate["ell"], dl, "k_", ms=20, label="lensing B modes")
    right.semilogy(estimate["ell"], estimate["dl_error"], "o-", label="error, ml")
    right.semilogy(estimate["ell"], pseudo * dl, "s-", label=r"error, pseudo-$C_\ell$")
    right.set(xlabel=r"multipole $\ell$", ylabel=r"BB: $\ell(\ell+1)C_\ell/2\pi$  [$\mu$K$^2$]")
    for axes in (left, right):
        axes.legend(frameon=False)
    return figure


def main(hits, nside=32, simulations=50, figure=None):
    found = {r: measure_r(*instrument(hits, nside // 2), r, simulations) for r in (0, 0.01)}
    for r, (values, errors) in found.items():
        within = [np.sum(abs(values - r) < n * errors) for n in (1, 2)]
        print(
            f"r = {r}: mean {values.mean():.5f} +- {values.std(ddof=1) / simulations**0.5:.5f}, "
            f"median error {np.median(errors):.5f}; of {simulations}, {np.sum(values == 0)} are at "
            f"zero, {within[0]} within 1 sigma of the truth and {within[1]} within 2"
        )
    sky, channel = instrument(hits, nside)
    edges = np.linspace(0, sky.lmax + 1, 5).clip(2).astype(int).tolist()
    rng = np.random.default_rng(0)
    model = cf.Model(sky, channel, cf.BandPowers(bands=edges)).simulate(rng).model
    estimate = (
        cf.infer(model, cf.ML(mc_error=0.5), seed=0)["estimate"].to_dataset().sel(spectrum="BB")
    )
    pseudo = pseudo_cl_errors(model, simulations, rng)
    for band, ratio in enumerate(pseudo / estimate["amplitude_error"].values):
        print(f"BB {edges[band]}-{edges[band + 1] - 1}: pseudo-C_l error / ml error = {ratio:.2f}")
    if figure:
        draw(found, estimate, pseudo).savefig(figure, dpi=90)
    return found, estimate, pseudo


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("hits")
    parser.add_argument("--nside", type=int, default=32)
    parser.add_argument("--simulations", type=int, default=50)
    parser.add_argument("--figure")
    main(**vars(parser.parse_args()))
