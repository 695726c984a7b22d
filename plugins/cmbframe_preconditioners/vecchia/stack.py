"""Maps on one grid, in the pixels that one set of factors serves."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from cmbframe.interfaces import Array, Flags, Geometry, Indices, System, same_grid

_SOME = 10_000  # samples, which stand for all in a forecast
_PROPORTIONAL = 1.5  # the most by which the ratio of two maps' depths may vary


class Layer(NamedTuple):
    """The I, or the Q and U, of one channel on some grid.

    Attributes
    ----------
    channel
        Its number in the system.
    depth
        The inverse variances, of shape ``(stokes, n_pixels)``.
    level
        The inverse noise power of the channel's deep pixels, for which its spectra are given.
    regridding
        From the channel's own samples to those of positive ``depth``, if the grid is another's.
    """

    channel: int
    geometry: Geometry
    depth: Array
    level: float
    regridding: sparse.csr_array | None = None

    @classmethod
    def of(cls, system: System, channel: int, rows: slice) -> Self:
        """These Stokes parameters of a channel that has some of them."""
        geometry, depth = system.observations[channel].geometry, system.observations[channel].depth
        per_area = depth[rows] / geometry.pixel_area
        return cls(channel, geometry, depth[rows], np.vdot(per_area, per_area) / per_area.sum())


class Stack(NamedTuple):
    """Layers of one grid, in the samples that ``observed`` flags. A layer may lack some of them."""

    layers: Sequence[Layer]
    observed: Flags

    @classmethod
    def whole(cls, layers: Sequence[Layer]) -> Self:
        """In every sample that any of them has."""
        return cls(layers, np.any([layer.depth > 0 for layer in layers], axis=0))

    @property
    def geometry(self) -> Geometry:
        return self.layers[0].geometry

    @property
    def channels(self) -> list[int]:
        return [layer.channel for layer in self.layers]

    @property
    def size(self) -> int:
        """The number of flagged samples."""
        return int(np.count_nonzero(self.observed))

    def depths(self) -> Array:
        """Shape ``(layer, sample)``."""
        return np.array([layer.depth[self.observed] for layer in self.layers])

    def some(self) -> tuple[Indices, Array]:
        """The pixels of some thousands of samples, and the layers' inverse noise power in them."""
        count = self.geometry.n_pixels
        stokes, pixels = np.divmod(np.flatnonzero(self.observed)[:: self.size // _SOME | 1], count)
        area = np.broadcast_to(self.geometry.pixel_area, count)[pixels]
        return pixels, np.array([layer.depth[stokes, pixels] for layer in self.layers]) / area

    def is_alike(self) -> bool:
        """Whether every layer has every sample, and their depths are in proportion."""
        if not all(np.array_equal(layer.depth > 0, self.observed) for layer in self.layers):
            return False
        depth = self.some()[1]
        relative = depth / (np.sum(depth**2, axis=1) / np.sum(depth, axis=1))[:, None]
        return bool(np.quantile(relative.max(axis=0) / relative.min(axis=0), 0.99) < _PROPORTIONAL)

    def gather(self, starts: Indices) -> sparse.csr_array:
        """From the samples of all channels to ``(layer, sample)``, with zeros for those lacking.

        ``starts`` says where each channel's samples begin, and where the last one's end.
        """
        blocks = []
        for layer in self.layers:
            own = layer.depth > 0
            columns = np.flatnonzero(self.observed[own])
            ends = np.append(0, np.cumsum(own[self.observed]))
            block = sparse.csr_array(
                (np.ones(columns.size), columns, ends), (ends.size - 1, np.count_nonzero(own))
            )
            if layer.regridding is not None:
                block = block @ layer.regridding
            index = np.min_scalar_type(-max(starts[-1], block.nnz, 2**16) - 1)
            columns, ends = block.indices + starts[layer.channel], block.indptr
            entries = block.data, columns.astype(index), ends.astype(index)
            blocks.append(sparse.csr_array(entries, (ends.size - 1, starts[-1])))
        return sparse.vstack(blocks, "csr")


def layers_by_grid(system: System, rows: slice) -> list[list[Layer]]:
    """The channels that have any of these Stokes parameters, in groups that share their pixels."""
    groups: list[list[Layer]] = []
    for channel, observation in enumerate(system.observations):
        if observation.depth[rows].any():
            found = (
                group for group in groups if same_grid(group[0].geometry, observation.geometry)
            )
            if (group := next(found, None)) is None:
                groups.append(group := [])
            group.append(Layer.of(system, channel, rows))
    return groups
