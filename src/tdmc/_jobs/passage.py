"""The mean time until a path first hits a set.

A walker first runs unsteered for a burn-in, and on to its next visit to the starting basin. There a
window opens, in which it branches. The window closes at the first visit to the basin after a set
time. Both ends then have the same law, so the mean time left at the opening is the mean time spent
in the window over the chance of a hit in it. Hence

    mean passage time = E[time before the window] + P(it opens) E[time in it] / P(hit in it).

Only the last chance is rare. For a common event the window never opens: that is brute force.
"""

import itertools
import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._compiler.graph import Value, apply, where
from tdmc._dynamics.base import Dynamics, State
from tdmc._dynamics.model import Model
from tdmc._dynamics.recording import CheckedKernel, Recording
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.problem import Problem, Walker
from tdmc._engine.rules import Branching, as_branching
from tdmc._engine.walkers import FATE, IMPORTANCE, STEP
from tdmc._errors import InputError
from tdmc._jobs.batches import run_families
from tdmc._jobs.events import Event, Function, hint
from tdmc._jobs.learning import Learned, Learner
from tdmc._jobs.run import OutOfBudgetError, Run, Seed
from tdmc._jobs.sampling import Goal, Sampled, doubt_if_unconverged, sample
from tdmc._statistics.estimate import Estimate
from tdmc._statistics.independent import distrust, summarise
from tdmc._steering.table import Importance
from tdmc._storage.netcdf import FilePath

FAMILIES = 256  # few and long, so that the burn-in grows with the precision asked for
SCOUTS = 64  # the families that try a window out
SHORTEST_WINDOW, MOST_STAGES = 256, 100
UNSTEERED_WALKERS = 1000  # at least, since a rare long wait may carry much of the mean
BASIN, STAGES = 3, 4  # purposes of random keys
# The scores. Time and hits in an early and in a late part of the window follow.
BEFORE, OPENS, TIME, HITS = range(4)


class _Basin(Event):
    """Scores 1, and the importance, for each walker that outlasts the burn-in."""

    def __init__(self, steered: Event, steps: float) -> None:
        super().__init__(steered.model, steps, steered.branching, {})
        self.steered, self.sets = steered, {"avoids": steered.sets["hits"]}

    def score(self, walker: Walker) -> list[Value]:
        importance = self.steered.log_importance(walker.recording, walker.state, True)
        return [1.0, apply("maximum", importance, -1e300)]


class _Window(Problem):
    """The basin is where the importance is at most `level`."""

    def __init__(self, steered: Event, length: float, level: float) -> None:
        super().__init__(steered.model, None, steered.branching)
        self.steered, self.importance, self.level = steered, steered.importance, level
        self.opens, self.closes = length / 2, 1.5 * length
        self.parts = length * np.array([0.7, 1.1, 1.5])  # no walker can hit just after the opening
        self.opened, self.overtime, self.ending = range(self.rows, self.rows + 3)
        self.rows += 3

    def identity(self) -> list[Any]:
        return [*super().identity(), self.opens, self.level]

    @property
    def may_run_away(self) -> bool:
        return False

    def log_importance(self, recording: Recording, state: State, wanted: Value) -> Value:
        return 0.0  # at the start; the step kernel steers

    def outcome(self, recording: Recording, state: State, last: Value) -> tuple[Value, Value]:
        return self.steered.outcome(recording, state, False)

    @cached_property
    def step_kernel(self) -> CheckedKernel:
        walker = Walker(self.model)
        recording, step, opened = walker.recording, walker.step + 1, walker.row(self.opened)
        state, clock = walker.move()
        if self.model.dynamics._keeps_time:
            problem = "is never reached, so the mean time is infinite: no rate is left"
            cure = "Use probability with a horizon, or keep walkers out of such states"
            recording.check(
                clock < math.inf, self.steered.sets["hits"], problem, walker.state, cure
            )
        hit = self.outcome(recording, state, False)[0]
        going = apply("logical_not", hit)
        height = self.steered.log_importance(recording, state, going) - self.level
        is_open, in_basin = opened > 0, apply("logical_and", going, height <= 0)
        ends = (is_open & in_basin & (clock >= self.closes)) | hit
        importance = where(is_open & going, apply("maximum", height, 0.0), walker.importance)
        copies, changes = self._branch(walker, importance - walker.importance, step, ends)
        # Until the closing time the weights add up to 1, so the time in the window is known. Then
        # each walker clocks its own, shares it among its copies, and reports it even if it dies.
        weight = recording.graph.node("bounded_exp", walker.excess - walker.importance)
        late = np.maximum(clock - np.maximum(walker.clock, self.closes), 0.0)
        overtime = walker.row(self.overtime) + where(is_open, weight * late, 0.0)
        dies = copies == 0
        outputs = {
            STEP: step,
            IMPORTANCE: importance,
            FATE: where(dies, where(overtime > 0, -1.0, 0.0), where(ends, -copies, copies)),
            self.opened: where(~is_open & in_basin & (clock >= self.opens), clock, opened),
            self.overtime: overtime / np.maximum(copies, 1.0),
            self.ending: where(dies, 0.0, where(hit, 2.0, 1.0)),
        }
        return walker.kernel(self.rows, state, outputs | changes)

    def score(self, walker: Walker) -> list[Value]:
        clock, opened, ending = walker.clock, walker.row(self.opened), walker.row(self.ending)
        lived, hit = (opened > 0) & (ending > 0), (opened > 0) & (ending == 2)
        overtime = walker.row(self.overtime) * np.exp(walker.importance - walker.excess)

        def time_until(limit: float) -> Value:
            return where(lived, np.maximum(np.minimum(clock, limit) - opened, 0.0), 0.0)

        before = where(opened > 0, where(lived, opened, 0.0), clock)
        scores = [before, lived, time_until(self.closes) + overtime, hit]
        for first, last in itertools.pairwise(self.parts):
            scores += [
                time_until(last) - time_until(first),
                hit & (clock > first) & (clock <= last),
            ]
        return scores


