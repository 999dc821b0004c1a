"""The numbers that describe a walker to the learner."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array, Value
from tdmc._engine.kernels import Readout
from tdmc._engine.paths import Paths
from tdmc._engine.walkers import Walkers
from tdmc._model import Function, ModelFunction, Recording, State
from tdmc._steering.margins import record_margins
from tdmc._steering.molecules import distances, is_free
from tdmc._steering.network import Network
from tdmc._steering.table import record_coordinates

MOST_COMPONENTS = 32  # a larger array is described by the means of half as many blocks
INTERNAL = "distance", "rate of"  # how the names begin that only a tumbling molecule has
Progress = Callable[[State], dict[str, Value]]


def of_time(t: Any, horizon: float | None) -> dict[str, Value]:
    if not horizon:
        return {}
    return {"time": t, "log of time left": np.log(np.maximum(horizon - t, 0.0) + horizon / 500)}


def record_progress(
    recording: Recording,
    state: State,
    coordinate: ModelFunction | None,
    sets: Mapping[str, ModelFunction],
    wanted: Value = True,
) -> dict[str, Value]:
    found = record_coordinates(recording, coordinate, state, wanted) if coordinate else []
    return of_progress(found, record_margins(recording, sets, state))


def of_progress(coordinates: list[Value], margins: Mapping[str, Value]) -> dict[str, Value]:
    features = {f"coordinate {k}": value for k, value in enumerate(coordinates)}
    return features | {f"margin of {name}": value for name, value in margins.items()}


def _components(name: str, array: Any) -> dict[str, Value]:
    values = np.ravel([] if array is None else array)
    size = -(-2 * len(values) // MOST_COMPONENTS) if len(values) > MOST_COMPONENTS else 1
    return {f"{name} {k}": np.sum(values[k : k + size]) for k in range(0, len(values), size)}


def describe(
    state: State, horizon: float | None, progress: Progress, *, tumbles: bool, dt: float
) -> dict[str, Value]:
    """Each feature by name, the simplest first. Stored importances refer to these names."""
    features, x = of_time(state.t, horizon) | (now := progress(state)), state.x
    if not horizon:
        features["clock"] = state.t
    if tumbles:
        now |= _components("distance", distances(x))
        if state.v is None:
            return features | now
        ahead = replace(state, x=x + dt * state.v)
        soon = progress(ahead) | _components("distance", distances(ahead.x))
        return features | now | {f"rate of {name}": soon[name] - now[name] for name in now}
    if np.ndim(x) > 1 or np.size(x) > MOST_COMPONENTS:
        features["mean of x"] = np.mean(x)
        features["spread of x"] = np.sum(np.var(x, axis=0))  # of atoms, their radius of gyration
    return features | _components("x", x) | _components("v", state.v)


class Observer:
    """Reads the features of walkers. The lists say which lines of its result hold what."""

    def __init__(
        self,
        problem: Paths,
        sets: Mapping[str, ModelFunction],
        coordinate: Function | None,
        steady: bool,
    ) -> None:
        dynamics = problem.model.dynamics
        self.horizon = problem.ticks and dynamics._time(problem.ticks)
        # Walkers with clocks of their own are not resampled at common times, nor more often near
        # the horizon. Their time is then a feature like any other, with no periods and no log.
        self.in_step = problem.stepping.in_step
        function = None if coordinate is None else ModelFunction("coordinate", coordinate)
        measures = partial(record_progress, coordinate=function, sets=sets)
        tumbles = steady and is_free(problem, measures)

        walker = problem.walker()
        progress = partial(measures, walker.recording)
        state = problem.stepping.state(walker)
        found = describe(state, self.horizon, progress, tumbles=tumbles, dt=dynamics.dt)
        if not problem.model.readings.timed:
            found.pop("clock", None)
        if not self.in_step:
            found.pop("log of time left", None)
        self.names = list(found)
        self._readout = Readout(walker, [*found.values(), 0.0])
        goals = self._lines("margin of hits", "margin of ends_in")
        self.margin = goals[0] if goals else None
        self.coordinates, self.components = (
            self._lines("coordinate"),
            self._lines("x ", "v ", *INTERNAL),
        )
        self.progress = [*goals, *self.coordinates]
        shown = self.coordinates or self.progress or self.components[:1]
        self.table_axes = tuple(self.names[k] for k in shown)  # along which a fit is summed up
        self.at_horizon = "ends_in" in sets  # whether only the last state counts

    def _lines(self, *beginnings: str) -> list[int]:
        return [k for k, name in enumerate(self.names) if name.startswith(beginnings)]

    def __call__(self, walkers: Walkers, network: Network | None = None) -> Array:
        """A line for each feature, and a last one for the network's log h, or else 0."""
        seen = np.ascontiguousarray(self._readout(walkers).T)
        seen.clip(-1e100, 1e100, out=seen)  # so that their squares stay finite
        if network is not None:
            seen[-1] = network(dict(zip(self.names, seen, strict=False)))
        return seen
