"""Temperature and polarisation as separate parts of the samples."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from cmbframe.interfaces import (
    Array,
    Diagonal,
    Flags,
    Geometry,
    Linear,
    Operator,
    System,
    synthesis_below,
)

TEMPERATURE, POLARISATION = slice(0, 1), slice(-2, None)


def stokes_parts(fields: str) -> list[slice]:
    """The rows of T, and those of E and B, as far as there are any."""
    return [TEMPERATURE] * ("T" in fields) + [POLARISATION] * ("E" in fields)


def synthesis_by_part(
    geometry: Geometry, limits: Sequence[int], pixels: Flags | None = None
) -> list[tuple[slice, Operator]]:
    """The synthesis with a band limit for each part: as a block for each, or else as one."""
    blocks = []
    for rows, limit in zip(stokes_parts(geometry.fields), limits, strict=True):
        part = geometry if len(limits) == 1 else geometry.replace(stokes=geometry.stokes[rows])
        if not np.array_equal(part.modes.ell, geometry.modes.ell):
            below = np.array([geometry.modes.ell <= limit for limit in (*limits, limits[-1])])
            return [(slice(None), geometry.synthesis(pixels) @ Diagonal(below.astype(float)))]
        blocks.append(
            (rows, synthesis_below(part, limit, None if pixels is None else pixels[rows]))
        )
    return blocks


def observed_parts(system: System) -> list[slice]:
    """The rows of I, and those of Q and U, where the maps have any."""
    parts = stokes_parts(system.modes.fields)
    return [rows for rows in parts if any(o.depth[rows].any() for o in system.observations)]


def by_part(system: System, blocks: Sequence[tuple[slice, Operator]]) -> Operator:
    """Let each block act on some Stokes parameters of all maps. Other samples give zero."""
    size = system.noise.shape[0]
    if len(blocks) == 1 and blocks[0][1].shape[0] == size:
        return blocks[0][1]
    stretches = [_stretches(system, rows) for rows, _ in blocks]

    def apply(samples: Array) -> Array:
        result = np.zeros(size)
        for places, (_, block) in zip(stretches, blocks, strict=True):
            image, done = block.apply(np.concatenate([samples[place] for place in places])), 0
            for place in places:
                result[place] = image[done : (done := done + place.stop - place.start)]
        return result

    return Linear((size, size), apply)


def _stretches(system: System, rows: slice) -> list[slice]:
    """Where each channel has these rows among the samples."""
    counts = [np.count_nonzero(row) for o in system.observations for row in o.samples.observed]
    ends, stokes = list(accumulate(counts, initial=0)), len(system.modes.fields)
    first, last, _ = rows.indices(stokes)
    return [slice(ends[k + first], ends[k + last]) for k in range(0, len(counts), stokes)]
