"""The Gibbs step for the parameters: ``p(theta | s)``, which does not involve the data."""

from dataclasses import replace

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.interfaces.sampler import ChainState
from cmbframe.likelihood.complete import CompleteData
from cmbframe.methods.mcmc.approximation import confinement
from cmbframe.methods.mcmc.chart import Chart, independent_groups
from cmbframe.methods.mcmc.multipoles import Multipoles, Scales

_STEPS = 3  # of the random walk, for each parameter of a group


class Conditional:
    """Inverse gamma draws where they are exact, and a Metropolis walk for the other parameters.

    The walk serves TT, TE and EE together, whose posterior is inverse Wishart only in bands of one
    multipole; parametric spectra; and priors that are not conjugate.
    """

    def __init__(self, multipoles: Multipoles, centre: Array) -> None:
        family, self._multipoles = multipoles.family, multipoles
        self._scales, prior = Scales(multipoles), family.prior
        self._usable = (self._scales.shape > 0) & prior.separable
        exact = np.zeros(centre.size, bool)
        exact[self._scales.index[self._usable]] = True
        exact &= prior.power_law & (family.lower == 0) & (family.upper == np.inf)
        self._refusable = not exact[self._scales.index].all()
        walking = independent_groups(family)[~exact]
        self._walk = _Walk(multipoles, centre, walking) if walking.size else None

    def move(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Move the spectrum's parameters at a fixed sky."""
        cmb, theta = self._multipoles.cmb(state.sky), state.theta.copy()
        moments, own = self._multipoles.outer(cmb, cmb), theta[: self._multipoles.family.start.size]
        tuning = dict(state.tuning)
        if self._usable.any():
            own[:] = self._inverse_gamma(own, moments, rng)
        if self._walk is not None:
            log_step = tuning.get("walk_log_step", self._walk.first_log_step)
            own[:], excess = self._walk.move(own, moments, np.exp(log_step), rng)
            tuning["walk_log_step"] = log_step + 2 * excess / (state.iteration + 4) ** 0.7
        return replace(state, theta=theta, tuning=tuning)

    def _inverse_gamma(self, theta: Array, moments: Array, rng: np.random.Generator) -> Array:
        """Draw under the prior's power law, and let the rest of the prior refuse the draw."""
        prior, usable = self._multipoles.family.prior, self._usable
        total = self._scales.modes * self._scales.amplitudes(moments)
        drawn, index = theta.copy(), self._scales.index[usable]
        drawn[index] = total[usable] / 2 / rng.standard_gamma(self._scales.shape[usable])
        if self._refusable:
            power_law = prior.exponent[index] * np.log(drawn[index] / theta[index])
            log_ratio = (prior.terms(drawn) - prior.terms(theta))[index] - power_law
            refused = index[log_ratio < -rng.standard_exponential(index.size)]
            drawn[refused] = theta[refused]
        return drawn


class _Walk:
    """Random-walk Metropolis in all the chosen groups at once, each with its own acceptance."""

    def __init__(self, multipoles: Multipoles, centre: Array, chosen: Indices) -> None:
        family, self._multipoles = multipoles.family, multipoles
        self._group = independent_groups(family)
        self._of_multipole = np.zeros(multipoles.ell.size, np.intp)
        sizes = np.bincount(self._group)
        if family.bands is not None and sizes.size > 1:
            self._of_multipole = family.bands.of_mode % (sizes.size + 1)  # -1 is a spare group
        self._moving, self._steps = np.isin(self._group, chosen), _STEPS * int(sizes.max())
        self._goal, self.first_log_step = 0.23 + 0.21 / sizes, np.log(2.4 / np.sqrt(sizes))
        self._chart = Chart(family, centre, self._curvature)

    def move(
        self, theta: Array, moments: Array, step: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the new parameters, and how far each group's acceptance exceeded the best."""
        position, reach = self._chart.position(theta), step[self._group] * self._moving
        rank = self._multipoles.density(self._multipoles.power(theta), moments).rank
        density = self._density(theta, self._chart.locate(position).log_jacobian, moments, rank)
        start, accepted = theta, np.zeros(step.size)
        for _ in range(self._steps):
            trial = position + reach * rng.standard_normal(theta.size)
            point = self._chart.locate(trial)
            trial_density = self._density(point.theta, point.log_jacobian, moments, rank)
            accept = trial_density > density - rng.standard_exponential(step.size)
            taken = accept[self._group] & self._moving
            position, theta = np.where(taken, trial, position), np.where(taken, point.theta, theta)
            density, accepted = np.where(accept, trial_density, density), accepted + accept
        moving = np.bincount(self._group, self._moving) > 0
        # The density vouches only for multipoles that have modes; the family for all of them.
        theta = theta if self._multipoles.family.feasible(theta) else start
        return theta, (accepted / self._steps - self._goal) * moving

    def _density(self, theta: Array, log_jacobian: Array, moments: Array, rank: Indices) -> Array:
        """The log density of each group's position."""
        prior, count = self._multipoles.family.prior, self._goal.size
        total = np.bincount(self._group, log_jacobian).astype(float)
        if count > 1:
            total += np.bincount(self._group, prior.terms(theta))
        else:
            total += prior.log_density(theta)
        if np.isfinite(total).any():  # a spectrum's function is never asked outside the prior
            sky = self._multipoles.density(self._multipoles.power(theta), moments)
            by_multipole = np.where(sky.rank == rank, sky.log, -np.inf)
            total += np.bincount(self._of_multipole, by_multipole, count + 1)[:count]
        return np.asarray(total, float)

    def _curvature(self, theta: Array) -> Array:
        family = self._multipoles.family
        information = CompleteData(family, theta, self._multipoles.counts).information
        curvature = information + family.prior.curvature(theta) + confinement(family)
        # A ridge, for parameters that only a prior's function tells apart.
        curvature += np.diag(1e-9 * np.diag(curvature))
        return np.where(self._group[:, None] == self._group, curvature, 0)
