"""Filter a whole series."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.rules import Branching
from tdmc._errors import FileError, InputError
from tdmc._jobs.filtering.clock import is_date
from tdmc._jobs.filtering.kernels import EFFECTIVE, LOG_LIKELIHOOD, MOMENTS, Filtering, Request
from tdmc._jobs.filtering.online import Filter
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.results import Filtered
from tdmc._jobs.filtering.rows import Rows, numeric
from tdmc._model import Params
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

    `observe` is `Gaussian`, `Increments`, or a function `(x, y)` that gives a log-likelihood.
    `start` is the state at `t0`. `times` defaults to a pandas index, or else to one step apart from
    `t0 + dt`. Dates count in `time_unit`s from `t0`, or from the first date. `inputs` has a row for
    each observation, which model functions with a parameter of that name see until that row's time.
    `lag` is how many later rows the smoothed estimates take in.
    """
    model = Process(dynamics, start, params)
    request = Request(model, observe, t0, time_unit, walkers, lag, quantiles, branching)
    options = Options(max_population, rng, workers, executor, checkpoint, progress)
    values, index = numeric("observations", observations), _index(observations, times)
    labels = index if times is None and _holds_times(index) else times
    rows = _rows(request, values, labels, inputs)
    rows.lend_examples(model)
    problem = Filtering(request, request.observation, rows.shape, rows.input_shape)
    return solve(problem, request, rows, index, options)


def _rows(request: Request, values: Array, labels: Any, inputs: Any) -> Rows:
    dynamics, clock = request.model.dynamics, request.clock
    if not values.ndim or not values.size:
        raise InputError("observations must have a row for each time, and at least one row.")
    if labels is None:
        labels = times = clock.start + dynamics._time(np.arange(1.0, len(values) + 1))
    elif np.ndim(labels) != 1:
        raise InputError(
            f"times must be a list of times, one for each observation, not {labels!r}."
        )
    else:
        labels = labels.array if hasattr(labels, "iloc") else labels
        times = clock.read(labels)
    rows = Rows(labels, times, values, inputs, 0)
    rows.check(dynamics, clock.start, request.observation)
    return rows


def solve(
    problem: Filtering, request: Request, rows: Rows, index: Any, options: Options
) -> Filtered:
    online = Filter.__new__(Filter)._take(request, options)
    run, times = online._run, rows.times
    if online.time == 0 and len(times) > 2 and times[0] > 10 * np.ptp(times) > 0:
        run.doubt(
            f"start is the state at t0=0, and the first observation is long after, {rows.where(0)}."
            f" If start describes that time, pass t0={times[0]:.10g}."
        )
    saved = run.describe("assimilate", problem, request.fixed).checkpoint.get("track")
    if saved is not None and rows.digest(len(saved["records"])) != saved["data"]:
        raise FileError(
            f"{options.checkpoint} is the checkpoint of another run: its first "
            f"{len(saved['records'])} observations, times or inputs differ. Rows can only be "
            "added. It is left as it was."
        )
    with run:
        shared = rows.shared(request.model.dynamics, online.time, request.observation, slice(1))[0]
        particles = Particles.resume(problem, saved) if saved else online._begin(problem, shared)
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
        online._doubt_if_degenerate(rows, records)
        return run.finish(_filtered(online, times, records, _labeller(index, problem.model.shape)))


def _segment(
    rows: Rows, first: Entry, workers: int, problem: Filtering, state: Entry | None, *rest: Any
) -> Entry:
    particles, (_, pause, report) = Particles.resume(problem, state or first), rest
    records = particles.follow(rows, particles.rows, workers, pause, report)
    return particles.state() | {"records": records, "data": np.array(rows.digest(particles.rows))}


def _index(observations: Any, times: Any) -> Any:
    """The labels for the output, if it is to be labelled."""
    if times is not None and np.ndim(times) == 1 and len(times):
        from_pandas = hasattr(times, "isna") or hasattr(observations, "iloc")
        if from_pandas or is_date(next(iter(times))):
            import pandas as pd

            return pd.Index(times)
    return observations.index if hasattr(observations, "iloc") else None


def _holds_times(index: Any) -> bool:
    """pandas' default index, a range from 0 with no name, only numbers the rows."""
    if index is None or index.nlevels > 1:
        return False
    is_range = (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1)
    return index.name is not None or not is_range


def _labeller(index: Any, shape: tuple[int, ...]) -> Callable[[Array], Any]:
    """Turns a number, or a flattened state, for each row into what the user gets."""

    def label(values: Array) -> Any:
        values = values.reshape(len(values), *(shape if values.ndim > 1 else ())).copy()
        if index is None:
            return values
        import pandas as pd

        if values.ndim == 1:
            return pd.Series(values, index)
        return pd.DataFrame(values.reshape(len(values), -1), index, component_names(shape))

    return label


def component_names(shape: tuple[int, ...]) -> list[str]:
    return ["x" + "_".join(map(str, place)) for place in np.ndindex(shape)]


def _filtered(
    online: Filter, times: Array, records: Array, label: Callable[[Array], Any]
) -> Filtered:
    lag, size, levels = (
        online._request.lag,
        online._request.model.size,
        online._request.levels.tolist(),
    )
    moments = records[:, MOMENTS:].reshape(len(records), -1, size)
    smoothed = moments[:, :2]
    if lag:  # each record holds the row `lag` before it, and the walkers still hold the last ones
        last = [np.reshape([belief.mean, belief.std], (2, size)) for belief in online.smoothed()]
        smoothed = np.concatenate([moments[lag:-1, 2:4], last])
    return Filtered(
        times=times,
        mean=label(moments[:, 0]),
        std=label(moments[:, 1]),
        quantiles={level: label(moments[:, k]) for k, level in enumerate(levels, -len(levels))},
        smoothed_mean=label(smoothed[:, 0]),
        smoothed_std=label(smoothed[:, 1]),
        effective_size=label(records[:, EFFECTIVE]),
        log_likelihood=online.log_likelihood,
        log_likelihoods=label(records[:, LOG_LIKELIHOOD]),
        walker_steps=online.walker_steps,
        warnings=online.warnings,
        filter=online,
    )
