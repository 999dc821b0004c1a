"""Draw paths of a model, and data from them."""

import copy
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import as_array
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.kernels import Walker
from tdmc._engine.pace import Control
from tdmc._engine.rules import Branching
from tdmc._errors import InputError, whole
from tdmc._jobs.filtering import distributions
from tdmc._jobs.filtering.batch import row_labels
from tdmc._jobs.filtering.clock import Clock
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.observations import Observation, whitening
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.request import Counters, Names, Request
from tdmc._jobs.filtering.rows import Rows
from tdmc._jobs.filtering.stages import Trail
from tdmc._model import ModelFunction, Params, State
from tdmc._run import EachItem, Options, Run, Seed, require_memory
from tdmc._storage import FilePath, Result
from tdmc._types import Array

MOST_TOGETHER = 1024  # paths in one piece of work


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation(Result):
    """`states` and `observations` have an axis for the paths, and then one for the `times`.

    `observations` is None unless `observe` could draw them.
    """

    times: Array
    states: Array
    observations: Array | None
    names: tuple[str, ...]
    walker_steps: int
    warnings: tuple[str, ...]
    _index: Any = None  # a Series whose index has the times as they were given

    def _row_labels(self) -> Any:
        return self.times if self._index is None else self._index.index

    def _leading_dimensions(self, path: str) -> tuple[str, ...]:
        return ("path", "time") if path in ("states", "observations") else ("time",)

    def plot(self, *, observations: Any = None) -> Any:
        """A Matplotlib figure of the paths, with any real `observations` among the drawn ones."""
        from tdmc._plots.filters import simulation_figure

        return simulation_figure(self, observations)

    def __repr__(self) -> str:
        drawn = "" if self.observations is None else ", with observations"
        text = f"{len(self.states):,} paths at {len(self.times):,} times{drawn}"
        return "\n".join([text, *(f"Warning: {warning}" for warning in self.warnings)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulating(Filtering):
    """A filter that observes nothing, and whose one observable is a drawn observation."""

    sampler: ModelFunction | None

    def observables(self, walker: Walker, state: State) -> dict[str, Any]:
        recording = walker.recording
        if self.sampler is not None:
            drawn = recording.call(self.sampler, state, None)
            recording.require_finite(drawn, self.sampler, state, "Check its arithmetic")
            return {"observations": drawn}
        if type(self.observation) is Observation:
            return {}
        covariance = as_array(self.observation._noise(recording, state, self.shape))
        root = covariance @ whitening(covariance).T
        noise = root @ recording.rng.standard_normal(len(covariance))
        if self.observation._integrates:
            noise *= np.sqrt(walker.shared("time") - walker.shared("before"))
        return {"observations": np.reshape(self.expected(walker, state) + noise, self.shape)}


def _sampler(observe: Any) -> ModelFunction | None:
    if callable(observe) and distributions.takes_a_generator(observe):
        return ModelFunction("observe", observe, ("x", "rng"))
    if callable(observe) and distributions.returns_a_distribution(observe):
        return ModelFunction("observe", distributions.draw_of(observe), ("x", "rng"))
    return None


def _paths(rows: Rows, shared: Array, key: Array, problem: Simulating, control: Control) -> Array:
    """What is tracked, by path and then by row, flattened."""
    count = problem.request.walkers
    shared = shared.copy()  # the steps write their time into it
    particles = Particles.begin(problem, key, count, count, shared[0])
    records = particles.go_through(rows, 0, shared, [Trail(problem.tracked, count)], control)
    return records["trail"][..., 1:].swapaxes(0, 1).ravel()


def simulate(
    dynamics: Dynamics,
    start: Any,
    *,
    times: Any,
    observe: Any = None,
    paths: int = 1,
    t0: Any = 0,
    time_unit: str | None = None,
    inputs: Any = None,
    counters: Counters = (),
    names: Names = None,
    max_seconds: float | None = None,
    params: Params = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Draw independent `paths` of the model, at the given `times`. The options are `assimilate`'s.

    Observations are drawn too if `observe` is `Gaussian`, `Increments`, a function `(x)` that gives
    a distribution of `scipy.stats`, or a function `(x, rng)` that draws one.
    """
    if not (observe is None or callable(observe) or isinstance(observe, Observation)):
        raise InputError(f"observe must be Gaussian, Increments or a function, not {observe!r}.")
    if np.ndim(times) != 1 or not len(times):
        raise InputError(f"times must be a list of at least one time, not {times!r}.")
    model = Process(dynamics, start, params)
    normal = observe if isinstance(observe, Observation) else Observation()
    clock = Clock(model.dynamics, t0, time_unit)
    request = Request.of(
        model, normal, clock, walkers=1, branching="systematic", counters=counters, names=names
    )
    rows = request.rows(dynamics, np.full(len(times), np.nan), times, inputs)
    options = Options(
        rng=rng,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_seconds=max_seconds,
    )
    problem = Filtering.of(model, request, rows)
    return simulate_rows(problem, observe, rows, row_labels(None, times), paths, options)


def simulate_rows(
    given: Filtering, observe: Any, data: Rows, index: Any, paths: int, options: Options
) -> Simulation:
    """At the times and inputs of `data`, for the model, the counters and the names of `given`."""
    paths = whole("paths", paths)
    batches = math.ceil(paths / MOST_TOGETHER)
    problem, rows = _problem(given, observe, data, math.ceil(paths / batches))
    run = Run(problem.model, options)
    count, size = len(rows.times), problem.model.size
    fixed = problem.request.fixed | {"paths": paths, "times": {"digest": rows.digest(count)}}
    with run.describe("simulate", problem, fixed):
        require_memory(3 * paths * count * len(problem.tracked), paths=paths)
        run.bar.restart("Paths", batches)
        shared = problem.shared(rows, problem.request.clock.start, slice(None))
        keys = [run.key(number) for number in range(batches)]
        task = EachItem(partial(_paths, rows, shared), keys)
        (work,) = run.complete(problem, {"paths": task})
        table = np.reshape(work.logs.get("lines", ()), (-1, count, len(problem.tracked)))[:paths]
        if not work.finished:
            reached = f"after {len(table):,} of {paths:,} paths"
            run.doubt_the_budget(reached, paths / len(table) if len(table) else math.nan)
        drawn = [_shaped(table[..., size:], shape).copy() for shape in problem.shapes.values()]
        result = Simulation(
            times=rows.times,
            states=problem.model.typed(_shaped(table[..., :size], problem.model.shape)),
            observations=drawn[0] if drawn else None,
            names=problem.request.names,
            walker_steps=run.walker_steps,
            warnings=run.warnings,
            _index=_series(rows.times, index),
        )
        return run.finish(result)


def _problem(given: Filtering, observe: Any, data: Rows, walkers: int) -> tuple[Simulating, Rows]:
    """And blank rows, of the shape that a drawn observation has."""
    model = copy.copy(given.model)
    model.walkers = walkers
    model.readings = copy.copy(model.readings)  # a draw of the data is no part of a Likelihood
    normal = given.observation if isinstance(observe, Observation) else Observation()
    plain: dict[str, Any] = {"guided": False, "jitter": False, "branching": Branching("systematic")}
    request = replace(given.request, observation=normal, walkers=walkers, **plain)
    unobserved = Filtering.of(model, request.unobserved(), data.blank(()))
    walker = unobserved.walker()
    rows = data.blank(normal._shape(walker.recording, unobserved.state(walker)))
    return Simulating.of(model, request, rows, sampler=_sampler(observe)), rows


def _shaped(table: Array, shape: Sequence[int]) -> Array:
    return table[..., : math.prod(shape)].reshape(*table.shape[:2], *shape)


def _series(times: Array, index: Any) -> Any:
    if index is None:
        return None
    import pandas as pd

    return pd.Series(times, index)
