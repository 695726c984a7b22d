import numpy as np
import pytest
from scipy import linalg

from cmbframe.interfaces import Diagonal, Linear, ModeMatrix, Modes, Select
from cmbframe.linalg.operator import block_diagonal
from cmbframe.testing import check_operator


def dense(matrix):
    return Linear(matrix.shape, lambda x: matrix @ x, lambda y: matrix.T @ y)


def test_combinations_equal_those_of_the_matrices(rng):
    a, b, c = (rng.standard_normal(shape) for shape in [(3, 4), (4, 2), (5, 4)])
    weights, keep = rng.standard_normal(4), np.array([True, False, True, True])
    for operator, matrix in [
        (dense(a) @ dense(b), a @ b),
        (dense(a).T, a.T),
        (block_diagonal([dense(a), dense(b)]), linalg.block_diag(a, b)),
        (dense(c).at(np.arange(len(c)) != 1), np.delete(c, 1, axis=0)),
        (Select(keep) @ Diagonal(weights), np.diag(weights)[keep]),
    ]:
        check_operator(operator, rng)
        np.testing.assert_allclose(operator.as_matrix(), matrix)


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match=r"\(3, 3\) and \(1,\)"):
        Diagonal(np.ones(3)) @ np.ones(1)


def test_mode_matrix_roots_and_inverses_allow_singular_blocks(rng):
    factors = rng.standard_normal((3, 2, 4))
    power = ModeMatrix(np.einsum("ikm,jkm->ijm", factors, factors))
    matrix, root = power.as_matrix(), power.sqrt().as_matrix()
    np.testing.assert_allclose(root @ root, matrix, atol=1e-12)
    np.testing.assert_allclose(power.pinv().as_matrix(), np.linalg.pinv(matrix, 1e-12), atol=1e-9)


def test_tables_are_linear_between_integers():
    modes = Modes(np.array([0, 0.25, 1.5, 3]), lmax=3)
    np.testing.assert_allclose(modes.spread(np.array([4.0, 8, 2, 7])), [4, 5, 5, 7])
