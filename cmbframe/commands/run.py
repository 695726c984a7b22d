"""``cmbframe run``: from a run file to a result file, without losing work."""

from pathlib import Path
from typing import Any

import xarray as xr

from cmbframe.atomic import claim_output
from cmbframe.io.results import save_result
from cmbframe.io.runfile import load_run


def run_to_file(
    run_file: Path, out: Path, *, resume: bool, overwrite: bool, **options: Any
) -> xr.DataTree:
    """Run with a checkpoint beside the result. It is removed unless the run can be extended."""
    checkpoint = Path(f"{out.expanduser()}.checkpoint")
    # A checkpoint proves that the result beside it is this run's own, and so may be replaced.
    replace = overwrite or (resume and checkpoint.exists())
    with claim_output(out, overwrite=replace):
        run = load_run(run_file)
        if overwrite and not resume:
            checkpoint.unlink(missing_ok=True)
        result = run.run(progress=True, checkpoint=checkpoint, resume=resume, **options)
        save_result(result, out, overwrite=replace)
        if not run.method.extensible:
            checkpoint.unlink(missing_ok=True)
    return result
