"""The smoothest continuation of a map into its mask.

It minimises a polynomial in the grid's Laplacian, which is fitted to the start spectrum. Its
unknowns are the pixels at the mask's edge and ever wider splines inside, and they are factorised
once a run. A map whose pixels hold little but noise is not continued. On a fine grid, two rings of
pixels around the mask are denoised as they are continued. A geometry needs ``neighbours`` and
``quadtree`` for it.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import splu
from scipy.special import j0

from cmbframe.interfaces import (
    Array,
    Flags,
    Geometry,
    Indices,
    Operator,
    Select,
    Sparse,
    block_diagonal,
    threads_for,
)

Matrix: TypeAlias = sparse.csr_array

_BLUR = 0.85  # the share of its neighbours' mean that turns 2 x 2 steps into slopes
_BATCH = 100_000  # pixels whose neighbours are found at once, to save memory
_OVERSAMPLED = 0.35  # the Laplacian's eigenvalue where the noise takes over
_WORTH_MERGING = 100
_WORTH_EXTENDING = 0.15  # a pixel's signal over its noise; below it the mask would fill with noise


class Inpainting(Operator):
    """``E``, from the observed pixels to the whole grid.

    The masked values minimise ``x^T B x``, where ``B`` is a polynomial in the grid's Laplacian
    ``L``. They are free near the mask's edge, and splines of growing width further in, so the
    factorisation grows with the edge's length and not with the mask's area.

    Parameters
    ----------
    polynomial
        The coefficients of ``B``, from the constant term up. None is negative.
    denoised
        How many rings of observed pixels are fitted too, so that their noise is not extrapolated.
        They add ``|x - d|^2``, so ``B`` must then be the noise over the signal.
    """

    def __init__(
        self, geometry: Geometry, observed: Flags, polynomial: Array, denoised: int = 0
    ) -> None:
        self.shape = (observed.size, int(observed.sum()))
        self._observed, self._masked = observed, ~observed
        masked = np.flatnonzero(self._masked)
        laplacian, rings = _laplacian_around(geometry, masked, denoised + polynomial.size - 1)
        self._rim = np.searchsorted(np.flatnonzero(observed), np.concatenate(rings))
        region = np.concatenate([masked, *rings[:denoised]])
        # A third free ring helps, where it is cheap.
        free = 2 + denoised if denoised else 3 if self._rim.size < 0.01 * observed.size else 2
        finest, coarser = _splines(laplacian, geometry.quadtree(region), region.size, free)
        splines = finest @ coarser
        self._splines = Sparse(finest[: masked.size] if denoised else finest) @ Sparse(coarser)
        fitted = splines[masked.size :]
        del finest, masked, region
        energy, on_rim = _products(laplacian, splines, polynomial)
        self._pull = sparse.hstack([fitted.T, -on_rim], "csr")
        self._push = self._pull.T
        energy = energy + fitted.T @ fitted
        del splines, laplacian
        energy += sparse.diags_array(1e-12 * energy.diagonal() + 1e-30)  # splines may be dependent
        self._factor = splu(
            energy.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def apply(self, x: Array) -> Array:
        grid = np.empty(self.shape[0])
        grid[self._observed] = x
        grid[self._masked] = self._splines @ self._factor.solve(self._pull @ x[self._rim])
        return grid

    def apply_adjoint(self, y: Array) -> Array:
        samples = y[self._observed]
        restricted = self._splines.apply_adjoint(y[self._masked])
        samples[self._rim] += self._push @ self._factor.solve(restricted)
        return samples


def continuation(geometry: Geometry, observed: Flags, polynomial: Array, denoised: int) -> Operator:
    """``E`` for each row of ``observed``; or zeros in the mask, if that is all there can be."""
    rows, found = np.atleast_2d(observed), dict[bytes, Operator]()
    is_smooth = polynomial.size > 1 and geometry.neighbours(np.zeros(1, np.intp)) is not None
    for row in rows:
        if (key := row.tobytes()) not in found:
            filled = is_smooth and row.any() and not row.all()
            found[key] = (
                Inpainting(geometry, row, polynomial, denoised) if filled else Select(row).T
            )
    return block_diagonal([found[row.tobytes()] for row in rows])


def _products(laplacian: Matrix, splines: Matrix, polynomial: Array) -> tuple[Matrix, Matrix]:
    """``B`` between the splines, and from them to the rim. A few at a time, to save memory."""
    basis, (size, count) = splines.T.tocsr(), splines.shape
    basis.resize(count, laplacian.shape[0])
    # Each sparse product clears a workspace as long as a row, so a batch must outweigh that.
    cuts = np.searchsorted(basis.indptr, np.arange(0, basis.nnz, max(5 * _BATCH, size // 4)))

    def batch(ends: tuple[int, int]) -> tuple[Matrix, Matrix]:
        some = basis[slice(*ends)]
        rows = polynomial[-1] * some
        for coefficient in polynomial[-2::-1]:  # Horner's rule
            rows = rows @ laplacian + coefficient * some if coefficient else rows @ laplacian
        return rows[:, :size] @ splines, rows[:, size:]

    with ThreadPoolExecutor(threads_for(size)) as pool:
        among, on_rim = zip(*pool.map(batch, pairwise(np.unique([0, *cuts, count]))), strict=True)
    return sparse.vstack(among, "csr"), sparse.vstack(on_rim, "csr")


def fit_polynomial(ell: Array, signal_to_noise: Array, pixel_area: float) -> tuple[Array, int]:
    """A ``B`` for this spectrum, and the number of rings to denoise with it."""
    fitted = (signal_to_noise > min(1, signal_to_noise.max() / 2)) & (ell > 0)
    per_pixel = np.trapezoid(ell * signal_to_noise, ell) * pixel_area / (2 * np.pi)
    if not fitted.any() or per_pixel < _WORTH_EXTENDING:
        return np.ones(1), 0
    eigenvalue = 1 - j0(np.minimum(1.1 * ell * np.sqrt(pixel_area), 3))
    if eigenvalue[fitted].max() < _OVERSAMPLED:
        fitted |= (signal_to_noise > 0.5) & (ell > 0)
        return _fit_inverse(eigenvalue[fitted], signal_to_noise[fitted], 2), 2
    # The true inverse levels off beyond the fit. A cubic pays only if little of the grid is there.
    degree = 3 if eigenvalue[fitted].max() > 0.8 else 2
    polynomial = _fit_inverse(eigenvalue[fitted], 1 + signal_to_noise[fitted], degree)
    if degree == 2 and polynomial.size == 3:
        polynomial[2] *= 2  # the shortest signal-dominated waves matter most at the edge
    return polynomial / polynomial.max(), 0


def _fit_inverse(eigenvalue: Array, power: Array, degree: int) -> Array:
    design = eigenvalue[:, None] ** np.arange(degree + 1) * power[:, None]
    scale = np.linalg.norm(design, axis=0)
    return np.asarray(np.trim_zeros(nnls(design / scale, np.ones(len(design)))[0] / scale, "b"))


def _laplacian_around(
    geometry: Geometry, pixels: Indices, rings: int
) -> tuple[Matrix, list[Indices]]:
    """``L`` on these pixels and then on some rings of pixels around them; and the rings' pixels.

    The last ring's rows are empty. At low l the eigenvalues are about ``l^2 area / 4``.
    """
    place = np.full(geometry.n_pixels, -1, np.int32)
    place[pixels] = np.arange(pixels.size)
    shells, blocks, size = [pixels], [], pixels.size
    for _ in range(rings):
        batches = np.array_split(shells[-1], 1 + shells[-1].size // _BATCH)
        stencils = [_stencil(geometry, own) for own in batches]
        shells.append(np.unique(np.concatenate([near[place[near] < 0] for _, near in stencils])))
        place[shells[-1]] = size + np.arange(shells[-1].size)
        size += shells[-1].size
        for _, near in stencils:
            near[:] = place[near]
        blocks += stencils
    values, columns = (np.concatenate(part) for part in zip(*blocks, strict=True))
    starts = np.arange(size + 1, dtype=np.int32).clip(max=len(values)) * values.shape[1]
    matrix = Matrix((values.ravel(), columns.ravel(), starts), shape=(size, size))
    return matrix, shells[1:]


def _stencil(geometry: Geometry, own: Indices) -> tuple[Array, Indices]:
    """These pixels' rows of ``L``, and the pixel that each entry is for."""
    found = geometry.neighbours(own)
    assert found is not None
    weights = np.exp(-0.9 / np.mean(geometry.pixel_area) * found.distance**2)
    weights *= (found.pixel >= 0) / (2.3 if weights.shape[1] > 4 else 1.63)
    others = np.where(found.pixel >= 0, found.pixel, own[:, None])
    columns = np.column_stack([own, others]).astype(np.min_scalar_type(-geometry.n_pixels - 2**16))
    return np.column_stack([weights.sum(axis=1), -weights]), columns


