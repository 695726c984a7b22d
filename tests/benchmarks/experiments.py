"""Time whole runs on mock experiments, and check their answers.

    python tests/benchmarks/experiments.py [act so-93 ...] [--shrink K] [--seed N] [--keep FOLDER]

Each row is one `cmbframe run` in a process of its own, files and set-up included. A pass is one
bare transform and its adjoint for every channel, on the whole grid at lmax, timed just before.
With CMBFRAME_SHARED set, full-size mocks come from that folder's ``bench/make_experiment.py``.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ducc0
import numpy as np
from mocks import DESIGNS, write_mock

import cmbframe as cf
from cmbframe.solve.memory import keep_freed_memory

REQUIRED = {  # passes, and peak GB
    "act": (1800, 0.9),
    "so-93": (900, 1.2),
    "deep-iqu": (1800, 1.2),
    "planck512": (180, 2.5),
    "so-sat": (1100, 3.5),
    "litebird": (1400, 6),
    "planck": (45, 14),
}
HEADINGS = ["Experiment", "Seconds", "Passes", "Required", "Peak GB", "Required"]
HEADINGS += ["Solves", "Iterations"]
HEADINGS += ["Pulls: mean, rms", "Chi-square, sigma"]


def prepare(name, folder, shrink, seed):
    """Write the mock. Returns its run file, and the seconds of a pass."""
    if shrink > 1 or not os.environ.get("CMBFRAME_SHARED"):
        return write_mock(name, folder, shrink, seed), pass_seconds(DESIGNS[name], shrink)
    bench = Path(os.environ["CMBFRAME_SHARED"]) / "bench"
    make = [sys.executable, bench / "make_experiment.py", name, folder, "--seed", str(seed)]
    subprocess.run(make, check=True)
    if name == "planck":
        text = (folder / "run.toml").read_text()
        (folder / "run.toml").write_text(text.replace('kind = "ml"', 'kind = "wiener"'))
    unit = subprocess.check_output([sys.executable, bench / "yardstick.py", name])
    return folder / "run.toml", float(unit)


def pass_seconds(design, shrink):
    keep_freed_memory()
    size, times = design.size // shrink, []
    transform = _flat_pair(size) if design.footprint == "patch" else _ring_pair(design, shrink)
    while len(times) < 3 and sum(times) < 10:
        began = time.perf_counter()
        transform()
        times.append(time.perf_counter() - began)
    return min(times) * len(design.ghz)


def _flat_pair(size):
    grid = np.ones((size + size // 2,) * 2)
    return lambda: [ducc0.fft.genuine_fht(grid, nthreads=0) for _ in range(2)]


def _ring_pair(design, shrink):
    lmax, base = design.lmax // shrink, ducc0.healpix.Healpix_Base(design.size // shrink, "RING")
    spins = [spin for spin, stokes in ((0, "I"), (2, "Q")) if stokes in design.stokes]

    def transform():
        for spin in spins:
            alm = np.ones((1 + spin // 2, (lmax + 1) * (lmax + 2) // 2), complex)
            options = {"spin": spin, "lmax": lmax, "nthreads": 0, **base.sht_info()}
            ducc0.sht.adjoint_synthesis(map=ducc0.sht.synthesis(alm=alm, **options), **options)

    return transform


def timed_run(run_file):
    """The result, the seconds that the command took, and its peak memory in bytes."""
    output, began = run_file.with_name("result.nc"), time.perf_counter()
    output.unlink(missing_ok=True)
    command = [sys.executable, "-m", "cmbframe", "run", str(run_file), "--out", str(output)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
    if process.returncode:
        return None, seconds, 0
    return (
        cf.open_result(output),
        seconds,
        usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024),
    )


def pulls(result):
    """The mocks are drawn from the start spectrum, so every true amplitude is 1."""
    if "estimate" not in result.children:
        return ""
    estimate = result["estimate"]
    values = ((estimate["amplitude"] - 1) / estimate["amplitude_error"]).values
    values = values[np.isfinite(values)]
    return f"{values.mean():+.2f}, {np.sqrt(np.mean(values**2)):.2f} ({values.size} bands)"


def row(name, folder, shrink, seed):
    run_file, unit = prepare(name, folder, shrink, seed)
    result, seconds, peak = timed_run(run_file)
    if result is None:
        return [name, f"failed after {seconds:.0f}"]
    chi2, dof, counts = (
        result["fit/chi2"].item(),
        result["fit/dof"].item(),
        result["solver/iterations"],
    )
    passes, gigabytes = REQUIRED[name] if shrink == 1 else ("", "")
    speed = [f"{seconds:.0f}", f"{seconds / unit:,.0f}", str(passes)]
    work = [f"{peak / 1e9:.1f}", str(gigabytes), str(counts.size), str(counts.sum().item())]
    return [name, *speed, *work, pulls(result), f"{(chi2 - dof) / np.sqrt(2 * dof):+.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=[*REQUIRED, []], help="default: all")
    parser.add_argument("--shrink", type=int, default=1, help="fewer pixels a side by this factor")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the mocks and the results")
    options = parser.parse_args()
    print("|", " | ".join(HEADINGS), "|\n" + "|---" * len(HEADINGS) + "|", flush=True)
    for name in options.names or REQUIRED:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(options.keep or scratch) / name
            print("|", " | ".join(row(name, folder, options.shrink, options.seed)), "|", flush=True)


if __name__ == "__main__":
    main()
