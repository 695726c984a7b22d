"""The paper's section 4.2: a chain that draws the sky's components in turn.

Gaussian components are best drawn together, in one solve. The chain is needed for non-Gaussian
foregrounds, and expectations are then averages over its time.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from cmbframe._utils.arrays import Array
from cmbframe.errors import warn
from cmbframe.interfaces import Options, System
from cmbframe.likelihood.non_gaussian.fields import FieldMoves
from cmbframe.runtime.run import Run
from cmbframe.solve.solver import SkyPosterior, Solution, SolveInfo

_Block = tuple[slice, SkyPosterior]
"""A stretch of the sky's modes that is drawn together, and its posterior."""


class Alternation(Options):
    """Settings of the chain over the sky's components."""

    gaussian: bool = False
    """Whether to draw the Gaussian components in turn too, as the paper does. It crawls where they
    are degenerate."""
    warmup: NonNegativeInt = 200
    """Sweeps before any is used."""
    stride: PositiveInt = 10
    """Sweeps from one draw to the next, after which the chain is taken to have forgotten."""
    sweeps: int = Field(default=500, ge=20)
    """The least number of sweeps behind the mean maps."""

    def start(self, run: Run) -> "SkyChain | None":
        """The chain, if these settings or the model call for one."""
        return SkyChain(run, self) if self.gaussian or run.model.fields else None


