"""A MkDocs hook that ends the page on run files with every key, from the options themselves."""

import inspect
import re
import typing

import cmbframe as cf
from cmbframe.commands.plugins import option_rows
from cmbframe.interfaces import Options
from cmbframe.model.instrument.bandpass import Bandpass
from cmbframe.plugins import KINDS

TABLES = {
    "geometry": "`[geometry]`",
    "spectrum": "`[spectrum]`",
    "channel": "`[[channel]]`",
    "beam": "A channel's `beam`",
    "noise": "A channel's `noise`",
    "scan": "A channel's `scan`",
    "filter": "A channel's `filters`",
    "effect": "A channel's `effects`",
    "foreground": "`[[foreground]]`",
    "sed": "A foreground's `sed`",
    "distortion": "`[[distortion]]`",
    "method": "`[method]`",
    "sampler": "The `sampler` of `mcmc`",
    "preconditioner": "The solver's `preconditioner`",
}

# Tables that are chosen by a key of their own, or that stand for an option of another type.
UNREGISTERED = {"channel": {"split_timestreams": cf.SplitChannel}}
INNER = (Bandpass, cf.Prior)


def cell(text):
    """Text for a table: a bar would end the cell, except within code."""
    parts = re.split(r"(`+[^`]*`+)", text)
    return "".join(p if p.startswith("`") else re.sub(r"([|*$])", r"\\\1", p) for p in parts)


def table(rows):
    lines = [
        f"| `{key}` | {f'`{default}`' if default not in ('', 'required') else default} "
        f"| {cell(meaning)} |"
        for key, default, meaning in rows
    ]
    return ["| Key | Default | Meaning |\n|---|---|---|\n" + "\n".join(lines)] if lines else []


def section(title, cls, without=()):
    summary = inspect.getdoc(cls).partition("\n\n")[0]
    return [f"### {title}", summary, *table(row for row in option_rows(cls) if row not in without)]


def inner_tables(annotation):
    """The classes of options within an annotation that are not plugins, and those within them."""
    is_table = isinstance(annotation, type) and issubclass(annotation, Options)
    if is_table and annotation.plugin_kind not in KINDS:
        yield annotation
        for field in annotation.model_fields.values():
            yield from inner_tables(field.annotation)
    for part in typing.get_args(annotation):
        yield from inner_tables(part)


def reference():
    registry, inner = cf.Registry(), dict.fromkeys(INNER)
    parts = ["## `[solver]`", *table(option_rows(cf.Solver))]
    for kind in sorted(KINDS, key=list(TABLES).index):
        classes = {name: registry.get(kind, name) for name in registry.names(kind)}
        classes |= UNREGISTERED.get(kind, {})
        if not classes:
            continue
        first, *others = (option_rows(cls) for cls in classes.values())
        common = [row for row in first if others and all(row in rows for rows in others)]
        parts += [f"## {TABLES[kind]}", *(["Every kind has:"] if common else []), *table(common)]
        for name, cls in classes.items():
            parts += section(f"`{name}`", cls, common)
            for field in cls.model_fields.values():
                inner |= dict.fromkeys(inner_tables(field.annotation))
    parts.append("## Tables within a key")
    for cls in inner:
        parts += section(cls.__name__, cls)
    return "\n\n".join(parts)


def on_page_markdown(markdown, page, **_):
    return f"{markdown}\n{reference()}\n" if page.file.src_uri == "run-file.md" else markdown
