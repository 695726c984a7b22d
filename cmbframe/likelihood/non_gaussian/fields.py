"""Hamiltonian moves of the non-Gaussian foregrounds, given the rest of the sky."""

from collections.abc import Callable, Mapping

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.interfaces import Density, Operator, System
from cmbframe.likelihood.non_gaussian.leapfrog import Evaluation, leapfrog
from cmbframe.model.model import Model

_LEAPS = (4, 17)  # the number of steps is drawn from this range, which avoids periodic orbits
_ACCEPTANCE = 0.75


_Point = Evaluation[Array]
"""A log density and its gradient, with the position at which they were found."""


class FieldMoves:
    """Moves that leave ``p(f | s, d)`` unchanged. A positive field moves in its logarithm."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self._fields, self._responses = model.fields, model.field_responses
        self.start = np.reshape([f.density.start for f in model.fields], model.fields_shape)
        self._weights = [_mean_weight(model.system(), r, rng) for r in self._responses]
        if model.fields:
            _require_fixed_responses(model, rng)
        for field in model.fields:
            density = field.density
            if not np.isfinite(_prior(density, _position(density, density.start)).value):
                raise InputError(f"the prior of {field.name!r} is not finite at its own start")

    def subtract(self, data: Array, fields: Array) -> Array:
        """The data less these fields."""
        for response, field in zip(self._responses, fields, strict=True):
            data = data - response @ field
        return data

    def move(
        self,
        system: System,
        residual: Array,
        fields: Array,
        tuning: Mapping[str, Array],
        iteration: int,
        rng: np.random.Generator,
    ) -> tuple[Array, dict[str, Array]]:
        """Move each field in turn. ``residual`` is the data less everything, fields included.

        Returns the fields, and better values of the entries of ``tuning`` that these moves read.
        Those may be kept during warm-up only.
        """
        fields, tuned, rate = fields.copy(), {}, (iteration + 2) ** -0.6
        for k, (field, response) in enumerate(zip(self._fields, self._responses, strict=True)):
            density, target = field.density, residual + response @ fields[k]
            position = _position(density, fields[k])
            of_data = self._weights[k] * _slope(density, position) ** 2
            suited = _curvature(density, position) + of_data
            mass = tuning.get(f"field{k}_mass", suited)
            log_step = float(tuning.get(f"field{k}_log_step", np.log(0.5 * position.size**-0.25)))
            posterior = _posterior(density, response, system.weight, target)
            position, chance = _hamiltonian_step(posterior, position, mass, np.exp(log_step), rng)
            fields[k] = _field(density, position)
            residual = target - response @ fields[k]
            tuned[f"field{k}_mass"] = mass + rate * (suited - mass)
            tuned[f"field{k}_log_step"] = np.array(log_step + rate * (chance - _ACCEPTANCE))
        return fields, tuned


def _require_fixed_responses(model: Model, rng: np.random.Generator) -> None:
    """The fields' images in the data are subtracted as they are at the start."""
    own, values = model.split(model.parameters.start)
    sky = rng.standard_normal(model.modes.size)
    for index, name in enumerate(model.free.names):
        ends = (model.system(np.append(own, v)) for v in model.free.straddle(values, index))
        for below, above in zip(*(system.observations for system in ends), strict=True):
            if below is not above and _differ(below.response @ sky, above.response @ sky):
                raise InputError(
                    f"fit: {name} changes how a channel sees the sky, which cannot be fitted "
                    "beside a non-Gaussian foreground"
                )


def _differ(first: Array, second: Array) -> bool:
    return bool(np.linalg.norm(first - second) > 1e-12 * np.linalg.norm(first))


def _hamiltonian_step(
    evaluate: Callable[[Array], _Point],
    position: Array,
    mass: Array,
    step: float,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Return the new position, and the chance of accepting it."""
    start, momentum = evaluate(position), rng.standard_normal(position.size)
    steps, count = step * rng.uniform(0.5, 1.2) / np.sqrt(mass), int(rng.integers(*_LEAPS))
    with np.errstate(all="ignore"):  # a path that diverges is simply rejected
        end, chance = leapfrog(evaluate, start, position, momentum, steps, count)
    return end.found if end and rng.random() < chance else position, chance


def _posterior(
    density: Density, response: Operator, weight: Operator, data: Array
) -> Callable[[Array], _Point]:
    def evaluate(position: Array) -> _Point:
        prior = _prior(density, position)
        if not np.isfinite(prior.value):
            return prior
        misfit = data - response @ _field(density, position)
        weighted = weight @ misfit
        pull = _slope(density, position) * response.apply_adjoint(weighted)
        return _Point(prior.value - float(misfit @ weighted) / 2, prior.gradient + pull, position)

    return evaluate


def _prior(density: Density, position: Array) -> _Point:
    field = _field(density, position)
    value, gradient = density.log_density(field), density.gradient(field)
    if density.positive:  # with the Jacobian of f = exp(position)
        return _Point(value + position.sum(), field * gradient + 1, position)
    return _Point(value, gradient, position)


def _position(density: Density, field: Array) -> Array:
    return np.log(field) if density.positive else field


def _field(density: Density, position: Array) -> Array:
    return np.exp(position) if density.positive else position


def _slope(density: Density, position: Array) -> Array:
    return np.exp(position) if density.positive else np.ones_like(position)


def _curvature(density: Density, position: Array) -> Array:
    """The prior's curvature in each pixel, if they are independent. It only sets the pace."""
    step = 1e-5 * (1 + abs(position))
    change = _prior(density, position - step).gradient - _prior(density, position + step).gradient
    curvature = abs(change) / (2 * step)
    return np.maximum(curvature, 0.1 * np.median(curvature))


def _mean_weight(system: System, response: Operator, rng: np.random.Generator) -> float:
    """The mean diagonal of the likelihood's curvature, by one probe."""
    samples = response @ rng.standard_normal(response.shape[1])
    return float(samples @ (system.weight @ samples)) / response.shape[1]
