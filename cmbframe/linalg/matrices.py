"""Small symmetric matrices over the parameters, whose rows differ greatly in scale."""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError

_SINGULAR = 1e-10  # the least eigenvalue that counts, at a unit diagonal


def scales(matrix: Array) -> Array:
    """``sqrt(M_ii M_jj)``, by which to divide the matrix for a unit diagonal."""
    root = np.sqrt(np.diag(matrix))
    return np.outer(root, root)


def invert(matrix: Array) -> Array:
    """Invert a positive definite matrix."""
    scale = scales(matrix)
    return np.linalg.inv(matrix / scale) / scale


def error_bars(precision: Array) -> Array:
    """Each parameter's standard deviation, with the others marginalised."""
    return np.sqrt(np.diag(invert(precision)))


def degenerate(precision: Array, names: list[str]) -> list[str]:
    """The parameters that can trade off freely; none, if the matrix is positive definite."""
    root = np.sqrt(np.maximum(abs(np.diag(precision)), 1e-300))
    values, vectors = np.linalg.eigh(precision / np.outer(root, root))
    if values[0] >= _SINGULAR:
        return []
    null = np.linalg.norm(vectors[:, values < _SINGULAR], axis=1)
    return [name for name, share in zip(names, null, strict=True) if share > 0.03 * null.max()]


def require_definite(fisher: Array, names: list[str]) -> None:
    """Refuse a singular Fisher matrix, naming the parameters at fault."""
    if involved := degenerate(fisher, names):
        raise InputError(
            f"the data cannot tell the parameters {', '.join(involved)} apart; use wider bands, "
            "fix one of them, or give one a Gaussian prior"
        )


def require_informative(fisher: Array, names: list[str]) -> None:
    """Refuse parameters on which the data do not depend."""
    if (blind := np.flatnonzero(~(np.diag(fisher) > 1e-150))).size:
        raise InputError(
            f"the data say nothing about {', '.join(names[i] for i in blind)}: it acts on nothing "
            "that the channels see, or another parameter has made the power zero; drop it, fix it, "
            "or give it a Gaussian prior"
        )
