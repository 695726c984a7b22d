"""The exact likelihood of a small problem, by dense algebra."""

import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.interfaces import ModeMatrix
from cmbframe.likelihood.dense_cost import dense_cost, is_cheaper, varying_modes
from cmbframe.likelihood.expansion import by_multipole
from cmbframe.likelihood.factorisation import (
    Factorisation,
    ModeFactorisation,
    SampleFactorisation,
    contract,
)
from cmbframe.likelihood.reduction import ModeReduction, Reduction, SampleReduction
from cmbframe.model.model import Model
from cmbframe.model.parameters.derivatives import Derivative

_MOST_BYTES = 16e9  # even when it is asked for


class _Point:
    """All that has been worked out at one value of the parameters."""

    def __init__(self, theta: Array, factorisation: Factorisation) -> None:
        self.theta, self.factorisation = theta.copy(), factorisation
        self.slopes: list[Array] | None = None
        self.fisher: Array | None = None


class _Reduced(NamedTuple):
    others: Array
    reduction: Reduction


class DenseLikelihood:
    """``ln p(d | theta)`` and its derivatives, with no Monte Carlo error.

    Every method takes all of the model's parameters, and none includes the prior. The matrices of
    the last parameters are kept, so several questions about one point cost little more than one.

    Parameters
    ----------
    gradients
        Whether derivatives by the parameters after the CMB's will be wanted. They need matrices
        on the samples.

    Attributes
    ----------
    cost
        The space that it works in, and how long it takes.
    """

    def __init__(self, model: Model, gradients: bool = True) -> None:
        self.model, self.cost = model, dense_cost(model, gradients)
        self._gradients, self._varying = gradients, varying_modes(model)
        self._reduced: _Reduced | None = None
        self._local = threading.local()  # each thread has its own last point

    @property
    def has_noise_determinant(self) -> bool:
        """Whether :meth:`log_likelihood` includes ``-ln det N / 2``."""
        return self.cost.reduce_on_samples

    def log_likelihood(self, theta: Array, data: Array | None = None) -> float:
        """``-(d^T S^-1 d + ln det S) / 2``, on an orthonormal basis blind to the templates."""
        found = self._at(theta).factorisation
        return -(found.chi2(self._data(data)) + found.log_determinant) / 2

    def score(self, theta: Array, data: Array | None = None) -> Array:
        """The gradient, ``(u^T S_i u - tr S^-1 S_i) / 2`` with ``u = S^-1 d``."""
        point, data = self._at(theta), self._data(data)
        found = point.factorisation
        filtered = found.filtered(data)
        excess = filtered[:, None] * filtered - found.filter_blocks()
        score = list(contract(excess, self._derivatives(theta)))
        if isinstance(found, SampleFactorisation):
            white = found.whiten_data(data)
            score += [white @ slope @ white - np.trace(slope) for slope in self._slopes(point)]
        return np.asarray(np.array(score) / 2)

    def wiener_filter(self, theta: Array, data: Array | None = None) -> Array:
        """``x = G^T S^-1 d``: the mean of all components, in units of their priors."""
        found, system = self._at(theta).factorisation, self.model.system(theta)
        data = self._data(data)
        varying, cmb = found.filtered(data), system.priors[0].power
        modes = np.zeros((len(system.priors), *self.model.modes.shape))
        modes[0][:, self._varying] = varying
        modes[0] = cmb.apply(modes[0].ravel()).reshape(modes[0].shape)
        weighted = found.reduction.weigh(data - system.response.apply(modes.ravel()))
        filtered = system.response.apply_adjoint(weighted).reshape(modes.shape)
        filtered[0][:, self._varying] = varying  # the same, with less rounding
        return system.root.apply_adjoint(filtered.ravel())

    def times_filter(self, theta: Array, skies: Array) -> Array:
        """``B^T S^-1 B`` times skies ``(sky, field, mode)`` of the CMB, up to ``geometry.lmax``."""
        found, factorisation = np.zeros(skies.shape), self._at(theta).factorisation
        found[..., self._varying] = factorisation.times_filter(skies[..., self._varying])
        return found

    def fisher(self, theta: Array) -> Array:
        """``F_ij = tr(S^-1 S_i S^-1 S_j) / 2``."""
        point = self._at(theta)
        if point.fisher is None:
            derivatives, slopes = self._derivatives(theta), self._slopes(point)
            fisher = np.pad(point.factorisation.fisher(derivatives), (0, len(slopes)))
            pairs = zip(slopes, self._slope_responses(point), strict=True)
            for k, (slope, response) in enumerate(pairs, len(derivatives)):
                others = [np.vdot(slope, other) / 2 for other in slopes]
                fisher[k] = fisher[:, k] = [*contract(response, derivatives), *others]
            point.fisher = fisher
        return point.fisher.copy()

    def response(self, theta: Array) -> Array:
        """How the mean score changes with the true sky's spectrum.

        Returns
        -------
        ``tr(S^-1 S_i S^-1 S_l) / 2``, of shape ``(parameter, field, field, modes.lmax + 1)``, where
        ``S_l`` is the derivative by one spectrum's ``C_l`` in uK^2. It is left at zero above
        ``geometry.lmax``. The estimate changes by ``F^-1`` times it.
        """
        point, modes = self._at(theta), self.model.modes
        by_mode = [point.factorisation.response(d) for d in self._derivatives(theta)]
        both = 2 - np.eye(len(modes.fields))[..., None]  # a cross spectrum enters C twice
        varying = replace(modes, ell=modes.ell[self._varying])
        return both * by_multipole(varying, np.array(by_mode + self._slope_responses(point)))

    def __reduce__(self) -> tuple[object, ...]:
        """Each process makes its own matrices."""
        return DenseLikelihood, (self.model, self._gradients)

    def _data(self, data: Array | None) -> Array:
        return self.model.data if data is None else data

    def _at(self, theta: Array) -> _Point:
        point: _Point | None = getattr(self._local, "point", None)
        if point is None or not np.array_equal(point.theta, theta):
            self._local.point = point = None  # frees its matrices first
            self._local.point = point = _Point(theta, self._factorise(theta))
        return point

    def _factorise(self, theta: Array) -> Factorisation:
        own, others = self.model.split(theta)
        reduced = self._reduced
        if reduced is None or not np.array_equal(reduced.others, others):
            kind = SampleReduction if self.cost.reduce_on_samples else ModeReduction
            at = np.concatenate([self.model.cmb_parameters.start, others])
            self._reduced = reduced = _Reduced(
                others.copy(), kind(self.model.system(at), self._varying)
            )
        power = ModeMatrix(self.model.cmb_parameters.power(own).blocks[..., self._varying])
        if self.cost.factorise_on_samples and isinstance(reduced.reduction, SampleReduction):
            return SampleFactorisation(reduced.reduction, power)
        return ModeFactorisation(reduced.reduction, power)

    def _derivatives(self, theta: Array) -> list[Derivative]:
        """``C_i`` on the varying modes; just inside a bound that leaves a parameter idle."""
        own = self.model.split(self.model.parameters.off_bounds(theta))[0]
        place, found = np.cumsum(self._varying) - 1, []
        for derivative in self.model.cmb_parameters.derivatives(own):
            kept = self._varying[derivative.support]
            blocks = ModeMatrix(derivative.matrix.blocks[..., kept])
            found.append(Derivative(place[derivative.support[kept]], blocks))
        return found

    def _slopes(self, point: _Point) -> list[Array]:
        """The whitened ``S_i`` of the parameters after the CMB's."""
        found = point.factorisation
        if not isinstance(found, SampleFactorisation) or not self.model.split(point.theta)[1].size:
            return []
        if point.slopes is None:
            inside = self.model.parameters.off_bounds(point.theta)
            point.slopes = [found.whiten_slope(s) for s in self.model.covariance_slopes(inside)]
        return point.slopes

    def _slope_responses(self, point: _Point) -> list[Array]:
        found = point.factorisation
        if not isinstance(found, SampleFactorisation):
            return []
        return [found.slope_response(slope) for slope in self._slopes(point)]


def choose_dense(
    model: Model, wanted: bool | None, gradients: bool = True, mc_error: float = 0.2
) -> DenseLikelihood | None:
    """The dense likelihood if it is ``wanted``; or, for ``None``, if it is cheaper than probes.

    Raises
    ------
    InputError
        If it is wanted, and the model is too large or has a non-Gaussian foreground.
    """
    if not (is_cheaper(model, gradients, mc_error) if wanted is None else wanted):
        return None
    if model.fields:
        raise InputError("solver.dense: a non-Gaussian foreground has no dense likelihood")
    dense = DenseLikelihood(model, gradients)
    if dense.cost.bytes == np.inf:
        raise InputError(
            "solver.dense: with time streams that are split across workers, it can fit only the "
            "CMB's spectrum; leave it out"
        )
    if dense.cost.bytes > _MOST_BYTES:
        raise InputError(
            f"solver.dense: {model.data.size} samples and {model.modes.size} modes would need "
            f"{dense.cost.bytes / 1e9:.3g} GB; leave it out"
        )
    return dense
