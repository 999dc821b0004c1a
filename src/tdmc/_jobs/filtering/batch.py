"""Filter a whole series."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.loop import Loop, Records
from tdmc._engine.pace import Control
from tdmc._engine.rules import Branching
from tdmc._engine.selection import Weigh
from tdmc._errors import FileError, ModelWarning, whole
from tdmc._jobs.filtering.clock import Clock, is_date
from tdmc._jobs.filtering.diagnostics import doubt_if_degenerate
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.observations import as_observation
from tdmc._jobs.filtering.online import Filter
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.request import Counters, Names, Request, component_names
from tdmc._jobs.filtering.results import Belief, Filtered, Summary
from tdmc._jobs.filtering.rows import Rows
from tdmc._jobs.filtering.smoothing import draw_paths
from tdmc._model import Functions, Params, columns
from tdmc._run import Advanced, Options, Run, Seed, Task, require_memory
from tdmc._storage import Entry, FilePath
from tdmc._types import Array, Shape

COPIES_IF_SAVED = 4  # of the walkers at the peak, as measured, when their state is kept and resumed


def assimilate(
    dynamics: Dynamics,
    start: Any,
    observations: Any,
    *,
    observe: Any,
    times: Any = None,
    t0: Any = 0,
    time_unit: str | None = None,
    inputs: Any = None,
    walkers: int = 10_000,
    lag: int = 0,
    quantiles: Sequence[float] = (),
    paths: int = 0,
    counters: Counters = (),
    observables: Functions = None,
    names: Names = None,
    guided: bool = False,
    jitter: bool = False,
    max_seconds: float | None = None,
    params: Params = None,
    branching: str | Branching = "ticketed",
    max_population: int = MAX_POPULATION,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Filtered:
    """Estimate the hidden state at each row of `observations`, in which nan marks what is missing.

    `observe` is `Gaussian`, `Increments`, a function `(x, y)` that gives a log-likelihood, or a
    function `(x)` that gives a distribution of `scipy.stats`.
    `start` is the state at `t0`. `times` defaults to a pandas index, or else to one step apart from
    `t0 + dt`. Dates count in `time_unit`s from `t0`, or from the first date. `inputs` has a row for
    each observation, which model functions with a parameter of that name see until that row's time.
    `lag` is how many later rows the smoothed estimates take in. Each of the `paths` takes in all
    of them, and costs another run. `counters` are components that restart from 0 after each row.
    `observables` are functions of the state to summarise, and `names` label its components.

    With `guided`, moves look at the coming observation, which helps if it is very precise. With
    `jitter`, copies are spread out after resampling, which helps a model with little or no noise,
    and biases the likelihood.
    """
    model = Process(dynamics, start, params)
    paths = whole("paths", paths, least=0)
    request = Request.of(
        model,
        as_observation(observe),
        Clock(model.dynamics, t0, time_unit),
        walkers=walkers,
        branching=branching,
        counters=counters,
        names=names,
        lag=lag,
        quantiles=quantiles,
        observables=observables,
        guided=guided,
        jitter=jitter,
    )
    options = Options(
        rng=rng,
        max_population=max_population,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_seconds=max_seconds,
    )
    rows = request.rows(dynamics, observations, times, inputs)
    problem = Filtering.of(model, request, rows)
    return solve(problem, rows, row_labels(observations, times), paths, options)


@dataclass(frozen=True)
class _Track(Task):
    """One filter through all of the rows."""

    rows: Rows
    key: Array
    limit: int
    threads: int
    checks_data: bool

    @property
    def units(self) -> range:  # type: ignore[override]
        return range(len(self.rows.times))

    def begin(self, problem: Filtering, control: Control) -> Particles:
        request = problem.request
        (first,) = problem.shared(self.rows, request.clock.start, slice(1))
        return Particles.begin(problem, self.key, request.walkers, self.limit, first)

    def resume(self, problem: Filtering, state: Entry) -> Particles:
        return Particles.resume(problem, state)

    def advance(
        self, problem: Filtering, live: Particles, units: range, control: Control
    ) -> Advanced:
        records = live.follow(self.rows, units, self.threads, control)
        if self.checks_data:
            live.data = self.rows.digest(live.rows)
        return Advanced(live.rows - units.start, records)


def solve(problem: Filtering, rows: Rows, index: Any, paths: int, options: Options) -> Filtered:
    request, run = problem.request, Run(problem.model, options)
    for doubt in request.doubts(problem.model, rows, request.clock.start):
        run.doubt(doubt, ModelWarning)
    run.describe("assimilate", problem, request.fixed)
    _require_the_same_data(run, rows)
    # Drawing paths runs another filter beside this one, and keeps its trail.
    if paths or run.checkpoint.path or run.workers.executor or run.budget.seconds < math.inf:
        numbers = COPIES_IF_SAVED * problem.fields.size * request.walkers
        require_memory(numbers, walkers=request.walkers, lag=request.lag)
    task = _Track(rows, run.key(), run.limit, run.workers.threads, run.checkpoint.path is not None)
    with run:
        run.bar.restart("Rows", len(rows.times))
        (work,) = run.complete(problem, {"track": task})
        particles = work.live or task.begin(problem, Control())
        records = work.logs or Loop(particles.population, [Weigh(), *particles.summaries()]).run(0)
        if not work.finished:
            reached = f"after {work.count:,} of {len(rows.times):,} rows, which are all that it has"
            needed = (1 + paths) * len(rows.times)
            run.doubt_the_budget(reached, needed / work.count if work.count else math.nan)
        doubt_if_degenerate(run, particles, rows, records, could_draw_paths=not paths)
        drawn = draw_paths(run, problem, rows, paths) if paths and work.finished else ()
        problem.model.seal("Filter")
        # The filter may outlive the executor, and has no part in this checkpoint.
        online = Filter._going_on(particles, run.detached())
        labels = None if index is None else index[: work.count]
        result = _filtered(online, rows.times[: work.count], records, labels)
        return run.finish(replace(result, paths=drawn, walker_steps=run.walker_steps))


def _require_the_same_data(run: Run, rows: Rows) -> None:
    saved = run.checkpoint.ledger("track").carried
    if saved is not None and rows.digest(count := int(saved["round"])) != saved["data"]:
        raise FileError(
            f"{run.checkpoint.path} is the checkpoint of another run: its first {count} "
            "observations, times or inputs differ. Rows can only be added. It is left as it was."
        )


def row_labels(observations: Any, times: Any) -> Any:
    """The labels for the output, if it is to be labelled."""
    if times is not None and np.ndim(times) == 1 and len(times):
        from_pandas = hasattr(times, "isna") or hasattr(observations, "iloc")
        if from_pandas or is_date(next(iter(times))):
            import pandas as pd

            return pd.Index(times)
    return observations.index if hasattr(observations, "iloc") else None


def _labelled(values: Array, index: Any, shape: Shape, names: Sequence[str] = ()) -> Any:
    """From a flattened array for each row, what the user gets."""
    if index is None:
        return values.reshape(len(values), *shape).copy()
    import pandas as pd

    if not shape:
        return pd.Series(values.ravel(), index, copy=True)
    return pd.DataFrame(values, index, list(names or component_names(shape)), copy=True)


def _smoothed(online: Filter, records: Records, moment: str) -> Array:
    """Each row's record holds the row `lag` before it, and the walkers still hold the last ones."""
    lag = online._request.lag
    if not lag:
        return records[moment]

    def flattened(belief: Belief) -> Array:
        parts = belief, *belief.observables.values()
        return np.hstack([np.ravel(getattr(part, moment)) for part in parts])

    return np.vstack([records[f"lagged_{moment}"][lag:-1], *map(flattened, online.smoothed())])


def _filtered(online: Filter, times: Array, records: Records, index: Any) -> Filtered:
    request, problem = online._request, online._present().problem
    tables = {moment: records[moment] for moment in ("mean", "std")}
    tables |= {f"smoothed_{moment}": _smoothed(online, records, moment) for moment in list(tables)}

    def summary(part: slice, shape: Shape, names: Sequence[str] = ()) -> dict[str, Any]:
        found = {k: _labelled(table[:, part], index, shape, names) for k, table in tables.items()}
        found["quantiles"] = {
            level: _labelled(records["quantiles"][:, k, part], index, shape, names)
            for k, level in enumerate(request.levels.tolist())
        }
        return found

    (state, *others) = columns({None: problem.model.shape, **problem.shapes}).values()
    return Filtered(
        times=times,
        **summary(state, problem.model.shape, request.names),
        observables={
            name: Summary(**summary(part, shape))
            for part, (name, shape) in zip(others, problem.shapes.items(), strict=True)
        },
        names=request.names,
        effective_size=_labelled(records["effective_size"], index, ()),
        log_likelihood=online.log_likelihood,
        log_likelihoods=_labelled(records["log_growth"], index, ()),
        walker_steps=online.walker_steps,
        warnings=online.warnings,
        filter=online,
    )
