import numpy as np
import pytest
from scipy import linalg

from cmbframe.linalg.span import Span

X = np.linspace(0, 1, 40)
TEMPLATES = {
    "none": [],
    "nearly orthogonal": [X**0, 5e3 * (X - 0.4), np.cos(20 * X)],
    "nearly parallel": [X**0, 1 + 1e-3 * X, 1 + 1e-3 * X**2],
    "repeated": [X, 0 * X, 2 * X, X**2],
    "many": [np.cos(np.pi * k * X) for k in range(12)],
}


@pytest.mark.parametrize("name", TEMPLATES)
def test_a_span_projects_as_the_singular_vectors_do(name, rng):
    templates = [np.pad(template, (0, 20)) for template in TEMPLATES[name]]
    span, samples = Span.of(templates, None), rng.normal(size=60)
    basis = linalg.orth(np.transpose(templates), 1e-8) if templates else np.empty((60, 0))
    assert span.rank == basis.shape[1]
    np.testing.assert_allclose(span.rows(60).T @ span.rows(60), basis @ basis.T, atol=1e-9)
    left = samples.copy()
    span.add_to(left, -span.overlaps(samples))
    np.testing.assert_allclose(left, samples - basis @ basis.T @ samples, atol=1e-9)


def test_offsets_are_not_copied():
    templates = TEMPLATES["nearly orthogonal"]
    assert all(map(np.shares_memory, Span.of(templates, None).vectors, templates))
