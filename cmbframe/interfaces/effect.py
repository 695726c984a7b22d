"""The effect interface."""

from __future__ import annotations

from typing import ClassVar

from cmbframe.interfaces.geometry import Geometry
from cmbframe.interfaces.noise import Samples
from cmbframe.linalg.operator import Operator
from cmbframe.options.base import Options


class Effect(Options):
    """A linear effect on the signal in one channel. Implement either method, or both.

    The channel's response ``R`` becomes ``on_samples @ R @ on_sky``, for the CMB and every
    foreground. Its noise is unchanged. The channel's ``fit`` can name any number among the options.

    Examples
    --------
    >>> import numpy as np
    >>> from cmbframe.interfaces import Diagonal
    >>> class Drift(Effect):
    ...     change: float = 0.1
    ...     def on_samples(self, samples):
    ...         return Diagonal(np.linspace(1, 1 + self.change, samples.observed.sum()))
    >>> Drift().on_samples(Samples(np.ones(3, bool))) @ np.ones(3)
    array([1.  , 1.05, 1.1 ])
    """

    plugin_kind: ClassVar[str] = "effect"

    def on_sky(self, geometry: Geometry) -> Operator | None:
        """What happens before the beam: a square operator on ``geometry.modes``."""
        return None

    def on_samples(self, samples: Samples) -> Operator | None:
        """What happens after the beam: a square operator on the samples that are flagged here.

        For a map, those are all its pixels, masked or not, one Stokes parameter after another. For
        a time stream they are the samples that are observed.
        """
        return None
