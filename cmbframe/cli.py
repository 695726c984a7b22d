"""The command line. Heavy imports wait until a command runs."""

import gc
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cmbframe.errors import CmbframeWarning, ConvergenceError, InputError

if TYPE_CHECKING:
    from rich.text import Text

    from cmbframe._utils.markup import Table

app = typer.Typer(
    help="Exact Bayesian analysis of the cosmic microwave background.",
    epilog="Exit status: 0 done, 2 bad input, 3 not converged.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

RunPath = Annotated[Path, typer.Argument(metavar="RUN.toml", help="The run file.")]
ResultPath = Annotated[Path, typer.Argument(metavar="RESULT.nc", help="The result file.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler whose workers do the work.")
]
Threads = Annotated[int | None, typer.Option(min=1, help="Cores to use. Default: all.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output.")]


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")] = Path("demo"),
    figure2: Annotated[
        bool, typer.Option("--figure2", help="Also compare em with ml on 10 data sets (minutes).")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the sky and the noise.")] = 1,
    overwrite: Overwrite = False,
) -> None:
    """Run the paper's experiment, and draw its figures."""
    from cmbframe.commands.demo import run_demo
    from cmbframe.results.summary import summarise

    result, written = run_demo(out.expanduser(), seed, figure2, overwrite)
    _show(summarise(result), written)


@app.command()
def run(
    run_file: RunPath,
    out: Annotated[Path, typer.Option(metavar="RESULT.nc", help="The result file to write.")],
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Go on from the checkpoint, or extend a finished chain."),
    ] = False,
    scheduler: Scheduler = None,
    threads: Threads = None,
    overwrite: Overwrite = False,
) -> None:
    """Analyse the data that a run file names."""
    with _importing():
        from cmbframe.commands.run import run_to_file
        from cmbframe.results.summary import summarise

    result = run_to_file(
        run_file, out, resume=resume, overwrite=overwrite, threads=threads, scheduler=scheduler
    )
    _show(summarise(result), [out])


@app.command()
def check(run_file: RunPath, scheduler: Scheduler = None) -> None:
    """Validate a run file, say what was read, and predict the time and memory."""
    from cmbframe.commands.check import describe_run
    from cmbframe.io.runfile.loader import load_to_check
    from cmbframe.runtime.parallel.cluster import connected

    with connected(scheduler) as client:
        _show(describe_run(load_to_check(run_file, client=client)))


@app.command()
def simulate(
    run_file: RunPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    overwrite: Overwrite = False,
) -> None:
    """Write mock data for a run file's instrument, and a run file that analyses them."""
    from cmbframe.io.runfile.loader import load_instrument
    from cmbframe.io.runfile.mock import write_mock

    _show([], write_mock(load_instrument(run_file), out.expanduser(), overwrite=overwrite))


@app.command()
def forecast(
    run_files: Annotated[
        list[Path],
        typer.Argument(metavar="RUN.toml...", help="One run file, or several to compare."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="RESULT.nc", help="The result; for several files, a group for each."),
    ] = None,
    figure: Annotated[
        Path | None,
        typer.Option(metavar="FIGURE.png", help="Default: for several files, beside the result."),
    ] = None,
    scheduler: Scheduler = None,
    threads: Threads = None,
    overwrite: Overwrite = False,
) -> None:
    """Give the errors that an instrument would reach, and its scans' coverage. Needs no data."""
    from cmbframe.commands.forecast import forecast_to_files

    _show(
        *forecast_to_files(
            run_files, out, figure, overwrite=overwrite, scheduler=scheduler, threads=threads
        )
    )


@app.command()
def report(
    result: ResultPath,
    out: Annotated[
        Path | None, typer.Option(metavar="PAGE.html", help="Default: beside the result.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a result's figures, tables and settings as one HTML page."""
    from cmbframe.commands.publish import write_report

    _show([], write_report(result, out, overwrite))


@app.command()
def export(
    result: ResultPath,
    format: Annotated[
        str,
        typer.Option(
            metavar="fits|text|sacc|sacc_cl|bbpower|getdist",
            help="Maps; band powers as text or sacc; spectra between frequencies; or chains.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: the result's folder.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a result in a format that other tools read."""
    from cmbframe.commands.publish import write_exports

    _show([], write_exports(result, format, out, overwrite))


@app.command()
def plugins(
    kind: Annotated[str | None, typer.Argument(help="Such as geometry, beam or noise.")] = None,
    name: Annotated[str | None, typer.Argument(help="The plugin whose options to show.")] = None,
) -> None:
    """List the installed plugins, or the options of one."""
    from cmbframe.commands.plugins import describe_plugins

    _show(describe_plugins(kind, name))


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn the errors that users can mend into a message and a status."""
    with warnings.catch_warnings(action="default", category=CmbframeWarning):
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="cmbframe")
        except (InputError, ConvergenceError) as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 3)
        except MemoryError as error:
            print(f"error: out of memory; lower lmax or the resolution. {error}", file=sys.stderr)
            sys.exit(2)


@contextmanager
def _importing() -> Iterator[None]:
    """Keep the garbage collector off the libraries' objects, which saves a short run a second."""
    loaded = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > loaded:
            gc.freeze()
        gc.enable()


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _show(parts: Iterable["Table | Text | str"], written: Iterable[Path] = ()) -> None:
    from cmbframe.commands.terminal import show

    show(parts, written)
