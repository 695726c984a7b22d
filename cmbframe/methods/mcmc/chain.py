"""Run Markov chains in short stretches, each of which can be saved."""

from dataclasses import dataclass, replace
from functools import partial
from time import monotonic
from typing import NamedTuple, Self

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.interfaces.sampler import ChainState, Sampler
from cmbframe.methods.mcmc.target import ChainSetup, Posterior
from cmbframe.runtime.checkpoint import Arrays
from cmbframe.runtime.run import Run
from cmbframe.solve.solver import SolveInfo

STRETCH_S = 2.0
"""How long a chain runs before it reports back. No result depends on it."""

_MOMENTS_KEPT = 128  # multipoles of each polarised sky, for Blackwell-Rao
_DISPERSION = 1.5  # of the starts, in standard deviations, so that R-hat can tell chains apart


class Plan(NamedTuple):
    """What each chain is to do."""

    sampler: Sampler
    warmup: int
    draws: int


@dataclass(frozen=True, eq=False)
class Chain:
    """A chain so far.

    Attributes
    ----------
    records
        A row for each kept draw under ``theta``, ``sky_amplitude``, ``sky_moments`` and
        ``stats/NAME``; and one for each solve under ``solves``.
    moments
        The mean of the kept draws' maps, and their summed squared deviation from it.
    total
        The sum of the kept draws' modes, followed by that of their non-Gaussian fields.
    """

    index: int
    state: ChainState
    records: dict[str, Array]
    moments: Array
    total: Array

    def pack(self) -> Arrays:
        """The chain as arrays, for a checkpoint."""
        return {
            "theta": self.state.theta,
            "sky": self.state.sky,
            "iteration": np.array(self.state.iteration),
            "fields": self.state.fields,
            "moments": self.moments,
            "total": self.total,
            **{f"tuning/{name}": np.asarray(value) for name, value in self.state.tuning.items()},
            **{f"records/{name}": rows for name, rows in self.records.items()},
        }

    @classmethod
    def unpack(cls, index: int, saved: Arrays) -> Self:
        """Undo :meth:`pack`."""
        tuning = under("tuning/", saved)
        state = ChainState(
            saved["theta"], saved["sky"], int(saved["iteration"]), tuning, fields=saved["fields"]
        )
        return cls(index, state, under("records/", saved), saved["moments"], saved["total"])

    def followed_by(self, later: Self) -> Self:
        """Put this chain's records before those of its next stretch."""
        records = dict(self.records)
        for name, rows in later.records.items():
            records[name] = np.concatenate([records[name], rows]) if name in records else rows
        return replace(later, records=records)


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names have that prefix, without it."""
    return {name.removeprefix(prefix): v for name, v in arrays.items() if name.startswith(prefix)}


def run_chains(run: Run, setup: ChainSetup, plan: Plan, count: int) -> list[Chain]:
    """Take every chain to its full length, from the checkpoint if it has any."""
    chains, length = [], plan.warmup + plan.draws
    for index in range(count):
        saved = run.checkpoint.recall(f"chain{index}")
        chain = Chain.unpack(index, saved) if saved else _begin(setup, index)
        chains.append(_on_present_modes(setup, chain))
        run.checkpoint.track(f"chain{index}", partial(_pack, chains, index))
    if (longest := max(chain.state.iteration for chain in chains)) > length:
        raise InputError(
            f"{run.checkpoint.path}: has {longest - plan.warmup} draws already, more than "
            f"method.draws = {plan.draws}; a chain can be extended, but not shortened"
        )
    run.executor.share(setup)
    task = partial(advance, setup, plan)
    while left := [replace(c, records={}) for c in chains if c.state.iteration < length]:
        for stretch in run.executor.map(task, left):
            with run.checkpoint.updating():
                chains[stretch.index] = chains[stretch.index].followed_by(stretch)
            run.progress("mcmc", sum(chain.state.iteration for chain in chains), count * length)
    return chains


def advance(setup: ChainSetup, plan: Plan, chain: Chain) -> Chain:
    """Run one stretch. The chain returned holds the records of that stretch alone."""
    state, moments, deadline = chain.state, chain.moments.copy(), monotonic() + STRETCH_S
    rows: dict[str, list[Array | float]] = {}
    total = chain.total
    while True:
        state, solves = _step(setup, plan, state, chain.index)
        rows.setdefault("solves", []).extend(map(np.array, solves))
        if (kept := state.iteration - plan.warmup) > 0:
            _accumulate(moments, setup.model.maps(state.sky, state.fields), kept)
            total = total + np.append(state.sky, state.fields)
            for name, row in _record(setup, state).items():
                rows.setdefault(name, []).append(row)
        if kept == plan.draws or monotonic() >= deadline:
            records = {name: np.array(values, float) for name, values in rows.items() if values}
            return Chain(chain.index, state, records, moments, total)


def _step(
    setup: ChainSetup, plan: Plan, state: ChainState, index: int
) -> tuple[ChainState, list[SolveInfo]]:
    """The sampler's step, and a move of the non-Gaussian fields. Tuning ends with the warm-up."""
    target = Posterior(setup, state.fields)
    rng = setup.run.rng("chain", index, state.iteration)
    if state.iteration == 0:
        state = target.draw_sky(state, rng)
    new = plan.sampler.step(target, replace(state, stats={}), rng)
    _check(new, target, plan.sampler)
    new = target.move_fields(replace(new, fields=state.fields), rng)
    tuning = new.tuning if state.iteration < plan.warmup else state.tuning
    return replace(new, iteration=state.iteration + 1, tuning=tuning), target.log


