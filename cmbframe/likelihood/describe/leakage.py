"""How much power the mask leaks into a band, from other bands and from other fields.

That power acts as noise, and so lessens the skew of the band's likelihood. With
``A = C_b^1/2 Q C_b^1/2``, signal plus noise in units of the band's shape is ``tr A^2 / tr A^3``.
"""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.likelihood.approximate import ApproximateFisher, samples_of
from cmbframe.likelihood.estimators import Estimators
from cmbframe.likelihood.fisher_probes import SECOND_ORDER
from cmbframe.likelihood.trace_probes import random_signs
from cmbframe.model.parameters.derivatives import Derivative
from cmbframe.runtime.run import Job
from cmbframe.solve.solver import SkyPosterior, Solution

_MANY_MODES = 60  # with more, the error of the approximate skew does not matter
_PROBED_MODES = 50  # the modes of all of a band's probes together, for an error near 10%
_MOST_PROBES = 8
_DENSE_EFFORT = 3


def leakage_factors(estimators: Estimators, approximate: ApproximateFisher, count: int) -> Array:
    """Each amplitude's signal plus noise as measured, over its approximation without a mask.

    It is measured for auto spectra in bands of few modes, and is 1 for the rest.
    """
    run = estimators.run
    sensitivity, factors = approximate.model.sensitivity, np.ones(count)
    for j, derivative in enumerate(approximate.cmb_derivatives):
        if derivative.matrix.is_diagonal:
            x = np.trace(approximate.responses[j], axis1=2, axis2=3)
            counts = sensitivity.counts[approximate.pooled[j].support] * sensitivity.sky_fraction
            second, third = (np.mean(x**power, axis=0) @ counts for power in (2, 3))
            scale = second / third
            if (modes := second * scale**2) < _MANY_MODES:
                probes = min(int(np.ceil(_PROBED_MODES / modes)), _MOST_PROBES)
                probes *= 1 if estimators.dense is None else _DENSE_EFFORT
                signs = random_signs(run.rng("leakage", j), (probes, derivative.support.size))
                once = _times_a(estimators, approximate.theta, derivative, scale, signs)
                twice = _times_a(estimators, approximate.theta, derivative, scale, once)
                if once.any() and not twice.any():  # too faint for the solves' tolerance
                    rms = np.sqrt(np.mean(once**2))
                    twice = rms * _times_a(
                        estimators, approximate.theta, derivative, scale, once / rms
                    )
                if (overlap := np.sum(once * twice)) > 0:
                    factors[j] = max(np.sum(once**2) / overlap, 1)
    return factors


def _times_a(
    estimators: Estimators, theta: Array, derivative: Derivative, scale: float, rows: Array
) -> Array:
    """Multiply vectors on the band's modes by ``scale A``, whose eigenvalues are of order 1."""
    run = estimators.run
    modes, root = run.model.modes, np.sqrt(scale * derivative.matrix.diagonal)

    def sky(row: Array) -> Array:
        found = np.zeros(modes.shape)
        found[:, derivative.support] = root * row
        return found

    def reduce(filtered: Array) -> Array:
        cmb = filtered.ravel()[: modes.size].reshape(modes.shape)
        return np.asarray(np.sum(root * cmb[:, derivative.support], axis=0))

    def job(row: Array) -> Job:
        def solve(posterior: SkyPosterior, _: Array | None) -> Solution:
            probe = samples_of(posterior.system, sky(row))
            return posterior.solve(probe, tolerance=0.1, rough=SECOND_ORDER, overwrite=True)

        return Job(solve, lambda found: reduce(found.of_skies))

    if estimators.dense is None:
        return np.array(list(run.solve(theta, [job(row) for row in rows])))
    filtered = estimators.dense.times_filter(theta, np.array([sky(row) for row in rows]))
    return np.array([reduce(one) for one in filtered])
