"""The run file: TOML in, a validated model and method out."""

from __future__ import annotations

import json
import math
import secrets
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import xarray as xr
from pydantic import Field, StrictInt, TypeAdapter, ValidationError

from cmbframe._utils.arrays import Array
from cmbframe._utils.atomic import PathLike
from cmbframe.approx.thinned import thinning
from cmbframe.errors import InputError, blame, suggest
from cmbframe.interfaces import Distortion, Foreground, Geometry
from cmbframe.io.map_writer import position_cards
from cmbframe.io.readers.files import read_text, reading
from cmbframe.io.readers.limits import require_memory, resident_bytes
from cmbframe.io.runfile.consistency import (
    grid_problems,
    require_room,
)
from cmbframe.io.runfile.inputs import Inputs
from cmbframe.io.runfile.sampled import sample_of, sampled_model
from cmbframe.io.runfile.sources import expand_patterns, file_of
from cmbframe.io.runfile.split import SplitChannel
from cmbframe.methods.driver import as_method, infer
from cmbframe.methods.effort import count_solves
from cmbframe.methods.forecast import FisherForecast
from cmbframe.methods.forecasting import with_coverage
from cmbframe.methods.method import Method
from cmbframe.model.arrangement import arrange
from cmbframe.model.geometry_choice import MapHeader, options_from_data
from cmbframe.model.input_checks import warn_of_mistakes
from cmbframe.model.instrument.bandpass import Passband
from cmbframe.model.instrument.channel import Channel, MapChannel
from cmbframe.model.instrument.timestream import TimestreamChannel
from cmbframe.model.model import Model
from cmbframe.model.spectra.spectrum import Spectrum, as_spectrum
from cmbframe.options.base import problems
from cmbframe.plugins import PluginOption, Registry, name_and_options
from cmbframe.solve.memory import peak_bytes
from cmbframe.solve.solver import Solver

_KEYS = ("seed", "geometry", "spectrum", "channel", "foreground", "distortion", "solver", "method")
_CHANNELS: dict[str, type[Channel]] = {  # by a key that no map has
    "scan": TimestreamChannel,
    "split_timestreams": SplitChannel,
    "timestream": TimestreamChannel,
}
_MOST_NAMES = 8  # of files, after a problem
_SEED: TypeAdapter[int] = TypeAdapter(Annotated[StrictInt, Field(ge=0, lt=2**63)])


@dataclass(frozen=True, eq=False)
class RunFile:
    """A run file that has been read and checked.

    Attributes
    ----------
    path, text, tables
        The file, its text, and its TOML with one ``channel`` table for each channel.
    seed, model, solver, method
        What :meth:`run` passes to :func:`~cmbframe.infer`. A seed is drawn if the file has none.
    inputs
        The files that it names.
    """

    path: Path
    text: str
    tables: dict[str, Any]
    seed: int
    model: Model
    solver: Solver
    method: Method
    inputs: Inputs

    def peak_bytes(self) -> int:
        """About the most memory that the run will hold."""
        system, draws = self.model.system(), self.method.kept_draws
        solves = count_solves(self.model, self.method)
        return peak_bytes(
            system, self.solver.preconditioner, draws, solves, thinning(self.model.geometry)
        )

    def run(self, **options: Any) -> xr.DataTree:
        """Call :func:`~cmbframe.infer` with these and any further options."""
        checksums = json.dumps(self.inputs.checksums())
        with blame(str(self.path)):
            require_memory(self.peak_bytes() - resident_bytes(), "the rest of this run")
            result = infer(self.model, self.method, seed=self.seed, solver=self.solver, **options)
            if isinstance(self.method, FisherForecast):
                result = with_coverage(result, self.model)
        result.attrs |= {"run_file": self.text, "input_checksums": checksums}
        maps = [note for note in self.inputs.maps if note.is_data]
        if maps and not any(channel.placement for channel in self.model.channels):
            result.attrs["map_header"] = json.dumps(position_cards(maps[0].header))
        return result


def load_run(path: PathLike, *, registry: Registry | None = None, client: object = None) -> RunFile:
    """Read a run file and its data. One :class:`~cmbframe.InputError` lists all its problems.

    Parameters
    ----------
    registry
        The plugins that the file may name. Default: those installed.
    client
        A Dask client, for channels with ``split_timestreams``.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from pathlib import Path
    >>> _ = Path("run.toml").write_text("seed = 1")
    >>> try:
    ...     result = cf.load_run("run.toml").run()
    ... except cf.InputError as error:
    ...     print(error.problems[0])
    channel: a run needs at least one [[channel]]
    """
    return _with_input_checks(_Loader(path, registry, client).load())


