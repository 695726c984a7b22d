"""Signatures and docstrings for classes of options, made from their fields' own descriptions."""

import inspect
import re
import textwrap
import types
import typing
from typing import Any

import numpy as np
from pydantic import BaseModel
from pydantic.fields import FieldInfo

_HEADING = "Parameters\n----------\n"
_SECTION = re.compile(r"^\w[\w ]*\n-{4,}$", re.MULTILINE)


class _Shown(str):
    """Text that a signature prints without quotes."""

    def __repr__(self) -> str:
        return str(self)


def signature(cls: type[BaseModel]) -> inspect.Signature:
    """The class's options as keywords, the required ones first."""
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Signature(
        [
            inspect.Parameter(name, keyword, default=_default(field), annotation=_type(field))
            for name, field in _fields(cls)
        ]
    )


def with_parameters(cls: type[BaseModel]) -> str | None:
    """The class's docstring, with a NumPy-style entry for each option."""
    if cls.__doc__ is None or not cls.model_fields or _HEADING in inspect.cleandoc(cls.__doc__):
        return cls.__doc__
    entries = []
    for name, field in _fields(cls):
        default, heading = _default(field), f"{name} : {_type(field)}"
        if not field.is_required():
            heading += ", optional" if default in (None, "...") else f", default {default!r}"
        lines = textwrap.wrap(
            " ".join((field.description or "").split()), 88, break_on_hyphens=False
        )
        entries += [heading, *(f"    {line}" for line in lines)]
    text = inspect.cleandoc(cls.__doc__)
    cut = found.start() if (found := _SECTION.search(text)) else len(text)
    return "\n\n".join([text[:cut].rstrip(), _HEADING + "\n".join(entries), text[cut:]]).rstrip()


def prose(cls: type) -> str:
    """A docstring up to its first section."""
    return _SECTION.split(inspect.getdoc(cls) or "")[0].rstrip()


def hidden_from_help(name: str) -> bool:
    """Whether a class's attribute is pydantic's machinery, and no part of what it offers."""
    machinery = ("model_", "__pydantic", "__class_vars", "__private", "__weakref")
    return name.startswith(machinery) or any(name in vars(base) for base in BaseModel.__mro__)


def _fields(cls: type[BaseModel]) -> list[tuple[str, FieldInfo]]:
    return sorted(cls.model_fields.items(), key=lambda item: not item[1].is_required())


def _default(field: FieldInfo) -> object:
    if field.is_required():
        return inspect.Parameter.empty
    plain = field.default is None or isinstance(field.default, str | int | float | tuple)
    automatic = (field.json_schema_extra or {}) == {"automatic": True}
    return field.default if plain and not automatic else _Shown("...")


def _type(field: FieldInfo) -> str:
    return _Shown(_name(field.annotation))


def _name(annotation: Any) -> str:
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _name(parts[0])
    if origin in (typing.Union, types.UnionType):
        return " | ".join(dict.fromkeys(map(_name, parts)))
    if origin is typing.Literal:
        return " | ".join(map(repr, parts))
    if np.ndarray in (origin, annotation) or "NDArray" in str(origin):
        return "array"
    if origin in (tuple, list, dict):
        return f"{origin.__name__}[{', '.join(map(_name, parts))}]"
    names = {type(None): "None", ...: "..."}
    return names.get(annotation) or getattr(origin or annotation, "__name__", str(annotation))
