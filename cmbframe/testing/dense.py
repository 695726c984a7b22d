"""Exact answers by dense algebra, for problems of up to a few thousand samples."""

import numpy as np
from scipy import linalg, optimize

from cmbframe.arrays import Array
from cmbframe.interfaces import Linear, ModeMatrix
from cmbframe.model.model import Model


class DenseReference:
    """A model as explicit matrices. It shares no code with the solver or the methods.

    Templates are marginalised by keeping only the combinations of samples that are blind to
    them. Methods take the parameters ``theta``, and default to the start.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        blind, responses, noises = [], [], []
        for seen in model.observations:
            size = seen.data.size
            templates = np.array([t / (np.linalg.norm(t) or 1) for t in seen.templates.values()])
            basis = linalg.null_space(templates, 1e-7) if templates.size else np.eye(size)
            blind.append(basis.T)
            responses.append(basis.T @ seen.response.as_matrix())
            noises.append(basis.T @ Linear((size, size), seen.noise.apply).as_matrix() @ basis)
        self._blind = linalg.block_diag(*blind)
        self._responses = responses
        self.response = self._response(None)
        self.noise: Array = linalg.block_diag(*noises)

    def prior_root(self, theta: Array | None = None) -> Array:
        """``F``, for all components."""
        return self.model.system(theta).root.as_matrix()

    def precision(self, theta: Array | None = None) -> Array:
        """``A = I + G^T N^-1 G``, the posterior precision of the whitened sky."""
        gain = self._response(theta) @ self.prior_root(theta)
        return np.eye(gain.shape[1]) + gain.T @ np.linalg.solve(self.noise, gain)

    def covariance(self, theta: Array | None = None) -> Array:
        """``(C^-1 + R^T N^-1 R)^-1``, the posterior covariance of the sky's modes."""
        root = self.prior_root(theta)
        return root @ np.linalg.solve(self.precision(theta), root.T)

    def mean(self, theta: Array | None = None, data: Array | None = None) -> Array:
        """The mean field's modes, ``C R^T S^-1 d``."""
        return self.model.system(theta).root @ self.white_mean(theta, data)

    def white_mean(self, theta: Array | None = None, data: Array | None = None) -> Array:
        """The mean field in units of the prior, ``G^T S^-1 d``."""
        weighted = linalg.cho_solve(self._factor(theta), self._reduce(data))
        return self.model.system(theta).root.apply_adjoint(self._response(theta).T @ weighted)

    def chi2(self, theta: Array | None = None, data: Array | None = None) -> float:
        """``d^T S^-1 d``."""
        data = self._reduce(data)
        return float(data @ linalg.cho_solve(self._factor(theta), data))

    def log_likelihood(self, theta: Array | None = None, data: Array | None = None) -> float:
        """``-(d^T S^-1 d + ln det S) / 2``."""
        factor, data = self._factor(theta), self._reduce(data)
        return float(-data @ linalg.cho_solve(factor, data) / 2 - np.log(np.diag(factor[0])).sum())

    def fisher(self, theta: Array | None = None) -> Array:
        """``F_ij = tr(S^-1 S_i S^-1 S_j) / 2``."""
        return self._derivatives(theta, None)[1]

    def score(self, theta: Array | None = None, data: Array | None = None) -> Array:
        """The gradient of the log-likelihood."""
        return self._derivatives(theta, data)[0]

    def maximum(self, data: Array | None = None) -> Array:
        """The parameters of greatest likelihood, within their bounds."""
        family = self.model.parameters
        theta, value = family.start, self.log_likelihood(None, data)
        for _ in range(200):
            score, fisher = self._derivatives(theta, data)
            upper = linalg.cholesky(fisher)
            target = linalg.solve_triangular(upper, score, trans="T")
            bounds = (family.lower - theta, family.upper - theta)
            step = optimize.lsq_linear(upper, target, bounds, "bvls").x
            if step @ fisher @ step < 1e-7:
                return theta
            while True:
                trial = np.clip(theta + step, family.lower, family.upper)
                if (
                    family.feasible(trial)
                    and (new := self.log_likelihood(trial, data)) >= value - 1e-9
                ):
                    break
                step /= 2
            theta, value = trial, new
        raise AssertionError("the dense likelihood's maximum was not found")

    def _response(self, theta: Array | None) -> Array:
        mixing = self.model.others.mixing(self.model.split(self._theta(theta))[1])
        return np.concatenate(
            [np.kron(*pair) for pair in zip(mixing, self._responses, strict=True)]
        )

    def _nuisance(self, theta: Array | None) -> Array:
        """The covariance of noise and foregrounds."""
        size, total = self.model.modes.size, self.noise.copy()
        priors = self.model.others.priors(self.model.split(self._theta(theta))[1])
        for p, prior in enumerate(priors, start=1):
            gain = self._response(theta)[:, p * size : (p + 1) * size] @ prior.root.as_matrix()
            total += gain @ gain.T
        return total

    @property
    def _cmb(self) -> Array:
        """The response to the CMB, of shape ``(sample, field, mode)``."""
        modes = self.model.modes
        return self.response[:, : modes.size].reshape(len(self.response), *modes.shape)

    def _theta(self, theta: Array | None) -> Array:
        return self.model.parameters.start if theta is None else np.asarray(theta, float)

    def _reduce(self, data: Array | None) -> Array:
        return np.asarray(self._blind @ (self.model.data if data is None else data))

    def _factor(self, theta: Array | None) -> tuple[Array, bool]:
        power = self.model.parameters.power(self._theta(theta))
        total = _times(self._cmb, power) @ self.response[:, : power.shape[0]].T + self._nuisance(
            theta
        )
        return linalg.cholesky(total, lower=True), True

    def _derivatives(self, theta: Array | None, data: Array | None) -> tuple[Array, Array]:
        modes, lower = self.model.modes, self._factor(theta)[0]
        white = linalg.solve_triangular(lower, self.response[:, : modes.size], lower=True)
        y = white.T @ linalg.solve_triangular(lower, self._reduce(data), lower=True)
        q = white.T @ white
        index, terms, score = [], [], []
        for derivative in self.model.parameters.derivatives(self._theta(theta)):
            rows = np.arange(modes.size).reshape(modes.shape)[:, derivative.support]
            index.append(rows.ravel())
            terms.append(_times(q[:, rows], derivative.matrix))  # the columns of Q C_i
            power = y[index[-1]] @ (derivative.matrix @ y[index[-1]])
            score.append(power - np.trace(terms[-1][index[-1]]))
        pairs = list(zip(index, terms, strict=True))
        fisher = np.array([[np.sum(a[j] * b[i].T) for j, b in pairs] for i, a in pairs])
        theta, residual = self._theta(theta), np.linalg.solve(lower, self._reduce(data))
        slopes = []  # L^-1 (dS / d theta) L^-T for the foregrounds' parameters, by differences
        for step in 1e-5 * np.eye(theta.size)[len(pairs) :]:
            change = self._nuisance(theta + step) - self._nuisance(
                np.maximum(theta - step, self.model.parameters.lower)
            )
            change /= np.sum(theta + step - np.maximum(theta - step, self.model.parameters.lower))
            slopes.append(np.linalg.solve(lower, np.linalg.solve(lower, change).T))
            score.append(residual @ slopes[-1] @ residual - np.trace(slopes[-1]))
        fisher = np.pad(fisher, (0, len(slopes)))
        for k, slope in enumerate(slopes, len(pairs)):
            on_modes = white.T @ slope @ white
            for i, derivative in enumerate(self.model.parameters.derivatives(theta)):
                block = on_modes[np.ix_(index[i], index[i])]
                fisher[i, k] = fisher[k, i] = np.sum(block * derivative.matrix.as_matrix())
            fisher[k, len(pairs) :] = [np.sum(slope * other) for other in slopes]
        return np.array(score) / 2, fisher / 2


def _times(rows: Array, matrix: ModeMatrix) -> Array:
    """Multiply rows ``(row, field, mode)`` by the matrix, and flatten them."""
    product = np.einsum("rfk,fgk->rgk", rows, matrix.blocks)
    return np.asarray(product.reshape(len(rows), matrix.shape[0]))
