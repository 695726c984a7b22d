"""Run a method on a model, and label what it finds."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from cmbframe.errors import InputError, suggest
from cmbframe.inference.em import EM
from cmbframe.inference.method import Method
from cmbframe.inference.ml import ML
from cmbframe.inference.run import Run
from cmbframe.inference.wiener import Wiener
from cmbframe.labels import FORMAT_VERSION, labelled
from cmbframe.model.model import Model
from cmbframe.plugins import name_and_options
from cmbframe.progress import progress_bars
from cmbframe.settings import describe
from cmbframe.solve.solver import Solver
from cmbframe.threads import limit_threads

METHODS: dict[str, type[Method]] = {method.kind: method for method in (Wiener, EM, ML)}

_PACKAGES = ("cmbframe", "numpy", "scipy", "ducc0", "healpy", "astropy", "xarray")


def as_method(value: object, context: Mapping[str, Any] | None = None) -> Method:
    """A method from itself, its name, or ``{kind = name, ...}``."""
    if isinstance(value, Method):
        return value
    name, options = name_and_options(value, list(METHODS))
    if name not in METHODS:
        raise InputError(f"unknown method {name!r}; {suggest(name, METHODS)}")
    return METHODS[name].model_validate(options, context=context)


def infer(
    model: Model,
    method: Method | str = "ml",
    *,
    seed: int,
    solver: Solver | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> xr.DataTree:
    """Analyse a model's data.

    Parameters
    ----------
    method
        A method such as ``ML(mc_error=0.1)``, or the name of one to use with its defaults.
    seed
        The source of every random number. The same seed gives the same result.
    threads
        How many cores to use. Default: all.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    A tree with the groups of a result file. :func:`~cmbframe.save_result` writes it.
    """
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2^63 - 1, got {seed!r}")
    if threads is not None and threads < 1:
        raise InputError(f"threads must be 1 or more, got {threads}")
    method, solver = as_method(method), solver or Solver()
    with _cores(threads), progress_bars(progress) as report:
        model.require_data()
        run = Run(model, solver, int(seed), report)
        groups = method.run(run)
    root = xr.Dataset(attrs=_provenance(run, method))
    return xr.DataTree.from_dict({"/": root, **groups, "solver": _solver_group(run)})


@contextmanager
def _cores(threads: int | None) -> Iterator[None]:
    """Give the cores to the transforms: idle BLAS threads spin, and would steal them."""
    with limit_threads(threads), _blas().limit(limits=1):
        yield


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _versions() -> str:
    return json.dumps({name: version(name) for name in _PACKAGES})


def _provenance(run: Run, method: Method) -> dict[str, str | int]:
    settings = {
        "geometry": describe(run.model.geometry),
        "spectrum": describe(run.model.spectrum),
        "channel": [describe(channel) for channel in run.model.channels],
        "foreground": [describe(foreground) for foreground in run.model.foregrounds],
        "solver": describe(run.solver),
        "method": describe(method),
    }
    return {
        "format_version": FORMAT_VERSION,
        "method": method.kind,
        "seed": run.seed,
        "versions": _versions(),
        "settings": json.dumps(settings),
    }


def _solver_group(run: Run) -> xr.Dataset:
    iterations, error, seconds = np.array(run.log).reshape(-1, 3).T
    return xr.Dataset(
        {
            "iterations": labelled(
                "solve", iterations.astype(int), "conjugate gradient iterations"
            ),
            "error": labelled("solve", error, "bound on the energy-norm error"),
            "seconds": labelled("solve", seconds, "wall time", "s"),
        }
    )
