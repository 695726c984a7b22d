"""``cmbframe run``: from a run file to a result file, without losing work."""

import gc
from pathlib import Path

import xarray as xr

from cmbframe._utils.atomic import claim_output
from cmbframe._utils.paging import paged
from cmbframe.io.runfile.loader import load_run
from cmbframe.model.model import Model
from cmbframe.results.storage import save_result
from cmbframe.runtime.parallel.cluster import connected
from cmbframe.solve.memory import use_one_heap


def run_to_file(
    run_file: Path,
    out: Path,
    *,
    resume: bool,
    overwrite: bool,
    scheduler: str | None,
    threads: int | None,
) -> xr.DataTree:
    """Run with a checkpoint beside the result. It is removed unless the run can be extended."""
    checkpoint = Path(f"{out.expanduser()}.checkpoint")
    # A checkpoint proves that the result beside it is this run's own, and so may be replaced.
    replace = overwrite or (resume and checkpoint.exists())
    use_one_heap()
    with claim_output(out, overwrite=replace), connected(scheduler) as client:
        run = load_run(run_file, client=client)
        _page_depths(run.model)
        if overwrite and not resume:
            checkpoint.unlink(missing_ok=True)
        result = run.run(
            progress=True, checkpoint=checkpoint, resume=resume, threads=threads, client=client
        )
        extensible = run.method.extensible
        del run  # to make room for the file, which is put together in memory
        gc.collect()
        save_result(result, out, overwrite=replace)
        if not extensible:
            checkpoint.unlink(missing_ok=True)
    return result


def _page_depths(model: Model) -> None:
    """The maps of depth guide the solver's set-up, and are seldom read after it."""
    for observation in model.observations:
        vars(observation)["depth"] = paged(observation.depth)
