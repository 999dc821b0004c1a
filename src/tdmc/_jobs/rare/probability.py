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
from tdmc._jobs.rare.events import Event, Request
from tdmc._jobs.rare.learning import Learned, Learner
from tdmc._jobs.rare.slow_reactions import check_slow_reactions
from tdmc._model import Function, Functions, Params, named_functions
from tdmc._run import Goal, Options, OutOfBudgetError, Run, Sampled, Seed, run_families, sample
from tdmc._statistics import Estimate, summarise
from tdmc._storage import FilePath

BRUTE_FORCE, STEERED = 3, 7  # purposes of random keys
UNSTEERED_WALKERS = 32  # enough to cost a path of brute force to some 20 %
# Steering costs about as much as so many paths to learn, and so many over rtol ** 2 to use.
LEARNING_PATHS, STEERED_PATHS = 5000, 20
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
    model, goal = Process(dynamics, start, params), Goal.of(walkers, rtol)
    if (hits is None) == (ends_in is None) and (hits is not None or avoids is None):
        raise InputError("State the event with one of hits and ends_in, with avoids, or with both.")
    if horizon is None and (hits is None or avoids is None):
        raise InputError("Give a horizon. Only hits together with avoids can do without one.")
    request = Request(goal, log_importance, coordinate, paths)
    steps = None if horizon is None else dynamics._steps("horizon", horizon)
    sets = {"hits": hits, "ends_in": ends_in, "avoids": avoids}
    event = Event(model, steps, as_branching(branching, controlled=False), sets)
    event.observables = named_functions(observables)
    event.horizon = None if horizon is None else float(horizon)
    budget = goal.budget(max_walker_steps), max_seconds
    options = Options(max_population, rng, workers, executor, checkpoint, progress, *budget)
    return solve(event.steered_by(log_importance), request, options)


def solve(event: Event, request: Request, options: Options) -> Estimate:
    run, goal, unsteered = Run(event.model, options), request.goal, None
    learner = Learner(run, event, request.hint) if request.learns else None
    fixed = {"horizon": event.horizon, "observables": list(event.observables)}
    with run.describe("probability", event, fixed, **goal.settings()):
        if learner is None and event.importance is None and goal.walkers is None:
            run.bar.restart("Families", 0)
            cheap = partial(_brute_force_is_cheaper, event, goal)
            unsteered = sample(run, event, run.key(), goal, hopeful=cheap)
            if unsteered.converged or cheap(unsteered):
                return run.finish(report(run, unsteered, goal, request.paths))
            learner = Learner(run, event, None)

        def steered(learned: Learned, attempt: int) -> Estimate:
            key = run.key(*[STEERED] * (attempt + (unsteered is not None)))
            problem = learned.steer(event)
            path_cost = _path_cost(run, event.unsteered, unsteered) if problem.importance else 0
            run.bar.restart("Families", 0)
            wary = replace(goal, wary=problem is not event and goal.walkers is None)
            result, paths = sample(run, problem, key, wary), request.paths
            learned.doubt_if_holed(run)
            if result.converged and path_cost and result.samples[:, 0].any():
                unit = math.exp(result.problem.log_scale)
                tolerated = summarise(result.samples[:, :1]).stderr[0] * unit / path_cost
                steps = path_cost * len(result.samples)
                check_slow_reactions(run, event.unsteered, steps, tolerated, timed=False)
            earlier = learned.trial or (None if len(result.samples) else unsteered)
            if earlier and not result.converged and len(result.samples) < len(earlier.samples):
                result, paths = replace(earlier, converged=False), 0  # the budget is spent
            return report(run, result, goal, paths, path_cost)

        return run.finish(learner.estimate(goal, steered) if learner else steered(Learned(), 0))


def _brute_force_is_cheaper(event: Event, goal: Goal, so_far: Sampled) -> bool:
    """Than learning to steer, as far as these unsteered paths can tell."""
    count, hits = len(so_far.samples), int(np.count_nonzero(so_far.samples[:, 0])) or 1
    if not count:
        return True  # the budget did not allow even these
    needed = count * goal.shortfall(count, math.sqrt(1 / hits - 1 / count), hits)
    trifling = event.native and needed * so_far.walker_steps / count < TRIFLING_STEPS
    return trifling or needed < LEARNING_PATHS + STEERED_PATHS / goal.rtol**2


def _path_cost(run: Run, event: Event, unsteered: Sampled | None) -> float:
    """The steps in a path that is not steered."""
    if unsteered is not None:
        return unsteered.walker_steps / len(unsteered.samples)
    fixed = event.sets.keys() == {"ends_in"} and not event.model.dynamics._keeps_time
    if event.steps is not None and fixed:
        return event.steps
    before = run.walker_steps
    with contextlib.suppress(OutOfBudgetError):
        run_families(run, event, run.key(BRUTE_FORCE), 0, UNSTEERED_WALKERS, run.steps_left() / 20)
    return (run.walker_steps - before) / UNSTEERED_WALKERS
