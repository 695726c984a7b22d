"""What a method is."""

from abc import abstractmethod
from typing import ClassVar

from pydantic import Field

from cmbframe._utils.labels import Groups
from cmbframe.interfaces import Options
from cmbframe.likelihood.non_gaussian.alternation import Alternation
from cmbframe.runtime.run import Run


class Method(Options):
    """A question to put to a model."""

    kind: ClassVar[str]
    """Its name in a run file."""
    extensible: ClassVar[tuple[str, ...]] = ()
    """The options that may grow when a run is resumed. If there are any, the checkpoint of a
    finished run is worth keeping."""
    needs_data: ClassVar[bool] = True
    """Whether it looks at the channels' data."""

    @property
    def kept_draws(self) -> int:
        """Posterior draws of the sky to put in the result."""
        return 0

    @abstractmethod
    def run(self, run: Run) -> Groups:
        """Do the work, and return the result's groups by name."""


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
