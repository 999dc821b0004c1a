"""Filter a whole series."""

import copy
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.rules import Branching
from tdmc._errors import FileError, whole
from tdmc._jobs.filtering.clock import Clock, is_date
from tdmc._jobs.filtering.diagnostics import doubt_if_degenerate
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.loop import EFFECTIVE, LOG_LIKELIHOOD, MOMENTS
from tdmc._jobs.filtering.observations import as_observation
from tdmc._jobs.filtering.online import Filter
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.request import Counters, Names, Request, component_names
from tdmc._jobs.filtering.results import Belief, Filtered, Summary
from tdmc._jobs.filtering.rows import Rows
from tdmc._jobs.filtering.smoothing import draw_paths
from tdmc._model import Functions, Params, Shape, columns
from tdmc._run import Options, Plan, Seed, run_segments
from tdmc._storage import Entry, FilePath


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
    model, paths = Process(dynamics, start, params), whole("paths", paths, least=0)
    request = Request(
        model,
        as_observation(observe),
        Clock(dynamics, t0, time_unit),
        walkers,
        branching,
        counters=counters,
        names=names,
        lag=lag,
        quantiles=quantiles,
        observables=observables,
        guided=guided,
        jitter=jitter,
    )
    options = Options(max_population, rng, workers, executor, checkpoint, progress)
    rows = request.rows(observations, times, inputs)
    problem = Filtering(request, request.observation, rows.shape, rows.input_shape)
    return solve(problem, request, rows, row_labels(observations, times), paths, options)


def solve(
    problem: Filtering, request: Request, rows: Rows, index: Any, paths: int, options: Options
) -> Filtered:
    online = Filter.__new__(Filter)._take(request, options)
    run, times, t0 = online._run, rows.times, online.time
    for doubt in request.doubts(rows, t0):
        run.doubt(doubt)
    saved = run.describe("assimilate", problem, request.fixed).checkpoint.get("track")
    if saved is not None and rows.digest(len(saved["records"])) != saved["data"]:
        raise FileError(
            f"{options.checkpoint} is the checkpoint of another run: its first "
            f"{len(saved['records'])} observations, times or inputs differ. Rows can only be "
            "added. It is left as it was."
        )
    with run:
        particles = Particles.resume(problem, saved) if saved else online._begin(problem, rows)
        if options.checkpoint is None and run.executor is None:  # no one needs them as arrays
            run.bar.restart("Rows", len(times))
            records = particles.follow(rows, 0, run.workers, lambda: False, run.bar.advance)
        else:
            workers = 1 if run.executor else run.workers
            plan = Plan(
                partial(_segment, rows, {} if saved else particles.state(), workers), len(times)
            )
            (state,) = run_segments(run, problem, {"track": plan}, ("records",))
            particles, records = Particles.resume(problem, state), state["records"]
        # The filter may outlive the executor, and has no part in this checkpoint.
        online._particles, online._run = particles, run.detached()
        doubt_if_degenerate(online._run, particles, rows, records)
        result = _filtered(online, times, records, index)
        if paths:
            bare = copy.copy(request)
            bare.lag, bare.observables, bare.branching = 0, {}, Branching("systematic")
            problem = Filtering(bare, request.observation, rows.shape, rows.input_shape)
            drawn, steps = draw_paths(run, problem, rows, t0, request.walkers, paths)
            result = replace(result, paths=drawn, walker_steps=result.walker_steps + steps)
        request.model.seal("Filter")
        return run.finish(result)


def _segment(
    rows: Rows, first: Entry, workers: int, problem: Filtering, state: Entry | None, *rest: Any
) -> Entry:
    particles, (_, pause, report) = Particles.resume(problem, state or first), rest
    records = particles.follow(rows, particles.rows, workers, pause, report)
    return particles.state() | {"records": records, "data": np.array(rows.digest(particles.rows))}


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


def _flattened(belief: Belief) -> Array:
    parts = belief, *belief.observables.values()
    return np.hstack([np.reshape([part.mean, part.std], (2, -1)) for part in parts])


def _filtered(online: Filter, times: Array, records: Array, index: Any) -> Filtered:
    request, problem = online._request, online._present().problem
    lag, size, levels = request.lag, request.model.size, request.levels.tolist()
    moments = records[:, MOMENTS:].reshape(len(records), -1, len(problem.tracked))
    smoothed = moments[:, :2]
    if lag:  # each record holds the row `lag` before it, and the walkers still hold the last ones
        smoothed = np.concatenate([moments[lag:-1, 2:4], list(map(_flattened, online.smoothed()))])
    table = np.concatenate([moments[:, :2], smoothed, moments[:, 2 + 2 * bool(lag) :]], axis=1)

    def summary(part: Array, shape: Shape, names: Sequence[str] = ()) -> dict[str, Any]:
        found = [_labelled(lines, index, shape, names) for lines in part.swapaxes(0, 1)]
        kinds = "mean", "std", "smoothed_mean", "smoothed_std"
        quantiles = dict(zip(levels, found[4:], strict=True))
        return dict(zip(kinds, found[:4], strict=True), quantiles=quantiles)

    return Filtered(
        times=times,
        **summary(table[..., :size], request.model.shape, request.names),
        observables={
            name: Summary(**summary(table[..., size:][..., part], problem.shapes[name]))
            for name, part in columns(problem.shapes).items()
        },
        names=request.names,
        effective_size=_labelled(records[:, EFFECTIVE], index, ()),
        log_likelihood=online.log_likelihood,
        log_likelihoods=_labelled(records[:, LOG_LIKELIHOOD], index, ()),
        walker_steps=online.walker_steps,
        warnings=online.warnings,
        filter=online,
    )
