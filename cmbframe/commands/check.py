"""``cmbframe check``: what a run file was understood to mean."""

from collections.abc import Iterator

import numpy as np
from rich.text import Text

from cmbframe._utils.markup import Table
from cmbframe._utils.progress import duration
from cmbframe.approx.thinned import Thinned, thinning
from cmbframe.io.readers.limits import format_bytes
from cmbframe.io.runfile.loader import RunFile
from cmbframe.methods.effort import run_seconds
from cmbframe.model.input_checks import signal_to_noise, warn_of_lmax
from cmbframe.model.model import Model


def describe_run(run: RunFile) -> Iterator[Table | Text | str]:
    """The files, the channels, the depth, and what will be estimated."""
    warn_of_lmax(run.model)
    yield Text("Files", "bold")
    for path, notes in run.inputs.notes.items():
        yield "\n    ".join([f"  {run.inputs.name(path)}", *notes])
    yield ""
    yield _channels(run.model)
    for name, channel in zip(run.model.channel_names, run.model.channels, strict=True):
        if channel.placement:
            yield f"{name} has its own pixels: {channel.placement.pixels}"
    yield _depth(run.model)
    geometry = run.model.geometry
    if isinstance(geometry, Thinned):
        yield f"All pixels were checked. These figures are from one in {geometry.step} of them."
        geometry = geometry.whole
    else:
        yield from run.method.check(run.model)
    yield f"Geometry: {geometry!r}"
    yield f"Parameters: {', '.join(run.model.parameters.names)}"
    yield f"Method: {run.method!r}"
    yield f"Peak memory: about {format_bytes(run.peak_bytes())}"
    yield f"Time: about {duration(run_seconds(run.model, run.method, run.solver))}"
    yield f"{run.path} is valid."


def _channels(model: Model) -> Table:
    rows = []
    for name, observation in zip(model.channel_names, model.observations, strict=True):
        in_map = np.mean(observation.geometry.to_map(observation.depth) > 0)
        scale = thinning(observation.geometry)
        fraction = f"{scale * observation.area / (4 * np.pi):.4g} ({in_map:.1%} of the map)"
        rms = (
            float(np.sqrt(np.median(observation.noise.variance))) if observation.data.size else "-"
        )
        marginalised = list(observation.templates)
        if observation.pixels is not None and observation.filters is not None:
            marginalised.append(f"{observation.filters.rank} filtered modes")
        rows.append(
            (
                name,
                scale * observation.count,
                fraction,
                rms,
                ", ".join(marginalised) or "nothing",
            )
        )
    headings = ["name", "samples", "sky fraction", "median rms [uK]", "marginalised"]
    return Table("Channels", headings, rows)


def _depth(model: Model) -> Table:
    ell, ratio = signal_to_noise(model)
    shown = np.unique(np.searchsorted(ell, np.linspace(2, ell[-1], 9)))
    rows = [(int(ell[k]), *ratio[:, k]) for k in shown]
    return Table("Signal over noise, in power", ["l", *(2 * f for f in model.modes.fields)], rows)
