"""Is `qml` unbiased, with honest errors, where the run file is wrong about the data?

    python tests/benchmarks/qml_validation.py splits|binned [--shrink K] [--simulations 200]

splits  Four splits with unlike masks and striped noise, whose level is misstated by up to 20%.
binned  A filter-and-bin map, known only by signal and noise simulations; then with its matrix.

The mocks are those of ``bench/`` in the folder CMBFRAME_SHARED, made by healpy and ducc0.
"""

import argparse
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import healpy as hp
import numpy as np
from scipy import stats

import cmbframe as cf
from cmbframe_qml import QML

sys.path.append(str(Path(os.environ["CMBFRAME_SHARED"]) / "bench"))
import make_experiment as mock
import make_filtered
import make_unlike


def with_channels(model, **lists):
    """The model with these options changed, each by a list with one value for each channel."""
    channels = [
        channel.replace(**{key: values[j] for key, values in lists.items()})
        for j, channel in enumerate(model.channels)
    ]
    return cf.Model(model.geometry, channels, model.spectrum)


def run(title, model, method, count=None):
    began = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = cf.infer(model, method, seed=1)
    print(f"\n{title}: {time.process_time() - began:.0f} core-seconds")
    for message in dict.fromkeys(str(one.message) for one in caught):
        print("  warning:", message[:150])
    if "simulations" in result:
        found, error = result["simulations/amplitude"][:count], result["estimate/amplitude_error"]
        show("(mean - truth) / error", (found.mean("simulation") - 1) / error)
        show("scatter / error", found.std("simulation", ddof=1) / error)
    return result


def show(name, values):
    for spectrum in values["spectrum"].values:
        row = "".join(f"{value:7.2f}" for value in values.sel(spectrum=spectrum).values)
        print(f"  {name:<26}{spectrum}{row}", flush=True)


def smoothed_cmb(lmax, fwhm_arcmin, nside, rng):
    alm = mock.draw_alm(mock.cmb_spectra(lmax, 0), rng)
    beam = make_unlike.gaussian_beam(hp.Alm.getlm(lmax)[0], fwhm_arcmin)
    return mock.synthesise(alm * beam, nside, "QU")


def splits(folder, shrink, simulations, parts, seed):
    make_unlike.write_experiment("splits", folder, seed, shrink=shrink)
    entries = [make_unlike.shrunk(entry, shrink) for entry in make_unlike.EXPERIMENTS["splits"]]
    hits = np.array([hp.read_map(folder / f"{entry.name}_hits.fits") for entry in entries])
    scales, lmax = np.where(hits > 0, hits, np.inf) ** -0.5, make_unlike.BASE.sky_lmax // shrink

    def realisation(index):
        rng, first = np.random.default_rng([28 + seed, index]), entries[0]
        sky = smoothed_cmb(lmax, first.band.fwhm_arcmin, first.nside, rng)
        return [sky + scale * make_unlike.noise(first, lmax, rng) for scale in scales]

    maps = np.array([realisation(k) for k in range(simulations)], np.float32).swapaxes(0, 1)
    plain = with_channels(cf.load_run(folder / "run.toml").model, split_of=["f093"] * 4)
    if "splits" in parts:
        # One more has pick-up in its third split: a dipole of 0.1 uK in Q.
        planted = maps[:, :1].copy()
        planted[2, 0, 0] += 0.1 * hp.pix2vec(entries[0].nside, np.arange(hits.shape[1]))[0]
        model = with_channels(plain, simulations=np.concatenate([maps, planted], axis=1))
        result = run("splits", model, QML(noise_bias="splits", nulls=True), simulations)
        cf.save_result(result, folder / "splits.nc", overwrite=True)
        show_nulls(result["simulations"].isel(simulation=slice(-1)))
        least = result["simulations/null_p_value"][-1].min("null_spectrum")
        print("  with pick-up in split2:", *(f"{p['null'].item()}: {p:.1g};" for p in least))
    if "model" in parts:
        model = with_channels(plain, simulations=maps[:, : simulations // 5])
        run("the stated noise", model, QML(mc_error=0.2))
    if "right" in parts:
        scale = [1 / entry.stated for entry in entries]
        model = with_channels(plain, noise_scale=scale).simulate(np.random.default_rng(1)).model
        ours = run("noise as stated", model, QML(noise_bias="splits"))["estimate/amplitude_error"]
        like = cf.Likelihood(model, seed=1)
        best = np.sqrt(np.diag(np.linalg.inv(like.fisher(like.start)))).reshape(ours.shape)
        show("error / ml's at the truth", ours / best)


def show_nulls(group):
    each, overall = group["null_p_value"].values, group["overall_null_p_value"].values
    print(
        f"  null p-values below 0.05 and 0.5: {np.mean(each < 0.05):.3f}, {np.mean(each < 0.5):.3f}"
    )
    tests = stats.kstest(each.reshape(len(each), -1), "uniform", axis=0).pvalue
    print(f"  Kolmogorov-Smirnov p of their uniformity: least of {tests.size}, {tests.min():.2g};")
    print(f"  of the overall p-value's, {stats.kstest(overall, 'uniform').pvalue:.2g}")


def binned(folder, shrink, simulations, parts, seed):
    make_filtered.write_experiment("binned", folder, seed, shrink=shrink)
    whole = cf.load_run(folder / "run.toml").model
    (channel,), nside = whole.channels, 128 // shrink
    pointing, templates = make_filtered.scan(nside)
    hits = (pointing.T @ pointing).diagonal().round()

    def make_map(samples):
        binned = pointing.T @ (samples - templates @ (templates.T @ samples)) / hits.clip(1)
        return np.array(hp.reorder(binned.reshape(2, -1), n2r=True), np.float32)

    def signal(*key):
        sky = smoothed_cmb(4 * nside, 60 * shrink, nside, np.random.default_rng([28, *key]))
        return make_map(pointing @ np.ravel(hp.reorder(sky, r2n=True)))

    def noise(*key):
        white = np.random.default_rng([29, *key]).standard_normal(pointing.shape[0])
        return make_map(channel.noise.sigma0 * white)

    count = range(simulations)
    model = with_channels(
        whole,
        observation_matrix=[None],
        signal_simulations=[[signal(0, k) for k in range(2 * simulations)]],
        noise_simulations=[[noise(0, k) for k in range(2 * simulations)]],
        simulations=[[signal(1, k) + noise(1, k) for k in count]],
    )
    ours = run("simulations alone", model, QML(noise_bias="simulations"))
    like, error = cf.Likelihood(whole, seed=1), ours["estimate/amplitude_error"]
    best = np.sqrt(np.diag(np.linalg.inv(like.fisher(like.start)))).reshape(error.shape)
    show("error / that with matrix", error / best)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=["splits", "binned"])
    parser.add_argument("--shrink", type=int, help="default: 8 for splits, 4 for binned")
    parser.add_argument("--simulations", type=int, default=200)
    parser.add_argument("--parts", nargs="+", default=["splits", "model", "right"])
    parser.add_argument("--seed", type=int, default=0, help="of the mock")
    parser.add_argument("--keep", type=Path, help="a folder for the mock and the result")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        case, shrink = {"splits": (splits, 8), "binned": (binned, 4)}[options.case]
        case(
            options.keep or Path(scratch),
            options.shrink or shrink,
            options.simulations,
            options.parts,
            options.seed,
        )
