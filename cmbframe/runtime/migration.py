"""Resuming the checkpoint of an earlier release, which had other defaults or took other steps."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cmbframe.errors import warn
from cmbframe.model.model import Model
from cmbframe.runtime.checkpoint import Checkpoint, read_checkpoint
from cmbframe.runtime.journal import REVISION, Journal


def as_checkpointed(model: Model, path: Path) -> Model:
    """The model on the checkpoint's modes, where the user has left their choice to the geometry."""
    geometry = model.geometry
    open_options = geometry.earlier_defaults.keys() - geometry.model_fields_set
    if not open_options or not path.is_file():
        return model
    settings = read_checkpoint(path)[0].get("settings", {})
    options = {
        name: value
        for name, value in geometry.earlier_defaults.items()
        if name in open_options and settings.get(f"geometry.{name}", value) == value
    }
    if not options or (earlier := geometry.replace(**options)).modes.size == geometry.modes.size:
        return model
    listed = ", ".join(f"{name} = {value!r}" for name, value in options.items())
    warn(
        f"the checkpoint was made with {listed}, so the run goes on with that; start afresh to "
        "use the present default"
    )
    return Model(earlier, model.channels, model.spectrum, model.foregrounds, model.distortions)


def keep_what_holds(
    checkpoint: Checkpoint, model: Model, kind: str, options: Mapping[str, Any]
) -> None:
    """Drop the solves of an earlier release that the method of this kind no longer asks for.

    The draws of Markov chains are always kept.
    """
    if (saved := checkpoint.recall("journal")) is None:
        return
    if json.loads(saved["index"].tobytes()).get("revision", 1) == REVISION:
        return
    count = None
    if kind != "wiener":
        # A chain over the sky's components does not record the parameters of its sweeps.
        count = 0 if checkpoint.recall("sky") else _jobs_that_hold(model, kind, options)
        checkpoint.forget("sky")
    Journal(checkpoint).inherit(count)


def _jobs_that_hold(model: Model, kind: str, options: Mapping[str, Any]) -> int:
    system = model.system()
    if not (model.in_mode_space and system.is_isotropic) or system.correlations:
        return 0  # other probes were used
    if kind == "em":  # its iterations, before the Fisher matrix
        return int(options["iterations"] * (1 + options["draws"]) * (2 if model.free else 1))
    return 4 if kind == "ml" else 0  # the first step
