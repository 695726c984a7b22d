"""The smoothest continuation of a map into its mask."""

from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cmbframe.interfaces import Array, Flags, Geometry, Indices, Operator

Matrix = sparse.csr_array
P = dict(band=4, omega=0.7, passes=2, c=0.03)


class Inpainting(Operator):
    """``E``, from the observed pixels to the whole grid.

    The masked values minimise ``x^T B x``, with ``B = L^2 + tension L`` and ``L`` the grid's graph
    Laplacian. They are free near the mask's edge, and splines of growing width further in, so the
    factorisation grows with the edge's length and not with the mask's area.
    """

    def __init__(self, geometry: Geometry, observed: Flags, tension: float) -> None:
        self.shape = (observed.size, int(observed.sum()))
        self._observed, self._masked = observed, np.flatnonzero(~observed)
        rows = _laplacian(geometry, self._masked)
        inner = rows[:, self._masked]
        touched = np.zeros(observed.size, bool)
        touched[rows.indices] = True
        self._rim = np.flatnonzero(touched & observed)
        outer = rows[:, self._rim]
        self._splines = _splines(inner, outer, geometry.quadtree(self._masked))
        energy, self._pull = inner, outer
        if np.isfinite(tension):
            rim = _laplacian(geometry, self._rim)
            touched[rim.indices] = True
            self._rim = np.flatnonzero(touched & observed)
            square = outer @ rim[:, self._rim] + inner @ rows[:, self._rim]
            self._pull = square + tension * rows[:, self._rim]
            energy = inner @ inner + outer @ outer.T + tension * inner
        for spline in self._splines:
            energy, self._pull = spline.T.tocsr() @ (energy @ spline), spline.T.tocsr() @ self._pull
        self._rim_samples = np.searchsorted(np.flatnonzero(observed), self._rim)
        energy = energy + sparse.diags_array(1e-10 * energy.diagonal() + 1e-14)
        self._factor = splu(
            energy.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def apply(self, x: Array) -> Array:
        values = self._factor.solve(-(self._pull @ x[self._rim_samples]))
        for spline in reversed(self._splines):
            values = spline @ values
        grid = np.empty(self.shape[0])
        grid[self._observed], grid[self._masked] = x, values
        return grid

    def apply_adjoint(self, y: Array) -> Array:
        values, samples = y[self._masked], y[self._observed]
        for spline in self._splines:
            values = values @ spline
        samples[self._rim_samples] -= self._factor.solve(values) @ self._pull
        return samples


def _laplacian(geometry: Geometry, pixels: Indices) -> Matrix:
    """These pixels' rows of ``L``, scaled so that ``L`` is about ``l^2 area / 4`` at low l."""
    found = geometry.neighbours(pixels)
    assert found is not None
    area = np.mean(geometry.pixel_area)
    weights = np.where(found.pixel >= 0, np.exp(-0.9 * found.distance**2 / area) / 2.3, 0)
    values = np.column_stack([weights.sum(axis=1), -weights])
    columns = np.column_stack([pixels, np.where(found.pixel >= 0, found.pixel, pixels[:, None])])
    starts = np.arange(pixels.size + 1, dtype=np.int32) * values.shape[1]
    shape = (pixels.size, geometry.n_pixels)
    return Matrix((values.ravel(), columns.astype(np.int32).ravel(), starts), shape=shape)


def _splines(inner: Matrix, outer: Matrix, code: Indices | None) -> list[Matrix]:
    """Interpolations from ever coarser unknowns to the masked pixels, the finest first.

    Each merges the 2 x 2 squares that lie a few steps from anything finer, and smooths the result.
    """
    splines: list[Matrix] = []
    if code is None:
        return splines
    links = sparse.diags_array(inner.diagonal()) - inner
    fixed = np.diff(outer.indptr) > 0
    for level in count(1):
        for _ in range(P["band"] - 1 if level == 1 else P.get("band2", 2)):
            fixed = fixed | (links @ fixed > 0)
        free, kept = np.flatnonzero(~fixed), np.flatnonzero(fixed)
        squares, square = np.unique(code[free] >> 2, return_inverse=True)
        if free.size - squares.size < 200:
            break
        parent = np.empty(fixed.size, np.int32)
        parent[kept], parent[free] = np.arange(kept.size), kept.size + square
        merge = Matrix((np.ones(parent.size), parent, np.arange(parent.size + 1, dtype=np.int32)))
        share = np.where(fixed, 0, P["omega"])
        blur = sparse.diags_array(
            share / np.maximum(links.sum(axis=1), 1e-300)
        ) @ links + sparse.diags_array(1 - share)
        spline = merge
        for _ in range(P["passes"]):
            spline = blur @ spline
        splines.append(spline.tocsr())
        links = merge.T.tocsr() @ (links @ merge)
        links = links - sparse.diags_array(links.diagonal())
        code = np.concatenate([code[kept], squares])
        fixed = np.arange(code.size) < kept.size
    return splines
