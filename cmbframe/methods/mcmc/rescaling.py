"""The rescaling move: change the parameters, and carry the sky along.

Gibbs stalls where noise dominates, because a full sky pins its spectrum down far more tightly
than the data do. So write the sky as

    s = m(theta) + R(theta) z,

with ``m`` near the Wiener filter and ``R`` near the root of the fluctuation's covariance.
Then ``z`` says almost nothing about ``theta``, and ``p(theta | z, d)`` is nearly as wide as the
marginal posterior (Jewell et al. 2009; Racine et al. 2016). Here

    m = (C^-1 + Q_m)^-1 b,        R R^T = (C^-1 + Q_f)^-1,

where the ``Q`` are isotropic stand-ins for the inverse noise, and ``b`` makes ``m`` the true mean
field at one central ``theta``. So no proposal needs a solve. With ``y = C^-1 m`` and ``f = R z``,
and with the Jacobian ``det R``,

    ln p(theta | z, d) = ln prior + ln p(d | s)
                         - y.m / 2 - y.f + f.Q_f f / 2 - ln det(1 + C Q_f) / 2.

That is exact whatever the ``Q`` and ``b``, and holds for a singular ``C``.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import ModeMatrix, System
from cmbframe.interfaces.sampler import ChainState
from cmbframe.likelihood.non_gaussian.leapfrog import Evaluation
from cmbframe.methods.mcmc.chart import Chart
from cmbframe.methods.mcmc.hamiltonian import hamiltonian_move
from cmbframe.methods.mcmc.multipoles import Multipoles, eigen, inverse, product
from cmbframe.methods.mcmc.residual import Residual
from cmbframe.model.model import Model


class _Filters(NamedTuple):
    """The matrices of one spectrum, at each multipole."""

    damp_mean: Array
    """``(1 + C Q_m)^-1``."""
    mean: Array
    """``(C^-1 + Q_m)^-1``."""
    damp: Array
    """``(1 + C Q_f)^-1``."""
    vectors: Array
    roots: Array
    """The eigenvalues of ``R``."""

    def matrix(self, eigenvalues: Array) -> Array:
        return product(self.vectors * eigenvalues[:, None, :], self.vectors.mT)


class Rescaler:
    """Hamiltonian Monte Carlo on all of the spectrum's parameters at once, at a fixed ``z``.

    Parameters
    ----------
    filtered
        ``B^T S^-1 d`` at the chart's centre.
    """

    def __init__(self, model: Model, multipoles: Multipoles, chart: Chart, filtered: Array) -> None:
        self._multipoles, self._chart = multipoles, chart
        self._residual, self._unit = Residual(model), np.eye(len(model.modes.fields))
        power = multipoles.power(chart.centre)
        self._q_mean, self._q = _noise_weights(model, multipoles, chart.centre)
        undamp = self._unit + product(self._q_mean, power)
        self._b = multipoles.apply(undamp, multipoles.cmb(filtered))
        self._bb = multipoles.outer(self._b, self._b)

    def move(
        self,
        state: ChainState,
        system: System,
        data: Array,
        log_prior: Callable[[Array], float],
        rng: np.random.Generator,
    ) -> ChainState:
        """Move the spectrum's parameters, holding any others and the ``system`` that they give."""
        multipoles, chart = self._multipoles, self._chart
        own, others = np.split(state.theta, [chart.centre.size])
        z = self._whiten(own, multipoles.cmb(state.sky), rng)
        zb, zz = multipoles.outer(z, self._b), multipoles.outer(z, z)

        def evaluate(position: Array) -> Evaluation[tuple[Array, Array]] | None:
            point = chart.locate(position)
            theta = np.concatenate([point.theta, others])
            if (prior := log_prior(theta)) == -np.inf:
                return None
            filters = self._filters(point.theta)
            root = filters.matrix(filters.roots)
            cmb = multipoles.apply(filters.mean, self._b) + multipoles.apply(root, z)
            sky, likelihood, pull = self._residual.at(system, data, state.sky, cmb)
            pulls = multipoles.outer(pull, self._b), multipoles.outer(pull, z)
            value = self._log_density(filters, root, zb, zz) + likelihood + prior
            slope = self._gradient(point.theta, self._by_power(filters, root, zb, zz, *pulls))
            return Evaluation(
                value + point.log_jacobian.sum(), chart.pull(point, slope), (theta, sky)
            )

        moved, state = hamiltonian_move(evaluate, chart.position(own), state, rng)
        return state if moved is None else replace(state, theta=moved[0], sky=moved[1])

    def _filters(self, theta: Array) -> _Filters:
        power = self._multipoles.power(theta)
        damp_mean = inverse(self._unit + product(power, self._q_mean))
        damp = inverse(self._unit + product(power, self._q))
        values, vectors = eigen(product(damp, power))
        roots = np.sqrt(values * (values > 1e-15 * abs(values[:, -1:])))
        return _Filters(damp_mean, product(damp_mean, power), damp, vectors, roots)

    def _whiten(self, theta: Array, cmb: Array, rng: np.random.Generator) -> Array:
        """``z``. Where there is no power the sky leaves it open, and it is drawn."""
        multipoles, filters = self._multipoles, self._filters(theta)
        silent = filters.roots == 0
        unroot = filters.matrix(~silent / (filters.roots + silent))
        z = multipoles.apply(unroot, cmb - multipoles.apply(filters.mean, self._b))
        modes = np.flatnonzero(silent.any(axis=1)[multipoles.of_mode])
        projectors = filters.matrix(1.0 * silent)[multipoles.of_mode[modes]]
        z[:, modes] += (projectors * rng.standard_normal((modes.size, 1, len(z)))).sum(axis=2).T
        return z

    def _log_density(self, filters: _Filters, root: Array, zb: Array, zz: Array) -> float:
        """The formula's second line."""
        with_y = product(filters.mean, self._bb) / 2 + product(root, zb)
        quadratic = np.vdot(product(root, self._q, root), zz) / 2
        damp = filters.damp
        determinant = damp[:, 0, 0] if len(self._unit) == 1 else np.linalg.det(damp)
        volume = self._multipoles.counts @ np.log(determinant) / 2
        return float(quadratic - np.vdot(filters.damp_mean.mT, with_y) + volume)

    def _by_power(
        self, filters: _Filters, root: Array, zb: Array, zz: Array, hb: Array, hz: Array
    ) -> Array:
        """The log density's gradient in ``C``, given sums with ``h = d ln p(d | s) / ds``."""
        damp_mean, mean, damp, vectors, roots = filters
        by_mean = hb + product(product(self._q_mean, mean) - damp_mean.mT, self._bb) / 2
        by_mean += product(self._q_mean, root, zb)
        by_root = hz - product(damp_mean.mT, zb.mT) + product(self._q, root, zz)
        sums = roots[:, :, None] + roots[:, None, :]
        by_square = product(vectors.mT, by_root, vectors) / np.where(sums > 0, sums, np.inf)
        turned = product(vectors.mT, damp)
        volume = self._multipoles.counts[:, None, None] * product(self._q, damp) / 2
        through_mean = product(damp_mean.mT, by_mean, damp_mean)
        return through_mean + product(turned.mT, by_square, turned) - volume

    def _gradient(self, theta: Array, by_power: Array) -> Array:
        family = self._multipoles.family
        slopes = [
            np.vdot(by_power[d.support], d.matrix.blocks.T) for d in family.derivatives(theta)
        ]
        return slopes + family.prior.gradient(theta)


def _noise_weights(model: Model, multipoles: Multipoles, theta: Array) -> tuple[Array, Array]:
    """``Q_m``, weighted by the Wiener filter's response to ``C``; and ``Q_f``, the sky's mean."""
    sensitivity = model.sensitivity
    power = model.bind(sensitivity.modes).power(theta)
    noise = np.diagonal(sensitivity.filter(ModeMatrix(0 * power.blocks)), axis1=2, axis2=3)
    damped = 1 / (1 + noise * power.diagonal.T)
    weight = noise * damped**2
    of_mean = (weight * noise).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)
    of_fluctuation = sensitivity.sky_fraction * weight.sum(axis=0) / (damped**2).sum(axis=0)
    pool, unit = sensitivity.pool[multipoles.example], np.eye(noise.shape[-1])
    return of_mean[pool, :, None] * unit, of_fluctuation[pool, :, None] * unit
