"""The growth rate of a weighted population: the cloning method of large-deviation physics."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tdmc._advice import about
from tdmc._compiler import Array, Value, real, where
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.collectors import LogSize
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.kernels import Walker
from tdmc._engine.loop import Records
from tdmc._engine.pace import Control
from tdmc._engine.paths import Paths
from tdmc._engine.population import Population
from tdmc._engine.rules import Branching, as_branching
from tdmc._engine.selection import TICKET_BIAS, Branch, Weigh, tickets_are_biased
from tdmc._engine.stages import Stage
from tdmc._engine.stepping import Moved
from tdmc._errors import (
    BiasWarning,
    ConvergenceWarning,
    InputError,
    PopulationError,
    positive,
    whole,
)
from tdmc._model import Function, ModelFunction, Params, Recording, State
from tdmc._run import Options, OutOfBudgetError, PopulationTask, Run, Seed, replica_sizes
from tdmc._statistics import Estimate, mean_rate, recent_growth, series, usable_window
from tdmc._storage import FilePath

WALKERS_PER_REPLICA = 2000  # few enough to stay in a core's cache
MOST_READINGS = 4096  # of the population's size. More would add nothing to the error bar
FEWEST_READINGS = 40  # with fewer, no two would be left for each block
BLOCKS = 16  # of time, whose spread gives the error bar
PILOT_WALKERS = 256  # enough to see whether most rounds end in a branching
FEWEST_ROUNDS = 512  # of jumps. With fewer, the memory is hard to measure


class Tilt:
    """Moves the weight of each jump into its rate, which leaves the growth rate as it was.

    A walker then gains `surplus`, the rise in its total rate, for as long as it waits. Otherwise
    the weight would rest on rare bursts of jumps (Lecomte and Tailleur, 2007).
    """

    def __init__(self, recording: Recording, weight: ModelFunction) -> None:
        self.recording, self.weight = recording, weight
        self.surplus: Value = 0.0

    def __call__(self, state: State, rates: list[Value], changes: Array) -> list[Value]:
        recording, tilted = self.recording, []
        for rate, change in zip(rates, changes, strict=True):
            possible = rate > 0  # or the state after it may make no sense
            after = np.where(possible, state.x + change.reshape(recording.model.shape), state.x)
            gain = recording.logarithm(self.weight, state, possible, y=after)
            tilted.append(where(possible, rate * np.exp(gain), 0.0))
        self.surplus = sum(tilted) - sum(rates)
        problem, cure = "is too large for its exponential to be a float", "Use a smaller tilt"
        recording.check(self.surplus < math.inf, self.weight, problem, state, cure)
        return tilted


@dataclass(frozen=True, eq=False, kw_only=True)
class Growth(Paths):
    rate: ModelFunction | None
    controlled: bool = True

    def walker(self) -> Walker:
        walker = super().walker()
        if not self.stepping.in_step and self.weight is not None:
            walker.recording.tilt = Tilt(walker.recording, self.weight)
        return walker

    def log_weight(self, walker: Walker, moved: Moved) -> Value:
        recording, before = walker.recording, moved.before
        if isinstance(recording.tilt, Tilt):
            gain = recording.tilt.surplus * moved.duration
        else:
            gain = super().log_weight(walker, moved)
        if self.rate is None:
            return gain
        rate = real(recording.call(self.rate, before))
        cure = "Return -inf from log_weight to kill a walker"
        recording.require_finite(rate, self.rate, before, cure)
        return gain + rate * moved.duration


@dataclass(frozen=True, kw_only=True)
class _Cloning(PopulationTask):
    """The method of Giardina, Kurchan and Peliti (2006). It logs the size that the population
    would have had, after every `stride` rounds. So many `rounds` make the whole duration."""

    branching: Branching
    rounds: int
    stride: int = 1

    def stages(self, problem: Growth, population: Population) -> Sequence[Stage]:
        selection = Branch(self.branching, self.target)
        return [selection, problem.move_of_a_round(), Weigh(), LogSize()]

    def shared(self, problem: Growth, rounds: range) -> Array:
        return problem.ends_of_rounds(rounds, self.rounds)

    def logs(self, problem: Growth, population: Population, records: Records) -> dict[str, Array]:
        if not population.count:
            more = f"Use {about(10 * self.target)} walkers for each replica."
            raise PopulationError(f"Every walker died under {problem.weight}. {more}")
        log_sizes = records["log_size"]
        before = population.round - len(log_sizes)
        return {"log_sizes": log_sizes[(-before - 1) % self.stride :: self.stride].copy()}


def growth_rate(
    dynamics: Dynamics,
    start: Any,
    *,
    log_weight: Function | None = None,
    weight_rate: Function | None = None,
    duration: float,
    walkers: int = 2000,
    replicas: int | None = None,
    max_seconds: float | None = None,
    params: Params = None,
    branching: str | Branching = "ticketed",
    max_population: int = MAX_POPULATION,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the limit of `log E[exp(sum of log_weight(x, y) over the steps)] / time`.

    That is the scaled cumulant generating function. With `Jumps` the sum is over the jumps.
    `weight_rate(x)` adds its integral over time to the sum. The run lasts about `duration`, of
    which the first part is discarded. The bias of a finite population is corrected.
    """
    if log_weight is None and weight_rate is None:
        raise InputError("Give log_weight(x, y), or weight_rate(x), or both.")
    model = Process(dynamics, start, params)
    walkers = whole("walkers", walkers, least=2)
    duration = positive("duration", duration)
    problem = Growth(
        model=model,
        ticks=dynamics._whole(duration / dynamics.dt),
        branching=as_branching(branching, controlled=True),
        weight=None if log_weight is None else ModelFunction("log_weight", log_weight, ("x", "y")),
        rate=None if weight_rate is None else ModelFunction("weight_rate", weight_rate),
    )
    usual = max(walkers // WALKERS_PER_REPLICA, 1)
    sizes = replica_sizes(problem, walkers, replicas, usual, least=2)
    if problem.stepping.rounds(problem.ticks or 0) < FEWEST_READINGS:
        raise InputError(f"duration={duration:g} is under {FEWEST_READINGS} steps: far too short.")
    options = Options(
        rng=rng,
        max_population=max_population,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_seconds=max_seconds,
    )
    run = Run(model, options)
    fixed = {"walkers": walkers, "replicas": len(sizes), "duration": duration}
    with run.describe("growth_rate", problem, fixed):
        try:
            return run.finish(_grow(run, problem, sizes))
        except OutOfBudgetError:
            run.doubt_the_budget("during its pilot")
            return run.finish(_unknown(run))


def _unknown(run: Run) -> Estimate:
    cost: dict[str, Any] = {"walker_steps": run.walker_steps, "warnings": run.warnings}
    return Estimate(value=math.nan, stderr=math.inf, **cost)


def _grow(run: Run, problem: Growth, sizes: list[int]) -> Estimate:
    assert problem.ticks is not None
    rounds = problem.stepping.rounds(problem.ticks)
    if not problem.stepping.in_step:
        found, _ = run.once(problem, "rounds", partial(_enough_rounds, run, problem, rounds))
        rounds = int(found["rounds"])
    stride = math.ceil(rounds / MOST_READINGS)
    common: dict[str, Any] = {"limit": run.limit, "branching": problem.branching, "rounds": rounds}
    common |= {"units": range(rounds // stride * stride), "stride": stride}
    tasks = {
        f"replica_{k}": _Cloning(key=run.key(k), target=size, **common)
        for k, size in enumerate(sizes)
    }
    run.bar.restart("Steps", len(sizes) * len(common["units"]))
    works = run.complete(problem, tasks, abreast=True)
    round_length = problem.model.dynamics.dt * problem.ticks / rounds
    done = works[0].count
    if not works[0].finished:
        reached = f"at time {done * round_length:.3g} of {rounds * round_length:.3g}"
        run.doubt_the_budget(reached, rounds / done if done else math.nan)
    if done // stride < FEWEST_READINGS:
        return _unknown(run)
    _doubt_the_branching(run, problem, [work.live for work in works])
    log_sizes = np.array([np.append(0.0, work.logs["log_sizes"]) for work in works])
    return _estimate(run, log_sizes, round_length * stride, sum(sizes))


def _enough_rounds(run: Run, problem: Growth, rounds: int, control: Control) -> dict[str, int]:
    """Shorten the rounds of jumps until the weights stay even through most of them.

    The pilots have a key of their own, so that the rounds follow from the model alone.
    """
    if (saved := run.checkpoint.ledger("replica_0").carried) is not None:  # from format 2
        begun = Population.resume(problem, saved)
        return {"rounds": round((problem.ticks or 0) * begun.round / begun["clock"][0])}
    rounds = max(rounds, FEWEST_ROUNDS)
    key = np.random.SeedSequence(0).generate_state(8, np.uint64)
    while True:
        sizes: dict[str, Any] = {"target": PILOT_WALKERS, "limit": run.limit, "rounds": rounds}
        pilot = _Cloning(key=key, branching=Branching(), units=range(rounds // BLOCKS), **sizes)
        population = pilot.begin(problem, control)
        pilot.advance(problem, population, pilot.units, control.within())
        if 2 * population.branchings <= population.round:
            return {"rounds": rounds}
        rounds *= 4


def _doubt_the_branching(run: Run, problem: Growth, populations: list[Population]) -> None:
    if any(tickets_are_biased(problem.branching, population) for population in populations):
        run.doubt(TICKET_BIAS, BiasWarning)
    # An effective size below the root of the size marks a tail that the run has not seen.
    if any(1 + each.spread**2 > max(math.sqrt(each.target), 4) for each in populations):
        run.doubt(
            "A few walkers take nearly all the weight between branchings, so the answer may be "
            "far too low. Use smaller steps, or move the tilt into the dynamics.",
            BiasWarning,
        )


def _estimate(run: Run, log_sizes: Array, dt: float, walkers: int) -> Estimate:
    """`log_sizes` has a line for each replica, and a column for every `dt`."""
    rates = np.diff(log_sizes) / dt
    readings = rates.shape[1]

    # Discard the transient, and then as much as the correction has to look back.
    transient = series.settling(rates)
    rough = mean_rate(rates[:, transient:], dt)
    needed = int(min(max(4 * rough.memory, 2 * rough.reach), readings // 8))
    discarded = int(np.clip(transient + needed, readings // 8, readings // 2))
    kept = np.arange(discarded + (readings - discarded) % BLOCKS, readings)

    # Undo the population control: see `_statistics/growth.py`. A weight that telescopes hides how
    # long the memory is, so look as far back as adds little to the variance.
    cheap_window = usable_window(log_sizes, kept, readings // 16, variance=0.1)
    window = max(usable_window(log_sizes, kept, needed), cheap_window)
    weights = recent_growth(log_sizes, kept, window)
    centre = np.median(rates)
    factors = np.exp(dt * (rates[:, kept] - centre))
    factor = np.average(factors, weights=weights)

    # The error, from each block's first-order effect on that mean.
    effects = weights * (factors / factor - 1) / weights.mean()
    blocks = effects.reshape(len(rates) * BLOCKS, -1).mean(axis=1)
    stderr = blocks.std(ddof=1) / math.sqrt(len(blocks)) / dt

    if stderr > 1e-12 * abs(rough.value):  # a constant weight leaves nothing to judge
        shortfall = 2 * BLOCKS * rough.memory / len(kept)
        if shortfall > 1 or series.drifts(rates[:, kept]):
            longer = about(dt * readings * max(2 * shortfall, 4))
            remedy = f"Use a longer duration={longer}."
            if run.budget.is_out_of_time:
                remedy = f"It must reach a time of about {longer}."
            run.doubt(f"The run is too short to trust its error bar. {remedy}", ConvergenceWarning)
        if window < needed / 2 or np.var(np.log(factors + 1e-300)) > 1:
            run.doubt(
                "The population is too small for its bias to be corrected. "
                f"Use walkers={about(8 * walkers)} with replicas={len(rates)}.",
                BiasWarning,
            )
    return Estimate(
        value=float(centre + math.log(factor) / dt),
        stderr=float(stderr),
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        _freedom=len(blocks) - 1,
        _trace=np.column_stack([dt * np.arange(readings + 1), log_sizes.mean(axis=0)]),
    )
