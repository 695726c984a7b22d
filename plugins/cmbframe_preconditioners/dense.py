"""The preconditioner ``dense``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from cmbframe import InputError
from cmbframe.interfaces import (
    ApproximateInverse,
    Array,
    Linear,
    ModeMatrix,
    Operator,
    Preconditioner,
    System,
)

_MAX_MODES = 8000
_SOLVES = 17  # over which the set-up is taken to be spread
_SOLVES_A_SPECTRUM = 2


class DensePreconditioner(Preconditioner):
    """The exact inverse of the precision, for a small sky that is solved for many times.

    It serves up to 8000 modes.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> system = model.system()
    >>> posterior = cf.Solver(preconditioner=DensePreconditioner()).prepare(system)(system)
    >>> posterior.solve(np.arange(48.0)).info.error < 0.1
    True
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if (size := max(system.root.shape)) > _MAX_MODES:
            raise InputError(f"the preconditioner dense serves {_MAX_MODES} modes, not {size}")
        weights = [observation.precision.as_matrix() for observation in system.observations]
        return lambda system: ApproximateInverse("mode", _inverse(system, weights))

    def cost(self, system: System) -> float:
        if (size := max(system.root.shape)) > _MAX_MODES:
            return np.inf
        return 3 + system.modes.size / _SOLVES + (size / 180) ** 3 / _SOLVES_A_SPECTRUM

    def memory(self, system: System) -> float:
        return 8 * max(system.root.shape) ** 2 * (len(system.observations) + 3)


def _inverse(system: System, weights: list[Array]) -> Operator:
    """``A^-1``, given each channel's ``R^T N^-1 R``."""
    roots, columns = [prior.root for prior in system.priors], system.mixing.T
    precision = np.block(
        [
            [
                _times(_times(np.tensordot(a * b, weights, 1), left).T, right)
                for b, right in zip(columns, roots, strict=True)
            ]
            for a, left in zip(columns, roots, strict=True)
        ]
    )
    diagonal = np.diag_indices_from(precision)
    precision[diagonal] = 1 + (1 + 1e-13) * precision[diagonal]  # definite despite rounding
    factor = linalg.cho_factor(precision, overwrite_a=True, check_finite=False)
    return Linear((len(precision),) * 2, lambda x: linalg.cho_solve(factor, x, check_finite=False))


def _times(matrix: Array, root: Operator) -> Array:
    """``matrix F``."""
    if isinstance(root, ModeMatrix):
        rows = matrix.reshape(len(matrix), *root.blocks.shape[1:])
        return np.asarray(np.einsum("rfk,fgk->rgk", rows, root.blocks)).reshape(matrix.shape)
    return np.array([root.apply_adjoint(row) for row in np.ascontiguousarray(matrix)])
