"""The errors and the warning that cmbframe raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A file, option or array cannot be used. The command line exits with status 2."""


class ConvergenceError(RuntimeError):
    """An iteration stopped short of its tolerance. The command line exits with status 3."""


class CmbframeWarning(UserWarning):
    """The run goes on, but its result may not mean what was intended."""


def warn(message: str) -> None:
    """Issue a :class:`CmbframeWarning`."""
    warnings.warn(message, CmbframeWarning, stacklevel=3)


def suggest(name: str, known: Iterable[str]) -> str:
    """Name the closest of the known words, if any is close, and list them all."""
    known = sorted(known)
    close = difflib.get_close_matches(name, known, n=1)
    guess = f"did you mean {close[0]!r}? " if close else ""
    return f"{guess}Available: {', '.join(known) or 'none'}"
