"""The likelihood of a spectrum without Monte Carlo error, where a geometry has one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from cmbframe._utils.arrays import Array
from cmbframe.data_model.modes import ModeMatrix


class ExactLikelihood(ABC):
    """``p(d | C)`` for the data of one system, with templates and foregrounds marginalised.

    ``power`` is the CMB's isotropic ``C``, and each derivative is a ``C_i = dC / d theta_i``, on
    all of the system's modes.

    Examples
    --------
    >>> import cmbframe as cf
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> from cmbframe_ringset import RingSet
    >>> model = cf.Model(RingSet(rings=8, phases=8, lmax=3), channel, cf.BandPowers(bands=[2, 4]))
    >>> exact, family = model.exact_likelihood(), model.parameters
    >>> exact.fisher(family.power(family.start), [family.power(family.start)]).shape
    (1, 1)
    """

    @abstractmethod
    def log_likelihood(self, power: ModeMatrix) -> float:
        """``-(d^T S^-1 d + ln det S) / 2``, on an orthonormal basis blind to the templates."""

    @abstractmethod
    def score(self, power: ModeMatrix, derivatives: Sequence[ModeMatrix]) -> Array:
        """The gradient of the log-likelihood."""

    @abstractmethod
    def fisher(self, power: ModeMatrix, derivatives: Sequence[ModeMatrix]) -> Array:
        """``F_ij = tr(S^-1 S_i S^-1 S_j) / 2``."""
