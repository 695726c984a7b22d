"""A beam or transfer function that differs between T, E and B."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from cmbframe import PluginOption
from cmbframe.interfaces import Array, Beam


class BeamByField(Beam):
    """A round beam for each of T, E and B. A field that is left out is passed whole.

    Examples
    --------
    >>> beam = BeamByField(b={"kind": "table", "bl": [0, 0.5, 1]})
    >>> [beam.transfer(np.array([1.0]), field).item() for field in "EB"]
    [1.0, 0.5]
    """

    t: Annotated[Beam, PluginOption("beam")] | None = None
    """That of the temperature."""
    e: Annotated[Beam, PluginOption("beam")] | None = None
    """That of E modes."""
    b: Annotated[Beam, PluginOption("beam")] | None = None
    """That of B modes."""

    def transfer(self, ell: Array, field: str) -> Array:
        beam = {"T": self.t, "E": self.e, "B": self.b}[field]
        return np.ones(ell.shape) if beam is None else beam.transfer(ell, field)
