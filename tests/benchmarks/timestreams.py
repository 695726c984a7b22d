"""Time streams at lmax 256 with 1/f noise: the ring set's preconditioner, overheads and memory.

    python tests/benchmarks/timestreams.py solve [--precession DEG ...] [--damaged]
    python tests/benchmarks/timestreams.py scaling [--samples N ...]
    python tests/benchmarks/timestreams.py memory [--samples N] [--open-ended]

`solve` finds the Wiener filter to an energy-norm error of 0.1, set-up included. The beam
is 69 arcmin, the signal equals the white noise at l = 180, and the knee is three times the spin
frequency. `--damaged` adds 5% of gaps and a Galactic cut 20 degrees wide.
"""

import argparse
import resource
import sys
from time import perf_counter

import ducc0
import healpy as hp
import numpy as np

import cmbframe as cf
from cmbframe._utils.threads import available_threads, cores
from cmbframe_beams import GaussianBeam
from cmbframe_healpix import Healpix
from cmbframe_noise import OneOverF
from cmbframe_preconditioners import Auto
from cmbframe_scans import RingScan

LMAX = 256
GALACTIC_POLE = hp.ang2vec(180.0, 29.8, lonlat=True)  # in ecliptic coordinates


def problem(scan, damaged=False, periodic=True, lmax=LMAX):
    rng, count = np.random.default_rng(0), scan.rings * scan.phases
    sky, beam = Healpix(nside=lmax // 2, lmax=lmax), GaussianBeam(fwhm_arcmin=68.7 * LMAX / lmax)
    crossover = np.array(180 * lmax // LMAX)
    power = cf.lcdm()["TT"][crossover] * beam.transfer(crossover, "T") ** 2
    rms = np.sqrt(power * count / (4 * np.pi))
    noise = OneOverF(rms=rms, knee_hz=0.05, alpha=1.5, periodic=periodic)
    channel = cf.TimestreamChannel(scan=scan, beam=beam, noise=noise)
    if damaged:
        flag = np.zeros(count, bool)
        for start in rng.integers(0, count, count // 1000):
            flag[start : start + rng.integers(1, 100)] = True
        height = GALACTIC_POLE @ hp.pix2vec(sky.nside, np.arange(sky.n_pixels))
        channel = channel.replace(
            scan=None,
            timestream=channel.stream.replace(flag=flag),
            mask=abs(height) > np.sin(np.radians(10)),
        )
    return cf.Model(sky, channel, cf.BandPowers(bands=(2, lmax + 1))).simulate(rng).model


def time_solve(model, preconditioner):
    """Iterations, and seconds for the set-up and for the solve."""
    system, began = model.system(), perf_counter()
    posterior = cf.Solver(preconditioner=preconditioner).prepare(system)(system)
    set_up, info = perf_counter() - began, posterior.solve(model.data).info
    return info.iterations, set_up, info.seconds


def solve(precession, damaged, names, lmax=LMAX):
    print("precession", *(f"{name}: iterations, set-up s, solve s" for name in names), sep=" | ")
    for angle in precession:
        scan = RingScan(rings=9 * lmax // 4, phases=3 * lmax, precession_deg=angle)
        model = problem(scan, damaged, lmax=lmax)
        model.system().weight @ model.data  # the noise's own set-up is common to all
        cells = ["{:4} {:5.1f} {:5.1f}".format(*time_solve(model, name)) for name in names]
        chosen = type(Auto().choose(model.system())).__name__
        print(f"{angle:10g}", *cells, f"auto takes {chosen}", sep=" | ", flush=True)


def long_scan(samples):
    return RingScan(rings=int(samples) // 1000, phases=1000, precession_deg=1)


def bare_calls(model):
    """The transforms in one product with A: two off the grid, and the noise's two FFTs."""
    pointing, threads = model.observations[0].pointing, available_threads()
    alm, where = np.ones((1, hp.Alm.getsize(LMAX)), complex), np.stack(pointing[:2], axis=1)
    settings = {"spin": 0, "lmax": LMAX, "loc": where, "epsilon": 1e-10, "nthreads": threads}

    def calls():
        samples = ducc0.sht.synthesis_general(alm=alm, **settings)
        for forward in (True, False):
            ducc0.fft.r2r_fftpack(samples, (1,), forward, forward, out=samples, nthreads=threads)
        ducc0.sht.adjoint_synthesis_general(map=samples, **settings)

    return calls


def seconds(function):
    began = perf_counter()
    function()
    return perf_counter() - began


def time_product(count):
    """The best of some alternating runs of one product with A, and of its bare calls."""
    model = problem(long_scan(count))
    system, bare = model.system(), bare_calls(model)
    gain, x = system.response @ system.root, np.ones(model.modes.size)

    def product():
        return x + gain.T @ (system.weight @ (gain @ x))

    return np.min([(seconds(product), seconds(bare)) for _ in range(4)], axis=0)


def scaling(samples):
    print("samples | A: s | bare ducc0: s | ratio | ns / (N log2 N)")
    for count in samples:
        ours, bare = time_product(count)
        unit = 1e9 * ours / (count * np.log2(count))
        print(
            f"{count:7.0e} | {ours:.3f} | {bare:.3f} | {ours / bare:.2f} | {unit:.1f}", flush=True
        )


def memory(samples, periodic):
    """The peak of a whole process that simulates a stream and runs `wiener` on it."""
    began = perf_counter()
    result = cf.infer(problem(long_scan(samples[-1]), periodic=periodic), "wiener", seed=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    iterations = result["solver"]["iterations"].values
    print(f"{peak / 1e9:.2f} GB, {iterations} iterations, {perf_counter() - began:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["solve", "scaling", "memory"])
    parser.add_argument("--precession", type=float, nargs="+", default=[0, 0.25, 1, 7.5])
    parser.add_argument("--preconditioners", nargs="+", default=["diagonal", "ringset"])
    parser.add_argument("--damaged", action="store_true")
    parser.add_argument("--samples", type=float, nargs="+", default=[1e6, 3e6, 1e7])
    parser.add_argument("--open-ended", action="store_true", help="noise that is not periodic")
    options = parser.parse_args()
    with cores(None):
        if options.what == "solve":
            solve(options.precession, options.damaged, options.preconditioners)
        elif options.what == "scaling":
            scaling(options.samples)
        else:
            memory(options.samples, not options.open_ended)
