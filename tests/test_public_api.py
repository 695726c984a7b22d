"""What users may rely on. A line of public_api.txt may be added to, and never taken from.

After adding to the API, rewrite the list with `python tests/test_public_api.py`.
"""

import inspect
import pkgutil
from importlib import import_module
from pathlib import Path

import typer

import cmbframe
from cmbframe.cli import app
from cmbframe.plugins import KINDS

PINNED = Path(__file__).with_name("public_api.txt")
PLUGINS = sorted(
    found.name for found in pkgutil.iter_modules([Path(__file__).parents[1] / "plugins"])
)
CORE = ["", ".cobaya", ".interfaces", ".report", ".sphere", ".testing", ".testing.strategies"]


def options(thing):
    if hasattr(thing, "model_fields"):
        return sorted(thing.model_fields)
    if inspect.isfunction(thing) or thing is cmbframe.Model:
        return list(inspect.signature(thing).parameters)
    return []


def public_api():
    for name in [f"cmbframe{part}" for part in CORE] + PLUGINS:
        module = import_module(name)
        for item in sorted(module.__all__):
            yield " ".join([f"{name}.{item}", *options(getattr(module, item))])
    registry = cmbframe.Registry()
    for kind in KINDS:
        homes = {n: registry.get(kind, n).__module__.split(".")[0] for n in registry.names(kind)}
        built_in = [name for name, home in homes.items() if home in ("cmbframe", *PLUGINS)]
        yield " ".join([f"plugin {kind}:", *built_in])
    for name, command in typer.main.get_command(app).commands.items():
        yield " ".join([f"command {name}:", *(p.opts[0] for p in command.params)])


def test_the_public_api_is_the_one_pinned():
    assert list(public_api()) == PINNED.read_text().splitlines()


def test_every_public_class_and_function_is_documented():
    for name in [f"cmbframe{part}" for part in CORE] + PLUGINS:
        module = import_module(name)
        things = [getattr(module, item) for item in module.__all__]
        assert all(t.__doc__ for t in things if inspect.isclass(t) or inspect.isfunction(t))


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
