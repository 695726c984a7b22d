"""The two factors of ``det S = det N det A``, on the samples that are free of the templates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from cmbframe._utils.arrays import Array
from cmbframe.errors import ConvergenceError
from cmbframe.interfaces import System
from cmbframe.likelihood.reduction import (
    cholesky,
    log_determinant,
    noise_matrix,
    solve_lower,
    template_basis,
    template_count,
)
from cmbframe.likelihood.trace_probes import random_signs
from cmbframe.runtime.run import Run

_DENSE_SAMPLES = 6000  # up to which correlated noise is factorised as a matrix
_DENSE_TEMPLATES = 3e7  # up to this many numbers, the templates are held as columns
_MOST_LANCZOS = 3000
_POWER_STEPS = 12
_BIAS = 0.1  # the most that Gauss's rule, or the solves, may add to a logarithm


@dataclass(frozen=True)
class ProbeSum:
    """A sum of independent terms, each of which is the mean over some probes.

    Attributes
    ----------
    terms
        Shape ``(term, probe)``.
    bias
        A bound on the error that more probes would not remove.
    """

    terms: Array
    bias: float = 0.0

    @classmethod
    def exact(cls, value: float, probes: int) -> "ProbeSum":
        """A term with no scatter."""
        return cls(np.full((1, probes), value))

    def __add__(self, other: "ProbeSum") -> "ProbeSum":
        return ProbeSum(np.concatenate([self.terms, other.terms]), self.bias + other.bias)

    @property
    def value(self) -> float:
        """The estimate."""
        return float(self.terms.mean(axis=1).sum())

    @property
    def error(self) -> float:
        """Its standard error, with the bias added in quadrature."""
        variance = (self.terms - self.terms[:, :1]).var(axis=1, ddof=1).sum() / self.terms.shape[1]
        return float(np.sqrt(variance + self.bias**2))


class SignalDeterminant:
    """``ln det A``, for ``A = I + G^T N^-1 G``, by raising the signal's power ``t`` from 0 to 1.

    The slope in ``ln t`` is ``tr(I - A_t^-1)``, which is the mean chi-square of signals made from
    random signs. So each probe is an ordinary solve, whose error enters squared. In
    ``s = ln(1 + t top)`` every eigenvalue up to ``top`` adds a logistic curve, for which Gauss's
    rule converges geometrically. Each node has its own probes, so that their errors average out.

    Parameters
    ----------
    points
        All the parameters at which it will be wanted. They share nodes and probes, so that most
        of the error cancels between them.
    """

    def __init__(self, run: Run, points: Array, probes: int) -> None:
        self._run, self._probes, model = run, probes, run.model
        top = 1.5 * max(_largest_eigenvalue(run, model.system(theta)) for theta in points) + 1
        most = min(model.data.size, model.system().root.shape[1]) * np.log1p(top) / 2
        for count in range(2, 80):
            self._powers, self._weights, self._relative_error = _gauss_rule(top, count)
            if self._relative_error * most < _BIAS:
                break
        self._tolerance = float(np.sqrt(2 * _BIAS / self._weights.sum()))

    def __call__(self, theta: Array) -> ProbeSum:
        """The estimate at one of the points."""
        task = partial(_slopes, theta, self._probes, self._tolerance)
        tasks = [partial(task, node, power) for node, power in enumerate(self._powers)]
        found = np.array(list(self._run.each(theta, tasks, "log-likelihood")))
        slopes, excess = found[:, 0], found[:, 1] / 2  # the truth is within twice that below
        estimate = ProbeSum(self._weights[:, None] * (slopes - excess))
        of_solves = float(self._weights @ excess.mean(axis=1))
        return replace(estimate, bias=of_solves + self._relative_error * abs(estimate.value))


def noise_determinant(run: Run, system: System, probes: int) -> ProbeSum:
    """``ln det N + ln det (T^T N^-1 T)``, for orthonormal templates ``T``.

    It is exact for independent noise and for few samples, unless the templates are very many.
    The rest is by stochastic Lanczos quadrature (Ubaru, Chen and Saad 2017).
    """
    size, noise, inverse = system.noise.shape[0], system.noise, system.inverse_noise
    signs = [partial(random_signs, run.rng("noise", k), (size,)) for k in range(probes)]
    variance, trial = noise.apply(np.ones(size)), random_signs(run.rng("noise"), (size,))
    if np.allclose(noise.apply(trial), variance * trial, rtol=1e-12, atol=0):
        found = ProbeSum.exact(float(np.log(variance).sum()), probes)
    elif size <= _DENSE_SAMPLES:
        lower = cholesky(noise_matrix(system))
        upper = np.linalg.qr(solve_lower(lower, template_basis(system))).R
        return ProbeSum.exact(log_determinant(lower) + log_determinant(upper), probes)
    elif system.weighs_by_iteration:  # the sum is also ln det N on what the templates leave
        project = system.projector.apply
        level, dof = float(np.median(_white_variance(system))), size - template_count(system)

        def on_rest(samples: Array) -> Array:
            return samples + project(noise.apply(rest := project(samples)) / level - rest)

        found = _trace_log(on_rest, [project(make()) for make in signs])
        return found + ProbeSum.exact(dof * float(np.log(level)), probes)
    else:
        variance = _white_variance(system)
        scale = variance**-0.5
        found = ProbeSum.exact(float(np.log(variance).sum()), probes)
        found += _trace_log(lambda v: scale * noise.apply(scale * v), [make() for make in signs])

    if not (count := template_count(system)):
        return found
    if count * max(size, 10 * count) <= _DENSE_TEMPLATES:
        basis = np.ascontiguousarray(template_basis(system).T)
        gram = np.array([basis @ inverse.apply(row) for row in basis])
        return found + ProbeSum.exact(log_determinant(cholesky(gram)), probes)

    def on_templates(samples: Array) -> Array:
        """``N^-1`` between templates, and a typical eigenvalue of it on all else."""
        rest = system.projector.apply(samples)
        weighted = inverse.apply(samples - rest)
        return weighted - system.projector.apply(weighted) + rest / np.median(variance[::97])

    starts = [(v := make()) - system.projector.apply(v) for make in signs]
    return found + _trace_log(on_templates, starts)


def _white_variance(system: System) -> Array:
    observations = system.observations
    return np.concatenate([np.broadcast_to(o.noise.variance, o.data.shape) for o in observations])


def _gauss_rule(top: float, count: int) -> tuple[Array, Array, float]:
    """Nodes ``t`` and weights for an integral over ``ln t``, and its worst relative error."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    length = np.log1p(top)
    s = (nodes + 1) * length / 2
    powers, weights = np.expm1(s) / top, weights * length / 2 / -np.expm1(-s)
    eigenvalues = np.geomspace(1e-3, top, 400)[:, None]
    found = (powers * eigenvalues / (1 + powers * eigenvalues)) @ weights
    return powers, weights, float(abs(found / np.log1p(eigenvalues[:, 0]) - 1).max())


