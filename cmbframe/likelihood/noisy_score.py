"""A measurement of the log-likelihood's gradient, which knows its own Monte Carlo error."""

from dataclasses import dataclass, field

import numpy as np

from cmbframe._utils.arrays import Array


@dataclass(frozen=True)
class Score:
    """``u^T S_i u`` for each parameter, and each probe's estimate of ``tr S^-1 S_i``."""

    power: Array
    traces: Array
    controls: Array | None = field(default=None, kw_only=True)
    """Rough estimates, by the probes of ``traces`` and by further ones."""
    log_likelihood: float | None = field(default=None, kw_only=True)
    """Its value, where that is known exactly."""
    is_simulated: bool = field(default=False, kw_only=True)
    """Whether simulations have taken the place of the probes."""
    carried: float = field(default=0.0, kw_only=True)
    """The noise from carrying the traces here by one probe, over that of a probe's own."""

    @property
    def value(self) -> Array:
        """The gradient of the log-likelihood."""
        return np.asarray((self.power - sum(term.mean(axis=0) for term in self._terms())) / 2)

    @property
    def covariance(self) -> Array:
        """That of its Monte Carlo error."""
        parts = [np.atleast_2d(np.cov(term.T / 2)) * share for term, share in self._noises()]
        return np.asarray(sum(parts))

    def mc_error(self, covariance: Array) -> Array:
        """The standard error that the probes' scatter puts on a Newton step."""
        return np.asarray(np.linalg.norm(self.errors_by_term(covariance), axis=0))

    def errors_by_term(self, covariance: Array) -> list[Array]:
        """Its part from the probes that are solved to the tolerance, and from any controls."""
        steps = [(term @ covariance / 2, share) for term, share in self._noises()]
        return [rows.std(axis=0, ddof=1) * np.sqrt(share) for rows, share in steps]

    def _noises(self) -> list[tuple[Array, float]]:
        """Each term, and the share of one probe's variance that is left in the score."""
        *first, last = self._terms()
        return [*((term, 1 / len(term)) for term in first), (last, 1 / len(last) + self.carried**2)]

    def _terms(self) -> list[Array]:
        if self.controls is None:
            return [self.traces]
        return [self.traces - self.controls[: len(self.traces)], self.controls]
