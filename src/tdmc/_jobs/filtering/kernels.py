"""A filter as a problem for the engine: what its walkers carry, and its kernels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from tdmc._compiler import Value, where
from tdmc._dynamics.base import Process
from tdmc._engine.fields import COMMON, Fields
from tdmc._engine.kernels import Walker
from tdmc._engine.problem import Problem, compiled_part
from tdmc._engine.selection import Branch, Weigh
from tdmc._engine.stepping import Steps, stepping_of
from tdmc._engine.walkers import Walkers
from tdmc._jobs.filtering.guiding import GuidedKick, guide_size
from tdmc._jobs.filtering.observations import Observation
from tdmc._jobs.filtering.request import Request
from tdmc._jobs.filtering.rows import Rows
from tdmc._jobs.filtering.shared import ROW
from tdmc._model import CheckedKernel, Recording, State
from tdmc._types import Array, Shape


@dataclass(frozen=True, eq=False, kw_only=True)
class Filtering(Problem):
    """`shape` is that of an observation, and `input_shape` that of a row's inputs, if any."""

    model: Process
    request: Request
    shape: Shape
    input_shape: Shape | None

    @classmethod
    def of(cls, model: Process, request: Request, rows: Rows, /, **more: Any) -> Any:
        rows.lend_examples(model)
        shapes: dict[str, Any] = {"shape": rows.shape, "input_shape": rows.input_shape}
        return cls(model=model, request=request, **shapes, **more)

    @property
    def observation(self) -> Observation:
        return self.request.observation

    def settings(self) -> dict[str, Any]:
        return self.model.dynamics._settings() | self.request.branching._settings()

    # What walkers carry, and what they share.

    @compiled_part
    def stepping(self) -> Steps:
        return stepping_of(self.model)

    @compiled_part
    def shapes(self) -> dict[str, Shape]:
        """Of the observables."""
        walker = self._walker(COMMON.plus(self.stepping.fields()))
        found = self.observables(walker, self.state(walker, "time"))
        return {name: np.shape(values) for name, values in found.items()}

    def own_fields(self) -> dict[str, Shape]:
        fields = self.stepping.fields()
        observed = sum(map(math.prod, self.shapes.values()))
        if observed:
            fields["observables"] = (observed,)
        if self.request.lag:
            fields["history"] = (self.request.lag + 1, self.model.size + observed)
        if self.observation._integrates:
            fields["integrals"] = (math.prod(self.shape),)
        return fields

    def slots(self, *names: str) -> Array:
        """Of those of these fields that the walkers have."""
        found = [self.fields[name] for name in names if name in self.fields]
        return np.concatenate([np.zeros(0, int), *(f.first + np.arange(f.size) for f in found)])

    @compiled_part
    def selections(self) -> Callable[[int], tuple[Branch, Weigh]]:
        """For so many walkers. They are kept, since a likelihood needs them in every call."""
        branching = self.request.branching
        return lru_cache(lambda target: (Branch(branching, target), Weigh()))

    @compiled_part
    def tracked(self) -> Array:
        """The slots that are summarised."""
        return self.slots("x", "observables")

    @compiled_part
    def row(self) -> Fields:
        size = math.prod(self.shape)
        shapes = {} if self.input_shape is None else {"inputs": self.input_shape}
        shapes["numbers"] = self.observation._numbers(np.zeros((1, size)), np.ones(1)).shape[1:]
        shapes["guide"] = (guide_size(self.model.size, size) if self.request.guided else 0,)
        return ROW.plus(shapes)

    def shared(self, rows: Rows, now: float, part: slice) -> Array:
        """A line for each of some rows, laid out as `row` says."""
        found = rows.shared(self.model.dynamics, now, self.observation, part)
        return (
            np.pad(found, [(0, 0), (0, self.row["guide"].size)]) if self.request.guided else found
        )

    def walker(self) -> Walker:
        return self._walker(self.fields)

    def _walker(self, fields: Fields) -> Walker:
        walker = Walker(self.model, fields, self.row)
        if self.input_shape is not None:
            walker.recording.inputs = walker.shared("inputs")
        return walker

    def state(self, walker: Walker, when: str = "now") -> State:
        return walker.state(walker.shared(when))

    # The kernels.

    def kernels(self) -> Sequence[CheckedKernel]:
        found = [self.start_kernel, self.step_kernel, self.observing_kernel]
        return [*found, self.summarising_kernel] if self.shapes else found

    def record_start(self) -> CheckedKernel:
        walker = self.walker()
        return walker.kernel(self.stepping.stored(self.starting_state(walker)))

    def starting_state(self, walker: Walker) -> State:
        now = walker.shared("now")
        position = State(now, self.starting_position(walker, now))
        return self.model.dynamics._begin(walker.recording, position)

    @compiled_part
    def step_kernel(self) -> CheckedKernel:
        if not self.stepping.in_step:
            return self._jump()
        return self._step(self.walker(), self.model.dynamics.dt)

    @compiled_part
    def last_step_kernel(self) -> CheckedKernel:
        walker = self.walker()
        return self._step(walker, walker.shared("last_step"))

    def _step(self, walker: Walker, dt: Value) -> CheckedKernel:
        recording, before = walker.recording, self.state(walker)
        kick = GuidedKick(recording, walker.shared("guide")) if self.request.guided else None
        recording.kick = kick or recording.kick
        after = self.model.dynamics._advance(recording, before, dt, before.t + dt)
        changes = self.stepping.stored(after)
        if kick is not None:
            changes["log_weight"] = walker["log_weight"] + kick.log_weight
        if self.observation._integrates:
            changes["integrals"] = walker["integrals"] + dt * self._rates(recording, after)
        return walker.kernel(changes)

    def _jump(self) -> CheckedKernel:
        """One jump, unless the row's time comes first. A walker that is there draws nothing."""
        walker = self.walker()
        recording, before = walker.recording, self.stepping.state(walker)
        words, end = recording.stream.state, walker.shared("time")
        rates = self._rates(recording, before) if self.observation._integrates else None
        after = self.model.dynamics._advance(recording, before, 1.0, end)
        unless_there = partial(where, before.t < end)
        recording.stream.state = tuple(map(unless_there, recording.stream.state, words))
        changes = self.stepping.stored(after)
        if rates is not None:
            changes["integrals"] = walker["integrals"] + (after.t - before.t) * rates
        return walker.kernel(changes)

    def _rates(self, recording: Recording, state: State) -> Any:
        return self.observation._expected(recording, state, self.shape)

    def observables(self, walker: Walker, state: State) -> dict[str, Any]:
        functions = self.request.observables.items()
        return {name: walker.recording.finite(function, state) for name, function in functions}

    @compiled_part
    def summarising_kernel(self) -> CheckedKernel:
        walker = self.walker()
        found = self.observables(walker, self.state(walker, "time"))
        return walker.kernel({"observables": np.concatenate(list(map(np.ravel, found.values())))})

    def expected(self, walker: Walker, state: State) -> Any:
        """The mean of the observation, flattened."""
        if "integrals" in walker.fields:
            return walker["integrals"]
        return self._rates(walker.recording, state)

    @compiled_part
    def observing_kernel(self) -> CheckedKernel:
        walker = self.walker()
        recording, state = walker.recording, self.state(walker, "time")
        expected, numbers = self.expected(walker, state), walker.shared("numbers")
        gain = self.observation._log_density(recording, state, self.shape, expected, numbers)
        changes = {"log_weight": walker["log_weight"] + gain}
        if self.observation._integrates:
            changes["integrals"] = np.zeros(self.fields["integrals"].shape)
        return walker.kernel(changes)

    @compiled_part
    def mean_step_kernel(self) -> CheckedKernel:
        """For planning a guide: a step without its noise, and the covariance of that noise."""
        shapes = {"x": self.model.shape, "t": (), "dt": (), "covariance": (self.model.size,) * 2}
        walker = self._walker(COMMON.plus(shapes))
        spreads = []

        def no_kick(mean: Any, spread: Any, *, mixed: bool) -> Any:
            spreads.append(spread if mixed else np.diag(np.ravel(spread * np.ones(np.shape(mean)))))
            return mean

        walker.recording.kick = no_kick
        t, dt = walker["t"], walker["dt"]
        after = self.model.dynamics._advance(walker.recording, walker.state(t), dt, t + dt)
        return walker.kernel({"x": after.x, "t": after.t, "covariance": spreads[0] @ spreads[0].T})

    @compiled_part
    def sensor_kernel(self) -> CheckedKernel:
        """For planning a guide: the observation's mean and covariance."""
        size = math.prod(self.shape)
        shapes = {"x": self.model.shape, "mean": (size,), "covariance": (size, size)}
        walker = self._walker(COMMON.plus(shapes))
        state = self.state(walker, "time")
        covariance = self.observation._noise(walker.recording, state, self.shape)
        return walker.kernel({"mean": self.expected(walker, state), "covariance": covariance})

    @compiled_part
    def continuous_at_start(self) -> Array:
        """For each component, whether a few draws of the start all differ, and are not whole."""
        walkers = Walkers.blank(self.fields, 8)
        walkers.seed(np.arange(3, dtype=np.uint64))
        self.start_kernel(walkers.block, 0, walkers.count, np.zeros(self.row.size))  # or all stay 0
        draws = walkers["x"].reshape(walkers.count, -1)
        return np.asarray(np.diff(np.sort(draws, axis=0), axis=0).all(axis=0) & (draws[0] % 1 != 0))
