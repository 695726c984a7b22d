"""Exact answers by dense algebra, for problems of up to a few thousand samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from cmbframe._utils.arrays import Array, Indices
from cmbframe.interfaces import ModeMatrix, Observation, Operator
from cmbframe.model.model import Model


class _Change(NamedTuple):
    """``dC / d theta_i``, on the modes ``(field, mode)`` where it is not zero."""

    modes: Indices
    matrix: ModeMatrix

    @property
    def flat(self) -> Indices:
        return self.modes.ravel()


class DenseReference:
    """A model as explicit matrices. It shares no code with the solver or the methods.

    Templates are marginalised by keeping only the combinations of samples that are blind to
    them. Methods take the parameters ``theta``, and default to the start.

    Attributes
    ----------
    response, noise
        ``R`` for all components at the start, and ``N``, on those combinations of samples.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> dense = DenseReference(model)
    >>> bool(abs(dense.score(dense.maximum())) < 1e-3)
    True
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._blinds = [_blind_to_templates(observation) for observation in model.observations]
        self._blind: Array = linalg.block_diag(*self._blinds)
        self._known: list[tuple[object, Array]] = []
        self.response, self.noise = self._response(None), self._noise(None)
        self._last: tuple[list[float], Array] | None = None

    def prior_root(self, theta: Array | None = None) -> Array:
        """``C^1/2``, for all components."""
        return self.model.system(theta).root.as_matrix()

    def precision(self, theta: Array | None = None) -> Array:
        """``A = I + G^T N^-1 G``, the posterior precision of the whitened sky."""
        gain = self._response(theta) @ self.prior_root(theta)
        return np.eye(gain.shape[1]) + gain.T @ np.linalg.solve(self._noise(theta), gain)

    def covariance(self, theta: Array | None = None) -> Array:
        """``(C^-1 + R^T N^-1 R)^-1``, the posterior covariance of the sky's modes."""
        root = self.prior_root(theta)
        return root @ np.linalg.solve(self.precision(theta), root.T)

    def mean(self, theta: Array | None = None, data: Array | None = None) -> Array:
        """The Wiener-filtered modes, ``C R^T S^-1 d``."""
        return self.model.system(theta).root @ self.white_mean(theta, data)

    def white_mean(self, theta: Array | None = None, data: Array | None = None) -> Array:
        """The Wiener-filtered sky in units of the prior, ``G^T S^-1 d``."""
        weighted = linalg.cho_solve((self._cholesky(theta), True), self._reduce(data))
        return self.model.system(theta).root.apply_adjoint(self._response(theta).T @ weighted)

    def chi2(self, theta: Array | None = None, data: Array | None = None) -> float:
        """``d^T S^-1 d``."""
        white = _whiten(self._cholesky(theta), self._reduce(data))
        return float(white @ white)

    def log_likelihood(self, theta: Array | None = None, data: Array | None = None) -> float:
        """``-(d^T S^-1 d + ln det S) / 2``."""
        lower = self._cholesky(theta)
        white = _whiten(lower, self._reduce(data))
        return float(-white @ white / 2 - np.log(np.diag(lower)).sum())

    def fisher(self, theta: Array | None = None) -> Array:
        """``F_ij = tr(S^-1 S_i S^-1 S_j) / 2``."""
        return self._score_and_fisher(theta, None)[1]

    def score(self, theta: Array | None = None, data: Array | None = None) -> Array:
        """The gradient of the log-likelihood."""
        return self._score_and_fisher(theta, data)[0]

    def maximum(self, data: Array | None = None) -> Array:
        """The parameters of greatest likelihood, within their bounds."""
        family = self.model.parameters
        theta, value = family.start, self.log_likelihood(None, data)
        for _ in range(200):
            score, fisher = self._score_and_fisher(theta, data)
            step = _scoring_step(score, fisher, family.lower - theta, family.upper - theta)
            if step @ fisher @ step < 1e-7:
                return theta
            theta, value = self._climb(theta, value, step, data)
        raise AssertionError("the dense likelihood's maximum was not found")

    def _climb(
        self, theta: Array, value: float, step: Array, data: Array | None
    ) -> tuple[Array, float]:
        """Halve a step until it is allowed and the log-likelihood, now ``value``, does not fall."""
        family = self.model.parameters
        while True:
            trial = np.clip(theta + step, family.lower, family.upper)
            if family.feasible(trial) and (new := self.log_likelihood(trial, data)) >= value - 1e-9:
                return trial, new
            step = step / 2

    def _theta(self, theta: Array | None) -> Array:
        return self.model.parameters.start if theta is None else np.asarray(theta, float)

    def _reduce(self, data: Array | None) -> Array:
        return self._blind @ (self.model.data if data is None else data)

    def _response(self, theta: Array | None) -> Array:
        system = self.model.system(self._theta(theta))
        if not system.is_plain:
            return self._blind @ _matrix(system.response)
        rows = zip(system.mixing, self._blinds, system.observations, strict=True)
        return np.concatenate([np.kron(a, self._once(b, o.response)) for a, b, o in rows])

    def _once(self, blind: Array, response: Operator) -> Array:
        """A channel's response, which most parameters leave alone."""
        found = next((matrix for known, matrix in self._known if known is response), None)
        found = blind @ _matrix(response) if found is None else found
        others = [pair for pair in self._known if pair[0] is not response]
        self._known = [*others, (response, found)][-2 * len(self._blinds) :]
        return found

    def _noise(self, theta: Array | None) -> Array:
        noise = self.model.system(self._theta(theta)).noise
        return np.asarray(self._blind @ noise.as_matrix() @ self._blind.T)

    def _total(self, theta: Array) -> Array:
        """``S``, the covariance of the data."""
        system, response = self.model.system(theta), self._response(theta)
        total = self._noise(theta)
        if system.correlations:
            gain = _product(response, system.root)
            return total + gain @ gain.T
        for prior, part in zip(system.priors, np.hsplit(response, len(system.priors)), strict=True):
            if prior.is_isotropic:
                total += _times(part.reshape(len(part), *system.modes.shape), prior.power) @ part.T
            else:
                gain = _product(part, prior.root)
                total += gain @ gain.T
        return total

    def _cholesky(self, theta: Array | None) -> Array:
        """``L``, with ``S = L L^T`` the covariance of the data. The last one is kept."""
        theta = self._theta(theta)
        if self._last is None or self._last[0] != theta.tolist():
            self._last = theta.tolist(), linalg.cholesky(self._total(theta), lower=True)
        return self._last[1]

    def _score_and_fisher(self, theta: Array | None, data: Array | None) -> tuple[Array, Array]:
        """The CMB's parameters come first, and then the others.

        With ``r = L^-1 d`` and ``D_i = L^-1 S_i L^-T``, the score is ``(r^T D_i r - tr D_i) / 2``
        and the Fisher matrix ``tr(D_i D_j) / 2``.
        """
        theta, lower = self._theta(theta), self._cholesky(theta)
        gain = _whiten(lower, self._response(theta)[:, : self.model.modes.size])
        residual = _whiten(lower, self._reduce(data))
        changes = self._cmb_changes(theta)
        slopes = [
            _whiten(lower, _whiten(lower, self._slope(theta, k)).T)
            for k in range(len(changes), theta.size)
        ]
        if gain.shape[1] > 2 * len(gain):  # matrices on the samples are then the smaller
            own = [_times(gain[:, c.modes], c.matrix) @ gain[:, c.flat].T for c in changes]
            changes, slopes, gain = [], own + slopes, gain[:, :0]
        score, fisher = _cmb_terms(changes, gain, residual)
        score += [residual @ slope @ residual - np.trace(slope) for slope in slopes]
        fisher = np.pad(fisher, (0, len(slopes)))
        for k, slope in enumerate(slopes, len(changes)):
            on_modes = gain.T @ slope @ gain
            for i, change in enumerate(changes):
                block = on_modes[np.ix_(change.flat, change.flat)]
                fisher[i, k] = fisher[k, i] = np.sum(block * change.matrix.as_matrix())
            fisher[k, len(changes) :] = [np.sum(slope * other) for other in slopes]
        return np.array(score) / 2, fisher / 2

    def _cmb_changes(self, theta: Array) -> list[_Change]:
        numbers = np.arange(self.model.modes.size).reshape(self.model.modes.shape)
        derivatives = self.model.parameters.derivatives(theta)
        return [_Change(numbers[:, found.support], found.matrix) for found in derivatives]

    def _slope(self, theta: Array, k: int) -> Array:
        """``dS / d theta_k`` for a parameter that is not the CMB's, by differences."""
        family = self.model.parameters
        step = 1e-4 * (abs(theta[k]) or 1) * np.eye(theta.size)[k]
        above, below = (np.clip(theta + s, family.lower, family.upper) for s in (step, -step))
        return (self._total(above) - self._total(below)) / float(above[k] - below[k])


