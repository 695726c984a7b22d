"""Put an emulator in place of a costly spectrum, and check it where the method ended up.

The emulator is fixed before the method starts, so results depend only on the model and the seed.
"""

from copy import copy
from dataclasses import dataclass
from itertools import islice

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array, Flags
from cmbframe._utils.labels import Groups, labelled
from cmbframe._utils.progress import Progress
from cmbframe.errors import InputError, blame, warn
from cmbframe.interfaces import ModeMatrix
from cmbframe.likelihood.approach import rough_steps
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.estimators import Estimators
from cmbframe.likelihood.newton import FisherScoring
from cmbframe.likelihood.non_gaussian.alternation import Alternation
from cmbframe.linalg.matrices import invert
from cmbframe.methods.estimator import Estimator
from cmbframe.methods.mcmc.approximation import confinement
from cmbframe.methods.mcmc.method import MCMC
from cmbframe.methods.method import Method
from cmbframe.model.model import Model
from cmbframe.model.parameters.family import Parameters
from cmbframe.model.spectra.emulator import Coordinates, Design, Emulated, Polynomial, Source
from cmbframe.model.spectra.parametric import ParametricSpectrum, typical_sizes
from cmbframe.model.spectra.spectrum import spread_table
from cmbframe.runtime.run import Run
from cmbframe.solve.solver import Solver

_GOAL = 0.1  # standard deviations, as the solver's default tolerance
_WORRYING = 0.3
_MOST_CALLS = 130
_HIGHEST_DEGREE = 5
_STEPS = 25
_SETTLED = (0.3, 1)  # standard deviations in the last step to the peak, for few and for many modes
_STALE = 0.1  # the share of the spectrum's change by which old slopes may mispredict it
_WIDEST = 0.5  # the most that an error is taken to be, as a fraction of a slow parameter's size


@dataclass(frozen=True, eq=False)
class Emulation:
    """A model to analyse in place of the user's.

    Attributes
    ----------
    model
        With the emulator as its spectrum; or the user's own, if that needs none.
    """

    model: Model
    source: Source | None = None
    polynomial: Polynomial | None = None

    def check(self, groups: Groups) -> Groups:
        """The group ``emulator``: its error at the estimate, or at some of the chains' draws."""
        source, polynomial = self.source, self.polynomial
        if source is None or polynomial is None:
            return {}
        found = groups.get("posterior", groups["estimate"])
        points = np.column_stack([np.ravel(found[name]) for name in source.names])
        points = points[np.unique(np.linspace(0, len(points) - 1, 6).astype(int))]
        errors = np.array([self._error(source, polynomial, theta) for theta in points])
        if not (rms := float(np.sqrt(np.mean(errors**2)))) <= _WORRYING:
            warn(
                f"the emulated spectrum is off by {rms:.2g} standard deviations of these data, and "
                "may move the parameters as far; give priors to those that the data leave loose, "
                "or set spectrum.emulate = false"
            )
        meaning = "emulated less exact spectrum, in standard deviations of the data"
        group = xr.Dataset(
            {
                "error": labelled("point", errors, meaning),
                "theta": labelled(("point", "parameter"), points, "where it was checked"),
            },
            {"parameter": labelled("parameter", source.names, "parameter")},
            {"degree": polynomial.degree, "exact_calls": source.calls},
        )
        return {"emulator": group}

    def _error(self, source: Source, polynomial: Polynomial, theta: Array) -> float:
        try:
            return discrepancy(self.model, source(theta)[0], polynomial(theta))
        except InputError:  # the emulator has let the method go where the formula fails
            return np.inf


def emulate(
    model: Model, method: Method, solver: Solver, seed: int, progress: Progress
) -> Emulation:
    """Find the peak roughly with the exact spectrum, and fit a polynomial about it."""
    spectrum = model.spectrum
    if not (isinstance(spectrum, ParametricSpectrum) and spectrum.emulate):
        return Emulation(model)
    if not isinstance(method, Estimator | MCMC):
        return Emulation(model)
    family = model.cmb_parameters
    source = Source(spectrum, model.modes.fields, model.geometry.lmax)
    with blame("spectrum"):
        tangent = _Tangent(source, family)
    run = Run(_with_table(model, source, family.start, tangent), solver, seed, progress)
    peak, covariance = _rough_posterior(run, tangent)
    coordinates = Coordinates.about(peak, covariance, family.lower, source.fast)
    design = Design(source, coordinates, family, run.rng("emulator"))
    with blame("spectrum"):
        polynomial = _refine(model, design, 4 if isinstance(method, MCMC) else 2, progress)
    return Emulation(_with_table(model, source, peak, polynomial), source, polynomial)


def discrepancy(model: Model, exact: Array, emulated: Array) -> float:
    """``sqrt(tr(Q dC Q dC) / 2)``: the most by which ``dC`` moves any estimate, in sigma."""
    sensitivity, fields = model.sensitivity.up_to(model.geometry.lmax), len(exact)
    weight = sensitivity.filter(ModeMatrix(spread_table(exact, sensitivity.modes)))
    change = weight[..., :fields, :fields] @ spread_table(emulated - exact, sensitivity.modes).T
    by_pool = np.einsum("slfg,slgf->l", change, change) / len(change)
    return float(np.sqrt(by_pool @ sensitivity.counts * sensitivity.sky_fraction / 2))


