"""A map's response to the sky, as an operator that says what it is made of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from cmbframe._utils.arrays import Array, Flags
from cmbframe.data_model.band_limit import synthesis_below
from cmbframe.interfaces.geometry import Geometry
from cmbframe.linalg.operator import Diagonal, Operator


@dataclass(frozen=True, eq=False)
class MapResponse(Operator):
    """``R = after @ geometry.synthesis(pixels) @ diag(transfer) @ before``.

    A model saves time by rewriting these parts: it stops the transform where the beam ends, for
    one. A response of any other class is used as it is.

    Attributes
    ----------
    pixels
        Shape ``(stokes, n_pixels)``: where the sky is read.
    transfer
        Shape ``geometry.modes.shape``: the beam and the pixel window.
    before
        Any operator on the modes.
    after
        From the values at ``pixels`` to the samples, if those are not the same.
    lmax
        A multipole above which ``transfer`` is zero, so that the transform can stop there.

    Examples
    --------
    >>> import numpy as np
    >>> from cmbframe_healpix import Healpix
    >>> sky = Healpix(nside=1, lmax=2)
    >>> response = MapResponse(sky, sky.flagged(None), np.ones(sky.modes.shape))
    >>> response.is_plain, response.then(Diagonal(np.arange(12.0))).is_plain
    (True, False)
    """

    geometry: Geometry
    pixels: Flags
    transfer: Array
    before: Operator | None = None
    after: Operator | None = None
    lmax: int | None = None

    def __post_init__(self) -> None:
        rows = int(self.pixels.sum()) if self.after is None else self.after.shape[0]
        vars(self)["shape"] = rows, self.transfer.size

    @property
    def is_plain(self) -> bool:
        """Whether it is the synthesis of its transfer function, and no more."""
        return self.before is None and self.after is None

    def then(self, operator: Operator) -> Self:
        """With an operator on the samples after all the rest."""
        return self._with(after=operator if self.after is None else operator @ self.after)

    def following(self, operator: Operator) -> Self:
        """With an operator on the modes before all the rest."""
        return self._with(before=operator if self.before is None else self.before @ operator)

    def scaled(self, factor: Array) -> Self:
        """With the transfer function multiplied."""
        return self._with(transfer=self.transfer * factor)

    def apply(self, x: Array) -> Array:
        return self._product.apply(x)

    def apply_adjoint(self, y: Array) -> Array:
        return self._product.apply_adjoint(y)

    @property
    def T(self) -> Operator:
        return self._product.T

    def _factors(self) -> Sequence[Operator]:
        return self._product._factors()

    def _with(self, **changes: Any) -> Self:
        changed = replace(self, **changes)
        vars(changed)["_synthesis"] = self._synthesis
        return changed

    @cached_property
    def _synthesis(self) -> Operator:
        if self.lmax is None:
            return self.geometry.synthesis(self.pixels)
        return synthesis_below(self.geometry, self.lmax, self.pixels)

    @cached_property
    def _product(self) -> Operator:
        product = self._synthesis @ Diagonal(self.transfer)
        product = product if self.before is None else product @ self.before
        return product if self.after is None else self.after @ product
