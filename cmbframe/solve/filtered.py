"""Preconditioning for filtered maps, by any preconditioner that knows only plain ones.

That one is set up on a *stand-in*: the same maps with no filter, and with isotropic noise. Its
``M`` then serves as ``Z^T M Z + X^T X``, where ``Z`` first removes from a residual what the
filter's modes, or the noise's few loudest patterns, can explain. Removing them by a plain
least-squares fit would not do: it turns the bright large scales at a mask's edge into faint
stripes, which ``M`` weighs heavily.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from cmbframe._utils.arrays import Array, Flags
from cmbframe.approx.small_scales.survey import typical_envelope
from cmbframe.data_model.system import invertible
from cmbframe.errors import InputError
from cmbframe.interfaces import (
    ApproximateInverse,
    Diagonal,
    ExcessNoise,
    Linear,
    ModeMatrix,
    Observation,
    Operator,
    Preconditioner,
    Select,
    SkyPrior,
    System,
    block_diagonal,
)
from cmbframe.linalg.map_templates import DenseTemplates, RowsAndColumns
from cmbframe.model.instrument.covariances import Independent
from cmbframe.plugins import Registry

Approximation = Callable[[System], ApproximateInverse]

_TAPER = 8  # pixels from a mask's edge, over which the fit of stripes gains its full weight
_LEAST_WEIGHT = 1e-4
_UNSEEN = 1e-13  # a column's weight, over that under white noise alone, that is mere rounding


def prepare_through_filters(
    prepare: Callable[[System], Approximation], system: System
) -> Approximation:
    """``prepare(system)``, for a system that may have filtered maps."""
    if not any(map(_is_filtered, system.observations)):
        return prepare(system)
    stand_in = _StandIn()
    approximate = prepare(start := stand_in(system))
    tapered = _without_stripes(system, start.skies)
    loud = _LoudModes.of(system, _in_data_space(approximate(start), start).operator)

    def at(system: System) -> ApproximateInverse:
        plain = stand_in(system)
        found = _in_data_space(approximate(plain), plain)
        operator = tapered.T @ loud.around(found.operator) @ tapered
        wiener = found.corrector if found.wiener is None else found.wiener
        if wiener is None:
            return ApproximateInverse("data", operator)
        own = Select(np.arange(wiener.shape[0]) < system.root.shape[1])
        return ApproximateInverse(
            "data", operator, corrector=own @ wiener @ tapered, slack=found.slack
        )

    return at


def _is_filtered(observation: Observation) -> bool:
    return observation.pixels is not None and (
        observation.filters is not None or isinstance(observation.noise, ExcessNoise)
    )


class _StandIn:
    """Makes stand-ins, and keeps those of the latest observations."""

    def __init__(self) -> None:
        self._known: dict[Observation, tuple[Observation, tuple[SkyPrior, Operator] | None]] = {}

    def __call__(self, system: System) -> System:
        known = self._known
        known = self._known = {o: known.get(o) or _plain(o) for o in system.observations}
        priors, direct, mixing = list(system.priors), dict(system.direct), system.mixing
        for j, observation in enumerate(system.observations):
            if field := known[observation][1]:
                direct[len(priors)] = j, field[1]
                priors.append(field[0])
                mixing = np.column_stack([mixing, np.arange(len(mixing)) == j])
        return replace(
            system,
            observations=tuple(known[o][0] for o in system.observations),
            priors=tuple(priors),
            direct=direct,
            mixing=mixing,
            shared_noise=None,
        )


def _plain(observation: Observation) -> tuple[Observation, tuple[SkyPrior, Operator] | None]:
    """With no filter and white noise; and its correlated noise, as a direct component."""
    if not _is_filtered(observation):
        return observation, None
    noise, geometry = observation.noise, observation.geometry
    plain = replace(observation, template_sets=observation.fitted_sets)
    if not isinstance(noise, ExcessNoise):
        return plain, None
    plain = replace(plain, noise=Independent(noise.variance))
    if (power := noise.excess.power(geometry.modes.ell)) is None or not power.any():
        return plain, None
    transfer, envelope = invertible(observation.transfer), noise.excess.envelope
    response = geometry.synthesis(observation.pixels) @ Diagonal(transfer)
    typical = typical_envelope(envelope)
    if envelope is not None:
        response = Diagonal(envelope / typical) @ response
    power = power * (noise.scale * typical / transfer) ** 2
    return plain, (SkyPrior.isotropic(ModeMatrix(np.eye(len(power))[..., None] * power)), response)


def _in_data_space(found: ApproximateInverse, system: System) -> ApproximateInverse:
    """Mode space would need the inverse of the true noise in every iteration."""
    if found.space == "data":
        return found
    wiener = found.operator @ system.gain.T @ system.weight
    return ApproximateInverse.from_wiener_filter(system, wiener)


def _without_stripes(system: System, plain: System) -> Operator:
    """``Z`` for the stripes of all maps.

    ``M`` weighs the differences between maps by their noise alone, so no fit may take from one map
    sky that another keeps. Some maps therefore predict the sky, and the stripes of the others are
    fitted to what that leaves.
    """
    observations = system.observations
    sizes = [observation.data.size for observation in observations]
    fits = [_tapered_fit(observation) for observation in observations]
    cleaned, same = block_diagonal(fits), Linear(system.noise.shape, np.copy)
    for leads, follows in _predictions(observations):
        if (wiener := _wiener_filter(_of_channels(plain, leads))) is None:
            break
        leading, following = (Select(np.repeat(flags, sizes)) for flags in (leads, follows))
        left = following + _of_channels(plain, follows).gain @ wiener @ leading * -1.0
        own = block_diagonal(list(compress(fits, follows)))
        change = following.T @ (own + Linear(own.shape, np.negative)) @ left
        cleaned = (same + change) @ cleaned
    return cleaned


def _predictions(observations: Sequence[Observation]) -> Iterator[tuple[Flags, Flags]]:
    """In turn, the maps that predict the sky, and those whose stripes are then fitted again."""
    pairs = enumerate(observation.filters for observation in observations)
    stripes = {j: found for j, found in pairs if isinstance(found, RowsAndColumns)}
    areas = np.array([0 if o.pixels is None else o.area for o in observations])
    if not stripes or np.count_nonzero(areas) < 2:
        return
    is_filtered = np.isin(np.arange(areas.size), list(stripes))
    is_whole = (areas > 0) & ~is_filtered
    if areas[is_whole].max(initial=0) >= areas.max() / 2:
        yield is_whole, is_filtered
        return
    widest, first = stripes[int(areas.argmax())], np.zeros(areas.size, bool)
    alike = [j for j in stripes if widest.has_functions_of(stripes[j])]
    first[[j for j in alike if np.array_equal(stripes[j].observed, widest.observed)]] = True
    if (is_filtered & ~first).any():
        yield first | is_whole, is_filtered & ~first
    if len(alike) < np.count_nonzero(areas):  # the others keep sky that the first have lost
        yield (areas > 0) & ~first, first


def _of_channels(system: System, chosen: Flags) -> System:
    observations = tuple(compress(system.observations, chosen))
    return replace(system, observations=observations, mixing=system.mixing[chosen], couplings={})


def _wiener_filter(system: System) -> Operator | None:
    """An approximate one that is nearly exact inside a mask, if the model allows it."""
    try:
        extension: Preconditioner = Registry().create("preconditioner", "extension")
        return extension.prepare(system)(system).wiener
    except InputError:
        return None


def _tapered_fit(observation: Observation) -> Operator:
    """What a fit of the stripes leaves, if its weights fall smoothly to the edges of the mask."""
    filters, shape = observation.filters, (observation.data.size,) * 2
    if not isinstance(filters, RowsAndColumns):
        return Linear(shape, np.copy)
    taper = np.sin(np.pi / 2 * np.minimum((filters.distance_to_edge() - 0.5) / _TAPER, 1)) ** 2
    root = np.sqrt(np.maximum(taper, _LEAST_WEIGHT))
    projector = filters.projector(filters.scatter(root))
    project = Linear(shape, lambda samples: filters.gather(projector(filters.scatter(samples))))
    return Diagonal(1 / root) @ project @ Diagonal(root)


class _LoudModes(NamedTuple):
    """Columns ``W`` of extra noise, and the fit ``X`` of their amplitudes at the start.

    Attributes
    ----------
    prior
        For each column, 1 if its amplitude has unit variance, and 0 if it is a template.
    """

    columns: Operator
    fit: Array
    prior: Array

    @classmethod
    def of(cls, system: System, inverse: Operator) -> Self:
        parts = [_loud_columns(observation) for observation in system.observations]
        columns = block_diagonal([Linear(w.shape, w.dot, w.T.dot) for w, _ in parts])
        prior = np.concatenate([own for _, own in parts])
        weighted, gram = np.empty(columns.shape[::-1]), np.diag(prior)
        white, scale = np.empty(prior.size), np.zeros(prior.size)
        variance = np.concatenate([one.noise.variance for one in system.observations])
        for k, unit in enumerate(np.eye(prior.size)):
            weighted[k] = inverse.apply(column := columns.apply(unit))
            gram[k] += columns.apply_adjoint(weighted[k])
            white[k] = column @ (column / variance)
        seen = np.diag(gram) > _UNSEEN * white  # M may remove a column, as it does an offset
        scale[seen] = np.diag(gram)[seen] ** -0.5
        scales = np.outer(scale, scale)
        solution = linalg.pinvh(gram * scales, rtol=1e-10) if prior.size else gram
        return cls(columns, solution * scales @ weighted, prior)

    def around(self, inverse: Operator) -> Operator:
        """``(I - W X)^T M (I - W X) + X^T X``: Woodbury's identity, to second order in ``X``."""

        def apply(samples: Array) -> Array:
            amplitudes = self.fit @ samples
            weighted = inverse.apply(samples - self.columns.apply(amplitudes))
            weighted += (self.prior * amplitudes - self.columns.apply_adjoint(weighted)) @ self.fit
            return weighted

        return Linear(inverse.shape, apply) if self.prior.size else inverse


def _loud_columns(observation: Observation) -> tuple[Array, Array]:
    loud = lost = np.zeros((observation.data.size, 0))
    if isinstance(noise := observation.noise, ExcessNoise):
        loud = loud if (found := noise.excess.loudest()) is None else noise.scale * found
    if isinstance(observation.filters, DenseTemplates):
        lost = observation.filters.columns
    return np.hstack([loud, lost]), np.repeat([1.0, 0.0], [loud.shape[1], lost.shape[1]])