def _refine(model: Model, design: Design, checks: int, progress: Progress) -> Polynomial:
    """Raise the degree until fresh points agree, or the exact spectrum's own noise is reached."""
    previous = np.inf
    for degree in range(2, _HIGHEST_DEGREE + 1):
        progress(stage := f"emulator of degree {degree}", 0, 1)
        forms = design.fit(degree)
        fresh = [(t, table) for t in design.draw(checks) if (table := design.add(t)) is not None]
        squares = [sum(discrepancy(model, table, f(t)) ** 2 for t, table in fresh) for f in forms]
        best, error = int(np.argmin(squares)), float(np.sqrt(min(squares) / max(len(fresh), 1)))
        progress(stage, 1, 1)
        if error < _GOAL or error > 0.8 * previous or design.calls_for(degree + 1) > _MOST_CALLS:
            break
        previous = error
    return design.fit(degree)[best]


class _Tangent:
    """The spectrum as a plane that is exact at one point, which moves with the search."""

    def __init__(self, source: Source, family: Parameters) -> None:
        self._source, self._upper = source, family.upper
        self._steps = source.spectrum.step * typical_sizes(family.start)
        self.fast = source.fast
        self._plane = self._touching(family.start)

    def __call__(self, theta: Array) -> Array:
        return self._plane(theta)

    def move(self, model: Model, theta: Array) -> None:
        """Touch the spectrum elsewhere. The slopes are kept if they predicted it well."""
        table, *others = self._source(theta, self._nudged(theta, self.fast))
        change = discrepancy(model, table, self._plane.coefficients[0])
        if discrepancy(model, table, self(theta)) < _STALE * max(change, 1):
            self._plane = Polynomial.tangent(theta, table, self._plane.coefficients[1:])
        else:
            self._plane = self._touching(theta, [table, *others])

    def _touching(self, theta: Array, known: list[Array] | None = None) -> Polynomial:
        table, *fast = known or self._source(theta, self._nudged(theta, self.fast))
        slow = [self._source(point)[0] for point in self._nudged(theta, ~self.fast)]
        slopes = np.empty((theta.size, *table.shape))
        slopes[np.r_[np.flatnonzero(self.fast), np.flatnonzero(~self.fast)]] = [
            *fast,
            *slow,
        ] - table
        return Polynomial.tangent(theta, table, slopes / self._signed(theta)[:, None, None, None])

    def _nudged(self, theta: Array, which: Flags) -> list[Array]:
        return list((theta + np.diag(self._signed(theta)))[which])

    def _signed(self, theta: Array) -> Array:
        return np.where(theta + self._steps > self._upper, -self._steps, self._steps)


def _rough_posterior(run: Run, tangent: _Tangent) -> tuple[Array, Array]:
    """The peak and the covariance of the spectrum's parameters, by steps with few probes."""
    model, family, data = run.model, run.model.parameters, run.data
    if (chain := Alternation().start(run)) is not None:
        chain.warm_up(family.start)
        data = chain.cleaned(family.start)
    own, widest = slice(tangent.fast.size), np.full(family.start.size, np.inf)
    widest[own] = np.where(tangent.fast, 2, _WIDEST) * typical_sizes(family.start[own])
    damping = confinement(family) + np.diag(widest**-2)
    estimators, scoring = Estimators(run), FisherScoring(family, family.start)
    fisher = estimators.fisher(0.1, damping)

    def loose(approximate: ApproximateFisher) -> float:
        return 0.01 * float(np.sqrt(approximate.measured_modes))

    def tolerance(approximate: ApproximateFisher) -> float:
        """A solve that is looser than the last step would not notice that step."""
        return max(0.3, min(loose(approximate), 0.3 * scoring.distance))

    scores = estimators.score(data)
    steps = rough_steps(scoring, scores, lambda at: fisher.rough(at) + damping, tolerance)
    for approximate, curvature, distance in islice(steps, _STEPS):
        step = scoring.theta - approximate.theta
        length = max(distance, np.sqrt(step @ curvature @ step / step.size))
        if length < np.clip(loose(approximate) / 3, *_SETTLED) and scoring.resolution <= 1:
            break
        _follow(model, tangent, scoring)
    return scoring.theta[own], invert(curvature)[own, own]


def _follow(model: Model, tangent: _Tangent, scoring: FisherScoring) -> None:
    """Move the tangent to the end of the last step, which is halved where the formula fails."""
    for _ in range(5):
        try:
            return tangent.move(model, model.split(scoring.theta)[0])
        except InputError:
            scoring.history[-1] = (scoring.history[-2] + scoring.theta) / 2
    with blame("spectrum"):
        return tangent.move(model, model.split(scoring.theta)[0])


def _with_table(model: Model, source: Source, start: Array, table: object) -> Model:
    """The same observations and the same sky above lmax, with another spectrum below."""
    other = copy(model)
    for name in ("cmb_parameters", "pooled_parameters", "parameters"):
        vars(other).pop(name, None)
    peak = dict(zip(source.names, start.tolist(), strict=True))
    other.spectrum = Emulated(exact=source.spectrum, peak=peak, polynomial=table)
    return other