def _links(laplacian: Matrix, size: int) -> tuple[Matrix, Flags]:
    """The weights between the first pixels, and which of those touch any others."""
    end, entries = laplacian.indptr[size], (laplacian.data, laplacian.indices)
    values, columns = (array[:end].reshape(size, -1)[:, 1:] for array in entries)
    outside, starts = columns >= size, np.arange(size + 1, dtype=np.int32) * values.shape[1]
    weights = np.where(outside, np.float32(0), -values.astype(np.float32))
    links = Matrix((weights.ravel(), np.minimum(columns, size - 1).ravel(), starts), (size, size))
    links.eliminate_zeros()
    return links, outside.any(axis=1)


def _splines(
    laplacian: Matrix, code: Indices | None, size: int, free: int
) -> tuple[Matrix, Matrix]:
    """The interpolation from the unknowns to the first ``size`` pixels of ``L``, as two factors.

    The ``free`` rings nearest the edge stay as they are. Each level merges the 2 x 2 squares that
    are not near anything finer, and blurs the steps.
    """
    links, fixed = _links(laplacian, size)
    levels: list[Matrix] = []
    while code is not None:
        if levels:
            links = links - sparse.diags_array(links.diagonal())
        for _ in range(2 if levels else free - 1):
            fixed = fixed | (links @ fixed > 0)
        kept = code[fixed]
        squares, square = np.unique(code[~fixed] >> 2, return_inverse=True)
        if square.size - squares.size < _WORTH_MERGING:
            break
        parent = np.empty(fixed.size, np.int32)
        parent[fixed], parent[~fixed] = np.arange(kept.size), kept.size + square
        merge = Matrix((np.ones(parent.size), parent, np.arange(parent.size + 1, dtype=np.int32)))
        beside, total = links @ merge, links @ np.ones(fixed.size)
        share = np.where(fixed | (total == 0), 0, _BLUR)
        mean = sparse.diags_array(share / np.where(share, total, 1)) @ beside
        levels.append(sparse.diags_array(1 - share) @ merge + mean)
        links, code = merge.T.tocsr() @ beside, np.concatenate([kept, squares])
        fixed = np.arange(code.size) < kept.size
    finest = levels[0] if levels else sparse.eye_array(size, format="csr")
    coarser = sparse.eye_array(fixed.size, format="csr")
    for level in levels[:0:-1]:
        coarser = level @ coarser
    return finest, coarser
