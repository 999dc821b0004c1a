"""A filter as a problem for the engine: what its walkers hold, and its kernels."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tdmc._compiler import Array, Value, as_array, leaves, new_block, pieces, shared_input, where
from tdmc._engine.problem import Problem, Walker, clock_row
from tdmc._engine.rows import EXCESS, STATE
from tdmc._engine.walkers import start_families
from tdmc._jobs.filtering.guiding import GuidedKick, guide_size
from tdmc._jobs.filtering.loop import INPUTS, LAST_STEP, NOW, TIME, Layout
from tdmc._jobs.filtering.observations import Observation
from tdmc._jobs.filtering.request import Request
from tdmc._jobs.filtering.rows import Rows
from tdmc._model import CheckedKernel, Shape, at_rows

JUMPING_TOGETHER = 64  # walkers, who all wait for the one with the most jumps


class Filtering(Problem):
    """After its state a walker holds any observables, then its last `slots` values of both, and
    then any observed integral."""

    controlled, score_count = True, 0

    def __init__(
        self, request: Request, observation: Observation, shape: Shape, input_shape: Shape | None
    ) -> None:
        super().__init__(request.model, None, request.branching)
        model, size = request.model, math.prod(shape)
        self.observation, self.shape, self.input_shape = observation, shape, input_shape
        self.levels, self.counters, self.jitter = request.levels, request.counters, request.jitter
        self.guided = request.guided and observation is request.observation
        first = INPUTS + (0 if input_shape is None else math.prod(input_shape))
        self.numbers = range(
            first, first + observation._numbers(np.zeros((1, size)), np.ones(1)).shape[1]
        )
        self.guide = range(
            self.numbers.stop, self.numbers.stop + self.guided * guide_size(model.size, size)
        )
        self.observables, self.integrals = request.observables, range(0)
        self.shapes = {
            name: np.shape(found) for name, found in self._summaries(self.walker(TIME)).items()
        }
        self.summaries = range(self.rows, self.rows + sum(map(math.prod, self.shapes.values())))
        self.tracked = np.array([*range(STATE, STATE + model.size), *self.summaries])
        self.slots, self.history = request.lag + 1 if request.lag else 0, self.summaries.stop
        first = self.history + self.slots * len(self.tracked)
        self.integrals = range(first, first + observation._integrates * size)
        self.rows = self.integrals.stop

    def build(self) -> None:
        self.native = all(kernel.native for kernel in (self.start_kernel, *self.kernels(False)))

    def kernels(self, off_grid: bool) -> tuple[CheckedKernel, ...]:
        """As `advance` takes them. The step stands in for one that it will not call."""
        shorter = off_grid and not self.model.dynamics._keeps_time
        return (
            self.step_kernel,
            self.last_step_kernel if shorter else self.step_kernel,
            self.summarising_kernel if self.summaries else self.step_kernel,
            self.observing_kernel,
        )

    @cached_property
    def layout(self) -> Layout:
        self.compile()
        dynamics = self.model.dynamics
        window = dynamics._keeps_time * (JUMPING_TOGETHER if self.native else 2**40)
        return Layout(
            self.tracked,
            STATE + np.array(self.counters, int),
            np.array(self.integrals, int),
            self.history,
            self.slots,
            clock_row(self.model),
            dynamics.dt,
            window,
            bool(self.summaries),
        )

    @cached_property
    def continuous_at_start(self) -> Array:
        """For each component, whether a few draws of the start all differ, and are not whole."""
        count, shared = 8, np.zeros(self.guide.stop)
        block = new_block(count, self.rows)
        start_families(block, count, np.arange(3, dtype=np.uint64), 0)
        self.start_kernel(block, 0, count, shared)  # if it fails, they all stay 0
        draws = self.positions(block, count).reshape(count, -1)
        return np.asarray(np.diff(np.sort(draws, axis=0), axis=0).all(axis=0) & (draws[0] % 1 != 0))

    def shared(self, rows: Rows, now: float, part: slice) -> Array:
        """What all walkers share of some rows, with room for a guide."""
        found = rows.shared(self.model.dynamics, now, self.observation, part)
        return np.pad(found, [(0, 0), (0, len(self.guide))]) if self.guide else found

    def walker(self, time: int = NOW) -> Walker:
        walker = Walker(self.model)
        walker.state = replace(walker.state, t=shared_input(walker.recording.graph, time))
        if self.input_shape is not None:
            inputs = _shared(walker, range(INPUTS, self.numbers.start))
            walker.recording.inputs = inputs.reshape(self.input_shape)
        return walker

    def _moving(self, walker: Walker, dt: Value) -> CheckedKernel:
        recording, outputs = walker.recording, {}
        if self.guided:
            recording.kick = kick = GuidedKick(recording, _shared(walker, self.guide))
        state = self.model.dynamics._advance(recording, walker.state, dt, walker.state.t + dt)
        if self.guided:
            outputs[EXCESS] = walker.excess + kick.log_weight
        rates = self.observation._expected(recording, state, self.shape) if self.integrals else []
        return walker.kernel(self.rows, state, outputs | self._integrated(walker, dt, rates))

    def _integrated(self, walker: Walker, dt: Value, rates: list[Value]) -> dict[int, Value]:
        pairs = zip(self.integrals, rates, strict=True)
        return {row: walker.row(row) + dt * rate for row, rate in pairs}

    def _jumping(self) -> CheckedKernel:
        """One jump, unless the row's time comes first. A walker that is there draws nothing."""
        walker = self.walker()
        recording, before = walker.recording, replace(walker.state, t=walker.clock)
        stream, words, end = (
            recording.stream,
            recording.stream.state,
            shared_input(recording.graph, TIME),
        )
        rates = self.observation._expected(recording, before, self.shape) if self.integrals else []
        state = self.model.dynamics._advance(recording, before, 1.0, end)
        stream.state = tuple(map(partial(where, before.t < end), stream.state, words))
        return walker.kernel(self.rows, state, self._integrated(walker, state.t - before.t, rates))

    @cached_property
    def step_kernel(self) -> CheckedKernel:
        if self.model.dynamics._keeps_time:
            return self._jumping()
        return self._moving(self.walker(), self.model.dynamics.dt)

    @cached_property
    def last_step_kernel(self) -> CheckedKernel:
        walker = self.walker()
        return self._moving(walker, shared_input(walker.recording.graph, LAST_STEP))

    def _summaries(self, walker: Walker) -> dict[str, Any]:
        found = {}
        for name, function in self.observables.items():
            found[name] = walker.recording.call(function, walker.state, None)
            cure = "Give it a finite value there"
            walker.recording.require_finite(found[name], function, walker.state, cure)
        return found

    @cached_property
    def summarising_kernel(self) -> CheckedKernel:
        walker = self.walker(TIME)
        graph = walker.recording.graph
        values = [
            part for found in self._summaries(walker).values() for part in pieces(found, graph)
        ]
        return walker.kernel(self.rows, walker.state, at_rows(self.summaries.start, values))

    def expected(self, walker: Walker) -> Any:
        """The mean of the observation, flattened."""
        sums = [walker.row(row) for row in self.integrals]
        return as_array(
            sums or self.observation._expected(walker.recording, walker.state, self.shape)
        )

    @cached_property
    def observing_kernel(self) -> CheckedKernel:
        walker = self.walker(TIME)
        recording, expected = walker.recording, self.expected(walker)
        numbers = _shared(walker, self.numbers)
        gain = self.observation._log_density(recording, walker.state, self.shape, expected, numbers)
        outputs = {EXCESS: walker.excess + gain} | dict.fromkeys(self.integrals, 0.0)
        return recording.kernel(self.rows, outputs)

    @cached_property
    def mean_step_kernel(self) -> CheckedKernel:
        """For planning a guide: a step without its noise, and then the covariance of the noise.

        The two rows after the state give the time, which it advances, and the step's length.
        """
        walker, size, spreads = self.walker(), self.model.size, []
        t, dt = walker.row(STATE + size), walker.row(STATE + size + 1)

        def no_kick(mean: Any, spread: Any, *, mixed: bool) -> Any:
            spreads.append(spread if mixed else np.diag(np.ravel(spread * np.ones(np.shape(mean)))))
            return mean

        walker.recording.kick = no_kick
        state = self.model.dynamics._advance(
            walker.recording, replace(walker.state, t=t), dt, t + dt
        )
        return self._planning(walker, [state.x, state.t, dt, spreads[0] @ spreads[0].T])

    @cached_property
    def sensor_kernel(self) -> CheckedKernel:
        """For planning a guide: the state, and then the observation's mean and covariance."""
        walker = self.walker(TIME)
        noise = self.observation._noise(walker.recording, walker.state, self.shape)
        return self._planning(walker, [walker.state.x, self.expected(walker), noise])

    def _planning(self, walker: Walker, arrays: list[Any]) -> CheckedKernel:
        values = [part for array in arrays for part in pieces(array, walker.recording.graph)]
        return walker.recording.kernel(STATE + sum(map(np.size, arrays)), at_rows(STATE, values))


def _shared(walker: Walker, places: range) -> Any:
    return leaves(walker.recording.graph, shared_input, places.start, (len(places),))
