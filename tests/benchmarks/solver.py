"""Time the Wiener filter and 16 draws against the paper's diagonal preconditioner, and NIFTy.

    python tests/benchmarks/solver.py [PROBLEM ...] [--seed N] [--preconditioner NAME] [--ml]

cmbframe's time includes its set-up. The others are timed on the Wiener filter and one draw, and
scaled to 17 solves. All stop at an energy-norm error of 0.1. With CMBFRAME_SHARED set, the
diagonal solver is that folder's ``bench/baseline.py``; otherwise it is cmbframe's ``diagonal``.
"""

import argparse
import importlib.util
import tempfile
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
import problems

import cmbframe as cf
from cmbframe._utils.threads import cores
from cmbframe.runtime.run import Job, Run
from cmbframe_preconditioners import Auto

DRAWS = 16
TABLE = [
    "flat512",
    "flat512-deep",
    "sphere256",
    "sphere256-deep",
    "survey256",
    "sphere128+sat",
    "sphere128+wmap",
    "flat512+padded",
    "flat512+holes",
]


class Timing(NamedTuple):
    iterations: float
    seconds: float  # a solve

    def __str__(self):
        return f"{self.iterations:6.0f} {self.seconds:8.3f}"


def time_cmbframe(model, preconditioner="auto", draws=DRAWS, **solver):
    """The path that ``cmbframe.infer`` takes, without turning the modes into labelled maps."""
    model = cf.Model(model.geometry, model.channels, model.spectrum, model.foregrounds)
    run = Run(model, cf.Solver(preconditioner=preconditioner, **solver), seed=0)
    theta = model.parameters.start

    def job(index):
        def solve(posterior, _):
            if index == 0:
                return posterior.solve(model.data)
            return posterior.draw(model.data, run.rng("draw", index))

        return Job(solve, lambda solution: solution.sky)

    with cores(None):
        began = perf_counter()
        for _ in run.solve(theta, [job(index) for index in range(draws + 1)]):
            pass
        seconds = perf_counter() - began
    return Timing(np.mean([info.iterations for info in run.log]), seconds / (draws + 1))


def resolve(preconditioner, model):
    """The name of the preconditioner, or of the one that ``auto`` takes."""
    if preconditioner != "auto":
        return preconditioner
    registry = cf.Registry()
    names = {
        registry.get("preconditioner", name): name for name in registry.names("preconditioner")
    }
    return names[type(Auto().choose(model.system()))]


def time_ml(model):
    """Seconds for the default method with its error bars and maps, and each solve's iterations."""
    infer, method = cf.infer, cf.ML()  # imports them
    began = perf_counter()
    result = infer(model, method, seed=1)
    return perf_counter() - began, result["solver"]["iterations"].values


def time_baseline(model):
    baseline = problems.reference("baseline")
    if baseline is None:
        return time_cmbframe(model, "diagonal", draws=1)
    with tempfile.TemporaryDirectory() as folder:
        write_for_baseline(model, Path(folder))
        system = baseline.System(Path(folder))
    began = perf_counter()
    sources = system.backproject(system.data), system.fluctuation_source(np.random.default_rng(0))
    iterations = [system.solve(source)[1] for source in sources]
    return Timing(np.mean(iterations), (perf_counter() - began) / 2)


def write_for_baseline(model, folder):
    """The baseline knows no padding, so it gets the whole grid with the border masked."""
    maker, geometry, (channel,) = problems.reference("make_problem"), model.geometry, model.channels
    flat = len(geometry.map_shape) == 2
    shape = geometry.grid_shape if flat else geometry.map_shape
    kind = "flatsky" if flat else "healpix"
    spec = maker.Spec(kind, shape[0], geometry.lmax, 0, 0, problems.PIXEL_ARCMIN)
    maps = {"map": np.nan_to_num(channel.map), "rms": channel.noise.rms, "mask": channel.mask}
    for name, values in maps.items():
        grid = geometry.to_grid(values, float(name == "rms")).reshape(shape)
        maker.write_map(folder / f"{name}.fits", grid, spec, "")
    text = maker.RUN.format(spec=spec, edges=[], fwhm=channel.beam.fwhm_arcmin, padding="")
    (folder / "run.toml").write_text(text)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(filter(problems.is_available, TABLE)))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--preconditioner", default="auto")
    parser.add_argument("--alone", action="store_true", help="skip the slow solvers")
    parser.add_argument("--ml", action="store_true", help="also time a whole ml run")
    options = parser.parse_args()
    rivals = {} if options.alone else {"diagonal": time_baseline}
    if rivals and importlib.util.find_spec("nifty"):
        rivals["NIFTy"] = importlib.import_module("nifty_solver").time_nifty
    print("Iterations and seconds for one solve, and how many times faster cmbframe is")
    print(f"{'':28}{'cmbframe':>15}" + "".join(f"{name:>23}" for name in rivals))
    for name in options.names:
        model = problems.build(name, options.seed)
        chosen = resolve(options.preconditioner, model)
        ours = time_cmbframe(model, options.preconditioner)
        print(f"{name:16}{chosen:12.12}{ours}", end="", flush=True)
        timings = [Timing(*rival(model)) for rival in rivals.values()]
        print("".join(f"  {theirs}{theirs.seconds / ours.seconds:5.0f}x" for theirs in timings))
        if options.ml:
            seconds, counts = time_ml(model)
            worth = (
                f", as long as {seconds / timings[0].seconds:.2f} diagonal solves"
                if timings
                else ""
            )
            print(f"  ml: {counts.size} solves, {counts.sum()} iterations, {seconds:.1f} s{worth}")


if __name__ == "__main__":
    main()
