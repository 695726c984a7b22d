"""A Griffe extension that makes the reference show what ``help`` shows.

Griffe reads the source, where a class of options has neither a signature nor a section
"Parameters": both are made from its fields, inherited ones too, when it is imported.
"""

import inspect
import re
import textwrap
from importlib import import_module

import griffe

from cmbframe.interfaces import Options

# What a reader needs to know of a member, in the reader's words.
LABELS = {"abstractmethod": "required", "property": "property", "classmethod": "class method"}

# A choice of strings in a parameter's type, whose quotes Griffe would drop.
CHOICE = re.compile(r"'[^'\n]*'(?: \| '[^'\n]*')+")

# A section "Returns" in plain prose, which Griffe would read as a list of types.
PROSE_RETURNS = re.compile(r"(?<=^Returns\n-------\n)(?:\S.*\n)+(?=\n|\Z)", re.MULTILINE)

# One entry for several parameters, to which Griffe would give the type and default of the first.
SHARED_ENTRY = re.compile(r"^(\w+(?:, \w+)+)\n((?:    .*\n)+)", re.MULTILINE)


class AsImported(griffe.Extension):
    def on_package(self, *, pkg, **_):
        if pkg.name.startswith("cmbframe"):
            self._visit(pkg)

    def _visit(self, item):
        item.labels = {LABELS[label] for label in item.labels if label in LABELS}
        if item.is_class and item.parent.is_module:
            cls = getattr(import_module(item.parent.path), item.name, object)
            item.bases = _public_bases(cls)
            if issubclass(cls, Options):
                _describe_options(item, cls)
            elif issubclass(cls, tuple):
                _set_signature(item, cls)
        if item.docstring:
            text = PROSE_RETURNS.sub(
                lambda prose: ":\n" + textwrap.indent(prose[0], "    "), item.docstring.value + "\n"
            )
            item.docstring.value = SHARED_ENTRY.sub(
                lambda entry: "".join(f"{name}\n{entry[2]}" for name in entry[1].split(", ")), text
            ).rstrip()
        for member in list(item.members.values()):
            if not member.is_alias:
                self._visit(member)


def _public_bases(cls):
    """The nearest ancestors that have an entry in the reference."""
    found = []
    for base in cls.__bases__:
        homes = ["cmbframe.interfaces", "cmbframe.sphere", base.__module__.partition(".")[0]]
        if not homes[-1].startswith("cmbframe"):
            continue
        homes = [home for home in homes if base.__name__ in import_module(home).__all__]
        found += [griffe.ExprName(base.__name__, homes[0])] if homes else _public_bases(base)
    return found


def _describe_options(item, cls):
    if item.docstring:
        text = CHOICE.sub(lambda choice: f"Literal[{choice[0].replace(' |', ',')}]", cls.__doc__)
        item.docstring.value = inspect.cleandoc(text)
    for name in [*cls.model_fields, "model_config"]:
        item.members.pop(name, None)
    _set_signature(item, cls)


def _set_signature(item, cls):
    parameters = [
        griffe.Parameter(
            name,
            kind=griffe.ParameterKind[option.kind.name.lower()],
            default=None if option.default is option.empty else repr(option.default),
        )
        for name, option in inspect.signature(cls).parameters.items()
    ]
    self = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
    item.set_member(
        "__init__", griffe.Function("__init__", parameters=griffe.Parameters(self, *parameters))
    )
