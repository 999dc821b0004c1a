"""The probability of an event, however rare."""

import contextlib
import math
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._dynamics.base import Dynamics
from tdmc._dynamics.function import columns
from tdmc._dynamics.model import Model
from tdmc._engine import genealogy
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.importance import Importance
from tdmc._engine.problem import Problem
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import InputError, whole
from tdmc._jobs.batches import run_families
from tdmc._jobs.events import Event, Function, check_steering
from tdmc._jobs.learning import Learned, Learner
from tdmc._jobs.run import OutOfBudgetError, Run, Seed
from tdmc._jobs.sampling import Goal, Sampled, doubt_if_unconverged, sample
from tdmc._statistics.estimate import Estimate, Path
from tdmc._statistics.independent import distrust, summarise
from tdmc._storage.netcdf import FilePath

BRUTE_FORCE, PATHS = 3, 4  # purposes of random keys
UNSTEERED_WALKERS = 32  # enough to cost a path of brute force to some 20 %


def probability(
    dynamics: Dynamics,
    start: Any,
    *,
    hits: Function | None = None,
    ends_in: Function | None = None,
    avoids: Function | None = None,
    horizon: float | None = None,
    log_importance: Function | None = None,
    coordinate: Function | None = None,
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

    For a rare event give a `coordinate(x)`, 1 to 4 numbers that measure progress, from which the
    importance is learned; or give `log_importance(x)` itself.

    The run follows `walkers` families, or goes on until the relative standard error is `rtol`
    (0.05 by default). If `max_walker_steps` or `max_seconds` ends it first, it is not `converged`.
    `observables` are averaged where the event happens, and `paths` that lead there are kept.
    """
    model, goal = Model(dynamics, start), Goal.of(walkers, rtol)
    if (hits is None) == (ends_in is None) and (hits is not None or avoids is None):
        raise InputError("State the event with one of hits and ends_in, with avoids, or with both.")
    if horizon is None and (hits is None or avoids is None):
        raise InputError("Give a horizon. Only hits together with avoids can do without one.")
    check_steering(log_importance, coordinate)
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
    learner = None if coordinate is None else Learner(run, event, coordinate)
    problem = event if log_importance is None else event.steered_by(log_importance)
    problem.compile()
    fixed: dict[str, Any] = {"horizon": None if horizon is None else float(horizon)}
    fixed |= problem.importance_settings() | {"observables": list(event.observables)}
    with run.describe("probability", fixed, **goal.settings()):
        learned = Learned() if learner is None else learner.learn(goal)
        if learned.importance is not None:
            problem = event.steered_by(learned.importance)
        return run.finish(_measure(run, event, problem, goal, learned, paths))


def _measure(
    run: Run, event: Event, problem: Event, goal: Goal, learned: Learned, paths: int
) -> Estimate:
    path_cost = _brute_force_cost(run, event) if problem.importance else None
    run.bar.restart("Families", 0)
    result = sample(run, problem, run.key(), goal)
    drawn = _sample_paths(run, problem, result.samples[:, 0], paths)
    if not len(result.samples) and learned.trial is not None:
        result = replace(learned.trial, converged=False)
    estimate = _estimate(run, problem, result, goal, learned)
    if 0 < estimate.stderr < math.inf:
        path_cost = path_cost or result.walker_steps / len(result.samples)
        brute_force = (1 - estimate.value) / estimate.stderr * estimate.value / estimate.stderr
        estimate = replace(
            estimate, gain=max(brute_force, 0) * path_cost / max(run.walker_steps, 1)
        )
    return replace(
        estimate, paths=drawn, observables=_conditional(estimate, problem, result.samples)
    )


def _brute_force_cost(run: Run, event: Event) -> float | None:
    """The steps in a path that is not steered."""
    if event.steps is not None and event.sets.keys() == {"ends_in"}:
        return event.steps
    before = run.walker_steps
    with contextlib.suppress(OutOfBudgetError):
        run_families(run, event, run.key(BRUTE_FORCE), 0, UNSTEERED_WALKERS, run.steps_left() / 20)
    return (run.walker_steps - before) / UNSTEERED_WALKERS


def _estimate(
    run: Run, problem: Problem, result: Sampled, goal: Goal, learned: Learned
) -> Estimate:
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
        elif len(learned.estimates) > 1 and min(learned.estimates[-2:]) > 3 * (value + stderr):
            run.doubt(
                f"The pilot runs found {learned.estimates[-1]:.2g}, far more than this estimate, "
                "so the learned importance may miss a route to the event. Try another coordinate."
            )
    elif summary:
        advice = "Give a coordinate that measures progress towards it"
        if problem.importance is None:
            highest = min(3 / count, 1.0)
        if problem.importance is not None or run.walker_steps > result.walker_steps:
            advice = "Check that the steering leads towards it. It cannot steer a random start"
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


def _sample_paths(run: Run, problem: Problem, samples: Array, count: int) -> tuple[Path, ...]:
    """Draw families in proportion to their samples, then walkers within them likewise."""
    if not count or not samples.any():
        return ()
    rng, paths = np.random.default_rng(run.key(PATHS)), []
    chosen = Counter(rng.choice(len(samples), count, p=samples / samples.sum()))
    for family, draws in chosen.items():
        drawn, total = genealogy.lineages(problem, run.key(), int(family), run.limit, draws, rng)
        if not np.isclose(total, samples[family], rtol=1e-6, atol=0):
            run.doubt("No paths were kept: these dynamics do not repeat a path from its seed.")
            return ()
        paths += drawn
    return tuple(replace(path, weight=float(samples.mean() / count)) for path in paths)
