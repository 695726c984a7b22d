"""Loops that run at the processor's speed, and leave the interpreter's lock to other threads."""

from collections.abc import Callable
from functools import update_wrapper
from inspect import isfunction
from threading import RLock
from types import FunctionType
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])
_COMPILING = RLock()


def compiled(function: _Function) -> _Function:
    """Have Numba compile a function when it is first called, and keep the code for later runs.

    It may call other compiled functions of its own module. Its sums may be reordered.

    Examples
    --------
    >>> def square(x):
    ...     return x * x
    >>> compiled(square).__name__
    'square'
    """
    made: list[Any] = []

    def native() -> Any:
        with _COMPILING:
            if not made:
                made.append(_compile(function))
        return made[0]

    def call(*arguments: object) -> object:
        return (made[0] if made else native())(*arguments)

    vars(update_wrapper(call, function))["native"] = native
    return cast("_Function", call)


def _compile(function: Any) -> Any:
    import numba  # slow to import

    known = function.__globals__
    used = [name for name in function.__code__.co_names if isfunction(known.get(name))]
    helpers = {name: known[name].native() for name in used if hasattr(known[name], "native")}
    twin = update_wrapper(FunctionType(function.__code__, known | helpers), function)
    options: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(twin)
    except RuntimeError:  # no folder can be written to
        return numba.njit(**options)(twin)
