"""``cmbframe plugins``: what is installed, and its options."""

import inspect
from collections.abc import Iterator

from pydantic.fields import FieldInfo
from rich.console import RenderableType
from rich.text import Text

from cmbframe.errors import InputError
from cmbframe.plugins import KINDS, Registry
from cmbframe.report.summary import table


def describe_plugins(kind: str | None, name: str | None) -> Iterator[RenderableType]:
    """All plugins, those of one kind, or the options of one."""
    registry = Registry()
    if kind and name:
        cls = registry.get(kind, name)
        yield Text(f"{inspect.getdoc(cls)}\n\nIn Python: {_home(cls)}.{cls.__name__}\n")
        fields = cls.model_fields.items()
        rows = [(key, _default(f), " ".join((f.description or "").split())) for key, f in fields]
        yield table("Options", ["key", "default", "meaning"], rows)
        return
    kinds = [kind] if kind else list(KINDS)
    listed = [(k, n, _summary(registry, k, n)) for k in kinds for n in registry.names(k)]
    yield table("Installed plugins", ["kind", "name", "what it is"], listed)
    yield "For a plugin's options: cmbframe plugins KIND NAME"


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
    return "" if field.default is None or field.default_factory else repr(field.default)
