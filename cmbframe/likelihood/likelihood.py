"""The likelihood of a model's parameters: the one object that methods are written on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmbframe._utils.arrays import Array, as_array
from cmbframe._utils.labels import Groups
from cmbframe._utils.threads import cores
from cmbframe.errors import InputError
from cmbframe.interfaces import System
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.describe.error_bars import honest_errors
from cmbframe.likelihood.describe.sky import describe_sky
from cmbframe.likelihood.describe.windows import band_windows
from cmbframe.likelihood.differences import Differences
from cmbframe.likelihood.estimators import Estimators, FisherSource, expand
from cmbframe.likelihood.expansion import Expansion
from cmbframe.likelihood.non_gaussian.alternation import Alternation
from cmbframe.likelihood.points import Values, allowed_points
from cmbframe.likelihood.quadratic import QuadraticForm
from cmbframe.likelihood.traces import Trace, Traces, solve_tolerance
from cmbframe.likelihood.value import PROBES, closed_form, deviances, require_value
from cmbframe.linalg.matrices import invert
from cmbframe.model.delensed import delensed
from cmbframe.model.drawing import draw_data
from cmbframe.model.model import Model
from cmbframe.model.unknown_field import refuse_unknown_field
from cmbframe.runtime.run import Job, Run, checked_seed
from cmbframe.solve.solver import SkyPosterior, Solution, SolveInfo, Solver


class _Shared:
    """What has been worked out that does not depend on the data."""

    def __init__(self) -> None:
        self.traces = Traces()
        self.constant: float | None = None
        self.fisher: tuple[ApproximateFisher, float, FisherSource] | None = None
        self.approximate: ApproximateFisher | None = None


class Likelihood:
    """``ln L(theta) = -(d^T S^-1 d + ln det S + n ln 2 pi) / 2``, and its derivatives.

    ``S`` is the covariance of signal plus noise, with the templates marginalised. Priors are not
    included. Small problems are exact, by dense algebra, and the others use random probes. With one
    seed the answers are repeatable and smooth in ``theta``, so an optimiser can use them.

    ``theta`` is an array in the order of :attr:`names`, or values by name with the others at their
    start.

    Parameters
    ----------
    seed
        The source of the probes, and of :meth:`rng`.
    mc_error
        The error that the probes may put on a Newton step from the start, in standard deviations.
        Cost grows as its inverse square.

    Attributes
    ----------
    names, start, lower, upper
        The free parameters, their first guess and their bounds.
    data
        The observed samples of all channels, in uK.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> from scipy.optimize import minimize
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> like = cf.Likelihood(model.simulate(np.random.default_rng(0)).model, seed=1)
    >>> best = minimize(
    ...     lambda theta: (-like.value(theta), -like.gradient(theta)),
    ...     like.start, jac=True, bounds=zip(like.lower, like.upper),
    ... )
    >>> bool(abs(best.x - 1) < 3 / np.sqrt(like.fisher(like.start)))
    True
    """

    def __init__(
        self, model: Model, *, seed: int, solver: Solver | None = None, mc_error: float = 0.2
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"expected a Model, got {type(model).__name__}")
        if not (isinstance(mc_error, int | float) and 0 < mc_error <= 1):
            raise InputError(f"mc_error must be above 0 and at most 1, got {mc_error!r}")
        self._begin(Run(model, solver or Solver(), checked_seed(seed)), mc_error)

    @classmethod
    def of(cls, run: Run, mc_error: float | None = None) -> Self:
        """The likelihood within a run, whose workers and checkpoint it uses. For the driver."""
        like = object.__new__(cls)
        like._begin(run, mc_error or 0.2)
        return like

    def _begin(self, run: Run, mc_error: float) -> None:
        self.model, self.solver, self.seed = run.model, run.solver, run.seed
        self.mc_error = mc_error
        family = run.model.parameters
        self.names, self.start = list(family.names), family.start.copy()
        self.lower, self.upper = family.lower.copy(), family.upper.copy()
        self.run, self.estimators, self._shared = run, Estimators(run, mc_error), _Shared()
        self._fit: tuple[bytes, Array] | None = None

    @property
    def data(self) -> Array:
        """The observed samples of all channels."""
        return self.run.data

    def value(self, theta: Values) -> float:
        """``ln L``, as in a result's ``fit``.

        With probes, the error of a difference is ``mc_error`` times the distance in standard
        deviations. All values share a further error, which :func:`~cmbframe.log_likelihood` gives.
        """
        point, shared = self._point(theta, "value"), self._shared
        require_value(self.model)
        with cores(None):
            if self.estimators.dense is not None or closed_form(self.run) is not None:
                return -deviances(self.estimators, point[None], PROBES)[0].value / 2
            if shared.constant is None:  # the likelihood of data that are all zero
                blank = self.estimators.on(self.run.with_data(np.zeros(self.data.size)))
                shared.constant = -deviances(blank, self.start[None], PROBES)[0].value / 2
            change = shared.traces.integral(self.estimators, point)
            return shared.constant - change - float(self._of_data(point)[0]) / 2

    def gradient(self, theta: Values) -> Array:
        """``(u^T S_i u - tr S^-1 S_i) / 2``, with ``u = S^-1 d`` and ``S_i = dS / d theta_i``."""
        point = self._point(theta, "gradient")
        with cores(None):
            if self.estimators.dense is not None:
                return self.estimators.dense.score(point, self.data)
            return self._of_data(point)[1:] - self.expected_quadratic(point).value

    def fisher(self, theta: Values, precision: float | None = None) -> Array:
        """``F_ij = tr(S^-1 S_i S^-1 S_j) / 2``.

        Probes aim for this relative ``precision`` of each error bar. Default: 3%, or half of
        ``mc_error`` if that is less.
        """
        point = self._point(theta, "Fisher matrix", needs_data=False)
        with cores(None):
            if self.estimators.dense is not None:
                return self.estimators.dense.fisher(point)
            approximate, source = self._fisher(point, precision or min(0.03, self.mc_error / 2))
            return source.follow(approximate) - self.model.parameters.prior.curvature(point)

    def posterior(self, theta: Values, system: System | None = None) -> SkyPosterior:
        """The sky's Gaussian posterior, with ``solve(data)`` for its mean and ``draw(data, rng)``.

        A changed copy of ``model.system(theta)`` may take the place of that ``system``. It reuses
        the preconditioner's set-up, so it should have the same channels.
        """
        with cores(None):
            if system is not None:
                return self.run.prepared(system)
            return self.run.posterior(self._point(theta))

    def quadratic(self, theta: Values, left: Solution, right: Solution | None = None) -> Array:
        """``u^T S_i v / 2`` for each parameter, where ``u = S^-1 d`` is a solution's ``weighted``.

        With one solution, it is the part of the gradient that depends on the data.
        """
        return self._approximate(self._point(theta)).power(left, right) / 2

    def expected_quadratic(self, theta: Values) -> Trace:
        """Its mean over the model's own data, ``tr(S^-1 S_i) / 2``, and its error's covariance."""
        point = self._point(theta, "trace", needs_data=False)
        with cores(None):
            return self._shared.traces.at(self.estimators, point)

    def quadratic_form(self, theta: Values) -> QuadraticForm:
        """The same products for many maps at once, or for channels that were weighted apart."""
        point = self._point(theta, "quadratic estimator", needs_data=False)
        return QuadraticForm(self._approximate(point))

    def differences(self, theta: Values) -> Differences:
        """The spectra of the differences between splits, and simulations to compare them with."""
        return Differences(self.model, self._point(theta, "null test", needs_data=False))

    def simulate(self, theta: Values, rng: np.random.Generator) -> Array:
        """Samples drawn from the model at these parameters, for :meth:`with_data`."""
        point = self._point(theta, "simulation", needs_data=False)
        return draw_data(self.model.system(point), rng)[1]

    def with_data(self, data: Sequence[ArrayLike] | Array) -> Self:
        """The likelihood of other data, which shares all of the set-up.

        Give a list with each channel's map or time stream, or one vector like :attr:`data`.
        """
        if isinstance(data, np.ndarray) and data.shape == self.data.shape:
            samples = as_array(data, "the data")
            if not np.isfinite(samples).all():
                raise InputError("the data must be finite in every observed sample")
        else:
            samples = self.model.samples_of(list(data))
        return self._on(self.run.with_data(samples))

    def with_model(self, model: Model, name: str, start: Array | None = None) -> Self:
        """The likelihood of another model, with the same workers, checkpoint and progress bars.

        ``name`` tells its random streams from this one's. ``start`` replaces that of the first
        parameters.
        """
        if start is not None:
            start = np.append(start, model.parameters.start[start.size :])
        like = self.of(self.run.with_model(model, name, start), self.mc_error)
        like.start = like.start if start is None else start
        return like

    def rng(self, *key: str | int) -> np.random.Generator:
        """The random stream of that name: always the same, and independent of the others."""
        return self.run.rng(*key)

    def map(
        self,
        function: Callable[[Self, Any], ArrayLike],
        items: Sequence[Any],
        stage: str | None = None,
    ) -> list[Array]:
        """``function(likelihood, item)`` for each item, side by side on threads or Dask.

        The results are kept in the run's checkpoint, so they should be small. ``stage`` names a
        progress bar.
        """
        # What the tasks work out stays with them, or a resumed run would ask for other solves.
        common = self._on(self.run)
        common._shared = copy(self._shared)
        common._shared.traces = deepcopy(self._shared.traces)
        for shared in (common, function):
            self.run.executor.share(shared)
        tasks = [partial(common._perform, function, item) for item in items]
        with cores(None):
            return list(self.run.each(self.start, tasks, stage, solving=False))

    def note_solve(self, iterations: int, error: float, seconds: float) -> None:
        """Add a solve that a method made itself, such as a solution's ``*info``, to the result."""
        self.run.log.append(SolveInfo(iterations, error, seconds))

    def label(self, theta: Array, covariance: Array, mc_error: Array | None = None) -> xr.Dataset:
        """A result's group ``estimate``, with a warning where its errors would mislead."""
        theta, family = np.asarray(theta, float), self.model.parameters
        mc_error = np.zeros(theta.size) if mc_error is None else mc_error
        return family.label_estimate(theta, *honest_errors(self.model, theta, covariance, mc_error))

    def windows(
        self,
        theta: Values,
        estimate: Array | None = None,
        covariance: Array | None = None,
        response: tuple[Array, Array] | None = None,
    ) -> Groups:
        """A result's groups ``windows`` and ``band_likelihood``, if the model has band powers.

        They are for a method that takes one Newton step from ``theta`` to its ``estimate``. The
        ``covariance`` of that is by default the inverse of the Fisher matrix. A method with other
        weights gives the ``response`` of its own statistic: to each ``C_l``, with the shape
        ``(parameter, field, field, l)``, and to the parameters. With an unknown field they are
        those of a Gaussian sky that has the power which delensing leaves.
        """
        if self.model.cmb_parameters.bands is None:
            return {}
        if self.model.unknown_field is not None:
            gaussian = self.with_model(delensed(self.model), "delensed")
            return gaussian.windows(theta, estimate, covariance, response)
        point = self._point(theta, "band window", needs_data=False)
        with cores(None):
            if response is None:
                expansion = expand(*self._fisher(point), np.zeros(point.size))
            else:
                expansion = Expansion(point, *response, np.zeros(point.size))
            if estimate is not None:
                covariance = invert(expansion.fisher) if covariance is None else covariance
                expansion = replace(expansion, score=invert(covariance) @ (estimate - point))
            return band_windows(self.estimators, expansion, covariance)

    def describe_sky(self, theta: Values, draws: int = 0) -> Groups:
        """A result's groups ``maps``, ``fit``, ``channels`` and ``residuals``."""
        point, chain = self._point(theta), Alternation().start(self.run)
        with cores(None):
            return describe_sky(self.run, point, draws, chain, self.estimators.dense)

    def __repr__(self) -> str:
        return f"<Likelihood of {', '.join(self.names)}, given {self.data.size} samples>"

    def _on(self, run: Run) -> Self:
        other = copy(self)
        other.run, other.estimators, other._fit = run, self.estimators.on(run), None
        return other

    def _perform(self, function: Callable[[Self, Any], ArrayLike], item: object, run: Run) -> Array:
        return np.asarray(function(self._on(run), item), float)

    def _point(self, theta: Values, wanted: str | None = None, needs_data: bool = True) -> Array:
        if wanted:
            refuse_unknown_field(self.model, f"the {wanted}")
        if wanted and self.model.fields:
            raise InputError(f"a model with a non-Gaussian foreground has no {wanted}; use mcmc")
        if wanted and needs_data and self.data is self.model.data:
            self.model.require_data()
        points = allowed_points(theta, self.model.parameters)
        if len(points) > 1:
            raise InputError(f"expected one value of each parameter, got {len(points)}")
        return np.array(points[0])

    def _approximate(self, theta: Array) -> ApproximateFisher:
        known = self._shared.approximate
        if known is None or not np.array_equal(known.theta, theta):
            known = self._shared.approximate = ApproximateFisher(self.model, theta)
        return known

    def _fisher(
        self, theta: Array, precision: float | None = None
    ) -> tuple[ApproximateFisher, FisherSource]:
        """With no ``precision``, any measurement at these parameters will do."""
        known = self._shared.fisher
        if not (known and np.array_equal(known[0].theta, theta) and precision in (None, known[1])):
            precision = precision or min(0.03, self.mc_error / 2)
            approximate, source = self._approximate(theta), self.estimators.fisher(precision)
            source.measure(approximate)
            known = self._shared.fisher = approximate, precision, source
        return known[0], known[2]

    def _of_data(self, theta: Array) -> Array:
        """``d^T S^-1 d``, and then :meth:`quadratic`, from one solve that starts at zero."""
        if self._fit is None or self._fit[0] != theta.tobytes():
            approximate, data = self._approximate(theta), self.data
            tolerance = solve_tolerance(self.estimators)
            job = Job(
                lambda posterior, _: posterior.solve(data, tolerance=tolerance),
                lambda found: np.append(found.chi2(data), approximate.power(found) / 2),
            )
            (kept,) = self.run.solve(theta, [job])
            self._fit = theta.tobytes(), kept
        return self._fit[1]
