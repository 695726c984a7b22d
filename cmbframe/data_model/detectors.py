"""The detectors of a time stream: their options, and how they read the sky."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.interfaces.scan import Pointing
from cmbframe.linalg.operator import Operator


@dataclass(frozen=True)
class EachDetector:
    """Marks an option as one number for all detectors, or a list with one for each.

    ``rms: Annotated[float | Sequence[float], Field(gt=0), EachDetector()]`` holds a float or a
    tuple of them, each within the limits that stand before the marker.

    Examples
    --------
    >>> EachDetector.values(3.0, 2, "rms")
    array([3., 3.])
    """

    def __get_pydantic_core_schema__(self, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_wrap_validator_function(_one_or_each, handler(float))

    @staticmethod
    def values(option: float | Sequence[float], count: int, name: str) -> Array:
        """The option's value for each of ``count`` detectors.

        Raises
        ------
        InputError
            If it is a list of another length.
        """
        values = np.asarray(option, float)
        if values.shape not in ((), (count,)):
            there = "is 1 detector" if count == 1 else f"are {count} detectors"
            raise InputError(f"{name} has {values.size} values, but there {there}")
        return np.broadcast_to(values, count)


def _one_or_each(value: Any, number: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return tuple(map(number, value)) if isinstance(value, list | tuple) else number(value)


class Reading(NamedTuple):
    """How some detectors read the sky: ``samples = readout @ sum(polariser * sky[pointing])``."""

    pointing: Pointing
    """Every direction that their observed samples depend on."""
    polariser: Array
    """Shape ``(stokes, direction)``: the weights of I, Q and U in the detector's frame."""
    readout: Operator | None
    """The time constants, from directions to observed samples. ``None`` if these are the same."""
    observed: Any
    """The index that picks, from the directions, those of the observed samples."""
    samples: slice
    """Where their samples lie among those of the channel."""


class Detectors(Protocol):
    """All the detectors of a channel. Their pointing may be too large to hold at once."""

    @property
    def have_time_constants(self) -> bool:
        """Whether any sample depends on the sky at other times."""

    def readings(self) -> Iterator[Reading]:
        """Some detectors at a time."""

    def courses(self) -> Iterator[Array]:
        """For each reading's observed samples, the angle from the x axis to the way they move."""

    def operator(self, read: Callable[[Reading], Operator], keep: bool) -> Operator:
        """From one vector to all samples, given what takes it to the directions of a reading."""
