"""The hooks that plugins implement, and the registry that collects them."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, TypeAlias

import pluggy
from pydantic import ValidationError, ValidationInfo

from cmbframe.errors import InputError, blame, suggest, warn
from cmbframe.interfaces import Options
from cmbframe.options.base import problems
from cmbframe.options.markers import Marker

hookimpl = pluggy.HookimplMarker("cmbframe")
_hookspec = pluggy.HookspecMarker("cmbframe")


Offered: TypeAlias = Mapping[str, type[Options]] | None


class Hooks:
    """The hooks that a plugin may implement. None takes an argument.

    Each returns a dictionary of classes, keyed by the ``kind`` that selects them in a run file.
    """

    @_hookspec
    def cmbframe_geometries(self) -> Offered:
        """Return ``{kind: subclass of Geometry}``, for ``[geometry]``."""

    @_hookspec
    def cmbframe_channels(self) -> Offered:
        """Return ``{kind: subclass of Channel}``, for ``[[channel]]``."""

    @_hookspec
    def cmbframe_scans(self) -> Offered:
        """Return ``{kind: subclass of Scan}``, for a channel's ``scan``."""

    @_hookspec
    def cmbframe_beams(self) -> Offered:
        """Return ``{kind: subclass of Beam}``, for a channel's ``beam``."""

    @_hookspec
    def cmbframe_noises(self) -> Offered:
        """Return ``{kind: subclass of Noise}``, for a channel's ``noise``."""

    @_hookspec
    def cmbframe_filters(self) -> Offered:
        """Return ``{kind: subclass of Filter}``, for a time stream's ``filters``."""

    @_hookspec
    def cmbframe_spectra(self) -> Offered:
        """Return ``{kind: subclass of ParametricSpectrum}``, for ``[spectrum]``."""

    @_hookspec
    def cmbframe_foregrounds(self) -> Offered:
        """Return ``{kind: subclass of Foreground}``, for ``[[foreground]]``."""

    @_hookspec
    def cmbframe_seds(self) -> Offered:
        """Return ``{kind: subclass of EmissionLaw}``, for a foreground's ``sed``."""

    @_hookspec
    def cmbframe_distortions(self) -> Offered:
        """Return ``{kind: subclass of Distortion}``, for ``[[distortion]]``."""

    @_hookspec
    def cmbframe_preconditioners(self) -> Offered:
        """Return ``{kind: subclass of Preconditioner}``, for ``[solver]``."""

    @_hookspec
    def cmbframe_samplers(self) -> Offered:
        """Return ``{kind: subclass of Sampler}``, for the method ``mcmc``."""

    @_hookspec
    def cmbframe_methods(self) -> Offered:
        """Return ``{kind: subclass of Method}``, for ``[method]``."""

    @_hookspec
    def cmbframe_effects(self) -> Offered:
        """Return ``{kind: subclass of Effect}``, for a channel's ``effects``."""


KINDS = {
    "geometry": "cmbframe_geometries",
    "channel": "cmbframe_channels",
    "scan": "cmbframe_scans",
    "beam": "cmbframe_beams",
    "noise": "cmbframe_noises",
    "filter": "cmbframe_filters",
    "spectrum": "cmbframe_spectra",
    "foreground": "cmbframe_foregrounds",
    "sed": "cmbframe_seds",
    "distortion": "cmbframe_distortions",
    "preconditioner": "cmbframe_preconditioners",
    "sampler": "cmbframe_samplers",
    "method": "cmbframe_methods",
    "effect": "cmbframe_effects",
}
"""The hook that offers each kind of plugin."""

_Offers = list[tuple[str, str, type[Options]]]
"""Each class with its kind and its name."""


