"""A scan strategy for cmbframe."""

import numpy as np
from pydantic import Field, PositiveFloat

from cmbframe import hookimpl
from cmbframe.interfaces import Array, Pointing, Scan


class Lissajous(Scan):
    """Swing in longitude and in latitude at once, which fills a square field."""

    centre_deg: tuple[float, float] = (0, 0)
    """Longitude and latitude of the field's centre."""
    throw_deg: float = Field(gt=0, lt=90)
    """How far each swing goes from the centre."""
    periods_s: tuple[PositiveFloat, PositiveFloat] = (10, 16.18)
    """The periods of the two swings. The field fills if their ratio is not a simple fraction."""

    def pointing(self, time_s: Array) -> Pointing:
        throw, (lon, lat) = np.radians(self.throw_deg), np.radians(self.centre_deg)
        east, north = (throw * np.sin(2 * np.pi * time_s / period) for period in self.periods_s)
        # Rotations about z and y in turn: bring the equator to the field, then swing along it.
        return Pointing.compose(lon, -lat, east, np.pi / 2 - north, 0)


@hookimpl
def cmbframe_scans() -> dict[str, type[Scan]]:
    """Offer the scan under its name in run files."""
    return {"lissajous": Lissajous}