class _Combined:
    """The formula above, in steps, with each family's first-order effect on it."""

    def __init__(self, samples: Array) -> None:
        before, opens, time, hits = samples[:, : HITS + 1].mean(axis=0)
        self.samples, self.mean, effects = samples, before, samples[:, BEFORE]
        if opens and not hits:
            self.mean = math.inf
        elif opens:
            rest = opens * time / hits
            relative = samples[:, [OPENS, TIME, HITS]] / [opens, time, -hits]
            self.mean, effects = before + rest, effects + rest * relative.sum(axis=1)
        self.rare = before < 0.95 * self.mean  # whether the window counts for much
        self.carriers = samples[:, HITS if self.rare else BEFORE]
        self.spread, self.carried = summarise(effects[:, None]), summarise(self.carriers[:, None])
        self.stderr = float(self.spread.stderr[0]) if self.mean < math.inf else math.inf

    def precision(self) -> tuple[float, float]:
        error = self.stderr / self.mean if 0 < self.mean < math.inf else math.inf
        return error, float(self.carried.effective[0])

    def drifts(self) -> bool:
        """Whether the rate of hits differs between the two parts of the window."""
        early_time, early_hits, late_time, late_hits = self.samples[:, HITS + 1 :].T
        time, hits = early_time + late_time, early_hits + late_hits
        if not self.rare or not hits.any():
            return False
        surplus = early_hits - hits * early_time.sum() / time.sum()
        scale = np.abs(surplus).max()
        return bool(
            scale and abs(surplus.sum()) > 3 * scale * np.std(surplus / scale) * len(hits) ** 0.5
        )


