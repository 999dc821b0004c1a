"""The growth rate of a weighted population: the cloning method of large-deviation physics."""

import copy
import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array, Value, real, where
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine import tally
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.lockstep import TICKET_BIAS, Population
from tdmc._engine.pace import Report
from tdmc._engine.problem import Problem, Walker
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import InputError, PopulationError, positive, whole
from tdmc._model import Function, ModelFunction, Params, Recording, State
from tdmc._run import Options, Plan, Run, Seed, replica_count, run_segments
from tdmc._statistics import Estimate, mean_rate, recent_growth, series, usable_window
from tdmc._storage import Entry, FilePath

WALKERS_PER_REPLICA = 2000  # few enough to stay in a core's cache
MOST_READINGS, FEWEST_READINGS = 4096, 40  # of the population's size
BLOCKS = 16  # of time, whose spread gives the error bar
PILOT_WALKERS, FEWEST_ROUNDS = 256, 512  # with fewer rounds, the memory is hard to measure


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


class Growth(Problem):
    controlled = True

    def __init__(
        self, model: Process, steps: float, branching: Branching, weights: tuple[Any, Any]
    ) -> None:
        super().__init__(model, steps, branching)
        self.weight = (
            None if weights[0] is None else ModelFunction("log_weight", weights[0], ("x", "y"))
        )
        self.rate = None if weights[1] is None else ModelFunction("weight_rate", weights[1])

    def walker(self) -> Walker:
        walker = super().walker()
        if self.model.dynamics._keeps_time and self.weight is not None:
            walker.recording.tilt = Tilt(walker.recording, self.weight)
        return walker

    def log_weight(
        self, recording: Recording, before: State, after: State, wanted: Value = True
    ) -> Value:
        dynamics = self.model.dynamics
        span = after.t - before.t if dynamics._keeps_time else dynamics.dt
        if isinstance(recording.tilt, Tilt):
            gain = recording.tilt.surplus * span
        else:
            gain = super().log_weight(recording, before, after, wanted)
        if self.rate is None:
            return gain
        rate = real(recording.call(self.rate, before))
        recording.require_finite(
            rate, self.rate, before, "Return -inf from log_weight to kill a walker"
        )
        return gain + rate * span

    def score(self, walker: Walker) -> list[Value]:
        return []


