"""Run a method on a model, and label what it finds."""

import json
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from cmbframe._utils.labels import FORMAT_VERSION, Groups, labelled
from cmbframe._utils.paging import page_out
from cmbframe._utils.progress import progress_bars
from cmbframe._utils.threads import cores
from cmbframe.errors import ConvergenceError, InputError, holding_warnings, recording_warnings
from cmbframe.likelihood.describe.overview import overview
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.points import read_point
from cmbframe.likelihood.value import require_value
from cmbframe.methods.band_limit import check_band_limit
from cmbframe.methods.effort import prepared_for
from cmbframe.methods.emulation import emulate
from cmbframe.methods.method import FittingMethod, Method
from cmbframe.methods.refit import rough_fit, run_following_tails
from cmbframe.methods.values import value_at
from cmbframe.model.input_checks import warn_of_mistakes
from cmbframe.model.model import Model
from cmbframe.model.settings import describe
from cmbframe.model.unknown_field import refuse_unknown_field
from cmbframe.plugins import PluginOption, as_plugin
from cmbframe.runtime.checkpoint import Checkpoint, checkpointing
from cmbframe.runtime.fingerprint import fingerprint
from cmbframe.runtime.migration import as_checkpointed, keep_what_holds
from cmbframe.runtime.parallel.cluster import executing
from cmbframe.runtime.run import Run, checked_seed
from cmbframe.solve.solver import Solver

if TYPE_CHECKING:
    from distributed import Client

_Settings: TypeAlias = dict[str, object]

_PACKAGES = ("cmbframe", "numpy", "scipy", "ducc0", "healpy", "astropy", "xarray")


def as_method(value: object, context: Mapping[str, Any] | None = None) -> Method:
    """A method from itself, its name, or ``{kind = name, ...}``."""
    method: Method = PluginOption("method").resolve(value, context)
    return method


def infer(
    model: Model,
    method: Method | str = "ml",
    *,
    seed: int,
    solver: Solver | None = None,
    threads: int | None = None,
    progress: bool = False,
    checkpoint: str | Path | None = None,
    resume: bool = False,
    client: "Client | str | None" = None,
) -> xr.DataTree:
    """Analyse a model's data.

    Parameters
    ----------
    method
        A method such as ``ML(mc_error=0.1)``, or the name of one to use with its defaults.
    seed
        The source of every random number. The same seed gives the same result.
    threads
        How many cores to use. Default: all, or ``OMP_NUM_THREADS``.
    progress
        Whether to show progress on standard error.
    checkpoint
        A file in which to keep the run's progress. It is still there afterwards.
    resume
        Whether to go on from the checkpoint, if it exists. The result is that of a run that was
        never stopped, bit for bit.
    client
        A Dask client, or a scheduler's address, on whose workers independent solves and chains
        run. ``threads`` is then for each task.

    Returns
    -------
    A tree with the groups of a result file. :func:`~cmbframe.save_result` writes it.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> cf.infer(model, "ml", seed=1)["estimate"]["dl"].dims
    ('spectrum', 'band')
    """
    seed = checked_seed(seed)
    if threads is not None and threads < 1:
        raise InputError(f"threads must be 1 or more, got {threads}")
    if resume and checkpoint is None:
        raise InputError("resume needs the `checkpoint` to go on from")
    method, solver = as_plugin("method", method, "method"), solver or Solver()
    with cores(threads), progress_bars(progress) as report, recording_warnings() as warned:
        if resume and checkpoint is not None:
            model = as_checkpointed(model, Path(checkpoint).expanduser())
        _require_usable(model, method)
        settings = _settings(model, solver, method)
        page_out(model.channels)
        with (
            executing(model, client, threads) as executor,
            _keeping(checkpoint, resume, model, {"seed": seed, **settings}, method) as kept,
        ):
            if kept is not None:
                keep_what_holds(kept, model, method.kind, dict(method))
            emulation = emulate(model, method, solver, seed, report)
            told = prepared_for(solver, emulation.model, method)
            run = Run(emulation.model, told, seed, report, executor, kept)
            like = Likelihood.of(run, dict(method).get("mc_error"))
            groups = _checked_groups(like, method)
            groups |= emulation.check(groups)
    messages = list(dict.fromkeys([*model.warnings, *warned]))
    root = xr.Dataset(
        attrs={**_provenance(settings, method, seed), "warnings": json.dumps(messages)}
    )
    return xr.DataTree.from_dict({"/": root, **groups, "solver": _solver_group(run)})


def _checked_groups(like: Likelihood, method: Method) -> Groups:
    """What the method finds, with a warning if power above lmax has moved it."""
    try:
        like, groups = run_following_tails(like, method)
    except ConvergenceError:  # a model that is far from the data may be the cause
        if method.uses_spectrum:
            _explain_failure(like)
        raise
    theta = read_point(groups.get("estimate"), like.model)
    # Without an estimate of the spectrum, only a bad fit prompts a look.
    is_suspect = "fit" in groups and ("estimate" in groups or groups["fit"]["p_value"] < 1e-3)
    if is_suspect and method.uses_spectrum and like.model.parameters.allows(theta):
        check_band_limit(like.run, theta)
    if _wants_value(method):
        groups["fit"] = groups["fit"].assign(value_at(like, theta))
    return overview(like.run, theta, groups) | groups


def _explain_failure(like: Likelihood) -> None:
    """Warn of power above lmax, unless a sky that is brighter than the start only passes for it."""
    with holding_warnings() as held, suppress(ConvergenceError, InputError):
        check_band_limit(like.run, like.start)
        if held:  # that power can drive this fit away too, and the warning then stands
            peak = rough_fit(like).theta
            check_band_limit(like.run, peak)
            del held[0]


def _wants_value(method: Method) -> bool:
    return isinstance(method, FittingMethod) and method.log_likelihood


def _require_usable(model: Model, method: Method) -> None:
    if method.uses_spectrum and not method.infers_fields:
        refuse_unknown_field(model, f"the method {method.kind}")
    if method.needs_data:
        model.require_data()
        if method.uses_spectrum:
            warn_of_mistakes(model)
    elif not any(observation.dof > 0 for observation in model.observations):
        raise InputError("every sample is masked, flagged or taken up by the templates")
    if _wants_value(method):
        require_value(model)


def _keeping(
    path: str | Path | None, resume: bool, model: Model, settings: _Settings, method: Method
) -> AbstractContextManager[Checkpoint | None]:
    if path is None:
        return nullcontext()
    return checkpointing(path, fingerprint(model, settings, method.extensible), resume)


@cache
def _versions() -> str:
    return json.dumps({name: version(name) for name in _PACKAGES})


def _settings(model: Model, solver: Solver, method: Method) -> _Settings:
    return {
        "geometry": describe(model.geometry),
        "spectrum": describe(model.spectrum),
        "channel": [describe(channel) for channel in model.channels],
        "foreground": [describe(foreground) for foreground in model.foregrounds],
        "distortion": [describe(distortion) for distortion in model.distortions],
        "solver": describe(solver),
        "method": describe(method),
    }


def _provenance(settings: _Settings, method: Method, seed: int) -> dict[str, str | int]:
    return {
        "format_version": FORMAT_VERSION,
        "method": method.kind,
        "seed": seed,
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
