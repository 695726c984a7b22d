"""Time whole runs of filtered maps, against the same sky with no filter.

    python tests/benchmarks/filtered_maps.py stripes binned [--shrink K] [--seed N]

stripes  Temperature on a flat patch, with pick-up in a cross of Fourier modes, and 2-D noise.
binned   Q and U, binned after a cubic is removed from each sweep, with their observation matrix.

Each run is one `cmbframe run` of `ml`. The peak memory leaves out the observation matrix. The mocks
come from ``bench/make_filtered.py``, in the folder that CMBFRAME_SHARED names.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from experiments import pulls, timed_run
from unlike import HEADINGS


def rows(script, name, folder, shrink, seed):
    control = None
    for label, flags in (f"{name}, plain", ["--plain"]), (name, []):
        own = folder / ("plain" if flags else "filtered")
        arguments = [name, own, "--seed", str(seed), "--shrink", str(shrink), *flags]
        subprocess.run([sys.executable, script, *arguments], check=True)
        result, seconds, peak = timed_run(own / "run.toml")
        if result is None:
            yield [label, f"failed after {seconds:.0f}"]
            return
        peak -= sum(matrix.stat().st_size for matrix in own.glob("*.npz"))  # it is not compressed
        control = control or (seconds, peak)
        chi2, dof = result["fit/chi2"].item(), result["fit/dof"].item()
        speed = [f"{seconds:.0f}", f"{seconds / control[0]:.2f}"]
        speed.append(str(result["solver/iterations"].sum().item()))
        memory = [f"{peak / 1e9:.1f}", f"{peak / control[1]:.2f}"]
        yield [label, *speed, *memory, pulls(result), f"{(chi2 - dof) / np.sqrt(2 * dof):+.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=["stripes", "binned"])
    parser.add_argument("--shrink", type=int, default=1, help="fewer pixels a side by this factor")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the mocks and the results")
    options = parser.parse_args()
    script = Path(os.environ.get("CMBFRAME_SHARED", ""), "bench", "make_filtered.py")
    if not script.is_file():
        parser.error("CMBFRAME_SHARED must name a folder that holds bench/make_filtered.py")
    print("|", " | ".join(HEADINGS), "|\n" + "|---" * len(HEADINGS) + "|", flush=True)
    for name in options.names:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(options.keep or scratch) / name
            for row in rows(script, name, folder, options.shrink, options.seed):
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
