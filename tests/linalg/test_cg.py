import numpy as np
import pytest
from scipy.sparse import linalg

from cmbframe.interfaces import Controller, conjugate_gradients


@pytest.fixture
def problem(rng):
    root = rng.standard_normal((60, 120)) * np.geomspace(1, 30, 60)[:, None]
    matrix = root @ root.T
    return matrix, rng.standard_normal(60), lambda residual: residual / np.diag(matrix)


def test_it_takes_the_steps_of_scipy_and_leaves_the_target_alone(problem):
    matrix, target, guess = problem
    steps, given = [], target.copy()
    inverse = np.diag(1 / np.diag(matrix))
    expected, _ = linalg.cg(matrix, target, rtol=0, atol=1e-5, M=inverse, callback=steps.append)
    found = conjugate_gradients(matrix.__matmul__, given, guess, Controller(200, 1e-5))
    assert found.converged and found.iterations == len(steps) and np.array_equal(given, target)
    np.testing.assert_allclose(found.x, expected, rtol=1e-6)


def test_a_nonlinear_preconditioner_reaches_the_goal_in_the_norm_of_the_matrix(problem):
    matrix, target, guess = problem
    inner = lambda r: conjugate_gradients(matrix.__matmul__, r, guess, Controller(5)).x  # noqa: E731
    controller = Controller(20, squared_error=lambda energy: 1e-12 * energy)
    found = conjugate_gradients(matrix.__matmul__, target, inner, controller, flexible=True)
    error = found.x - np.linalg.solve(matrix, target)
    assert found.converged and error @ matrix @ error < 1e-11 * (found.x @ target)


def test_a_restricted_system_leaves_the_residual_of_least_squares(rng):
    templates, data = rng.standard_normal((30, 4)), rng.standard_normal(30)
    expected = data - templates @ np.linalg.lstsq(templates, data)[0]
    stop = Controller(9, 1e-10)
    conjugate_gradients(templates.__matmul__, data, np.copy, stop, restrict=templates.T.__matmul__)
    np.testing.assert_allclose(data, expected, atol=1e-10)


@pytest.mark.parametrize(("factor", "limit"), [(1, 3), (-1, 200), (np.nan, 200)])
def test_a_limit_or_a_breakdown_is_not_convergence(problem, factor, limit):
    matrix, target, guess = problem
    found = conjugate_gradients(
        (factor * matrix).__matmul__, target, guess, Controller(limit, 1e-5)
    )
    assert not found.converged
