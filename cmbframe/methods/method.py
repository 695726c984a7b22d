"""What a method is."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import xarray as xr
from pydantic import Field

from cmbframe._utils.labels import Groups
from cmbframe.interfaces import Options
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.non_gaussian.alternation import Alternation
from cmbframe.model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Method(Options):
    """A question to put to a model. A plugin offers one through the hook ``cmbframe_methods``.

    Its fields are the keys of ``[method]``. One that is called ``mc_error`` is passed on to the
    likelihood. The run is resumable, and uses threads or Dask, wherever the method works through
    the :class:`~cmbframe.Likelihood` that it is given.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf
    >>> class OneStep(cf.Method):
    ...     def run(self, like):
    ...         covariance = np.linalg.inv(like.fisher(like.start))
    ...         theta = like.start + covariance @ like.gradient(like.start)
    ...         return {"estimate": like.label(theta, covariance)}
    >>> OneStep.kind
    'onestep'
    """

    plugin_kind: ClassVar[str] = "method"

    kind: ClassVar[str] = ""
    """What results call it. Default: the name of its class, in lower case."""
    extensible: ClassVar[tuple[str, ...]] = ()
    """The options that may grow when a run is resumed. If there are any, the checkpoint of a
    finished run is worth keeping."""
    needs_data: ClassVar[bool] = True
    """Whether it looks at the channels' data."""
    uses_spectrum: ClassVar[bool] = True
    """Whether the model's spectra matter, so that the data should be checked against them."""
    infers_fields: ClassVar[bool] = False
    """Whether it handles a distortion's unknown field, such as the lensing potential."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if not any(vars(base).get("kind") for base in cls.__mro__):
            cls.kind = cls.__name__.lower()

    @property
    def kept_draws(self) -> int:
        """Posterior draws of the sky to put in the result."""
        return 0

    def check(self, model: Model) -> Iterable[str]:
        """For ``cmbframe check``: read what else the method needs, and say what was found.

        It raises :class:`~cmbframe.InputError` for whatever would stop :meth:`run`.
        """
        return ()

    @abstractmethod
    def run(self, like: Likelihood) -> Groups:
        """Do the work, and return the result's groups by name."""

    @classmethod
    def summary(
        cls, result: xr.DataTree
    ) -> Iterable[str | tuple[str, Sequence[object], Iterable[Sequence[object]]]]:
        """Lines, and tables as ``(title, headings, rows)``, about the method's own groups.

        The terminal and the report show them, and the export ``text`` writes the tables.
        """
        return ()

    @classmethod
    def figures(cls, result: xr.DataTree) -> "dict[str, Figure]":
        """Figures of its own groups, by title. Each has a section in the report."""
        return {}


class FittingMethod(Method):
    """A method whose result says how well the model fits."""

    log_likelihood: bool = False
    """Whether to add the log-likelihood at the estimate, and its Monte Carlo error, to `fit`."""


class SkyMethod(FittingMethod):
    """A method that describes the sky at one spectrum."""

    template_errors: bool | None = None
    """Whether to spend a solve on the error of each template's amplitude. By default only
    foregrounds with at most 100 templates get errors."""
    alternation: Alternation = Field(default_factory=Alternation)
    """The chain that non-Gaussian foregrounds need: {warmup, stride, sweeps, gaussian}."""
