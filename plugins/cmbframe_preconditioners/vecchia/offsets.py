"""Fitting the maps' offsets, and their other named templates, with a preconditioner's weights.

The solver removes them from each map by an unweighted fit. If the masks differ, that takes a little
of the sky from each map, and not the same. The sums that should cancel the sky then do not, and
each template costs several iterations. So they are put back, as far as that lowers ``r^T M r``.
"""

import numpy as np

from cmbframe.interfaces import Array, Linear, Operator, System, block_diagonal

_MOST = 64  # templates; each costs one application of the preconditioner, and a vector of memory
_RIDGE = 1e-5  # outweighs the factors' single precision


def refitted(system: System) -> int:
    """How many templates are."""
    count = sum(len(observation.templates) for observation in system.observations)
    return count if count <= _MOST else 0


def refit(system: System, inverse: Operator) -> Operator | None:
    """``Z = I - T (T^T M T)^-1 T^T M``, unless there are no templates or too many.

    ``Z^T M Z`` is then ``M`` with the templates marginalised.
    """
    if not refitted(system):
        return None
    basis = block_diagonal([_columns(o.template_basis) for o in system.observations])
    size, count = basis.shape
    images = np.empty((count, size))
    for image, unit in zip(images, np.eye(count), strict=True):
        image[:] = inverse.apply(basis.apply(unit))
    gram = np.reshape([basis.apply_adjoint(image) for image in images], (count, count))
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    covariance = vectors / (abs(values) + _RIDGE * values.max(initial=0)) @ vectors.T

    def forward(samples: Array) -> Array:
        return samples - basis.apply(covariance @ (images @ samples))

    def adjoint(samples: Array) -> Array:
        amplitudes = covariance @ basis.apply_adjoint(samples)
        return np.asarray(samples - amplitudes @ images)

    return Linear((size, size), forward, adjoint)


def _columns(rows: Array) -> Operator:
    return Linear((rows.shape[1], len(rows)), lambda x: x @ rows, lambda y: rows @ y)
