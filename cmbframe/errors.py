"""The errors and the warning that cmbframe raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("warnings", default=())


class InputError(ValueError):
    """A file, option or array cannot be used. The command line exits with status 2.

    Examples
    --------
    >>> import cmbframe as cf
    >>> try:
    ...     cf.ML(mc_error=-1)
    ... except cf.InputError as error:
    ...     print(error.problems)
    ['mc_error: should be greater than 0, got -1']
    """

    _problems: Sequence[str] = ()

    @property
    def problems(self) -> list[str]:
        """Each problem that the message lists."""
        return list(self._problems) or [str(self)]

    @classmethod
    def listing(cls, subject: str, problems: Sequence[str]) -> Self:
        """One error for all the problems with a subject."""
        problems = list(dict.fromkeys(problems))
        lines = "".join(f"\n  - {problem}" for problem in problems)
        found = (
            f": {problems[0]}" if len(problems) == 1 else f" has {len(problems)} problems:{lines}"
        )
        error = cls(subject + found)
        error._problems = problems
        return error


class ConvergenceError(RuntimeError):
    """An iteration stopped short of its tolerance. The command line exits with status 3.

    Examples
    --------
    >>> import numpy as np
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> solver = cf.Solver(preconditioner="none", max_iterations=1)
    >>> try:
    ...     solver.prepare(model.system())(model.system()).solve(np.arange(48.0) ** 2)
    ... except cf.ConvergenceError:
    ...     print("not converged")
    not converged
    """


class CmbframeWarning(UserWarning):
    """The run goes on, but its result may not mean what was intended.

    Examples
    --------
    >>> import cmbframe as cf
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cf.CmbframeWarning)  # stop at any doubt
    """

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        for record in _RECORDS.get():  # here, so that a plugin's own warnings.warn counts too
            record.append(str(self))


def warn(message: str) -> None:
    """Issue a :class:`CmbframeWarning`."""
    warnings.warn(message, CmbframeWarning, stacklevel=3)


def warn_of_machine(message: str) -> None:
    """Give a warning that is not stored, as it has no bearing on the result: a full disk, say."""
    token = _RECORDS.set(())
    try:
        warnings.warn(message, CmbframeWarning, stacklevel=3)
    finally:
        _RECORDS.reset(token)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Collect each :class:`CmbframeWarning` of the block, whether it is shown or not."""
    record: list[str] = []
    token = _RECORDS.set((*_RECORDS.get(), record))
    try:
        yield record
    finally:
        _RECORDS.reset(token)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Give each :class:`CmbframeWarning` of the block at its end, unless the list was cleared."""
    held: list[str] = []
    token = _RECORDS.set((held,))
    try:
        with warnings.catch_warnings(action="ignore", category=CmbframeWarning):
            yield held
    finally:
        _RECORDS.reset(token)
        for message in dict.fromkeys(held):
            warn(message)


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Put a key in front of an input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@contextmanager
def require_extra(extra: str, purpose: str) -> Iterator[None]:
    """Turn a failed import in the block into advice on what to install."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {error.name}, which is not installed; in cmbframe's "
            f'folder, run: pip install ".[{extra}]"'
        ) from None


def suggest(name: str, known: Iterable[str]) -> str:
    """Name the closest of the known words, if any is close, and list them all."""
    known = sorted(known)
    close = difflib.get_close_matches(name, known, n=1)
    guess = f"did you mean {close[0]!r}? " if close else ""
    return f"{guess}Available: {', '.join(known) or 'none'}"