def _slopes(
    theta: Array, probes: int, tolerance: float, node: int, power: float, run: Run
) -> Array:
    """Each probe's chi-square at this power, and the most by which it is too high."""
    system = run.model.system(theta)
    system = replace(system, priors=tuple(prior.scaled(power) for prior in system.priors))
    posterior, found = run.prepared(system), []
    for index in range(probes):
        signs = random_signs(run.rng("determinant", node, index), system.root.shape[1:])
        samples = system.gain.apply(signs)
        solution = posterior.solve(samples, tolerance=tolerance)
        run.log.append(solution.info)
        found.append([solution.chi2(samples), solution.info.error**2])
    return np.transpose(found)


def _largest_eigenvalue(run: Run, system: System) -> float:
    """That of ``G^T N^-1 G``, from below; where ``N^-1`` is costly, with the noise's floor."""
    precision = system.data_precision
    if system.weighs_by_iteration:
        precision = system.gain.T @ system.floor_weights[1] @ system.gain
    vector, value = run.rng("power method").standard_normal(system.root.shape[1]), 0.0
    for _ in range(_POWER_STEPS):
        vector = precision.apply(vector / (np.linalg.norm(vector) or 1))
        value = float(np.linalg.norm(vector))
    return value


def _trace_log(matrix: Callable[[Array], Array], probes: list[Array]) -> ProbeSum:
    """``v^T ln(M) v`` for each probe."""
    values, errors = np.transpose([_lanczos_log(matrix, probe) for probe in probes])
    return ProbeSum(values[None], float(errors.mean()))


def _lanczos_log(matrix: Callable[[Array], Array], start: Array) -> tuple[float, float]:
    """``v^T ln(M) v``, and by how much it changed while the number of steps last grew by half."""
    if not (norm := float(np.linalg.norm(start))):
        return 0.0, 0.0
    vector, before, due, last = start / norm, np.zeros_like(start), 8, np.inf
    diagonal: list[float] = []
    beside = [0.0]
    while len(diagonal) < _MOST_LANCZOS:
        image = matrix(vector) - beside[-1] * before
        diagonal.append(float(vector @ image))
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        exhausted = beside[-1] < 1e-10 * diagonal[-1]
        if exhausted or len(diagonal) == due:
            nodes, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
            value = norm**2 * float(vectors[0] ** 2 @ np.log(nodes))
            if exhausted or abs(value - last) < 0.003 * norm:
                return value, 0.0 if exhausted else abs(value - last)
            due, last = due * 3 // 2, value
        before, vector = vector, image / beside[-1]
    raise ConvergenceError(
        f"the noise's determinant has not converged in {_MOST_LANCZOS} steps, as its power spans "
        "too many decades; marginalise its slowest drifts as templates"
    )
