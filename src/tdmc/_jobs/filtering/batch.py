"""Filter a whole series."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._dynamics.base import Dynamics
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.rules import Branching
from tdmc._errors import FileError, InputError
from tdmc._jobs.filtering.clock import is_date
from tdmc._jobs.filtering.engine import EFFECTIVE, LOG_LIKELIHOOD, MOMENTS, Filtering
from tdmc._jobs.filtering.online import Filter
from tdmc._jobs.filtering.results import Filtered
from tdmc._jobs.filtering.rows import Rows, numeric
from tdmc._jobs.filtering.track import Track
from tdmc._jobs.legs import Course, run_legs
from tdmc._jobs.run import Seed
from tdmc._storage.netcdf import Entry, FilePath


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
    online = Filter(
        dynamics,
        start,
        observe=observe,
        t0=t0,
        time_unit=time_unit,
        walkers=walkers,
        lag=lag,
        quantiles=quantiles,
        branching=branching,
        max_population=max_population,
        rng=rng,
        workers=workers,
        executor=executor,
        progress=progress,
    )
    values, index = numeric("observations", observations), _index(observations, times)
    if not values.ndim or not values.size:
        raise InputError("observations must have a row for each time, and at least one row.")
    labels = index if times is None and _holds_times(index) else times
    if labels is None:
        labels = model_times = online.time + dynamics._time(np.arange(1.0, len(values) + 1))
    elif np.ndim(labels) != 1:
        raise InputError(f"times must be a list of times, one for each observation, not {times!r}.")
    else:
        labels = labels.array if hasattr(labels, "iloc") else labels
        model_times = online._clock.read(labels)
    rows = Rows(labels, model_times, values, inputs, 0)
    rows.check(dynamics, online.time, online._observation)
    problem = online._problem_for(rows, online._observation)
    run = online._run
    run.keep_in(checkpoint)
    if online.time == 0 and len(values) > 2 and model_times[0] > 10 * np.ptp(model_times) > 0:
        run.doubt(
            f"start is the state at t0=0, and the first observation is long after, {rows.where(0)}."
            f" If start describes that time, pass t0={model_times[0]:.10g}."
        )
    online._describe(problem, run, "assimilate")
    saved = run.checkpoint.get("track")
    if saved is not None and rows.digest(len(saved["records"])) != saved["data"]:
        raise FileError(
            f"{checkpoint} is the checkpoint of another run: its first {len(saved['records'])} "
            "observations, times or inputs differ. Rows can only be added. It is left as it was."
        )
    with run:
        told = rows.told(dynamics, online.time, online._observation, slice(1))[0]
        track = Track.resume(problem, saved) if saved else online._begin(problem, told)
        if checkpoint is None and executor is None:  # then no one needs the walkers as arrays
            run.bar.restart("Rows", len(values))
            records = track.follow(rows, 0, run.workers, lambda: False, run.bar.advance)
        else:
            leg = partial(
                _leg, rows, {} if saved else track.state(), 1 if executor else run.workers
            )
            (state,) = run_legs(run, problem, {"track": Course(leg, len(values))}, ("records",))
            track, records = Track.resume(problem, state), state["records"]
        online._track, run.executor = track, None  # the filter may outlive the executor
        online._judge(rows, records)
        label = _labeller(index, problem.model.shape)
        return run.finish(_filtered(online, model_times, records, label))


def _leg(
    rows: Rows, first: Entry, workers: int, problem: Filtering, state: Entry | None, *course: Any
) -> Entry:
    track, (_, pause, report) = Track.resume(problem, state or first), course
    records = track.follow(rows, track.rows, workers, pause, report)
    return track.state() | {"records": records, "data": np.array(rows.digest(track.rows))}


def _index(observations: Any, times: Any) -> Any:
    """The labels for the output, if it is to be labelled."""
    if times is not None and np.ndim(times) == 1 and len(times):
        from_pandas = hasattr(times, "isna") or hasattr(observations, "iloc")
        if from_pandas or is_date(next(iter(times))):
            import pandas as pd

            return pd.Index(times)
    return observations.index if hasattr(observations, "iloc") else None


def _holds_times(index: Any) -> bool:
    """An index of 0, 1, 2 and so on only numbers the rows."""
    if index is None or index.nlevels > 1:
        return False
    return index.dtype.kind not in "iu" or not np.array_equal(index, np.arange(len(index)))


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
    lag, size, levels = online._lag, online._blind.model.size, online._blind.levels.tolist()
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
