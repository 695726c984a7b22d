"""``cmbframe plugins``: what is installed, and its options."""

import inspect
import json
from collections.abc import Iterator

from pydantic.fields import FieldInfo

from cmbframe._utils.markup import Table
from cmbframe.errors import InputError
from cmbframe.interfaces import Options
from cmbframe.options.documentation import prose
from cmbframe.plugins import KINDS, Registry


def describe_plugins(kind: str | None, name: str | None) -> Iterator[Table | str]:
    """All plugins, those of one kind, or the options of one."""
    registry = Registry()
    if kind and name:
        return _options(registry.get(kind, name))
    return _listing(registry, [kind] if kind else list(KINDS))


def _listing(registry: Registry, kinds: list[str]) -> Iterator[Table | str]:
    rows = [(k, name, _summary(registry, k, name)) for k in kinds for name in registry.names(k)]
    yield Table("Installed plugins", ["kind", "name", "what it is"], rows)
    yield "For a plugin's options: cmbframe plugins KIND NAME"


def _options(cls: type[Options]) -> Iterator[Table | str]:
    yield f"{prose(cls)}\n\nIn Python: {_home(cls)}.{cls.__name__}\n"
    yield Table("Options", ["key", "default", "meaning"], option_rows(cls))


def option_rows(cls: type[Options]) -> list[tuple[str, str, str]]:
    """Each option's key, its default as a run file would give it, and its meaning."""
    return [
        (key, _default(field), " ".join((field.description or "").split()))
        for key, field in cls.model_fields.items()
    ]


def _summary(registry: Registry, kind: str, name: str) -> str:
    try:
        return (inspect.getdoc(registry.get(kind, name)) or "").partition("\n")[0]
    except InputError as error:
        return str(error)


def _home(cls: type) -> str:
    """The top-level package if it offers the class, or else the module that defines it."""
    package = __import__(cls.__module__)
    return package.__name__ if hasattr(package, cls.__name__) else cls.__module__


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    plain = isinstance(field.default, str | int | float | tuple) and not field.json_schema_extra
    return json.dumps(field.default, default=repr) if plain else ""
