"""Checks of a run file that no single input can fail: files against each other, and memory."""

from collections.abc import Sequence

from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry
from cmbframe.io.readers.limits import require_memory
from cmbframe.io.runfile.inputs import MapNote
from cmbframe.model.instrument.placement import accepts
from cmbframe.sphere.patch.projection import Projection


def grid_problems(geometry: Geometry, maps: Sequence[MapNote]) -> list[str]:
    """Maps that state no place on the sky, and whose headers differ from the first map's.

    The model itself places those that do state one.
    """
    maps = [
        note
        for note in maps
        if accepts(geometry, note.shape) and not Projection.of(note.header).is_celestial
    ]
    if not (maps and maps[0].is_data):
        return []
    first = geometry.replace(**geometry.options_from_map(maps[0].shape, maps[0].header))
    return [
        f"{note.path} {phrase} to match {maps[0].path}"
        for note in maps[1:]
        for phrase in first.conflicts(note.shape, note.header)
    ]


def require_room(geometry: Geometry, channels: int) -> None:
    """Refuse, before its modes are listed, a run whose vectors alone would not fit in memory."""
    if geometry.lmax > max(100 * geometry.ell_limit, 5000):  # time streams may pass the limit
        raise InputError(f"lmax = {geometry.lmax} is far beyond what the pixels can carry")
    grid = len(geometry.stokes) * geometry.n_pixels
    require_memory(8 * grid * (8 + 8 * channels), f"a run on {geometry.n_pixels} pixels")
