"""The method ``wiener``."""

from typing import ClassVar

from pydantic import NonNegativeInt

from cmbframe.inference.method import Groups, Method, describe_sky
from cmbframe.inference.run import Run


class Wiener(Method):
    """The mean field, and posterior draws, at the start spectrum."""

    kind: ClassVar[str] = "wiener"

    draws: NonNegativeInt = 0
    """Posterior draws of the sky to keep."""

    def run(self, run: Run) -> Groups:
        return describe_sky(run, run.model.parameters.start, self.draws)
