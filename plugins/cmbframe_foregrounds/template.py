"""Foregrounds of known shape and unknown brightness."""

from typing import Annotated

import numpy as np
from pydantic import field_validator

from cmbframe import InputError
from cmbframe.interfaces import Array, Beam, Foreground, Geometry, MapOption, Pointing, TableOption


class Template(Foreground):
    """A map with a free amplitude in each channel."""

    name: str = "template"
    """The template's label in results."""
    map: Annotated[Array, MapOption("plain", "stokes or single")]
    """The pattern as the channels see it, at their resolution, in any unit."""

    def templates(self, geometry: Geometry) -> dict[str, Array]:
        return {self.name: self.map}


class PointSources(Foreground):
    """Sources at known positions, each with a free flux in uK sr for each channel."""

    name: str = "source"
    """The labels in results are this and the row's number."""
    positions_deg: Annotated[Array, TableOption(columns=2)]
    """Rows of longitude and latitude, in the frame of the maps."""

    @field_validator("positions_deg")
    @classmethod
    def _on_the_sky(cls, positions: Array) -> Array:
        if (abs(positions[:, 1]) > 90).any():
            raise InputError("the second column is a latitude, from -90 to 90")
        return positions

    def sky_templates(self, geometry: Geometry) -> dict[str, Array]:
        """A point's modes are the adjoint of reading the sky there."""
        skies = {}
        for row, (longitude, latitude) in enumerate(np.radians(self.positions_deg)):
            angles = np.array([[np.pi / 2 - latitude], [longitude % (2 * np.pi)], [0]])
            reading = geometry.sampling(Pointing(*angles), _Pencil())
            for stokes, unit in zip(geometry.stokes, np.eye(len(geometry.stokes)), strict=True):
                suffix = "" if stokes == "I" else f" {stokes}"
                skies[f"{self.name} {row}{suffix}"] = reading.apply_adjoint(unit)
        return skies


class _Pencil(Beam):
    """No smoothing: each channel applies its own beam later."""

    def transfer(self, ell: Array, field: str) -> Array:
        return np.ones_like(ell)
