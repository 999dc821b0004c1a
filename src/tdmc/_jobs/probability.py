"""The probability of an event, however rare."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._compiler.graph import Value, apply, real
from tdmc._dynamics.base import Dynamics, State
from tdmc._dynamics.function import ModelFunction
from tdmc._dynamics.model import Model
from tdmc._dynamics.recording import Recording
from tdmc._engine import genealogy
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.problem import Problem
from tdmc._engine.rules import Branching, as_branching
from tdmc._engine.threads import Progress
from tdmc._errors import InputError, whole
from tdmc._jobs.run import Run, Seed
from tdmc._statistics.estimate import Estimate, Path
from tdmc._statistics.independent import FEW_FAMILIES, summarise

Function = Callable[..., Any]


class _Event(Problem):
    def __init__(
        self, model: Model, horizon: float | None, branching: Branching, **sets: Function | None
    ) -> None:
        steps = None if horizon is None else model.dynamics.steps("horizon", horizon)
        super().__init__(model, steps, branching)
        self.sets = {name: ModelFunction(name, f) for name, f in sets.items() if f is not None}
        if not self.sets or {"hits", "ends_in"} <= self.sets.keys():
            raise InputError("State the event with one of hits and ends_in, with avoids, or both.")
        if steps is None and not {"hits", "avoids"} <= self.sets.keys():
            raise InputError("Give a horizon. Only hits together with avoids can do without one.")

    def outcome(self, recording: Recording, state: State, last: Value) -> tuple[Value, Value]:
        avoids = self.sets.get("avoids")
        lost = False if avoids is None else recording.event(avoids, state)
        if "hits" not in self.sets:
            return last, lost
        hit = recording.event(self.sets["hits"], state)
        apart = apply("logical_not", apply("logical_and", hit, lost))
        who = f"{self.sets['hits']} and {avoids}"
        recording.check(apart, who, "are both true", state, "Make the two sets disjoint")
        too_late = apply("logical_and", last, apply("logical_not", hit))
        return hit, apply("logical_or", lost, too_late)

    def score(self, recording: Recording, state: State) -> list[Value]:
        ends_in = self.sets.get("ends_in")
        return [1.0 if ends_in is None else real(recording.event(ends_in, state))]


def probability(
    dynamics: Dynamics,
    start: Any,
    *,
    hits: Function | None = None,
    ends_in: Function | None = None,
    avoids: Function | None = None,
    horizon: float | None = None,
    log_importance: Function | None = None,
    walkers: int = 10_000,
    paths: int = 0,
    branching: str | Branching = "ticketed",
    max_population: int = MAX_POPULATION,
    rng: Seed = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the probability of an event."""
    model, walkers, paths = (
        Model(dynamics, start),
        whole("walkers", walkers),
        whole("paths", paths, least=0),
    )
    branching = as_branching(branching, controlled=False)
    problem = _Event(model, horizon, branching, hits=hits, ends_in=ends_in, avoids=avoids)
    if log_importance is not None:
        problem.importance = ModelFunction("log_importance", log_importance)
    run = Run(model, rng, workers, progress, max_population)
    problem.compile()
    with Progress(progress, "Families", walkers) as bar:
        samples = run.families(problem, run.key(), 0, walkers, bar)
    summary = summarise(samples)
    if not summary.effective[0]:
        run.doubt(f"No hits in {walkers:,} families.")
    elif summary.effective[0] < FEW_FAMILIES:
        run.doubt("Few families.")
    return Estimate(
        value=float(summary.mean[0]),
        stderr=float(summary.stderr[0]) if summary.effective[0] else np.inf,
        walker_steps=run.walker_steps,
        paths=_sample_paths(run, problem, samples[:, 0], paths),
        warnings=run.warnings,
        samples=samples[:, 0],
        effective_families=float(summary.effective[0]),
        largest_share=float(summary.largest_share[0]),
        _freedom=float(summary.freedom[0]),
        _bounds=(0.0, 1.0),
    )


def _sample_paths(run: Run, problem: Problem, samples: Array, count: int) -> tuple[Path, ...]:
    """Draw families in proportion to their samples, then walkers within them likewise."""
    if not count or not samples.any():
        return ()
    rng, paths = np.random.default_rng(run.key(0)), []
    for family, draws in Counter(
        rng.choice(len(samples), count, p=samples / samples.sum())
    ).items():
        drawn, total = genealogy.lineages(problem, run.key(), int(family), run.limit, draws, rng)
        if not np.isclose(total, samples[family], rtol=1e-6, atol=0):
            run.doubt("No paths were kept: these dynamics do not repeat a path from its seed.")
            return ()
        paths += drawn
    return tuple(replace(path, weight=float(samples.mean() / count)) for path in paths)
