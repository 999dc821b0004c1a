"""The probability of an event, however rare."""

import contextlib
import math
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._dynamics.base import Dynamics
from tdmc._dynamics.function import columns
from tdmc._dynamics.model import Model
from tdmc._engine import genealogy
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.problem import Problem
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import InputError, whole
from tdmc._jobs.batches import run_families
from tdmc._jobs.events import Event, Function, hint
from tdmc._jobs.learning import Learned, Learner
from tdmc._jobs.run import OutOfBudgetError, Run, Seed
from tdmc._jobs.sampling import Goal, Sampled, doubt_if_unconverged, sample
from tdmc._statistics.estimate import Estimate, Path, from_logarithm
from tdmc._statistics.independent import distrust, summarise
from tdmc._steering.table import Importance
from tdmc._storage.netcdf import FilePath

BRUTE_FORCE, PATHS, STEERED = 3, 4, 7  # purposes of random keys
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
    observables: Mapping[str, Function] | None = None,
    paths: int = 0,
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
    model, goal = Model(dynamics, start), Goal.of(walkers, rtol)
    if (hits is None) == (ends_in is None) and (hits is not None or avoids is None):
        raise InputError("State the event with one of hits and ends_in, with avoids, or with both.")
    if horizon is None and (hits is None or avoids is None):
        raise InputError("Give a horizon. Only hits together with avoids can do without one.")
    function = hint(log_importance, coordinate)
    steps = None if horizon is None else dynamics._steps("horizon", horizon)
    sets = {"hits": hits, "ends_in": ends_in, "avoids": avoids}
    event = Event(model, steps, as_branching(branching, controlled=False), sets, observables)
    paths, budget = whole("paths", paths, least=0), goal.budget(max_walker_steps)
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
    learner = None if coordinate is None else Learner(run, event, function)
    problem = event if log_importance is None else event.steered_by(log_importance)
    problem.compile()
    fixed: dict[str, Any] = {"horizon": None if horizon is None else float(horizon)}
    fixed |= problem.importance_settings() | {"observables": list(event.observables)}
    with run.describe("probability", fixed, **goal.settings()):
        unsteered = None
        if learner is None and log_importance is None and walkers is None:
            run.bar.restart("Families", 0)
            cheap = partial(_brute_force_is_cheaper, event, goal)
            unsteered = sample(run, event, run.key(), goal, hopeful=cheap)
            if unsteered.converged or cheap(unsteered):
                return run.finish(_report(run, event, run.key(), unsteered, goal, paths))
            learner = Learner(run, event, None)
        steered = partial(_steered, run, problem, goal, paths, unsteered)
        return run.finish(learner.estimate(goal, steered) if learner else steered(Learned(), 0))


def _steered(
    run: Run,
    problem: Event,
    goal: Goal,
    paths: int,
    unsteered: Sampled | None,
    learned: Learned,
    attempt: int,
) -> Estimate:
    event, key = problem.steered_by(None), run.key(*[STEERED] * (attempt + (unsteered is not None)))
    if learned.importance is not None:
        problem = event.steered_by(learned.importance)
        goal = replace(goal, wary=goal.walkers is None)
    path_cost = _path_cost(run, event, unsteered) if problem.importance else None
    run.bar.restart("Families", 0)
    result = sample(run, problem, key, goal)
    learned.doubt_if_holed(run)
    if not len(result.samples):  # the budget is spent, so make do with what came before
        result, paths = replace(learned.trial or unsteered or result, converged=False), 0
    return _report(run, problem, key, result, goal, paths, path_cost)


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


def _report(
    run: Run,
    problem: Event,
    key: Array,
    result: Sampled,
    goal: Goal,
    paths: int,
    path_cost: float | None = None,
) -> Estimate:
    drawn = _sample_paths(run, problem, key, result.samples[:, 0], paths)
    estimate = _estimate(run, problem, result, goal)
    observables = _conditional(estimate, problem, result.samples)
    estimate = _in_plain_units(run, estimate, result.log_scale)
    if 0 < estimate.stderr < math.inf:
        path_cost = path_cost or result.walker_steps / len(result.samples)
        brute_force = (1 - estimate.value) / estimate.stderr * estimate.value / estimate.stderr
        estimate = replace(
            estimate, gain=max(brute_force, 0) * path_cost / max(run.walker_steps, 1)
        )
    drawn = tuple(replace(path, weight=estimate.value / len(drawn)) for path in drawn)
    return replace(estimate, paths=drawn, observables=observables)