class SkyChain:
    """A chain over the whole sky at given parameters, kept in the run's checkpoint.

    What each sweep yields is kept too, so a resumed method replays the sweeps already made. In the
    state, ``rows`` joins the sweeps' records, which end at ``ends``. A record is the number of the
    sweep's solves, their entries in the log, and what was observed.
    """

    def __init__(self, run: Run, settings: Alternation) -> None:
        self.run, self.settings, model = run, settings, run.model
        self.moves = FieldMoves(model, run.rng("fields"))
        self._state: dict[str, Array] = run.checkpoint.recall("sky") or {
            "sky": np.zeros(model.system().response.shape[1]),
            "fields": self.moves.start,
            "rows": np.empty(0),
            "ends": np.zeros(1),
        }
        self._done = 0
        # Of the sweep in progress. They take effect at its end, so a checkpoint is never partial.
        self._next: dict[str, Array] = {}
        self._log: list[SolveInfo] = []
        run.checkpoint.track("sky", lambda: self._state)

    def warm_up(self, theta: Array, count: int | None = None) -> None:
        """Sweep, and tune the moves."""
        count = self.settings.warmup if count is None else count
        self.sweep(theta, count, lambda sky, data: np.empty(0), stage="warm-up", tune=True)

    def cleaned(self, theta: Array) -> Array:
        """The data less the next draw of the non-Gaussian fields."""
        return np.asarray(self.sweep(theta, 1, lambda sky, data: data)[0])

    def sweep(
        self,
        theta: Array,
        count: int,
        observe: Callable[[Array, Array], Array],
        stage: str | None = None,
        tune: bool = False,
    ) -> Array:
        """Take sweeps, and return a row for each.

        ``observe`` makes the row from the Gaussian components' modes, and the data less the other
        components. It may call :meth:`solve`.
        """
        rows, blocks = [], None
        for index in range(count):
            if self._done + 1 == self._state["ends"].size:
                blocks = blocks or self._blocks(theta)
                self._advance(blocks, theta, observe, tune)
            rows.append(self._replay())
            if stage:
                self.run.progress(stage, index + 1, count)
        return np.array(rows)

    def solve(self, theta: Array, data: Array) -> Solution:
        """A Wiener-filtered sky, for use while observing a sweep."""
        found = self.run.posterior(theta).solve(data, start=self._next.get("start"))
        self._next["start"] = found.unknown
        self._log.append(found.info)
        return found

    def summarise(self, theta: Array, draws: int) -> tuple[Array, Array, Array]:
        """The mean maps, maps of draws, and the mean of the samples that the sky predicts."""
        model, stride, system = self.run.model, self.settings.stride, self.run.model.system(theta)
        count, first = max(self.settings.sweeps, stride * draws), self._done

        def collect(sky: Array, data: Array) -> Array:
            state, taken = self._next, self._done - first + 1
            maps = model.maps(sky, state["fields"])
            predicted = system.response @ sky + self.run.data - data
            for name, values in (("maps", maps), ("predicted", predicted)):
                state[name] = state.get(name, 0) + values / count
            if taken % stride == 0 and taken // stride <= draws:
                state[f"draw{taken // stride - 1}"] = maps
            return np.asarray(np.mean(maps.reshape(len(maps), -1) ** 2, axis=1))

        self._warn_if_slow(self.sweep(theta, count, collect, "Wiener filter and draws"))
        drawn = np.array([self._state[f"draw{k}"] for k in range(draws)])
        return self._state["maps"], drawn, self._state["predicted"]

    def _replay(self) -> Array:
        """Log the solves of the next recorded sweep, and return what was observed of it."""
        begin, end = self._state["ends"][self._done : self._done + 2].astype(int)
        solves, record = int(self._state["rows"][begin]), self._state["rows"][begin + 1 : end]
        log, row = np.split(record, [solves * len(SolveInfo._fields)])
        self.run.log_rows(log)
        self._done += 1
        return row

    def _advance(
        self,
        blocks: list[_Block],
        theta: Array,
        observe: Callable[[Array, Array], Array],
        tune: bool,
    ) -> None:
        """Take a new sweep, and record it."""
        rng, system = self.run.rng("sweep", self._done), self.run.model.system(theta)
        self._next, self._log = dict(self._state), []
        data = self.moves.subtract(self.run.data, self._state["fields"])
        self._next["sky"] = sky = self._draw_gaussian(blocks, system, data, rng)
        if self.run.model.fields:
            residual, fields = data - system.response @ sky, self._state["fields"]
            fields, tuned = self.moves.move(system, residual, fields, self._state, self._done, rng)
            self._next |= {"fields": fields, **(tuned if tune else {})}
            data = self.moves.subtract(self.run.data, fields)
        row = observe(sky, data)
        rows = np.concatenate([self._state["rows"], [len(self._log)], np.ravel(self._log), row])
        ends = np.append(self._state["ends"], rows.size)
        with self.run.checkpoint.updating():
            self._state = self._next | {"rows": rows, "ends": ends}

    def _draw_gaussian(
        self, blocks: list[_Block], system: System, data: Array, rng: np.random.Generator
    ) -> Array:
        """Draw each block given the others."""
        sky = self._state["sky"].copy()
        for part, posterior in blocks:
            sky[part] = 0
            found = posterior.draw(data - system.response @ sky if len(blocks) > 1 else data, rng)
            sky[part] = found.sky
            self._log.append(found.info)
        return sky

    def _blocks(self, theta: Array) -> list[_Block]:
        if not self.settings.gaussian:
            return [(slice(None), self.run.posterior(theta))]
        system, size = self.run.model.system(theta), self.run.model.modes.size
        return [
            (slice(p * size, (p + 1) * size), prepared(system.alone(p)))
            for p, prepared in enumerate(self._prepared)
        ]

    @cached_property
    def _prepared(self) -> list[Callable[[System], SkyPosterior]]:
        system = self.run.model.system()
        return [self.run.solver.prepare(system.alone(p)) for p in range(len(system.priors))]

    def _warn_if_slow(self, power: Array) -> None:
        """Judge each component by how long the chain remembers its variance."""
        lag = min(self.settings.stride, len(power) // 2)
        change, spread = np.mean((power[lag:] - power[:-lag]) ** 2, axis=0), power.var(axis=0)
        slow = (change <= 0.8 * spread) & power.any(axis=0)  # a correlation above 0.6
        if slow.any():
            names = ", ".join(np.array(self.run.model.components)[slow])
            warn(
                f"the chain moves slowly in {names}, "
                "so its draws are correlated and its averages rough; raise the `warmup`, `stride` "
                "and `sweeps` of method.alternation"
            )
