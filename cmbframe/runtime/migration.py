"""Resuming a checkpoint that was written when a geometry had other defaults."""

from pathlib import Path

from cmbframe.errors import warn
from cmbframe.model.model import Model
from cmbframe.runtime.checkpoint import read_checkpoint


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
    found = Model(earlier, model.channels, model.spectrum, model.foregrounds, model.distortions)
    found.is_simulated = model.is_simulated
    return found
