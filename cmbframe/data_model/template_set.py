"""Many templates at once, as a foreground or a filter offers them."""

from collections.abc import Sequence
from dataclasses import dataclass

from cmbframe.errors import InputError
from cmbframe.interfaces.scan import Pointing
from cmbframe.linalg.operator import Operator


@dataclass(frozen=True, eq=False)
class TemplateSet:
    """Templates as an operator ``T``. Their amplitudes have a flat prior, and may be degenerate.

    Attributes
    ----------
    operator
        From amplitudes to a channel's observed samples, or to what a foreground's method states.
        A :class:`Sparse` one is far cheaper to set up than any other, which is applied once for
        each template.
    names
        One for each template, if their amplitudes belong in the result.
    centres
        For compact sources on the sky, the direction of each template. Where the beam keeps them
        compact, the model then finds a sparse form of the operator.

    Examples
    --------
    >>> import numpy as np
    >>> from cmbframe.interfaces import Sparse
    >>> TemplateSet(Sparse(np.eye(5, 2)), ["first", "second"]).operator.shape
    (5, 2)
    """

    operator: Operator
    names: Sequence[str] = ()
    centres: Pointing | None = None

    def __post_init__(self) -> None:
        count = self.operator.shape[1]
        if len(self.names) not in (0, count) or len(set(self.names)) < len(self.names):
            raise InputError(
                f"a set of {count} templates needs as many distinct names, or none; "
                f"got {len(set(self.names))}"
            )
        if self.centres is not None and self.centres.theta.shape != (count,):
            raise InputError(f"a set of {count} templates got {self.centres.theta.size} centres")
