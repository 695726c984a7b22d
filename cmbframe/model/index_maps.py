"""A law's maps, such as one of spectral indices, may be missing only where there are no data."""

from collections.abc import Sequence

import numpy as np

from cmbframe._utils.arrays import Flags
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import EmissionLaw, Foreground, Geometry, Observation, same_grid


def require_known_laws(
    geometry: Geometry, foregrounds: Sequence[Foreground], observations: Sequence[Observation]
) -> None:
    """Refuse a law that is unknown in a pixel that some channel observes."""
    for k, foreground in enumerate(foregrounds):
        for key, law in foreground:
            if not isinstance(law, EmissionLaw) or (unknown := law.unknown_pixels()) is None:
                continue
            with blame(f"foreground[{k}]: {key}"):
                source = geometry.for_map(unknown.shape)
                flags = source.to_grid(unknown.astype(float), 0) > 0
                for j, observation in enumerate(observations):
                    if count := _observed(flags, source, observation):
                        raise InputError(
                            f"its map is missing in {count} pixels that channel[{j}] observes; "
                            "mask them, or fill them in"
                        )


def _observed(flags: Flags, source: Geometry, observation: Observation) -> int:
    grid, seen = observation.geometry, np.flatnonzero(observation.depth.any(axis=0))
    if not same_grid(grid, source) and (pointing := grid.pointing(seen)) is not None:
        seen = source.locate(pointing)[0]
    return int(flags[seen].sum())
