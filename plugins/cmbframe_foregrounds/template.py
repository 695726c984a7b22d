"""Foregrounds of known shape and unknown brightness."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from pydantic import field_validator

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Foreground,
    Geometry,
    MapOption,
    Pointing,
    TableOption,
    TemplateSet,
)
from cmbframe.sphere import Pencil

_FEW = 100  # templates; no more are made one by one


class Template(Foreground):
    """A map with a free amplitude in each channel, marginalised with a flat prior.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> list(Template(name="dust", map=np.arange(12.0)).templates(Healpix(nside=1)))
    ['dust']
    """

    name: str = "template"
    """The template's label in results."""
    map: Annotated[Array, MapOption("plain", "stokes or single")]
    """The pattern as the channels see it, at their resolution, in any unit."""

    def templates(self, geometry: Geometry) -> dict[str, Array]:
        return {self.name: self.map}


class PointSources(Foreground):
    """Sources at known positions, each with a free flux in uK sr for each channel.

    A polarised run gives each source a flux in Q and U too. A source is seen up to the geometry's
    ``lmax``, or with ``beyond_lmax = "start"`` as far as the beam reaches. Thousands of sources
    take seconds to set up if the beam has died out by then, and otherwise a few transforms each.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> sources = PointSources(positions_deg=[[10, 45], [200, -30]])
    >>> list(sources.sky_templates(Healpix(nside=2, lmax=4)))
    ['source 0', 'source 1']
    """

    name: str = "source"
    """The labels in results are this and the row's number."""
    positions_deg: Annotated[Array, TableOption(2, ("longitude_deg", "latitude_deg"))]
    """Rows of longitude and latitude, in the frame of the maps."""

    @field_validator("positions_deg")
    @classmethod
    def _on_the_sky(cls, positions: Array) -> Array:
        if (abs(positions[:, 1]) > 90).any():
            raise InputError("the second column is a latitude, from -90 to 90")
        return positions

    def sky_templates(self, geometry: Geometry) -> dict[str, Array]:
        """A point's modes are the adjoint of reading the sky there."""
        skies, pointing = {}, self._pointing()
        for row in range(len(self.positions_deg)):
            reading = geometry.sampling(pointing.select(slice(row, row + 1)), Pencil())
            for stokes, unit in zip(geometry.stokes, np.eye(len(geometry.stokes)), strict=True):
                skies[self._label(row, stokes)] = reading.apply_adjoint(unit)
        return skies

    def sky_template_set(self, geometry: Geometry) -> TemplateSet | None:
        rows, pointing = range(len(self.positions_deg)), self._pointing()
        few = len(rows) * len(geometry.stokes) <= _FEW and geometry.beyond_lmax == "none"
        if few or type(self).sky_templates is not PointSources.sky_templates:
            return None
        return TemplateSet(
            geometry.sampling(pointing, Pencil()).T,
            [self._label(row, stokes) for stokes in geometry.stokes for row in rows],
            Pointing(*np.tile(pointing, len(geometry.stokes))),
        )

    def _pointing(self) -> Pointing:
        longitude, latitude = np.radians(self.positions_deg).T
        return Pointing(np.pi / 2 - latitude, longitude % (2 * np.pi), np.zeros(latitude.size))

    def _label(self, row: int, stokes: str) -> str:
        return f"{self.name} {row}" + ("" if stokes == "I" else f" {stokes}")
