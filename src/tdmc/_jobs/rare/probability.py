"""The probability of an event, however rare."""

import contextlib
import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import InputError
from tdmc._jobs.rare.estimates import report
from tdmc._jobs.rare.events import Event, Request, named_sets
from tdmc._jobs.rare.learning import Learned, Learner
from tdmc._jobs.rare.slow_reactions import check_slow_reactions
from tdmc._model import Function, Functions, Params, named_functions
from tdmc._run import (
    Goal,
    Options,
    OutOfBudgetError,
    Purpose,
    Run,
    Sampled,
    Seed,
    first_column,
    require_memory,
    run_families,
    sample,
)
from tdmc._statistics import Estimate, summarise
from tdmc._storage import FilePath
from tdmc._types import Array

UNSTEERED_WALKERS = 32  # enough to cost a path of brute force to some 20 %
# Steering costs about as much as so many paths to learn, and so many over rtol ** 2 to use.
LEARNING_PATHS = 5000
STEERED_PATHS = 20
TRIFLING_STEPS = 10**7  # on the vector path these take less time than a fit


def probability(
    dynamics: Dynamics,
    start: Any,
    *,
    hits: Function | None = None,
    ends_in: Function | None = None,
    avoids: Function | None = None,
    horizon: float | None = None,
    log_importance: Function | None = None,
    coordinate: Function | Literal["auto"] | None = None,
    walkers: int | None = None,
    rtol: float | None = None,
    max_walker_steps: float | None = None,
    max_seconds: float | None = None,
    observables: Functions = None,
    paths: int = 0,
    params: Params = None,
    branching: str | Branching = "ticketed",
    max_population: int = MAX_POPULATION,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the chance that a path `hits` a set by the horizon, or `ends_in` one at the horizon,
    without first entering `avoids`. With both `hits` and `avoids`, the horizon may be left out.

    If the event is rare, the steering is learned from the whole state. A `coordinate(x)`, 1 to 4
    numbers that measure progress, is a hint for that, and `log_importance(x)` replaces it. With
    `walkers`, nothing is learned unless there is a coordinate, which may be "auto".

    The run follows `walkers` families, or goes on until the relative standard error is `rtol`
    (0.05 by default). If `max_walker_steps` or `max_seconds` ends it first, it is not `converged`.
    `observables` are averaged where the event happens, and `paths` that lead there are kept.
    """
    model = Process(dynamics, start, params)
    goal = Goal.of(walkers, rtol)
    if (hits is None) == (ends_in is None) and (hits is not None or avoids is None):
        raise InputError("State the event with one of hits and ends_in, with avoids, or with both.")
    if horizon is None and (hits is None or avoids is None):
        raise InputError("Give a horizon. Only hits together with avoids can do without one.")
    request = Request.of(goal, log_importance, coordinate, paths)
    event = Event(
        model=model,
        ticks=None if horizon is None else dynamics._steps("horizon", horizon),
        horizon=None if horizon is None else float(horizon),
        branching=as_branching(branching, controlled=False),
        sets=named_sets(hits=hits, ends_in=ends_in, avoids=avoids),
        observables=named_functions(observables),
    )
    options = Options(
        rng=rng,
        max_population=max_population,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_walker_steps=goal.budget(max_walker_steps),
        max_seconds=max_seconds,
    )
    return solve(event.steered_by(log_importance), request, options)


def solve(event: Event, request: Request, options: Options) -> Estimate:
    run = Run(event.model, options)
    goal = request.goal
    # Before the run is described, so that a checkpoint knows the coordinate too.
    learner = Learner(run, event, request) if request.learns else None
    fixed = {"horizon": event.horizon, "observables": list(event.observables)}
    with run.describe("probability", event, fixed, **goal.settings()):
        if goal.walkers and run.budget.seconds == run.steps_left() == math.inf:
            require_memory(2 * goal.walkers * event.scores.width, walkers=goal.walkers)
        plain = None
        if learner is None and event.importance is None and goal.walkers is None:
            run.bar.restart("Families", 0)
            is_cheaper = partial(_brute_force_is_cheaper, event, goal)
            plain = sample(run, event, run.key(), goal, worth_going_on=is_cheaper)
            if plain.converged or is_cheaper(plain):
                return run.finish(report(run, plain, request))
            learner = Learner(run, event, request)
        estimate = partial(_estimate, run, event, request, plain)
        return run.finish(learner.estimate(estimate) if learner else estimate(Learned(), 0))


def _estimate(
    run: Run, event: Event, request: Request, plain: Sampled | None, learned: Learned, attempt: int
) -> Estimate:
    """By fresh families. `plain` are any unsteered ones that have been followed already."""
    problem = learned.steer(event)
    goal = request.goal
    path_cost = _path_cost(run, event.unsteered, plain) if problem.importance else 0
    if learned.importance is not None and goal.walkers is None:
        goal = replace(goal, outlasts_heavy_tail=True)
    run.bar.restart("Families", 0)
    earlier_estimates = attempt if plain is None else attempt + 1
    result = sample(run, problem, _key(run, earlier_estimates), goal)
    learned.doubt_a_missed_route(run, request)
    if result.converged and path_cost and result.samples[:, 0].any():
        stderr = summarise(result.samples[:, :1]).stderr[0] * math.exp(result.log_unit)
        steps = path_cost * result.count
        check_slow_reactions(run, event.unsteered, goal, steps, stderr / path_cost, timed=False)
    earlier = learned.trial or (None if result.count else plain)
    if earlier and not result.converged and result.count < earlier.count:
        # The budget is spent, and there is more to be had from the families before these.
        result = replace(earlier)
        request = replace(request, paths=0)
        result.judge(request.goal, first_column)
        result.converged = False
    return report(run, result, request, path_cost, starved=learned.ended_on_budget)


def _key(run: Run, earlier_estimates: int) -> Array:
    """Each estimate draws fresh numbers."""
    if earlier_estimates == 0:
        return run.key()
    if earlier_estimates == 1:
        return run.key(Purpose.STEERED)
    return run.key(Purpose.STEERED, earlier_estimates)


def _brute_force_is_cheaper(event: Event, goal: Goal, so_far: Sampled) -> bool:
    """Than learning to steer, as far as these unsteered paths can tell."""
    count = so_far.count
    if not count:
        return True  # the budget did not allow even these
    hits = max(int(np.count_nonzero(so_far.samples[:, 0])), 1)
    needed = count * goal.shortfall(count, math.sqrt(1 / hits - 1 / count), hits)
    is_trifling = event.native and needed * so_far.walker_steps / count < TRIFLING_STEPS
    return is_trifling or needed < LEARNING_PATHS + STEERED_PATHS / goal.rtol**2


def _path_cost(run: Run, event: Event, plain: Sampled | None) -> float:
    """The steps in a path that is not steered."""
    if plain is not None:
        return plain.walker_steps / plain.count
    all_reach_the_horizon = event.sets.keys() == {"ends_in"} and event.stepping.in_step
    if event.ticks is not None and all_reach_the_horizon:
        return event.ticks
    before = run.walker_steps
    key = run.key(Purpose.BRUTE_FORCE)
    allowance = run.steps_left() / 20  # a small part, since the estimate does not need it
    with contextlib.suppress(OutOfBudgetError):
        run_families(run, event, key, range(UNSTEERED_WALKERS), allowance)
    return (run.walker_steps - before) / UNSTEERED_WALKERS
