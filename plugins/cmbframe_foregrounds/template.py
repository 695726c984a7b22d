"""Foregrounds of known shape and unknown brightness."""

from typing import Annotated

from cmbframe.interfaces import Array, Foreground, Geometry, MapOption


class Template(Foreground):
    """A map with a free amplitude in each channel."""

    name: str = "template"
    """The template's label in results."""
    map: Annotated[Array, MapOption()]
    """The pattern, at the channel's resolution, in any unit."""

    def templates(self, geometry: Geometry) -> dict[str, Array]:
        return {self.name: self.map}
