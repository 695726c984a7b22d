"""A matrix that is kept by kind of mode is the same matrix."""

import numpy as np
import pytest

from cmbframe.interfaces import ModeMatrix
from cmbframe.model.parameters.derivatives import Derivative

RNG = np.random.default_rng(0)
KINDS = RNG.integers(0, 300, 6000)


def blocks(coupled):
    roots = RNG.normal(size=(300, 3, 3)) * (1 if coupled else np.eye(3))
    return np.ascontiguousarray((roots @ roots.mT)[KINDS].T)


@pytest.mark.parametrize("coupled", [False, True])
def test_products_and_roots(coupled):
    whole, vector = blocks(coupled), RNG.normal(size=(3, KINDS.size))
    compact = ModeMatrix(whole).compact()
    assert compact.table.nbytes < whole.nbytes / 10
    assert np.array_equal(compact.blocks, whole)
    expected = np.einsum("fgm,gm->fm", whole, vector).ravel()
    for product in (compact, compact.sqrt() @ compact.sqrt()):
        np.testing.assert_allclose(product @ vector.ravel(), expected, atol=1e-10)


def test_modes_that_differ_are_left_as_they_are():
    matrix = ModeMatrix(blocks(True) * RNG.uniform(1, 2, KINDS.size))
    assert matrix.compact() is matrix


def test_a_derivative_is_the_sum_of_its_factors_whatever_their_scale():
    """Modes of one kind may have unlike scales. A few columns of L stand for all."""
    whole = blocks(True) - 2 * np.eye(3)[..., None]
    derivative = Derivative(np.arange(KINDS.size), ModeMatrix(whole).compact())
    total = np.zeros((3, 3))
    for factor in derivative.factors(RNG.uniform(1, 9, (3, KINDS.size))):
        columns = np.array([factor.apply(np.eye(1, factor.size, k)[0])[:, 0] for k in range(3)])
        total += factor.sign * columns.T @ columns
    np.testing.assert_allclose(total, whole[..., 0], atol=1e-10)
