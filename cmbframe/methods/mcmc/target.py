"""The posterior as samplers see it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import System
from cmbframe.interfaces.sampler import ChainState, Target
from cmbframe.likelihood.dense_cost import solve_seconds
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.non_gaussian.fields import FieldMoves
from cmbframe.methods.mcmc.approximation import Approximation
from cmbframe.methods.mcmc.chart import Chart
from cmbframe.methods.mcmc.conditional import Conditional
from cmbframe.methods.mcmc.multipoles import Multipoles, Scales
from cmbframe.methods.mcmc.rescaling import Rescaler
from cmbframe.model.drawing import draw_data
from cmbframe.runtime.run import Run, wiener_filter
from cmbframe.solve.solver import SkyPosterior, Solution, SolveInfo


class ChainSetup:
    """What all the chains of a run share. It is not changed once made, and can be pickled.

    Attributes
    ----------
    wiener
        The solver's solution for the data at the chart's centre, which later solves start from.
    chi2
        ``d^T S^-1 d`` there.
    """

    def __init__(self, like: Likelihood, rough: Approximation, data: Array) -> None:
        run, self._estimators = like.run, like.estimators
        self.run, self.model, model = run, run.model, run.model
        self.field_moves = FieldMoves(model, run.rng("fields"))
        self.multipoles, self.peak = Multipoles(model), rough.peak
        self.scales, self.chart = Scales(self.multipoles), Chart(model.parameters, *rough)
        self.chi2, filtered, self.wiener = _solve_at(run, self.chart.centre, data)
        own = self._spectrum_chart(rough)
        self.conditional = Conditional(self.multipoles, own.centre)
        self.rescaler = Rescaler(model, self.multipoles, own, filtered)

    @cached_property
    def likelihood(self) -> Callable[[Array], float] | None:
        """The exact log-likelihood, if there is one that beats the exchange algorithm's solves."""
        model, dense = self.model, self._estimators.dense
        if model.fields:
            return None
        is_plain = not model.free and self.run.data is model.data
        if is_plain and (own := model.exact_likelihood()) is not None:
            return lambda theta: own.log_likelihood(model.parameters.power(theta))
        if dense is None:
            return None
        # The exchange algorithm takes three solves, and accepts about half as often.
        worthwhile = self.run.solver.dense or dense.cost.value_s < 6 * solve_seconds(model)
        return partial(dense.log_likelihood, data=self.run.data) if worthwhile else None

    def __getstate__(self) -> dict[str, Any]:
        """Each process makes its own likelihood, which may be large or not picklable."""
        return {name: value for name, value in vars(self).items() if name != "likelihood"}

    def _spectrum_chart(self, rough: Approximation) -> Chart:
        """The chart of the CMB's parameters alone."""
        own, others = np.split(rough.peak, [self.multipoles.family.start.size])
        if not others.size:
            return self.chart

        def curvature(theta: Array) -> Array:
            return rough.curvature(np.concatenate([theta, others]))[: own.size, : own.size]

        return Chart(self.multipoles.family, own, curvature)


