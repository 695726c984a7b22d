"""How much slower ``auto`` is than the best built-in preconditioner, on small and varied problems.

    python tests/benchmarks/choice.py [PROBLEM ...]

Each is timed on the Wiener filter and 16 draws, set-up included. ``auto`` also pays for choosing.
"""

import sys
from contextlib import suppress

import problems
from solver import resolve, time_cmbframe

import cmbframe as cf

NAMES = ["diagonal", "modulated", "extension", "pseudo_inverse", "vecchia", "dense"]
SKIES = [
    *("sphere8", "sphere16", "sphere64", "sphere32+wmap", "sphere32+sat", "survey16", "survey64"),
    *("flat32", "flat32+padded", "flat128", "flat128+holes", "flat128+padded"),
]
TABLE = [
    *SKIES,
    *(f"{sky}:QU:{depth}" for sky in ("sphere32", "survey64", "flat128") for depth in (3, 30)),
    *("sphere32+sat:QU:2", "flat128+padded:QU:2", "sphere32:IQU:500", "flat128+padded:IQU:5"),
]


def main(names):
    for name in names:
        model = problems.build(name)
        time_cmbframe(model, draws=0)  # imports and caches
        auto, times = time_cmbframe(model), {}
        for choice in NAMES[: None if model.modes.size < 3000 else -1]:
            with suppress(cf.ConvergenceError):  # one that needs so many cannot be the best
                limit = int(10 * auto.iterations) + 60
                times[choice] = time_cmbframe(model, choice, max_iterations=limit).seconds
        best = min(times, key=times.get)
        print(f"{name:22}{resolve('auto', model):16}{auto.seconds / times[best]:5.2f} times {best}")


if __name__ == "__main__":
    main(sys.argv[1:] or filter(problems.is_available, TABLE))