def _matrix(operator: Operator) -> Array:
    """By columns or by rows, whichever are fewer."""
    wide = operator.shape[1] > operator.shape[0]
    return operator.T.as_matrix().T if wide else operator.as_matrix()


def _product(rows: Array, operator: Operator) -> Array:
    """A matrix times an operator, with as few applications as will do."""
    if len(rows) >= operator.shape[1]:
        return rows @ operator.as_matrix()
    return np.reshape([operator.apply_adjoint(row) for row in rows], (-1, operator.shape[1]))


def _cmb_terms(changes: list[_Change], gain: Array, residual: Array) -> tuple[list[float], Array]:
    """Twice the score and Fisher matrix, from ``Q = R^T S^-1 R`` and ``y = R^T S^-1 d``."""
    y, q = gain.T @ residual, gain.T @ gain
    products = [_times(q[:, change.modes], change.matrix) for change in changes]  # of Q C_i
    pairs = list(zip(changes, products, strict=True))
    score = [float(y[c.flat] @ (c.matrix @ y[c.flat]) - np.trace(qc[c.flat])) for c, qc in pairs]
    fisher = [[np.sum(qa[b.flat] * qb[a.flat].T) for b, qb in pairs] for a, qa in pairs]
    return score, np.reshape(fisher, (len(changes),) * 2)


def _scoring_step(score: Array, fisher: Array, least: Array, most: Array) -> Array:
    """The step within bounds that maximises ``score . step - step^T fisher step / 2``."""
    upper = linalg.cholesky(fisher)
    target = linalg.solve_triangular(upper, score, trans="T")
    step: Array = optimize.lsq_linear(upper, target, (least, most), "bvls").x
    return step


def _blind_to_templates(observation: Observation) -> Array:
    """Orthonormal rows that span the combinations of samples in which no template shows."""
    columns = [*observation.templates.values()]
    columns += [t for found in observation.template_sets for t in found.operator.as_matrix().T]
    templates = np.array([t / (np.linalg.norm(t) or 1) for t in columns])
    return linalg.null_space(templates, 1e-7).T if templates.size else np.eye(observation.data.size)


def _whiten(lower: Array, values: Array) -> Array:
    """``L^-1 values``."""
    white: Array = linalg.solve_triangular(lower, values, lower=True)
    return white


def _times(rows: Array, matrix: ModeMatrix) -> Array:
    """Multiply rows ``(row, field, mode)`` by the matrix, and flatten them."""
    product: Array = np.einsum("rfk,fgk->rgk", rows, matrix.blocks)
    return product.reshape(len(rows), matrix.shape[0])
