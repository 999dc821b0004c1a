"""The numbers that describe a walker to the learner."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Value
from tdmc._engine.kernels import Readout
from tdmc._engine.paths import Paths
from tdmc._engine.walkers import Walkers
from tdmc._model import Function, ModelFunction, Recording, State
from tdmc._steering.margins import record_margins
from tdmc._steering.molecules import distances, is_free
from tdmc._steering.network import Network
from tdmc._steering.table import record_coordinates
from tdmc._types import Array

MOST_COMPONENTS = 32  # each slows every step. A larger array is summed over half as many blocks
LEAST_TIME_LEFT = 500  # as one part in so many of the horizon, so that its logarithm stays finite
LARGEST = 1e100  # of a feature, so that its square stays finite
MOLECULAR = "distance", "rate of"  # how the names begin that only a tumbling molecule has
Progress = Callable[[State], dict[str, Value]]  # gives the coordinates and margins, by name


def of_time(t: Any, horizon: float | None) -> dict[str, Value]:
    """The chance of the event changes ever faster as the horizon nears: hence the logarithm."""
    if not horizon:
        return {}
    left = np.maximum(horizon - t, 0.0) + horizon / LEAST_TIME_LEFT
    return {"time": t, "log of time left": np.log(left)}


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
    is_large = len(values) > MOST_COMPONENTS
    block = math.ceil(2 * len(values) / MOST_COMPONENTS) if is_large else 1
    return {f"{name} {k}": np.sum(values[k : k + block]) for k in range(0, len(values), block)}


def describe(
    state: State, horizon: float | None, progress: Progress, *, tumbles: bool, dt: float
) -> dict[str, Value]:
    """Each feature by name, the simplest first. Stored importances refer to these names."""
    features = of_time(state.t, horizon)
    measures = progress(state)
    features |= measures
    if not horizon:
        features["clock"] = state.t
    if tumbles:
        return features | _of_molecule(state, measures, progress, dt)
    x = state.x
    if np.ndim(x) > 1 or np.size(x) > MOST_COMPONENTS:
        features["mean of x"] = np.mean(x)
        features["spread of x"] = np.sum(np.var(x, axis=0))  # of atoms, their radius of gyration
    return features | _components("x", x) | _components("v", state.v)


def _of_molecule(
    state: State, measures: dict[str, Value], progress: Progress, dt: float
) -> dict[str, Value]:
    """What stays the same if it is moved or turned; with inertia, also its change in a step."""
    now = measures | _components("distance", distances(state.x))
    if state.v is None:
        return now
    ahead = replace(state, x=state.x + dt * state.v)
    soon = progress(ahead) | _components("distance", distances(ahead.x))
    return now | {f"rate of {name}": soon[name] - now[name] for name in now}


class Observer:
    """Reads the features of walkers, as an array with a line for each of `names`.

    These say which lines hold what:

    margin: that of `hits` or `ends_in`, or None if the set shows none.
    coordinates: the user's.
    progress: the margin and the coordinates.
    components: those of the state itself, or a tumbling molecule's distances and rates.

    Other attributes:

    at_horizon: whether only the last state counts.
    in_step: whether all walkers share one clock, as those of `Jumps` do not.
    table_axes: the names of the features along which a fit is summed up.
    """

    def __init__(
        self,
        problem: Paths,
        sets: Mapping[str, ModelFunction],
        coordinate: Function | None,
        steady: bool,
    ) -> None:
        self.horizon = problem.ticks and problem.model.dynamics._time(problem.ticks)
        self.at_horizon = "ends_in" in sets
        self.in_step = problem.stepping.in_step
        self.names, self._readout = self._record(problem, sets, coordinate, steady)

        margins = self._lines("margin of hits", "margin of ends_in")
        self.margin = margins[0] if margins else None
        self.coordinates = self._lines("coordinate")
        self.progress = [*margins, *self.coordinates]
        self.components = self._lines("x ", "v ", *MOLECULAR)
        shown = self.coordinates or self.progress or self.components[:1]
        self.table_axes = tuple(self.names[k] for k in shown)

    def _record(
        self,
        problem: Paths,
        sets: Mapping[str, ModelFunction],
        coordinate: Function | None,
        steady: bool,
    ) -> tuple[list[str], Readout]:
        function = None if coordinate is None else ModelFunction("coordinate", coordinate)
        measures = partial(record_progress, coordinate=function, sets=sets)
        tumbles = steady and is_free(problem, measures)

        walker = problem.walker()
        progress = partial(measures, walker.recording)
        state = problem.stepping.state(walker)
        dt = problem.model.dynamics.dt
        features = describe(state, self.horizon, progress, tumbles=tumbles, dt=dt)
        if not problem.model.readings.timed:
            features.pop("clock", None)
        if not self.in_step:
            # Such walkers are not resampled more often near the horizon. This feature would rest
            # on a few stray moves there, and the fit would overrate them.
            features.pop("log of time left", None)
        room_for_log_h = 0.0
        return list(features), Readout(walker, [*features.values(), room_for_log_h])

    def _lines(self, *beginnings: str) -> list[int]:
        return [k for k, name in enumerate(self.names) if name.startswith(beginnings)]

    def __call__(self, walkers: Walkers, network: Network | None = None) -> Array:
        """A line for each feature, and a last one for the network's log h, or else 0."""
        seen = np.ascontiguousarray(self._readout(walkers).T)
        seen.clip(-LARGEST, LARGEST, out=seen)
        if network is not None:
            seen[-1] = network(dict(zip(self.names, seen, strict=False)))
        return seen
