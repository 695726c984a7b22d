"""The distortion interface."""

from abc import abstractmethod
from typing import ClassVar

from pydantic import Field

from cmbframe.interfaces.geometry import Geometry
from cmbframe.interfaces.unknown_field import Experiment, UnknownField
from cmbframe.linalg.operator import Operator
from cmbframe.options.base import FitOption, Options


class Distortion(Options):
    """A linear effect on the CMB between its source and every channel: ``s -> D s``.

    The spectrum that is estimated, and the CMB's maps, are those before it. Several distortions
    act in the order that they are listed. Implement :meth:`operator`; and if it depends on a
    Gaussian field that is to be inferred, :attr:`has_unknown_field` and :meth:`unknown_field`.

    Examples
    --------
    >>> from cmbframe.interfaces import Diagonal
    >>> from cmbframe_healpix import Healpix
    >>> class Damping(Distortion):
    ...     rate: float = 0
    ...     def operator(self, geometry):
    ...         factor = 1 / (1 + self.rate * geometry.modes.ell)
    ...         return Diagonal(factor[None].repeat(len(geometry.fields), axis=0).ravel())
    >>> Damping(rate=1, fit=["rate"]).operator(Healpix(nside=1, lmax=2)).as_matrix().diagonal()[:2]
    array([1. , 0.5])
    """

    plugin_kind: ClassVar[str] = "distortion"

    name: str | None = None
    """The prefix of its fitted options in results. Default: its class's name in snake case."""
    fit: FitOption = Field(default_factory=dict)
    """Numeric options to estimate with the spectrum: a list of names, or a table of priors."""

    @abstractmethod
    def operator(self, geometry: Geometry) -> Operator:
        """``D``, from the geometry's modes to the same modes, with a true adjoint.

        It acts on flat vectors that reshape to ``geometry.modes.shape``, which is
        ``(field, mode)``. The geometry's ``lmax`` is above the run's if the sky goes on.
        """

    def spread(self, geometry: Geometry) -> int:
        """How far in l it moves power. The modes above lmax are followed at least this far."""
        return 0

    @property
    def has_unknown_field(self) -> bool:
        """Whether it depends on a field that is not given. :meth:`operator` must then be ``I``."""
        return False

    @property
    def needs_unlensed_start(self) -> bool:
        """Whether a start spectrum that is left to its default should be the unlensed one."""
        return False

    def unknown_field(self, experiment: Experiment) -> UnknownField:
        """That field, for the methods ``lensing``, ``muse`` and ``forecast``, and simulations."""
        raise NotImplementedError
