"""The scatter of ``ml`` and of a pseudo-C_l estimator on the same simulations of a 10% survey.

    python tests/benchmarks/pseudo_cl.py [--simulations 100] [--figure FILE.png]

It needs ``pip install pspy``, whose coupling matrix it uses. The pseudo-C_l estimator gets every
advantage: the exact noise bias, the true spectrum's shape, and in each band the best of four
windows, from nearly even weights to inverse-noise weights.
"""

import argparse
from pathlib import Path

import healpy as hp
import numpy as np
import problems
from matplotlib.figure import Figure
from pspy import so_mcm

import cmbframe as cf
from cmbframe._utils.threads import cores
from cmbframe.runtime.run import Run

PROBLEM = "survey64"
EDGES = np.array([2, 14, 26, 38, 50, 64, 80, 96, 112, 129])
SATURATION = (0.003, 0.03, 0.3, np.inf)  # the relative depth at which a window levels off


class PseudoCl:
    """MASTER, for amplitudes of the true spectrum in bands."""

    def __init__(self, model, saturation):
        (self.seen,), self.lmax = model.observations, model.geometry.lmax
        depth = self.seen.depth[0] / self.seen.depth.max()
        self.window = depth / (1 + depth / saturation)
        noise = self.window[depth > 0] ** 2 / self.seen.depth[0, depth > 0]
        self.bias = noise.sum() / depth.size * model.geometry.pixel_area

        ell = np.arange(2, self.lmax + 1)
        window = hp.map2alm(self.window, lmax=2 * self.lmax, iter=0)
        coupling = so_mcm.mcm_and_bbl_spin0(
            window, None, self.lmax + 1, 0, "Cl", input_alm=True, return_coupling_only=True
        )
        signal = cf.lcdm()["TT"][ell] * self.seen.transfer[0, ell] ** 2
        bands = (ell >= EDGES[:-1, None]) & (ell < EDGES[1:, None])
        response = coupling * (2 * ell + 1) / (4 * np.pi) @ (bands * signal).T
        weights = bands * (2 * ell + 1) * signal / (response.sum(axis=1) + self.bias) ** 2
        self.solver = np.linalg.solve(weights @ response, weights)

    def __call__(self, data):
        sky = np.zeros(self.window.size)
        sky[self.seen.pixels[0]] = data
        return self.solver @ (hp.anafast(self.window * sky, lmax=self.lmax, iter=0)[2:] - self.bias)


def simulate(count):
    """Amplitudes ``(simulation, band)`` from ml, and ``(window, simulation, band)`` from MASTER."""
    survey = problems.build(PROBLEM)
    # The simulations have no offsets, and the pseudo-C_l estimator does not allow for any.
    channel = survey.channels[0].replace(marginalise_offsets=False)
    model = cf.Model(survey.geometry, channel, cf.BandPowers(bands=EDGES.tolist()))
    estimators = [PseudoCl(model, saturation) for saturation in SATURATION]
    # As for error bars from simulations, one set-up and one Fisher matrix serve every fit.
    run, method = Run(model.simulate(np.random.default_rng(0)).model, cf.Solver(), seed=0), cf.ML()
    exact, pseudo = [], []
    with cores(None):
        first = method.estimate(like := cf.Likelihood.of(run))
        for index in range(count):
            data = model.simulate(run.rng("data", index)).model.data
            exact.append(method.repeat(like.with_data(data), first, index))
            pseudo.append([estimator(data) for estimator in estimators])
    return np.array(exact), np.swapaxes(pseudo, 0, 1)


def main(simulations, figure):
    exact, pseudo = simulate(simulations)
    ours, theirs = exact.std(axis=0, ddof=1), pseudo.std(axis=1, ddof=1)
    best = theirs.argmin(axis=0)
    print("l          ml: mean  scatter   pseudo-C_l: mean  scatter  ratio   ratio for each window")
    for b, window in enumerate(best):
        print(
            f"{EDGES[b]:3}-{EDGES[b + 1] - 1:<8}{exact[:, b].mean():7.2f}{ours[b]:9.3f}"
            f"{pseudo[window, :, b].mean():19.2f}{theirs[window, b]:9.3f}"
            f"{theirs[window, b] / ours[b]:7.2f}  ",
            np.round(theirs[:, b] / ours[b], 2),
        )
    if figure:
        draw(theirs / ours).savefig(figure, dpi=90)


def draw(ratios):
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for saturation, ratio in zip(SATURATION, ratios, strict=True):
        label = f"even above {saturation:.1%} depth" if saturation < 1 else "inverse noise"
        axes.plot((EDGES[1:] + EDGES[:-1]) / 2, ratio, "o-", label=label)
    axes.axhline(1, color="grey", ls=":")
    axes.set(xlabel=r"$\ell$", ylabel=r"scatter of pseudo-$C_\ell$ over that of ml")
    axes.legend(title="window", frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--simulations", type=int, default=100)
    parser.add_argument("--figure", type=Path)
    main(**vars(parser.parse_args()))
