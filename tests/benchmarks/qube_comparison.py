"""E and B at nside 16: `ml` and `qml` beside qube-qml's quadratic estimator (pip install qube-qml).

python tests/benchmarks/qube_comparison.py [--nside 16] [--lmax 32] [--cut 0.3]

qube-qml takes one quadratic step from a fiducial spectrum; `ml` iterates that step to the maximum.
So given ml's estimate as its fiducial spectrum, qube-qml must return that estimate and its errors.
Given the start, it must return what `qml` does, by dense algebra or by probes. The sky comes
from healpy.
"""

import argparse
import time

import healpy as hp
import numpy as np
from cosmocore import Bins
from qube import Fisher, Spectra

import cmbframe as cf
from cmbframe_healpix import Healpix

SPECTRA = ("EE", "BB", "EB")
RMS = 0.05


def timed(work):
    wall, cpu = time.perf_counter(), time.process_time()
    found = work()
    return found, f"{time.perf_counter() - wall:.1f} s ({time.process_time() - cpu:.1f} s of CPU)"


def stepped(levels, edges):
    """A spectrum that is flat in each band, as qube-qml's bins assume."""
    return np.concatenate([np.zeros(2), np.repeat(levels, np.diff(edges))])


def with_qube(nside, edges, mask, qu, beam, cls):
    lmax = int(edges[-1] - 1)
    options = {"nside": nside, "spins": [2], "labels": ["E", "B"], "physical_labels": ["Q", "U"]}
    options |= {"lmax": lmax, "lmax_signal": lmax, "do_cross": False, "nsims": 1, "feedback": 0}
    options |= {"smoothing_type": "file", "apply_pixwin": False, "ordering": "RING"}
    fisher = Fisher(
        options,
        mask=np.column_stack([mask, mask]).astype(float),
        noise_cov1=RMS**2 * np.eye(2 * mask.sum()),
        cls_data=cls,
        fiducial_cls=cls,
        beam=np.array([beam] * 3),
    )
    fisher.set_binning(Bins(lmins=list(edges[:-1]), lmaxs=list(edges[1:] - 1)))
    fisher.run()
    estimator = Spectra(options, fisher=fisher, maps1=qu[:, mask].reshape(-1, 1))
    estimator.run()
    power = estimator.get_power_spectra(mode="deconvolved")
    return np.ravel(power), np.sqrt(np.diag(np.linalg.inv(fisher.get_fisher_matrix())))


def compare(nside, lmax, cut):
    edges = np.linspace(2, lmax + 1, 6).round().astype(int)
    level = 0.3 / ((edges[1:] + edges[:-1]) / 2) ** 2
    levels = np.array([level, level / 10, level / np.sqrt(10)])  # the last is EB's unit
    ee, bb = stepped(levels[0], edges), stepped(levels[1], edges)
    beam = hp.gauss_beam(np.radians(110 / nside), lmax)
    np.random.seed(1)  # noqa: NPY002 (healpy draws from NumPy's global generator)
    alm = hp.synalm([0 * ee, ee * beam**2, bb * beam**2, 0 * ee], new=True)
    qu = hp.alm2map(alm, nside)[1:]
    qu += RMS * np.random.default_rng(1).standard_normal(qu.shape)
    mask = abs(hp.pix2vec(nside, np.arange(qu.shape[1]))[2]) > cut

    def with_cmbframe():
        channel = cf.MapChannel(
            map=qu,
            mask=mask,
            beam={"kind": "gaussian", "fwhm_arcmin": 60 * 110 / nside, "pixel_window": False},
            noise={"kind": "white", "rms": RMS},
            marginalise_offsets=False,
        )
        spectrum = cf.BandPowers(start={"EE": ee, "BB": bb}, bands=edges.tolist(), spectra=SPECTRA)
        model = cf.Model(Healpix(nside=nside, lmax=lmax, stokes="QU"), channel, spectrum)
        return model, cf.infer(model, "ml", seed=1)["estimate"].sel(spectrum=list(SPECTRA))

    (model, estimate), ours = timed(with_cmbframe)
    power, error = (estimate[key].values * levels for key in ("amplitude", "amplitude_error"))
    cls = {name: stepped(row, edges) for name, row in zip(SPECTRA, power, strict=True)}
    beam = np.zeros(lmax + 1)
    beam[model.modes.ell.astype(int)] = model.observations[0].transfer[0]
    (theirs, their_error), seconds = timed(lambda: with_qube(nside, edges, mask, qu, beam, cls))
    exact = "dense algebra" if not estimate["amplitude_mc_error"].any() else "probes"
    start = {"EE": ee, "BB": bb, "EB": 0 * ee}
    one_step, their_step_error = with_qube(nside, edges, mask, qu, beam, start)

    def beside_qml(dense):
        result = cf.infer(model, "qml", seed=1, solver=cf.Solver(dense=dense))
        found = result["estimate"].sel(spectrum=list(SPECTRA))
        own, sigma = (np.ravel(found[key] * levels) for key in ("amplitude", "amplitude_error"))
        return (
            f"qml, dense = {dense}: within {abs((own - one_step) / sigma).max():.2g} sigma, "
            f"and errors within {abs(their_step_error / sigma - 1).max():.2g}"
        )

    return [
        f"{2 * mask.sum()} samples, lmax {lmax}",
        f"cmbframe, by {exact}, to the maximum: {ours}",
        f"qube-qml, one step: {seconds}",
        f"largest difference: {abs((theirs - power.ravel()) / error.ravel()).max():.2g} sigma",
        f"largest ratio of errors, less 1: {abs(their_error / error.ravel() - 1).max():.2g}",
        *map(beside_qml, (True, False) if nside > 8 else ()),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=16)
    parser.add_argument("--lmax", type=int, default=32)
    parser.add_argument("--cut", type=float, default=0.3, help="the half-width of the mask in z")
    options = vars(parser.parse_args())
    compare(8, 16, 0.3)  # imports and compiles, for both
    print(*compare(**options), sep="\n")
