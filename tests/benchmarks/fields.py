"""The cost of polarisation, of several channels, and of one application of the system.

python tests/benchmarks/fields.py [polarisation] [channels] [overhead]
"""

import sys
import tracemalloc
from time import perf_counter

import ducc0
import numpy as np
import problems
from solver import time_cmbframe

import cmbframe as cf
from cmbframe.solve.forms import ModeForm
from cmbframe.threads import cores
from cmbframe_preconditioners import Auto


def polarisation():
    """Q and U with sphere256's mask and depth pattern, and EE above the noise up to l = 400."""
    model = problems.polarised("sphere256")
    ours, theirs = time_cmbframe(model, draws=1), time_cmbframe(model, "diagonal", draws=1)
    chosen = type(Auto().choose(model.system())).__name__
    print(f"{chosen} {ours}; diagonal {theirs}; {theirs.seconds / ours.seconds:.1f}x", flush=True)


def channels():
    """Three components in ever more channels, against the CMB alone in one."""
    print("channels  iterations, seconds a solve, MB")
    for count in 1, 3, 5, 10:
        tracemalloc.start()
        model = problems.several_channels("sphere128", count, foregrounds=count > 1)
        timing = time_cmbframe(model, draws=1)
        print(f"{count:8}{timing}{tracemalloc.get_traced_memory()[1] / 1e6:8.0f}", flush=True)
        tracemalloc.stop()


def overhead():
    """One application of A over its two bare transforms of the whole grid, on one core."""
    for name in "sphere256", "survey256", "flat512":
        model = problems.build(name)
        system = model.system()
        form = ModeForm(
            system, cf.Solver(preconditioner="none").preconditioner.prepare(system)(system)
        )
        white = np.random.default_rng(0).standard_normal(system.root.shape[1])
        with cores(1):
            ratio = fastest(form.apply, white) / fastest(*bare_transforms(model.geometry))
        print(f"{name}: {ratio:.2f} times the bare transforms")


def bare_transforms(geometry):
    values = np.random.default_rng(0).standard_normal(geometry.map_shape)
    if values.ndim == 2:
        return lambda x: ducc0.fft.genuine_fht(ducc0.fft.genuine_fht(x)), values
    rings = ducc0.healpix.Healpix_Base(geometry.nside, "RING").sht_info()
    common = {"lmax": geometry.lmax, "spin": 0, **rings}

    def pair(x):
        return ducc0.sht.synthesis(alm=ducc0.sht.adjoint_synthesis(map=x, **common), **common)

    return pair, values[None]


def fastest(function, argument):
    times = []
    for _ in range(10):
        began = perf_counter()
        function(argument)
        times.append(perf_counter() - began)
    return min(times)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (polarisation, channels, overhead)}
    for name in sys.argv[1:] or parts:
        parts[name]()
