"""The free parameters beside the CMB's spectrum: what each is called, and what it changes."""

import re
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import Distortion, Foreground, Options, Range
from cmbframe.model.parameters.matrices import FreeMatrix, free_matrices
from cmbframe.model.parameters.options import NumericOption, Path, find_options

Part = Literal["foreground", "channel", "distortion", "above lmax"]
"""The last has factors on the power above lmax, by Gaussian component and then by field."""

AMPLITUDE: Path = ("amplitude", "of the power")
"""Stands for the factor on a Gaussian foreground's power, which is none of its options."""
EMISSION = "of the emission"
"""Ends the path of one of ``Foreground.emission_parameters``."""


class Place(NamedTuple):
    """A number in the model: an option of one of its foregrounds, channels or distortions."""

    part: Part
    number: int
    path: Path


class FreeParameter(NamedTuple):
    """A parameter that is estimated with the CMB's. A shared one has several places."""

    name: str
    range: Range
    prior: object
    places: tuple[Place, ...]


class FreeParameters:
    """What the options ``fit`` ask for: the foregrounds', the channels', then the distortions'.

    Parameters
    ----------
    owners
        For each part of the model, its objects by name.

    Attributes
    ----------
    start, lower, upper
        The first guess at the values, and their bounds.
    matrices
        The covariances that some of them form, which limit them further.
    """

    def __init__(self, owners: Mapping[Part, Mapping[str, Options]]) -> None:
        by_name: dict[str, FreeParameter] = {}
        for part, objects in owners.items():
            for number, (name, owner) in enumerate(objects.items()):
                with blame(f"{part}[{number}]"), blame("fit"):
                    for parameter, shared in _requested(part, number, name, owner):
                        known = by_name.get(parameter.name)
                        by_name[parameter.name] = _joined(known, parameter, shared)
        self.matrices = list(_matrices(list(by_name.values()), owners))
        self._hold(list(by_name.values()))

    def _hold(self, parameters: list[FreeParameter]) -> None:
        self.each, self.names = parameters, [parameter.name for parameter in parameters]
        ranges = np.array([parameter.range for parameter in self.each], float).reshape(-1, 3)
        self.start, self.lower, self.upper = ranges.T
        for matrix in self.matrices:
            for index, floor in matrix.floors().items():
                self.lower[index] = max(self.lower[index], floor)

    def followed_by(self, more: Sequence[FreeParameter]) -> Self:
        """These parameters, and then some more."""
        longer = copy(self)
        longer._hold([*self.each, *more])
        return longer

    def __len__(self) -> int:
        return len(self.each)

    def changes(self, values: Array, part: Part, number: int) -> dict[Path, float]:
        """The options of one object that these values move from their start."""
        return {
            place.path: value
            for parameter, value in zip(self.each, values.tolist(), strict=True)
            for place in parameter.places
            if (place.part, place.number) == (part, number) and value != parameter.range.value
        }

    def straddle(self, values: Array, index: int) -> tuple[Array, Array]:
        """The values a small step below and above in one parameter, within its bounds."""
        step = 1e-5 * max(abs(values[index]), abs(self.start[index]) or 1)
        below, above = values.copy(), values.copy()
        down, up = np.min([(step, step), *(m.room(values, index) for m in self.matrices)], axis=0)
        below[index] = max(values[index] - down, self.lower[index])
        above[index] = min(values[index] + up, self.upper[index])
        return below, above


def distortion_names(distortions: Sequence[Distortion]) -> list[str]:
    """Each one's ``name``, or else its class's name in snake case."""
    return [
        d.name or re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(d).__name__).lower() for d in distortions
    ]


def _matrices(
    parameters: Sequence[FreeParameter], owners: Mapping[Part, Mapping[str, Options]]
) -> Iterator[FreeMatrix]:
    start = np.array([parameter.range.value for parameter in parameters])
    places = {place: index for index, one in enumerate(parameters) for place in one.places}
    for part, objects in owners.items():
        for number, owner in enumerate(objects.values()):
            own = {p.path: i for p, i in places.items() if (p.part, p.number) == (part, number)}
            with blame(f"{part}[{number}]"), blame("fit"):
                found = list(free_matrices(owner, own, start))
            yield from found


def _requested(
    part: Part, number: int, name: str, owner: Options
) -> Iterator[tuple[FreeParameter, bool]]:
    fit: dict[str, Any] = getattr(owner, "fit", {})
    for key, belief in fit.items():
        prior = dict(belief) if isinstance(belief, Mapping) else belief
        shared = prior.pop("shared", False) if isinstance(prior, dict) else False
        if not isinstance(shared, bool | str):
            raise InputError(f"{key}.shared: should be true, or a name for the parameter")
        for label, option in _options(owner, key).items():
            if isinstance(shared, str):
                full = shared + label.removeprefix(re.sub(r"[.[]", "_", key.removesuffix("]")))
            else:
                full = label if shared else f"{name}_{label}"
            if not re.fullmatch(r"\w[^/]*", full):
                raise InputError(
                    f"{full!r} labels variables, so its name must start with a letter and hold no /"
                )
            place = Place(part, number, option.path)
            yield FreeParameter(full, option.range, prior or "uniform", (place,)), bool(shared)


def _options(owner: Options, key: str) -> dict[str, NumericOption]:
    if isinstance(owner, Foreground):
        if key == "amplitude" and key not in type(owner).model_fields:
            # At zero amplitude the other parameters would have no effect, and so no estimate.
            return {key: NumericOption(AMPLITUDE, Range(1, 1e-6 * (len(owner.fit) > 1), np.inf))}
        if key in (declared := owner.emission_parameters()):
            return {key: NumericOption((key, EMISSION), declared[key])}
    options = find_options(owner, key)
    if any(option.path[0] == "filters" for option in options.values()):
        raise InputError(f"{key!r} cannot be fitted, as a filter's templates are fixed")
    return options


def _joined(known: FreeParameter | None, new: FreeParameter, shared: bool) -> FreeParameter:
    if known is None:
        return new
    if not shared:
        raise InputError(f"{new.name!r} names two parameters; change a `name`")
    if known.range.value != new.range.value:
        raise InputError(
            f"the shared parameter {new.name!r} starts at {new.range.value:g} here, and at "
            f"{known.range.value:g} elsewhere; give it one start"
        )
    priors = [prior for prior in (known.prior, new.prior) if prior != "uniform"] or ["uniform"]
    if priors[0] != priors[-1]:
        raise InputError(f"the shared parameter {new.name!r} has two priors; give it one")
    lower, upper = max(known.range.lower, new.range.lower), min(known.range.upper, new.range.upper)
    joint = Range(new.range.value, lower, upper)
    return FreeParameter(new.name, joint, priors[0], known.places + new.places)
