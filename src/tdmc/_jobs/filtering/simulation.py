"""Draw paths of a model, and data from them."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array, as_array, shared_input
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.pace import Report
from tdmc._engine.problem import Walker
from tdmc._errors import InputError, whole
from tdmc._jobs.filtering import distributions
from tdmc._jobs.filtering.batch import row_labels
from tdmc._jobs.filtering.clock import Clock
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.loop import BEFORE, MOMENTS, TIME
from tdmc._jobs.filtering.observations import Observation, whitening
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.request import Counters, Names, Request
from tdmc._jobs.filtering.rows import Rows
from tdmc._model import ModelFunction, Params
from tdmc._run import Numbered, Options, Run, Seed
from tdmc._storage import FilePath, Result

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


class Simulating(Filtering):
    """A filter that observes nothing, and whose one observable is a drawn observation."""

    def __init__(self, request: Request, observe: Any, rows: Rows) -> None:
        self.sampler, observation = None, request.observation
        if callable(observe) and distributions.takes_a_generator(observe):
            self.sampler = ModelFunction("observe", observe, ("x", "rng"))
        elif callable(observe) and distributions.returns_one(observe):
            self.sampler = ModelFunction("observe", distributions.draw_of(observe), ("x", "rng"))
        super().__init__(request, observation, rows.shape, rows.input_shape)

    def _summaries(self, walker: Walker) -> dict[str, Any]:
        recording, state = walker.recording, walker.state
        if self.sampler is not None:
            drawn = recording.call(self.sampler, state, None)
            recording.require_finite(drawn, self.sampler, state, "Check its arithmetic")
            return {"observations": drawn}
        if type(self.observation) is Observation:
            return {}
        covariance = as_array(self.observation._noise(recording, state, self.shape))
        noise = (
            covariance @ whitening(covariance).T @ recording.rng.standard_normal(len(covariance))
        )
        if self.observation._integrates:
            noise *= np.sqrt(
                shared_input(recording.graph, TIME) - shared_input(recording.graph, BEFORE)
            )
        return {"observations": np.reshape(self.expected(walker) + noise, self.shape)}


def _paths(
    rows: Rows, now: float, count: int, key: Array, problem: Simulating, report: Report
) -> Array:
    """What is tracked, by path and then by row; and last the walker-steps."""
    shared = problem.shared(rows, now, slice(None))
    particles = Particles.begin(problem, key, (count, count), shared[0])
    records = np.zeros((len(shared), MOMENTS))
    trail = np.empty((len(shared), count, 1 + len(problem.tracked)))
    particles.go_through(rows, 0, shared, records, lambda *_: report(0, 0), trail=trail)
    return np.append(trail[..., 1:].swapaxes(0, 1), particles.population.walker_steps)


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
    clock = Clock(dynamics, t0, time_unit)
    request = Request(model, normal, clock, 1, "systematic", counters=counters, names=names)
    rows = request.rows(np.full(len(times), np.nan), times, inputs)
    options = Options(MAX_POPULATION, rng, workers, executor, checkpoint, progress)
    return simulate_rows(request, observe, rows, row_labels(None, times), paths, options)


def simulate_rows(
    given: Request, observe: Any, data: Rows, index: Any, paths: int, options: Options
) -> Simulation:
    """At the times and inputs of `data`, for the model, the counters and the names of `given`."""
    model, clock, paths = given.model, given.clock, whole("paths", paths)
    batches = math.ceil(paths / MOST_TOGETHER)
    size = math.ceil(paths / batches)
    normal = given.observation if isinstance(observe, Observation) else Observation()
    named: dict[str, Any] = {"counters": given.counters, "names": given.names or None}
    request = Request(model, normal, clock, size, "systematic", **named)
    unobserved = Filtering(request, Observation(), (), data.input_shape)
    rows = data.blank(normal._shape(unobserved.walker()))
    rows.lend_examples(model)
    problem = Simulating(request, observe, rows)
    run = Run(model, options)
    fixed = request.fixed | {"paths": paths, "times": {"digest": rows.digest(len(rows.times))}}
    with run.describe("simulate", problem, fixed):
        run.bar.restart("Paths", batches)
        work = Numbered(run, problem, "paths", partial(_paths, rows, clock.start, size))
        found = work([run.key(number) for number in range(batches)])
        table = found[:, :-1].reshape(-1, len(rows.times), len(problem.tracked))[:paths]
        drawn = [_shaped(table[..., model.size :], shape) for shape in problem.shapes.values()]
        result = Simulation(
            times=rows.times,
            states=model.typed(_shaped(table[..., : model.size], model.shape)),
            observations=drawn[0].copy() if drawn else None,
            names=request.names,
            walker_steps=int(found[:, -1].sum()),
            warnings=run.warnings,
            _index=_series(rows.times, index),
        )
        return run.finish(result)


def _shaped(table: Array, shape: Sequence[int]) -> Array:
    return table[..., : math.prod(shape)].reshape(*table.shape[:2], *shape)


def _series(times: Array, index: Any) -> Any:
    if index is None:
        return None
    import pandas as pd

    return pd.Series(times, index)