def _in_plain_units(run: Run, scaled: Estimate, log_scale: float) -> Estimate:
    """From units of exp(`log_scale`). If a float cannot hold the result, its logarithm is kept."""
    if not log_scale or not scaled.value > 0:
        return scaled
    log, error = math.log(scaled.value) + log_scale, scaled.stderr / scaled.value
    if log > math.log(Event.least_weight):
        assert scaled.samples is not None
        value = math.exp(log)
        samples = scaled.samples / scaled.value * value
        return replace(scaled, value=value, stderr=error * value, samples=samples)
    run.doubt(
        f"The probability is {from_logarithm(log, error)}, which is too small for a float, so "
        "value and stderr are 0. Use .log() for its logarithm, with an error bar."
    )
    zero = replace(scaled, value=0.0, stderr=0.0, samples=None)
    return replace(zero, warnings=run.warnings, _logarithm=(log, error))


def _estimate(run: Run, problem: Problem, result: Sampled, goal: Goal) -> Estimate:
    samples, count = result.samples[:, 0], len(result.samples)
    summary = summarise(result.samples[:, :1]) if count else None
    value, stderr, highest = float(summary.mean[0]) if summary else math.nan, math.inf, 1.0
    if summary and not result.walker_steps and problem.model.start is None:
        stderr = 0.0  # the start itself settles it
    elif summary and value:
        # If every path succeeded, the interval still leaves room for 3 failures in as many.
        stderr = float(summary.stderr[0]) or (1.5 / count if value == 1 else 0.0)
        if reason := distrust(samples, summary.effective[0]):
            run.doubt(f"{reason} Use more walkers, a smaller rtol, or a better coordinate.")
    elif summary:
        advice = "Leave out walkers, so that the steering is learned"
        if problem.importance is None:
            highest = min(3 / count, 1.0)
        if problem.importance is not None or run.walker_steps > result.walker_steps:
            advice = (
                "Give a coordinate that rises on the way to it. Steering cannot help if it hangs "
                "on one unlikely draw, such as a random start"
            )
        run.doubt(f"No hits in {count:,} families: the event is too rare, or impossible. {advice}.")
    if value != 0:
        doubt_if_unconverged(run, result, goal)
    return Estimate(
        value=value,
        stderr=stderr,
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        converged=result.converged and stderr < math.inf,
        samples=samples,
        effective_families=float(summary.effective[0]) if summary else 0.0,
        largest_share=float(summary.largest_share[0]) if summary else math.nan,
        importance=problem.importance if isinstance(problem.importance, Importance) else None,
        _freedom=float(summary.freedom[0]) if summary else 1.0,
        _bounds=(0.0, highest),
    )


def _conditional(estimate: Estimate, event: Event, samples: Array) -> dict[str, Estimate]:
    """Each observable's sum over the event's, with the error of the linearised ratio."""
    results = {}
    for name, part in columns(event.shapes).items():
        sums, shape = samples[:, 1:][:, part], event.shapes[name]
        value, stderr = np.full(shape, math.nan), np.full(shape, math.inf)
        if estimate.value > 0:
            value = sums.mean(axis=0) / estimate.value
            stderr = summarise(sums - value * samples[:, :1]).stderr / estimate.value
        results[name] = replace(
            estimate,
            value=value.reshape(shape)[()],
            stderr=stderr.reshape(shape)[()],
            samples=None,
            gain=math.nan,
            importance=None,
            _bounds=(-math.inf, math.inf),
        )
    return results


def _sample_paths(
    run: Run, problem: Problem, key: Array, samples: Array, count: int
) -> tuple[Path, ...]:
    """Draw families in proportion to their samples, then walkers within them likewise."""
    if not count or not samples.any():
        return ()
    rng, paths = np.random.default_rng(run.key(PATHS)), []
    chosen = Counter(rng.choice(len(samples), count, p=samples / samples.sum()))
    for family, draws in chosen.items():
        drawn, total = genealogy.lineages(problem, key, int(family), run.limit, draws, rng)
        if not np.isclose(total, samples[family], rtol=1e-6, atol=0):
            run.doubt("No paths were kept: these dynamics do not repeat a path from its seed.")
            return ()
        paths += drawn
    return tuple(paths)