def _begin(setup: ChainSetup, index: int) -> Chain:
    """Start from a draw that is wider than the approximate posterior."""
    model, fields = setup.model, setup.field_moves.start
    target = Posterior(setup, fields)
    position = _DISPERSION * setup.run.rng("start", index).normal(size=setup.peak.size)
    trials = (target.from_standard(position * 0.7**shrink)[0] for shrink in range(30))
    theta = next((t for t in trials if target.log_prior(t) > -np.inf), model.parameters.start)
    sky = np.zeros(model.mixing.shape[1] * model.modes.size)
    moments, total = np.zeros((2, *model.maps.shape)), np.zeros(sky.size + fields.size)
    return Chain(index, ChainState(theta, sky, fields=fields), {}, moments, total)


def _on_present_modes(setup: ChainSetup, chain: Chain) -> Chain:
    """An earlier release may have carried the sky to another band limit. The draws are kept.

    The chain gets a new sky. The sum of its old ones, which only the residuals need, becomes that
    of as many Wiener-filtered skies at the draws' mean.
    """
    model, state = setup.model, chain.state
    if state.sky.size == model.mixing.shape[1] * model.modes.size:
        return chain
    draws = chain.records.get("theta", np.empty((0, state.theta.size)))
    centre = draws.mean(axis=0) if len(draws) else state.theta
    mean = setup.run.posterior(centre).solve(setup.run.data).sky
    total = np.append(len(draws) * mean, chain.total[state.sky.size :])
    rng = setup.run.rng("new modes", chain.index)
    state = Posterior(setup, state.fields).draw_sky(replace(state, sky=mean), rng)
    return replace(chain, state=state, total=total)


def _pack(chains: list[Chain], index: int) -> Arrays:
    return chains[index].pack()


def _check(state: ChainState, target: Posterior, sampler: Sampler) -> None:
    if not np.isfinite(state.theta).all() or abs(state.theta).max() > 1e60:
        raise InputError(
            "a chain ran off to infinity, so the posterior is improper; give the prior bounds"
        )
    if target.log_prior(state.theta) == -np.inf:
        name = type(sampler).__name__
        raise InputError(f"the sampler {name} moved to {state.theta}, which the prior rules out")


def _record(setup: ChainSetup, state: ChainState) -> dict[str, Array | float]:
    row: dict[str, Array | float] = {"theta": state.theta}
    if setup.multipoles.family.bands is not None:
        cmb = setup.multipoles.cmb(state.sky)
        moments = setup.multipoles.outer(cmb, cmb)
        if setup.scales.index.size:
            row["sky_amplitude"] = setup.scales.amplitudes(moments)
        if len(cmb) > 1:
            row["sky_moments"] = moments[:_MOMENTS_KEPT]
    return row | {f"stats/{name}": value for name, value in state.stats.items()}


def _accumulate(moments: Array, maps: Array, count: int) -> None:
    """Welford's update, in place."""
    deviation = maps - moments[0]
    moments[0] += deviation / count
    moments[1] += deviation**2 * (1 - 1 / count)