def growth_rate(
    dynamics: Dynamics,
    start: Any,
    *,
    log_weight: Function | None = None,
    weight_rate: Function | None = None,
    duration: float,
    walkers: int = 2000,
    replicas: int | None = None,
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
    model, walkers = Process(dynamics, start, params), whole("walkers", walkers, least=2)
    steps = dynamics._whole(
        positive("duration", duration) / dynamics.dt - 1e-9 * (not dynamics._keeps_time)
    )
    problem = Growth(
        model, steps, as_branching(branching, controlled=True), (log_weight, weight_rate)
    )
    count = replica_count(replicas, max(walkers // WALKERS_PER_REPLICA, 1), walkers, least=2)
    if problem.rounds < FEWEST_READINGS:
        raise InputError(f"duration={duration:g} is under {FEWEST_READINGS} steps: far too short.")
    run = Run(model, Options(max_population, rng, workers, executor, checkpoint, progress))
    if dynamics._keeps_time:
        problem.rounds = _enough_rounds(run, problem)
    stride, fixed = -(-problem.rounds // MOST_READINGS), {"walkers": walkers, "replicas": count}
    with run.describe("growth_rate", problem, fixed | {"duration": float(duration)}):
        sizes = [((walkers + k) // count, run.limit) for k in range(count)]
        plans = {
            f"replica_{k}": Plan(
                partial(_segment, run.key(k), size, stride), problem.rounds // stride * stride
            )
            for k, size in enumerate(sizes)
        }
        states = run_segments(run, problem, plans, ("log_sizes",))
        populations = [Population.resume(problem, state) for state in states]
        if any(population.tickets_biased for population in populations):
            run.doubt(TICKET_BIAS)
        # An effective size below the root of the size marks a tail that the run has not seen.
        if any(1 + p.spread**2 > max(math.sqrt(p.control.target), 4) for p in populations):
            run.doubt(
                "A few walkers take nearly all the weight between branchings, so the answer may "
                "be far too low. Use smaller steps, or move the tilt into the dynamics."
            )
        log_sizes = np.array([np.append(0.0, state["log_sizes"]) for state in states])
        return run.finish(_estimate(run, log_sizes, dynamics.dt * steps / problem.rounds * stride))


def _enough_rounds(run: Run, problem: Growth) -> int:
    """Shorten the rounds of jumps until the weights stay even through most of them.

    The pilots have a key of their own, so that the rounds follow from the model alone.
    """
    rounds = max(problem.rounds, FEWEST_ROUNDS)
    key = np.random.SeedSequence(0).generate_state(8, np.uint64)
    while True:
        pilot = copy.copy(problem)
        pilot.rounds, pilot.branching = rounds, Branching()
        pilot.compile()
        population = Population.begin(pilot, key, PILOT_WALKERS, run.limit)
        population.advance(rounds // BLOCKS, lambda: False, lambda *_: None)
        run.walker_steps += population.walker_steps
        if 2 * population.tally[tally.BRANCHINGS] <= population.tally[tally.STEP]:
            return rounds
        rounds *= 4


def _segment(
    key: Array,
    size: tuple[int, int],
    stride: int,
    problem: Growth,
    state: Entry | None,
    until: int,
    pause: Callable[[], bool],
    report: Report,
) -> Entry:
    population = (
        Population.resume(problem, state) if state else Population.begin(problem, key, *size)
    )
    figures, log_sizes = population.tally, list[float]()
    while figures[tally.STEP] < until and not (log_sizes and pause()):
        population.advance(int(figures[tally.STEP]) + stride, lambda: False, report)
        if not population.count:
            raise PopulationError(f"Every walker died under {problem.weight}. Use more walkers.")
        log_sizes.append(
            figures[tally.LOG_SCALE] + figures[tally.HIGHEST] + math.log(figures[tally.TOTAL])
        )
    return population.state() | {"log_sizes": np.array(log_sizes)}


def _estimate(run: Run, log_sizes: Array, dt: float) -> Estimate:
    """`log_sizes` has a line for each replica, and a column for every `dt`."""
    rates = np.diff(log_sizes) / dt
    readings, settled = rates.shape[1], series.settling(rates)
    rough = mean_rate(rates[:, settled:], dt)
    needed = int(min(max(4 * rough.memory, 2 * rough.reach), readings // 8))
    settled = min(max(settled + needed, readings // 8), readings // 2)
    ends = np.arange(settled + (readings - settled) % BLOCKS, readings)
    # A weight that telescopes hides how long the memory is, so look as far back as costs little.
    window = max(
        usable_window(log_sizes, ends, needed), usable_window(log_sizes, ends, readings // 16, 0.1)
    )
    weights, centre = recent_growth(log_sizes, ends, window), np.median(rates)
    factors = np.exp(dt * (rates[:, ends] - centre))
    factor = np.average(factors, weights=weights)
    effects = (
        (weights * (factors / factor - 1) / weights.mean())
        .reshape(len(rates) * BLOCKS, -1)
        .mean(axis=1)
    )
    stderr = effects.std(ddof=1) / math.sqrt(len(effects)) / dt
    if stderr > 1e-12 * abs(rough.value):
        if len(ends) < 2 * BLOCKS * rough.memory or series.drifts(rates[:, ends]):
            run.doubt("The run is too short to trust its error bar. Use a longer duration.")
        if window < needed / 2 or np.var(np.log(factors + 1e-300)) > 1:
            run.doubt("The population is too small for its bias to be corrected. Use more walkers.")
    return Estimate(
        value=float(centre + math.log(factor) / dt),
        stderr=float(stderr),
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        _freedom=len(effects) - 1,
        _trace=np.column_stack([dt * np.arange(readings + 1), log_sizes.mean(axis=0)]),
    )