def passage_time(
    dynamics: Dynamics,
    start: Any,
    *,
    hits: Function,
    log_importance: Function | None = None,
    coordinate: Function | Literal["auto"] | None = None,
    rtol: float | None = None,
    max_walker_steps: float | None = None,
    max_seconds: float | None = None,
    branching: str | Branching = "ticketed",
    max_population: int = MAX_POPULATION,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the mean time until a path first `hits` a set. Its `.reciprocal()` is the rate.

    The options mean what they do for `probability`. Steering needs a model that does not depend on
    time, and one starting basin in which walkers mix well before they leave.
    """
    model, goal = Model(dynamics, start), Goal.of(None, rtol)
    function = hint(log_importance, coordinate)
    if hits is None:
        raise InputError("hits must be a function hits(x), not None.")
    event = Event(model, None, as_branching(branching, controlled=False), {"hits": hits})
    budget = goal.budget(max_walker_steps)
    run = Run(
        event,
        max_population=max_population,
        rng=rng,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_walker_steps=budget,
        max_seconds=max_seconds,
    )
    learner = None if coordinate is None else Learner(run, event, function, steady=True)
    steered = event.steered_by(log_importance)
    steered.compile()
    if learner is not None or log_importance is not None:
        _require_steady(steered)
    with run.describe("passage_time", steered.importance_settings(), **goal.settings()):
        solve = partial(_solve, run, steered, goal)
        return run.finish(learner.estimate(goal, solve) if learner else solve(Learned(), 0))


def _solve(run: Run, steered: Event, goal: Goal, learned: Learned, attempt: int) -> Estimate:
    if learned.importance is not None:
        steered = steered.steered_by(learned.importance)
    if steered.importance is None:
        run.bar.restart("Walkers", 0)
        patient = replace(goal, least_effective=UNSTEERED_WALKERS)
        result = sample(run, _Window(steered, math.inf, 0.0), run.key(), patient, _precision)
    else:
        result = _lengthen(run, steered, goal, learned.duration, attempt)
    learned.doubt_if_holed(run)
    return _estimate(run, steered, result, goal)


def _require_steady(problem: Event) -> None:
    timed = problem.model.timed
    if isinstance(problem.importance, Importance) and problem.importance.times is not None:
        timed = ["log_importance"]
    if timed:
        raise InputError(
            f"{timed[0]} depends on the time, and a steered passage time needs a steady model. "
            "Use probability with a horizon, or leave out coordinate and log_importance."
        )


def _precision(samples: Array) -> tuple[float, float]:
    return _Combined(samples).precision()


def _lengthen(run: Run, steered: Event, goal: Goal, burn_in: float, attempt: int) -> Sampled:
    """Lengthen the window until FAMILIES of them nearly meet the goal and the rate is steady."""
    result, dynamics = Sampled(np.empty((0, 0)), 0, False), steered.model.dynamics
    shortest = SHORTEST_WINDOW / 2 / dynamics._steps_per_tick(steered.model.example)
    length = 2 * dynamics._whole(max(burn_in, shortest))
    for stage in range(attempt * MOST_STAGES, (attempt + 1) * MOST_STAGES):
        run.bar.restart(f"Window of time {dynamics._time(length):.3g}", 0)
        try:
            settled = run_families(
                run, _Basin(steered, length / 2), run.key(BASIN, stage), 0, SCOUTS
            )
        except OutOfBudgetError:
            break
        heights = settled[settled[:, 0] > 0, 1]
        window = _Window(steered, length, float(np.median(heights)) if len(heights) else -1e300)
        latest = sample(run, window, run.key(STAGES, stage, 0), Goal(SCOUTS))
        if not latest.converged:
            break
        result = replace(latest, converged=False)
        error, effective = _precision(latest.samples)
        shortfall = goal.first(run).shortfall(SCOUTS, error, effective) * SCOUTS / FAMILIES
        # Once most walkers hit within the window, or before it, a longer one gains nothing.
        rare = effective < SCOUTS / 2 < heights.size
        growth = min(shortfall / 3, 8) if rare else 1
        affordable = run.affordable() / max(latest.walker_steps * FAMILIES / SCOUTS, 1) / 4
        if min(growth, affordable) < 2:
            # Fresh families, since the window was chosen in the light of the last ones.
            final = sample(run, window, run.key(STAGES, stage, 1), goal, _precision)
            if len(final.samples) < SCOUTS:
                break
            result, growth = final, 4
            if not _Combined(final.samples).drifts():
                break
            result.converged = False
        length = 2 * dynamics._whole(length * min(growth, max(affordable, 2)) / 2)
    return result


def _estimate(run: Run, steered: Event, result: Sampled, goal: Goal) -> Estimate:
    importance = steered.importance if isinstance(steered.importance, Importance) else None
    combined = _Combined(result.samples) if len(result.samples) else None
    if combined is None or combined.mean == math.inf:
        run.doubt(
            f"No hits were seen through to the end in {run.walker_steps:.3g} walker-steps, so the "
            "run is unconverged. Give a coordinate that leads to the set, or a larger budget."
        )
        return Estimate(
            value=math.nan,
            stderr=math.inf,
            walker_steps=run.walker_steps,
            warnings=run.warnings,
            converged=False,
            importance=importance,
        )
    effective, dt = float(combined.carried.effective[0]), steered.model.dynamics.dt
    if combined.mean and (reason := distrust(combined.carriers, effective)):
        run.doubt(f"{reason} Use a smaller rtol, or a better coordinate.")
    if combined.mean and not combined.stderr:
        run.doubt("Every walker took the same time, so the error bar is 0 only if all must.")
    doubt_if_unconverged(run, result, goal)
    # Brute force costs the mean time for each walker, and its times spread about as widely.
    walkers = (combined.mean / combined.stderr) ** 2 if combined.stderr else math.nan
    steps = combined.mean * steered.model.dynamics._steps_per_tick(steered.model.example)
    gain = walkers * steps / max(run.walker_steps, 1)
    return Estimate(
        value=float(combined.mean * dt),
        stderr=combined.stderr * dt,
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        converged=result.converged,
        effective_families=effective,
        largest_share=float(combined.carried.largest_share[0]),
        gain=gain if result.samples[:, OPENS].mean() > 0.5 else 1.0,
        importance=importance,
        _freedom=float(combined.spread.freedom[0]),
        _bounds=(0.0, math.inf),
    )
