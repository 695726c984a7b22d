"""A law's maps, such as one of spectral indices, may be missing only where there are no data."""

from collections.abc import Sequence

import numpy as np

from cmbframe.data_model.products import values_at
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import EmissionLaw, Foreground, Geometry, Observation


def require_known_laws(
    geometry: Geometry, foregrounds: Sequence[Foreground], observations: Sequence[Observation]
) -> None:
    """Refuse a law that is unknown in a pixel that some channel observes."""
    for k, foreground in enumerate(foregrounds):
        for key, law in foreground:
            if not isinstance(law, EmissionLaw) or (unknown := law.unknown_pixels()) is None:
                continue
            with blame(f"foreground[{k}]: {key}"):
                for j, observation in enumerate(observations):
                    seen = np.flatnonzero(observation.depth.any(axis=0))
                    missing = values_at(unknown.astype(float), geometry, observation.geometry, seen)
                    if count := np.count_nonzero(missing):
                        raise InputError(
                            f"its map is missing in {count} pixels that channel[{j}] observes; "
                            "mask them, or fill them in"
                        )
