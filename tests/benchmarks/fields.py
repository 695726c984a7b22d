"""The cost of polarisation, of several channels, and of one application of the system.

python tests/benchmarks/fields.py [polarisation] [channels] [overhead]
"""

import sys
import tracemalloc
from functools import partial
from timeit import repeat

import ducc0
import numpy as np
import problems
from solver import resolve, time_cmbframe

import cmbframe as cf
from cmbframe._utils.threads import cores
from cmbframe.solve.forms import DataForm, ModeForm
from cmbframe.solve.memory import keep_freed_memory

POLARISED = {
    "sphere256:QU:l400": ["auto", "extension", "vecchia"],
    "sphere128:QU:2": ["auto"],
    "survey256:QU:2": ["auto"],
    "sphere128+sat:QU:2": ["auto"],
    "flat256+padded:QU:1": ["auto"],
    "flat256+padded:IQU:5": ["auto"],
}


def polarisation():
    """The Wiener filter and 16 draws with set-up, against ``diagonal``, timed on two if slow."""
    print(f"{'':34}iterations, seconds a solve; those of diagonal")
    for name in filter(problems.is_available, POLARISED):
        model = problems.build(name)
        theirs = time_cmbframe(model, "diagonal", draws=1)
        if theirs.iterations < 100:
            theirs = time_cmbframe(model, "diagonal")
        for choice in POLARISED[name]:
            ours = time_cmbframe(model, choice)
            ratio = theirs.seconds / ours.seconds
            print(f"{name:22}{resolve(choice, model):12}{ours}  {theirs}{ratio:6.1f}x", flush=True)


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
    """One application of A and of S over two bare transforms of the whole grid, on one core."""
    for name in "sphere256", "survey256", "flat512":
        model, rng = problems.build(name), np.random.default_rng(0)
        system = model.system()
        inverse = cf.Solver(preconditioner="none").preconditioner.prepare(system)(system)
        white, grid = map(rng.standard_normal, (system.root.shape[1], model.geometry.map_shape))
        work = {kind: partial(pair, grid) for kind, pair in bare_transforms(model.geometry).items()}
        work["A"] = partial(ModeForm(system, inverse).apply, white)
        work["S"] = partial(DataForm(system, inverse).apply, model.data)
        keep_freed_memory()
        with cores(1):
            seconds = fastest(work)
        a, s = seconds.pop("A"), seconds.pop("S")
        for kind, bare in seconds.items():
            print(f"{name}: A takes {a / bare:.2f} and S {s / bare:.2f} times two {kind}")


def bare_transforms(geometry):
    if len(shape := geometry.map_shape) == 2:
        return {
            "Hartley transforms": lambda x: ducc0.fft.genuine_fht(ducc0.fft.genuine_fht(x)),
            "real FFTs": lambda x: ducc0.fft.c2r(ducc0.fft.r2c(x), lastsize=shape[1]),
        }
    rings = ducc0.healpix.Healpix_Base(geometry.nside, "RING").sht_info()
    common = {"lmax": geometry.lmax, "spin": 0, **rings}

    def pair(x):
        return ducc0.sht.synthesis(alm=ducc0.sht.adjoint_synthesis(map=x[None], **common), **common)

    return {"harmonic transforms": pair}


def fastest(work):
    """Each function's best time. They take turns, so that a slow spell hits them all."""
    rounds = [[min(repeat(call, number=1, repeat=3)) for call in work.values()] for _ in range(30)]
    return dict(zip(work, np.min(rounds, axis=0), strict=True))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (polarisation, channels, overhead)}
    for name in sys.argv[1:] or parts:
        parts[name]()
