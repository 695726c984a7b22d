"""``cmbframe forecast``: Fisher errors for one run file, or several side by side."""

import json
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import xarray as xr

from cmbframe._utils.atomic import atomic_path, claim_output
from cmbframe._utils.markup import Table
from cmbframe.errors import InputError
from cmbframe.io.runfile.loader import load_instrument
from cmbframe.methods.forecast import FisherForecast
from cmbframe.report.comparison import compare_forecasts, plot_forecasts
from cmbframe.results.contents import stored_warnings
from cmbframe.results.storage import save_result
from cmbframe.results.summary import summarise
from cmbframe.runtime.parallel.cluster import connected

_FIGURES = (".png", ".pdf", ".svg")


def forecast_to_files(
    run_files: Sequence[Path],
    out: Path | None,
    figure: Path | None,
    *,
    overwrite: bool,
    scheduler: str | None,
    threads: int | None,
) -> tuple[list[Table | str], list[Path]]:
    """Returns what to print, and the files written. A comparison's figure goes beside ``out``."""
    if figure is None and out is not None and len(run_files) > 1:
        figure = out.with_suffix(".png")
    if figure is not None and (figure.suffix.lower() not in _FIGURES or figure == out):
        raise InputError(f"{figure}: the figure needs a name of its own, in {', '.join(_FIGURES)}")
    names, written = _names(run_files), [path for path in (out, figure) if path is not None]
    with ExitStack() as stack:
        for path in written:
            stack.enter_context(claim_output(path, overwrite=overwrite))
        client = stack.enter_context(connected(scheduler))
        if len(run_files) > 1:  # so that a mistake in the last is found at once
            for path in run_files[1:]:
                load_instrument(path, client=client, to_simulate=False)
        results = {
            name: _forecast(path, client, threads)
            for name, path in zip(names, run_files, strict=True)
        }
        if out is not None:
            save_result(_joined(results), out, overwrite=overwrite)
        if figure is not None:
            with atomic_path(figure, overwrite=overwrite) as temporary:
                plot_forecasts(results).savefig(
                    temporary, format=figure.suffix[1:].lower(), dpi=110
                )
    if len(results) == 1:
        return [*summarise(results[names[0]]), *compare_forecasts(results, errors=False)], written
    return [*compare_forecasts(results), *(f"Warning: {w}" for w in _warnings(results))], written


def _forecast(path: Path, client: object, threads: int | None) -> xr.DataTree:
    run = load_instrument(path, client=client, to_simulate=False)
    if not isinstance(run.method, FisherForecast):
        run = replace(run, method=FisherForecast())
    return run.run(progress=True, threads=threads, client=client)


def _names(paths: Sequence[Path]) -> list[str]:
    """Each file's stem, with as many of its folders as tell it from the others."""
    parts = [path.expanduser().resolve().with_suffix("").parts[1:] for path in paths]
    for depth in range(1, max(map(len, parts)) + 1):
        names = [re.sub(r"^\.", "_", "_".join(one[-depth:])) for one in parts]
        if len(set(names)) == len(names):
            return names
    raise InputError("a run file is named twice")


def _joined(results: dict[str, xr.DataTree]) -> xr.DataTree:
    """One result as it is; several as the groups of one tree."""
    if len(results) == 1:
        return next(iter(results.values()))
    root = xr.Dataset(attrs={"method": "forecasts", "warnings": json.dumps(_warnings(results))})
    return xr.DataTree(root, children=results)


def _warnings(results: dict[str, xr.DataTree]) -> list[str]:
    return [f"{name}: {text}" for name, one in results.items() for text in stored_warnings(one)]
