"""``cmbframe check``: what a run file was understood to mean."""

from collections.abc import Iterator

import numpy as np
from rich.console import RenderableType
from rich.text import Text

from cmbframe.io.consistency import signal_to_noise
from cmbframe.io.limits import format_bytes
from cmbframe.io.runfile import RunFile
from cmbframe.model.model import Model
from cmbframe.report.summary import table


def describe_run(run: RunFile) -> Iterator[RenderableType]:
    """The files, the channels, the depth, and what will be estimated."""
    model = run.model
    yield Text("Files", "bold")
    for path, notes in run.inputs.notes.items():
        yield Text("\n    ".join([f"  {run.inputs.name(path)}", *notes]))
    yield ""
    headings = ["name", "samples", "sky fraction", "median rms [uK]", "marginalised"]
    yield table("Channels", headings, _channel_rows(model))
    ell, ratio = signal_to_noise(model)
    shown = np.unique(np.searchsorted(ell, np.linspace(2, ell[-1], 9)))
    rows = [(int(ell[k]), *ratio[:, k]) for k in shown]
    yield table("Signal over noise, in power", ["l", *(2 * f for f in model.modes.fields)], rows)
    yield Text(f"Geometry: {model.geometry!r}")
    yield Text(f"Parameters: {', '.join(model.parameters.names)}")
    yield Text(f"Method: {run.method!r}")
    yield Text(f"Peak memory: about {format_bytes(run.peak_bytes())}")
    yield Text(f"{run.path} is valid.")


def _channel_rows(model: Model) -> Iterator[tuple[object, ...]]:
    for name, seen in zip(model.channel_names, model.observations, strict=True):
        area = np.sum((seen.depth > 0).any(axis=0) * seen.geometry.pixel_area)
        in_map = np.mean(seen.geometry.to_map(seen.depth) > 0)
        fraction = f"{area / (4 * np.pi):.4g} ({in_map:.1%} of the map)"
        rms = float(np.sqrt(np.median(seen.noise.variance))) if seen.data.size else "-"
        yield name, seen.count, fraction, rms, ", ".join(seen.templates) or "nothing"
