"""A prediction of a run's time, made before it starts."""

from cmbframe.methods.method import Method
from cmbframe.model.model import Model
from cmbframe.solve.duration import solving_seconds
from cmbframe.solve.solver import Solver

_ML_SOLVES = 35  # at the default Monte Carlo error, for a spectrum alone
_SOLVES_A_PARAMETER = 6  # more, for each free option of a foreground or an instrument
_FISHER_PROBES = 2500  # for each parameter, times the modes that it has
_MOST_PROBES = 30
_PROBE_SHARE = 0.45  # of the cost of another method's solve, as most of ml's are rough
_SOLVES_A_RECONSTRUCTION = 8  # of an unknown field, whose products cost more
_SOLVES_A_STEP = 3  # of a Markov chain


def run_seconds(model: Model, method: Method, solver: Solver) -> float:
    """About how long a method takes on this machine, if it works by solves.

    A model that is small enough for dense algebra takes less.
    """
    solves = count_solves(model, method) * (_PROBE_SHARE if "mc_error" in dict(method) else 1)
    return solving_seconds(
        model.system(), prepared_for(solver, model, method).preconditioner, solves
    )


def prepared_for(solver: Solver, model: Model, method: Method) -> Solver:
    """The solver, with a preconditioner that knows how long the run is."""
    solves = count_solves(model, method) if method.uses_spectrum else 1
    preconditioner = solver.preconditioner.expecting(solves)
    return solver.model_copy(update={"preconditioner": preconditioner})


def count_solves(model: Model, method: Method) -> int:
    """A method is known by the options that set its effort, so that a plugin's can be too."""
    options, count = dict(method), 1.0 + method.kept_draws
    if "chains" in options:
        return int(options["chains"] * (options["warmup"] + options["draws"]) * _SOLVES_A_STEP)
    if method.kind in ("wiener", "gls"):
        return int(count)
    if method.infers_fields and method.needs_data:
        parameters = model.parameters.start.size + 1
        skies = options["simulations"] + 10 + 4 * parameters if "simulations" in options else 1
        return int((skies + 1) * _SOLVES_A_RECONSTRUCTION)
    estimate = _ML_SOLVES + _SOLVES_A_PARAMETER * len(model.free) + _fisher_probes(model)
    if "mc_error" in options:
        count += estimate * (1 + (0.2 / options["mc_error"]) ** 2) / 2
    elif "iterations" in options:
        count += options["iterations"] * (1 + options.get("draws", 0)) + estimate / 2
    elif not method.needs_data:
        count += estimate / 2
    if options.get("errors") == "simulations":
        count += options["error_samples"] * estimate / 3
    return int(count)


def _fisher_probes(model: Model) -> float:
    """A probe measures a row of the Fisher matrix the better, the more modes it averages."""
    sensitivity, size = model.sensitivity.up_to(model.geometry.lmax), model.parameters.start.size
    modes = sensitivity.counts.sum() * sensitivity.sky_fraction * len(model.modes.fields)
    return size * min(_FISHER_PROBES * size / max(float(modes), 1), _MOST_PROBES)
