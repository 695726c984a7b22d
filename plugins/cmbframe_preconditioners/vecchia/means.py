"""A quadtree of noise-weighted means of ``Q + iU``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cmbframe.interfaces import Array, Indices, Pointing

from .spinors import Complex, relative, spinors
from .tiles import Cells


@dataclass(frozen=True, eq=False)
class Means:
    """One level of the tree, sorted by ``code``. The finest holds the pixels themselves.

    Attributes
    ----------
    position
        The unit vector to each mean's centre of weight.
    weight
        The sum of its pixels' inverse variances.
    spread
        The variance of its pixels' positions along one axis, in radians squared.
    envelope
        Shape ``(mean, 2)``: the factors on the correlated noise and on the modulated signal.
    """

    position: Array
    weight: Array
    spread: Array
    code: Indices
    envelope: Array

    @cached_property
    def cells(self) -> Cells:
        cells = Cells.of(self.code)
        return cells.led_by(self.weight[cells.members])

    @cached_property
    def share(self) -> Array:
        """Each member's weight in its cell's mean, of shape ``(cell, 4)``."""
        weight = self.weight[self.cells.members] * (self.cells.members >= 0)
        return np.asarray(weight / weight.sum(axis=1, keepdims=True))

    @cached_property
    def merge(self) -> sparse.csr_array:
        return self.cells.merge(self.share)

    @cached_property
    def place(self) -> tuple[Indices, Indices]:
        """Each point's cell, and its slot among the cell's members."""
        members = self.cells.members.ravel()
        found = np.empty(self.code.size, np.intp)
        found[members[members >= 0]] = np.flatnonzero(members >= 0)
        return found >> 2, found & 3

    @cached_property
    def parents(self) -> "Means":
        cell, position = self.place[0], self.merge @ self.position
        position /= np.linalg.norm(position, axis=1, keepdims=True)
        spread = self.spread + np.sum((self.position - position[cell]) ** 2, axis=1) / 2
        weight = np.asarray(np.bincount(cell, self.weight), float)
        spread, envelope = self.merge @ spread, self.merge @ self.envelope
        return Means(position, weight, spread, self.cells.code, envelope)

    @cached_property
    def axes(self) -> Complex:
        """Spinors that are parallel to their parent's, so that a mean needs no rotation."""
        x, y, z = self.position.T
        own = spinors(Pointing(np.arctan2(np.hypot(x, y), z), np.arctan2(y, x), np.zeros(z.size)))
        if self.code.size <= 16:
            return own
        twist = np.angle(relative(own, self.parents.axes[:, self.place[0]])[0])
        return np.asarray(own * np.exp(1j * twist))