class Posterior(Target):
    """The target of one step of one chain.

    What it remembers ends with the step, so that no result depends on where a run was stopped.

    Attributes
    ----------
    log
        The step's solves.
    """

    def __init__(self, setup: ChainSetup, fields: Array) -> None:
        self._data = setup.field_moves.subtract(setup.run.data, fields)
        self._setup, self._model = setup, setup.model
        self.log: list[SolveInfo] = []
        self._posteriors: dict[bytes, SkyPosterior] = {}
        self._fits: dict[bytes, tuple[float, Array]] = {}

    def draw_sky(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        state = self._move_others(state, rng)
        found = self._posterior(state.theta).draw(self._data, rng, self._nearby(state.theta))
        self.log.append(found.info)
        return replace(state, sky=found.sky)

    def draw_parameters(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        return self._setup.conditional.move(state, rng)

    def rescale(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        return self._setup.rescaler.move(
            state, self.system(state.theta), self._data, self.log_prior, rng
        )

    def move_fields(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Move the non-Gaussian foregrounds. This target is then out of date."""
        if not state.fields.size:
            return state
        system = self.system(state.theta)
        residual = self._data - system.response @ state.sky
        fields, tuned = self._setup.field_moves.move(
            system, residual, state.fields, state.tuning, state.iteration, rng
        )
        return replace(state, fields=fields, tuning={**state.tuning, **tuned})

    def log_prior(self, theta: Array) -> float:
        return self._model.parameters.log_prior(theta)

    def log_likelihood_ratio(self, new: Array, old: Array, rng: np.random.Generator) -> float:
        """The exchange algorithm is Murray, Ghahramani and MacKay's (2006).

        It simulates data under ``new``. Their likelihood ratio has the same determinants as that
        of the real data, and cancels them.
        """
        before = self._fit(old, self._setup.wiener)
        after = self._fit(new, before[1])
        self._fits = {old.tobytes(): before, new.tobytes(): after}
        if self.exact:
            return (before[0] - after[0]) / 2
        mock = draw_data(self.system(new), rng)[1]
        at_new, start = self._chi2(new, mock, None)
        return (before[0] - after[0] + at_new - self._chi2(old, mock, start)[0]) / 2

    @property
    def exact(self) -> bool:
        return self._setup.likelihood is not None

    def to_standard(self, theta: Array) -> Array:
        return self._setup.chart.position(theta)

    def from_standard(self, position: Array) -> tuple[Array, float]:
        point = self._setup.chart.locate(position)
        return point.theta, float(point.log_jacobian.sum())

    def system(self, theta: Array) -> System:
        known = self._posteriors.get(theta.tobytes())
        return known.system if known else self._model.system(theta)

    def _posterior(self, theta: Array) -> SkyPosterior:
        """The last two are kept: a chain's place, and its proposal."""
        key = theta.tobytes()
        found = self._posteriors.pop(key, None)
        found = found or self._setup.run.prepared(self._model.system(theta))
        self._posteriors = dict([*self._posteriors.items(), (key, found)][-2:])
        return found

    def _nearby(self, theta: Array) -> Array:
        return self._fits.get(theta.tobytes(), (0, self._setup.wiener))[1]

    def _fit(self, theta: Array, start: Array) -> tuple[float, Array]:
        """The data's ``-2 ln L`` if known and else their chi-square; and the Wiener filter."""
        if (known := self._fits.get(theta.tobytes())) is not None:
            return known
        if (likelihood := self._setup.likelihood) is not None:
            return -2 * likelihood(theta), start
        return self._chi2(theta, self._data, start)

    def _chi2(self, theta: Array, data: Array, start: Array | None) -> tuple[float, Array]:
        found = self._posterior(theta).solve(data, start=start)
        self.log.append(found.info)
        return found.chi2(data), found.unknown

    def _move_others(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Walk in each parameter that is not the CMB's, with the sky marginalised.

        This asks only for ``model.system(theta)``, so the parameter may change any part of it.
        """
        theta, first = state.theta, self._setup.multipoles.family.start.size
        if first == theta.size:
            return state
        log_step = state.tuning.get("others_log_step", np.zeros(theta.size)).copy()
        for i in range(first, theta.size):
            position = self.to_standard(theta)
            before = self.log_prior(theta) + self.from_standard(position)[1]
            position[i] += 1.5 * np.exp(log_step[i]) * rng.standard_normal()
            trial, log_jacobian = self.from_standard(position)
            log_ratio = self.log_prior(trial) + log_jacobian - before
            if log_ratio > -np.inf:
                log_ratio += self.log_likelihood_ratio(trial, theta, rng)
            chance = np.exp(min(log_ratio, 0))
            log_step[i] += (chance - 0.4) / (state.iteration + 2) ** 0.65
            theta = trial if rng.random() < chance else theta
        return replace(state, theta=theta, tuning={**state.tuning, "others_log_step": log_step})


def _solve_at(run: Run, theta: Array, data: Array) -> tuple[float, Array, Array]:
    """The data's chi-square, the CMB's part of ``B^T S^-1 d``, and a start for later solves."""
    size = run.model.modes.size

    def keep(found: Solution) -> Array:
        return np.concatenate([[found.chi2(data)], found.filtered[:size], found.unknown])

    (kept,) = run.solve(theta, [wiener_filter(data, keep)])
    return float(kept[0]), kept[1 : 1 + size], kept[1 + size :]
