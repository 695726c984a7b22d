"""Where an array came from, kept with it so that maps can be compared once they meet in a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cmbframe._utils.arrays import Array


@dataclass(frozen=True)
class Origin:
    """What was known of an array when it came in.

    Attributes
    ----------
    file
        The file that it was read from, if any.
    frame
        Its coordinate frame, if stated.
    cards
        The FITS cards that place an image on the sky.
    """

    file: str | None = None
    frame: str | None = None
    cards: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Owner:
    values: Array
    origin: Origin

    @property
    def __array_interface__(self) -> dict[str, Any]:
        return self.values.__array_interface__


def with_origin(values: Array, origin: Origin | None) -> Array:
    """A plain array on the same memory, for which :func:`origin_of` gives `origin`.

    The origin is held by the array's ``base``. Unlike an attribute of a subclass, it does not
    pass to slices or to the results of arithmetic, of which it may no longer be true.
    """
    return values if origin is None else np.asarray(_Owner(values, origin))


def without_origin(values: Array) -> Array:
    """The array that was given to :func:`with_origin`."""
    return values.base.values if isinstance(values.base, _Owner) else values


def stated_frame(values: object) -> str | None:
    """The frame that this very array came with, if any."""
    return origin.frame if (origin := origin_of(values)) else None


def origin_of(values: object) -> Origin | None:
    """The origin given to this very array, if any."""
    owner = values.base if isinstance(values, np.ndarray) else None
    return owner.origin if isinstance(owner, _Owner) else None
