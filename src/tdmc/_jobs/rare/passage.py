"""The mean time until a path first hits a set."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from tdmc._compiler import Array
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import InputError
from tdmc._jobs.rare.events import Event, Request
from tdmc._jobs.rare.learning import Learned, Learner
from tdmc._jobs.rare.slow_reactions import check_slow_reactions
from tdmc._jobs.rare.window import OPENS, TIME, Basin, MeanTime, Window
from tdmc._model import Function, Params
from tdmc._run import (
    Goal,
    Options,
    OutOfBudgetError,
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

FAMILIES = 256  # few and long, so that the burn-in grows with the precision asked for
SCOUTS = 64  # the families that try a window out
SHORTEST_WINDOW, MOST_STAGES = 256, 100
UNSTEERED_WALKERS = 1000  # at least, since a rare long wait may carry much of the mean
BASIN, STAGES = 3, 4  # purposes of random keys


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
    model, goal = Process(dynamics, start, params), Goal.of(None, rtol)
    request = Request(goal, log_importance, coordinate)
    if hits is None:
        raise InputError("hits must be a function hits(x), not None.")
    event = Event(model, None, as_branching(branching, controlled=False), {"hits": hits})
    budget = goal.budget(max_walker_steps), max_seconds
    options = Options(max_population, rng, workers, executor, checkpoint, progress, *budget)
    return solve(event.steered_by(log_importance), request, options)


def solve(event: Event, request: Request, options: Options) -> Estimate:
    run, goal = Run(event.model, options), request.goal
    learner = Learner(run, event, request.hint, steady=True) if request.learns else None
    run.describe("passage_time", event, {}, **goal.settings())
    if learner is not None or event.importance is not None:
        _require_steady(event)
    with run:
        steered = partial(_steered, run, event, goal)
        return run.finish(learner.estimate(goal, steered) if learner else steered(Learned(), 0))


def _steered(run: Run, steered: Event, goal: Goal, learned: Learned, attempt: int) -> Estimate:
    steered = learned.steer(steered)
    if steered.importance is None:
        run.bar.restart("Walkers", 0)
        patient = replace(goal, least_effective=UNSTEERED_WALKERS)
        result = sample(run, Window(steered, math.inf, 0.0), run.key(), patient, _precision)
    else:
        result = _lengthen(run, steered, goal, learned.duration, attempt)
    learned.doubt_if_holed(run)
    return _estimate(run, steered, result, goal)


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


def _lengthen(run: Run, steered: Event, goal: Goal, burn_in: float, attempt: int) -> Sampled:
    """Lengthen the window until FAMILIES of them nearly meet the goal and the rate is steady."""
    result, dynamics = Sampled(steered, run.key(), np.empty((0, 0))), steered.model.dynamics
    shortest = SHORTEST_WINDOW / 2 / dynamics._steps_per_tick(steered.model)
    length = 2 * dynamics._whole(max(burn_in, shortest))
    for stage in range(attempt * MOST_STAGES, (attempt + 1) * MOST_STAGES):
        run.bar.restart(f"Window of time {dynamics._time(length):.3g}", 0)
        try:
            settled = run_families(
                run, Basin(steered, length / 2), run.key(BASIN, stage), 0, SCOUTS
            )
        except OutOfBudgetError:
            break
        heights = settled[settled[:, 0] > 0, 1]
        window = Window(steered, length, float(np.median(heights)) if len(heights) else -1e300)
        latest = sample(run, window, run.key(STAGES, stage, 0), Goal(SCOUTS))
        if not latest.converged:
            break
        result = replace(latest, converged=False)
        error, effective = _precision(latest.samples)
        shortfall = goal.first(run).shortfall(SCOUTS, error, effective) * SCOUTS / FAMILIES
        # Once most walkers hit within the window, or before it, a longer one gains nothing.
        rare = effective < SCOUTS / 2 < heights.size
        growth = min(shortfall / 3, 8) if rare else 1
        cost = max(latest.walker_steps * FAMILIES / SCOUTS, 1)
        affordable = run.affordable(f"window {stage}") / cost / 4
        if min(growth, affordable) < 2:
            # Fresh families, since the window was chosen in the light of the last ones.
            final = sample(run, window, run.key(STAGES, stage, 1), goal, _precision)
            if len(final.samples) < SCOUTS:
                break
            result, growth = final, 4
            if not MeanTime(final.samples).drifts():
                break
            result.converged = False
        length = 2 * dynamics._whole(length * min(growth, max(affordable, 2)) / 2)
    return result


def _estimate(run: Run, steered: Event, result: Sampled, goal: Goal) -> Estimate:
    importance = steered.importance if isinstance(steered.importance, Importance) else None
    found = MeanTime(result.samples) if len(result.samples) else None
    if found is None or found.mean == math.inf:
        advice = "Give a coordinate that leads to the set, or a larger budget"
        if steered.importance is None:
            advice = "It was not steered: for a rare event, pass coordinate='auto'"
        run.doubt(
            f"No hits were seen through to the end in {run.walker_steps:.3g} walker-steps, so the "
            f"run is unconverged. {advice}. If walkers can be trapped for good, the mean time is "
            "infinite."
        )
        unknown = Estimate(value=math.nan, stderr=math.inf, walker_steps=run.walker_steps)
        return replace(unknown, warnings=run.warnings, converged=False, importance=importance)
    effective, dt = float(found.carried.effective[0]), steered.model.dynamics.dt
    if found.mean and (reason := distrust(found.carriers, effective, steered.hand_steered)):
        run.doubt(f"{reason} Use a smaller rtol, or a better coordinate.")
    if found.mean and not found.stderr:
        run.doubt("Every walker took the same time, so the error bar is 0 only if all must.")
    if result.converged and found.rare and steered.importance is not None:
        span, tolerated = result.samples[:, TIME].sum(), found.stderr / found.mean**2
        check_slow_reactions(run, steered.unsteered, span, tolerated, timed=True)
    doubt_if_unconverged(run, result, goal)
    # Brute force costs the mean time for each walker, and its times spread about as widely.
    walkers = (found.mean / found.stderr) ** 2 if found.stderr else math.nan
    steps = found.mean * steered.model.dynamics._steps_per_tick(steered.model)
    gain = walkers * steps / max(run.walker_steps, 1)
    return Estimate(
        value=float(found.mean * dt),
        stderr=found.stderr * dt,
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        converged=result.converged,
        effective_families=effective,
        largest_share=float(found.carried.largest_share[0]),
        gain=gain if result.samples[:, OPENS].mean() > 0.5 else 1.0,
        importance=importance,
        _freedom=float(found.spread.freedom[0]),
        _bounds=(0.0, math.inf),
    )