class Registry:
    """The classes that a run can name: those installed, and those added to this registry.

    An installed plugin that is broken gives a warning and is left out. A name that two
    installed plugins offer is an error to use.

    Examples
    --------
    >>> Registry().create("beam", "gaussian", fwhm_arcmin=30).fwhm_arcmin
    30.0
    """

    def __init__(self) -> None:
        self._classes: dict[str, dict[str, list[type[Options]]]] = {kind: {} for kind in KINDS}
        for entry in _entry_points(tuple(sys.path)):
            try:
                offers = _offers(entry.load())
            except (Exception, SystemExit) as error:  # someone else's code may raise anything
                warn(f"the plugin {entry.name!r} ({entry.value}) is left out: {error!r}")
                continue
            for kind, name, cls in offers:
                self._classes[kind].setdefault(name, []).append(cls)

    def register(self, plugin: object) -> None:
        """Add what a module or object offers through its ``hookimpl`` functions."""
        self._adopt(_offers(plugin))

    def add(self, name: str, cls: type[Options]) -> None:
        """Add one class. Its kind is that of the interface that it implements."""
        if (kind := _kind_of(cls)) is None:
            raise InputError(f"{cls.__name__} implements none of: {', '.join(KINDS)}")
        self._adopt([(kind, name, cls)])

    def names(self, kind: str) -> list[str]:
        """The names offered for a kind, such as ``"beam"``."""
        if kind not in KINDS:
            raise InputError(f"unknown kind of plugin {kind!r}; {suggest(kind, KINDS)}")
        return sorted(self._classes[kind])

    def get(self, kind: str, name: str) -> type[Any]:
        """The class of that name."""
        if name not in self.names(kind):
            raise InputError(f"unknown {kind} {name!r}; {suggest(name, self.names(kind))}")
        first, *others = classes = self._classes[kind][name]
        if others:
            raise _duplicate(kind, name, classes)
        return first

    def create(self, kind: str, name: str, /, **options: object) -> Any:
        """An instance of the class of that name."""
        try:
            return self.get(kind, name).model_validate(options, context={"registry": self})
        except ValidationError as error:
            raise InputError.listing(f"{kind} {name!r}", problems(error)) from None

    def _adopt(self, offers: _Offers) -> None:
        """Add all of these, or none if one's name is taken."""
        for kind, name, cls in offers:
            if name in self._classes[kind]:
                raise _duplicate(kind, name, [*self._classes[kind][name], cls])
        for kind, name, cls in offers:
            self._classes[kind][name] = [cls]


@cache
def _entry_points(search_path: tuple[str, ...]) -> tuple[EntryPoint, ...]:
    """Scanning every installed package is slow, so do it once for a search path."""
    return tuple(sorted(entry_points(group="cmbframe"), key=lambda entry: entry.name))


def _offers(plugin: object) -> _Offers:
    """Call one plugin's hooks, apart from all others so that its failure is its own."""
    manager = pluggy.PluginManager("cmbframe")
    manager.add_hookspecs(Hooks)
    manager.register(plugin)
    manager.check_pending()
    offers: _Offers = []
    for kind, hook in KINDS.items():
        for offered in getattr(manager.hook, hook)():
            for name, cls in offered.items():
                if _kind_of(cls) != kind:
                    raise InputError(f"{name!r} is not a subclass of the interface of a {kind}")
                offers.append((kind, name, cls))
    return offers


def _kind_of(cls: object) -> str | None:
    return cls.plugin_kind if isinstance(cls, type) and issubclass(cls, Options) else None


def _duplicate(kind: str, name: str, classes: list[type[Options]]) -> InputError:
    owners = " and ".join(f"{cls.__module__}.{cls.__qualname__}" for cls in classes)
    return InputError(f"the {kind} {name!r} is offered twice, by {owners}; rename or remove one")


@dataclass(frozen=True)
class PluginOption(Marker):
    """Marks an option, ``Annotated[Beam, PluginOption("beam")]``, as a plugin of that kind.

    It takes an instance, a name, or ``{kind = name, ...}`` with the class's own options.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe.interfaces import Beam, Options
    >>> from typing import Annotated
    >>> class Horn(Options):
    ...     beam: Annotated[Beam, cf.PluginOption("beam")]
    >>> Horn(beam={"kind": "gaussian", "fwhm_arcmin": 30}).beam.fwhm_arcmin
    30.0
    """

    kind: str

    def _validate(self, value: object, info: ValidationInfo) -> Any:
        return self.resolve(value, info.context)

    def resolve(self, value: object, context: Mapping[str, Any] | None = None) -> Any:
        """The plugin that a value stands for. ``context`` is that of a run file's validation."""
        if isinstance(value, Options) and value.plugin_kind == self.kind:
            return value
        context = dict(context or {})
        registry = context["registry"] = context.get("registry") or Registry()
        name, options = name_and_options(value, registry.names(self.kind))
        cls: type[Options] = registry.get(self.kind, name)
        return cls.model_validate(options, context=context)


def as_plugin(kind: str, value: object, key: str, default: str | None = None) -> Any:
    """The plugin that the Python argument ``key`` stands for; ``default`` is a dict's kind."""
    if not isinstance(value, str | Mapping) and getattr(value, "plugin_kind", None) != kind:
        raise InputError(f"{key}: expected a {kind}, or a dict with its `kind`; got {value!r:.60}")
    if isinstance(value, type):
        raise InputError(f"{key}: got the class {value.__name__}; call it with its options")
    if default and isinstance(value, Mapping):
        value = {"kind": default, **value}
    with blame(key):
        try:
            return PluginOption(kind).resolve(value)
        except ValidationError as error:
            raise InputError("; ".join(problems(error))) from None


def name_and_options(value: object, names: list[str]) -> tuple[str, dict[str, Any]]:
    """Split ``{kind = name, ...}``, or a bare name."""
    options = dict(value) if isinstance(value, Mapping) else {"kind": value}
    name = options.pop("kind", None)
    if not isinstance(name, str):
        raise InputError(f"needs a `kind`, one of: {', '.join(names)}")
    return name, options
