"""The method ``wiener``."""

from typing import ClassVar

from pydantic import NonNegativeInt

from cmbframe.inference.method import Groups, SkyMethod, describe_chain, describe_sky
from cmbframe.inference.run import Run


class Wiener(SkyMethod):
    """The mean field, and posterior draws, at the start spectrum."""

    kind: ClassVar[str] = "wiener"

    draws: NonNegativeInt = 0
    """Posterior draws of the sky to keep."""

    @property
    def kept_draws(self) -> int:
        return self.draws

    def run(self, run: Run) -> Groups:
        theta = run.model.parameters.start
        if (chain := self.alternation.start(run)) is None:
            return describe_sky(run, theta, self.draws)
        chain.warm_up(theta)
        return describe_chain(chain, theta, self.draws)
