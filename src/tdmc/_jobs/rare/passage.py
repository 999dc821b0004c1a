"""The mean time until a path first hits a set."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from tdmc._advice import any_of
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import ConvergenceWarning, InputError, SampleSizeWarning
from tdmc._jobs.rare.estimates import doubt_the_error_bar
from tdmc._jobs.rare.events import Event, Request, named_sets
from tdmc._jobs.rare.learning import Learned, Learner
from tdmc._jobs.rare.slow_reactions import check_slow_reactions
from tdmc._jobs.rare.window import LOWEST, OPENS, TIME, Basin, MeanTime, Window
from tdmc._model import Function, Params
from tdmc._run import (
    Goal,
    Options,
    OutOfBudgetError,
    Purpose,
    Run,
    Sampled,
    Seed,
    doubt_if_unconverged,
    run_families,
    sample,
)
from tdmc._statistics import Estimate, distrust
from tdmc._steering.table import Importance
from tdmc._storage import FilePath
from tdmc._types import Array

FAMILIES = 256  # few and long, so that the burn-in grows with the precision asked for
SCOUTS = 64  # the families that try a window out
SHORTEST_WINDOW = 256  # steps. In fewer, most of a walker's life would be its burn-in
MOST_WINDOWS = 100  # that are tried. Each is at least twice as long as the last
MOST_GROWTH = 8  # from one window to the next, since the scouts gauge the need only roughly
DRIFT_GROWTH = 4  # of a window in which the rate of hits has not yet settled
UNSTEERED_WALKERS = 1000  # at least, since a rare long wait may carry much of the mean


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
    params: Params = None,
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
    model = Process(dynamics, start, params)
    request = Request.of(Goal.of(None, rtol), log_importance, coordinate)
    if hits is None:
        raise InputError("hits must be a function hits(x), not None.")
    rule = as_branching(branching, controlled=False)
    event = Event(model=model, ticks=None, branching=rule, sets=named_sets(hits=hits))
    options = Options(
        rng=rng,
        max_population=max_population,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_walker_steps=request.goal.budget(max_walker_steps),
        max_seconds=max_seconds,
    )
    return solve(event.steered_by(log_importance), request, options)


def solve(event: Event, request: Request, options: Options) -> Estimate:
    run = Run(event.model, options)
    learner = Learner(run, event, request, steady=True) if request.learns else None
    run.describe("passage_time", event, {}, **request.goal.settings())
    if learner is not None or event.importance is not None:
        _require_steady(event)
    with run:
        estimate = partial(_mean_time, run, event, request)
        return run.finish(learner.estimate(estimate) if learner else estimate(Learned(), 0))


def _mean_time(
    run: Run, event: Event, request: Request, learned: Learned, attempt: int
) -> Estimate:
    steered = learned.steer(event)
    goal = request.goal
    if steered.importance is None:
        run.bar.restart("Walkers", 0)
        never_opens = Window.of(steered, math.inf, 0.0)
        patient = replace(goal, least_effective=UNSTEERED_WALKERS)
        result = sample(run, never_opens, run.key(), patient, _precision)
    else:
        result = _in_a_window(run, steered, goal, learned.duration, attempt)
    learned.doubt_a_missed_route(run, request)
    return _estimate(run, steered, result, request)


def _require_steady(problem: Event) -> None:
    timed = list(map(str, problem.model.readings.timed))
    if isinstance(problem.importance, Importance) and problem.importance.times is not None:
        timed = ["log_importance"]
    if timed:
        raise InputError(
            f"{timed[0]} depends on the time, and a steered passage time needs a steady model. "
            "Use probability with a horizon, or leave out coordinate and log_importance."
        )


def _precision(samples: Array) -> tuple[float, float]:
    return MeanTime(samples).precision()


def _in_a_window(run: Run, steered: Event, goal: Goal, burn_in: float, attempt: int) -> Sampled:
    """Lengthen the window until FAMILIES of them nearly meet the goal and the rate is steady."""
    dynamics = steered.model.dynamics
    shortest = SHORTEST_WINDOW / 2 / dynamics._steps_per_tick(steered.model)
    length = 2 * dynamics._whole(max(burn_in, shortest))
    result = Sampled(steered, run.key(), np.empty((0, 0)))
    for stage in range(attempt * MOST_WINDOWS, (attempt + 1) * MOST_WINDOWS):
        run.bar.restart(f"Window of time {dynamics._time(length):.3g}", 0)
        heights = _heights_in_basin(run, steered, length / 2, stage)
        if heights is None:
            break
        basin_level = float(np.median(heights)) if len(heights) else LOWEST
        window = Window.of(steered, length, basin_level)
        scouts = sample(run, window, run.key(Purpose.WINDOW, stage, 0), Goal(SCOUTS))
        if not scouts.converged:
            break
        result = replace(scouts)
        result.judge(goal, _precision)
        result.converged = False
        growth = _wanted_growth(scouts, goal.first(run, steered), len(heights))
        cost = max(scouts.walker_steps * FAMILIES / SCOUTS, 1)
        affordable = run.affordable(f"window {stage}") / cost / 4  # with room for a further window
        if min(growth, affordable) < 2:
            # Fresh families, since the window was chosen in the light of the last ones.
            final = sample(run, window, run.key(Purpose.WINDOW, stage, 1), goal, _precision)
            if final.count < SCOUTS:
                break
            result = final
            if not MeanTime(final.samples).drifts():
                break
            growth = DRIFT_GROWTH
            result.converged = False
            result.shortfall = max(final.shortfall, growth)
        length = 2 * dynamics._whole(length * min(growth, max(affordable, 2)) / 2)
    return result


def _heights_in_basin(run: Run, steered: Event, ticks: float, stage: int) -> Array | None:
    """The importance of the scouts that outlast a burn-in. None if the budget does not allow it."""
    key = run.key(Purpose.BASIN, stage)
    try:
        samples, work = run_families(run, Basin.of(steered, ticks), key, range(SCOUTS))
    except OutOfBudgetError:
        return None
    return samples[samples[:, 0] > 0, 1] if work.finished else None


def _wanted_growth(scouts: Sampled, goal: Goal, outlasted: int) -> float:
    """The factor by which to lengthen the window. So many scouts `outlasted` the burn-in."""
    error, effective = _precision(scouts.samples)
    # Once most walkers hit within the window, or before it, a longer one gains nothing.
    if effective >= SCOUTS / 2 or outlasted <= SCOUTS / 2:
        return 1.0
    shortfall = goal.shortfall(SCOUTS, error, effective) * SCOUTS / FAMILIES
    return min(shortfall / 3, MOST_GROWTH)  # more families make up the last factor of 3


def _estimate(run: Run, steered: Event, result: Sampled, request: Request) -> Estimate:
    importance = steered.importance if isinstance(steered.importance, Importance) else None
    found = MeanTime(result.samples) if result.count else None
    if found is None or found.mean == math.inf:
        _doubt_no_hits(run, result, request)
        unknown = Estimate(value=math.nan, stderr=math.inf, walker_steps=run.walker_steps)
        return replace(unknown, warnings=run.warnings, converged=False, importance=importance)
    goal = request.goal
    dynamics = steered.model.dynamics
    error, effective = found.precision()
    if found.mean:
        doubt = distrust(found.carriers, effective, steered.hand_steered)
        doubt_the_error_bar(run, result, request, doubt, error)
    if found.mean and not found.stderr:
        message = "Every walker took the same time, so the error bar is 0 only if all must."
        run.doubt(message, SampleSizeWarning)
    if result.converged and found.is_rare and steered.importance is not None:
        span = result.samples[:, TIME].sum()
        tolerated = found.stderr / found.mean**2  # the error of the rate
        check_slow_reactions(run, steered.unsteered, goal, span, tolerated, timed=True)
    doubt_if_unconverged(run, result, goal)
    # Brute force costs the mean time for each walker, and its times spread about as widely.
    walkers = (found.mean / found.stderr) ** 2 if found.stderr else math.nan
    steps_each = found.mean * dynamics._steps_per_tick(steered.model)
    was_brute_force = result.samples[:, OPENS].mean() <= 0.5
    return Estimate(
        value=float(found.mean * dynamics.dt),
        stderr=found.stderr * dynamics.dt,
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        converged=result.converged,
        effective_families=effective,
        largest_share=float(found.carried.largest_share[0]),
        gain=1.0 if was_brute_force else walkers * steps_each / max(run.walker_steps, 1),
        importance=importance,
        _freedom=float(found.spread.freedom[0]),
        _bounds=(0.0, math.inf),
    )


def _doubt_no_hits(run: Run, result: Sampled, request: Request) -> None:
    seen = f"No hits could be counted in {run.walker_steps:.3g} walker-steps"
    trapped = "If walkers can be trapped for good, the mean time is infinite"
    if not request.learns and not request.has_importance:
        advice = " It was not steered: for a rare event, pass coordinate='auto'."
    elif result.gave_up:
        advice = f" {any_of(request.better_steering)}"
    else:
        advice = ""  # the budget has not let the steering show what it can do
    if result.gave_up:
        run.doubt(f"{seen}, so the run is unconverged.{advice} {trapped}.", ConvergenceWarning)
    else:
        run.doubt_the_budget(f"before it had an estimate. {seen}.{advice} {trapped}")