def load_to_check(path: PathLike, *, client: object = None) -> RunFile:
    """:func:`load_run`; but for large maps the model has only a sample, and cannot be run."""
    return _with_input_checks(_Loader(path, None, client, may_sample=True).load())


def _with_input_checks(run: RunFile) -> RunFile:
    if run.method.needs_data:
        warn_of_mistakes(run.model)
    return run


def load_instrument(path: PathLike, *, client: object = None, to_simulate: bool = True) -> RunFile:
    """Read a run file whose data need not exist yet, to simulate them or to forecast."""
    return _Loader(path, None, client, needs_data=False, to_simulate=to_simulate).load()


class _Loader:
    """Validates each part of a run file as far as it can, whatever is wrong with the others."""

    def __init__(
        self,
        path: PathLike,
        registry: Registry | None,
        client: object,
        needs_data: bool = True,
        to_simulate: bool = False,
        may_sample: bool = False,
    ) -> None:
        with reading(path) as self.path:
            self.text = read_text(self.path)
            try:
                self.tables = tomllib.loads(self.text)
            except (ValueError, RecursionError) as error:
                raise InputError(f"is not valid TOML: {error}") from None
        geometry = self.tables.get("geometry")
        stokes = geometry.get("stokes") if isinstance(geometry, dict) else None
        self.inputs = Inputs(self.path.parent, stokes if stokes in ("QU", "IQU") else "I")
        self.registry = registry or Registry()
        self.needs_data, self.to_simulate, self.may_sample = needs_data, to_simulate, may_sample
        self.context = {"files": self.inputs, "registry": self.registry, "client": client}
        self.problems: list[str] = []
        self.channel_files: dict[str, list[Path]] = {}

    def load(self) -> RunFile:
        for key in self.tables.keys() - _KEYS:
            self.problems.append(f"{key}: unknown key; {suggest(key, _KEYS)}")
        seed, solver, method = 0, None, None
        with self._checking("seed"):
            seed = _SEED.validate_python(self.tables.get("seed", secrets.randbits(32)))
        with self._checking("solver"):
            solver = Solver.model_validate(self._table("solver"), context=self.context)
        with self._checking("method"):
            method = as_method({"kind": "ml"} | self._table("method"), self.context)
            self.needs_data &= method.needs_data
        model = self._model()
        if self.problems or not (model and solver and method):
            raise InputError.listing(str(self.path), self.problems)
        return RunFile(self.path, self.text, self.tables, seed, model, solver, method, self.inputs)

    def _model(self) -> Model | None:
        channels = [self._channel(j, table) for j, table in enumerate(self._channel_tables())]
        foregrounds, distortions = self._plugins("foreground"), self._plugins("distortion")
        geometry = self._geometry(channels)
        spectrum = self._spectrum(geometry)
        if geometry is None:
            return None
        valid = {j: channel for j, channel in enumerate(channels) if channel is not None}
        if len(valid) == len(channels):
            return self._assemble(
                geometry, list(valid.values()), spectrum, foregrounds, distortions
            )
        for j, channel in valid.items():
            with self._checking(f"channel[{j}]"):
                sky = geometry if geometry.has_lmax else geometry.extended(2)
                _, (placed,), _, (seen,) = arrange(sky, [channel], foregrounds, ())
                placed.observe(placed.own_grid(sky), seen)
        return None

    def _assemble(
        self,
        geometry: Geometry,
        channels: list[Channel],
        spectrum: Spectrum | None,
        foregrounds: list[Foreground],
        distortions: list[Distortion],
    ) -> Model | None:
        """The model. One with a bad spectrum is still built, to find the channels' problems."""
        every_file = [path for files in self.channel_files.values() for path in files]
        may_sample = self.may_sample and not distortions
        if (
            may_sample
            and spectrum
            and (model := sampled_model(geometry, channels, spectrum, foregrounds))
        ):
            return model
        with self._naming_files():
            model = Model(geometry, channels, spectrum, foregrounds, distortions)
            if self.needs_data:
                with self._naming_files(otherwise=every_file):
                    model.require_data()
            return model if spectrum and model.parameters else None
        return None

    @contextmanager
    def _naming_files(self, otherwise: Sequence[Path] = ()) -> Iterator[None]:
        """The model knows only arrays, so follow a channel's problem with that channel's files."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                key = problem.partition(":")[0]
                names = dict.fromkeys(map(self.inputs.name, self.channel_files.get(key, otherwise)))
                listed = ", ".join(list(names)[:_MOST_NAMES])
                self.problems.append(f"{problem} (from {listed})" if names else problem)

    def _channel_tables(self) -> list[dict[str, Any]]:
        """One table a channel: a list or pattern of time streams stands for several."""
        given, tables = self._tables("channel"), []
        if not given:
            self.problems.append("channel: a run needs at least one [[channel]]")
        for j, table in enumerate(given):
            with self._checking(f"channel[{j}]"):
                tables += self._each_stream(table if self.needs_data else self._as_planned(table))
        self.tables["channel"] = tables
        return tables

    def _each_stream(self, table: dict[str, Any]) -> list[dict[str, Any]]:
        if "timestream" not in table:
            return [table]
        with blame("timestream"):
            sources = expand_patterns(table["timestream"], self.inputs.folder)
        if sources == [table["timestream"]]:
            return [table]
        prefix = f"{table['name']}:" if "name" in table else ""
        return [table | {"timestream": s, "name": f"{prefix}{file_of(s)}"} for s in sources]

    def _as_planned(self, table: dict[str, Any]) -> dict[str, Any]:
        """A channel without its map, if that is not there yet."""
        if "split_timestreams" in table and self.to_simulate:
            raise InputError("split_timestreams: cannot be simulated; name them as `timestream`")
        name = file_of(table.get("map"))
        if isinstance(name, str) and not self.inputs.locate(name).exists():
            return {key: value for key, value in table.items() if key != "map"}
        return table

    def _channel(self, j: int, table: dict[str, Any]) -> Channel | None:
        with self._checking(f"channel[{j}]"):
            cls = next((_CHANNELS[key] for key in table if key in _CHANNELS), MapChannel)
            if "kind" in table:
                name, table = name_and_options(table, self.registry.names("channel"))
                cls = self.registry.get("channel", name)
            files = self.inputs.for_channel(self._frequencies(table))
            self.channel_files[f"channel[{j}]"] = files.opened
            return cls.model_validate(table, context=self.context | {"files": files})
        return None

    def _frequencies(self, table: dict[str, Any]) -> tuple[Array, Array] | None:
        """A channel's frequencies, which are needed before its maps can be read."""
        given = {key: table[key] for key in Passband.model_fields if key in table}
        with suppress(ValidationError):  # reported with the rest of the channel
            return Passband.model_validate(given, context=self.context).frequency_weights()
        return None

    def _plugins(self, kind: str) -> list[Any]:
        """The foregrounds, or the distortions."""
        found = []
        for number, table in enumerate(self._tables(kind)):
            with self._checking(f"{kind}[{number}]"):
                found.append(PluginOption(kind).resolve(table, self.context))
        return found

    def _geometry(self, channels: list[Channel | None]) -> Geometry | None:
        """The geometry, with the options that the file leaves out taken from the finest data."""
        complete = bool(channels) and all(channels)
        maps = sorted(self.inputs.maps, key=lambda note: (not note.is_data, -math.prod(note.shape)))
        with self._checking("geometry"):
            name, given = name_and_options(self._table("geometry"), self.registry.names("geometry"))
            cls: type[Geometry] = self.registry.get("geometry", name)
            data = [note for note in maps if note.is_data]
            headers = [MapHeader(str(n.path), n.shape, n.header) for n in data or maps[:complete]]
            options = options_from_data(cls, given, headers, channels)
            try:
                geometry = cls.model_validate(options, context=self.context)
            except ValidationError as error:
                excused = [] if complete else _left_to_the_data(cls)
                self.problems += [p for p in problems(error, "geometry") if p not in excused]
                return None
            require_room(geometry, len(channels))
            if not any(getattr(channel, "grid", None) for channel in channels):
                self.problems += grid_problems(geometry, maps)
            return geometry
        return None

    def _spectrum(self, geometry: Geometry | None) -> Spectrum | None:
        with self._checking("spectrum"):
            spectrum = as_spectrum(self._table("spectrum"), self.context)
            if geometry is not None and geometry.has_lmax:
                spectrum.bind(sample_of(geometry, 1).modes)
            return spectrum
        return None

    def _table(self, key: str) -> dict[str, Any]:
        table = self.tables.get(key, {})
        if not isinstance(table, dict):
            raise InputError(f"should be a table, under the heading [{key}]")
        return table

    def _tables(self, key: str) -> list[dict[str, Any]]:
        tables = self.tables.get(key, [])
        if isinstance(tables, list) and all(isinstance(table, dict) for table in tables):
            return tables
        self.problems.append(f"{key}: each needs the heading [[{key}]], with double brackets")
        return []

    @contextmanager
    def _checking(self, key: str) -> Iterator[None]:
        try:
            yield
        except ValidationError as error:
            self.problems += problems(error, key)
        except InputError as error:
            self.problems += [f"{key}: {problem}" for problem in error.problems]


def _left_to_the_data(cls: type[Geometry]) -> list[str]:
    """The problems that follow from an unreadable map, and so are not reported beside it."""
    keys = cls.model_fields.keys() - Geometry.model_fields.keys()
    return [f"geometry.{key}: is required" for key in keys]
