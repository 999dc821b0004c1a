"""What a filter is asked, its kernels, and the loop that takes particles through rows of data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tdmc._compiler import TILE, Array, Value, as_array, leaves, shared_input, where
from tdmc._dynamics.base import Process
from tdmc._engine.jit import call, compiled
from tdmc._engine.problem import Problem, Walker
from tdmc._engine.resampling import EXTINCT, PAUSED, PopulationArrays, branch, moments, weigh
from tdmc._engine.rows import EXCESS, STATE
from tdmc._engine.rules import Branching, as_branching
from tdmc._engine.tally import COUNT, CULPRIT, HIGHEST, SQUARES, STEP, STEPS, TOTAL
from tdmc._errors import InputError, whole
from tdmc._jobs.filtering.clock import Clock
from tdmc._jobs.filtering.observations import Observation, as_observation
from tdmc._jobs.filtering.rows import numeric
from tdmc._model import CheckedKernel, Shape

# What all walkers share of a row of data. The known inputs follow, then the observation's numbers.
NOW, BEFORE, TIME, WHOLE_STEPS, LAST_STEP, OBSERVED, INPUTS = range(7)
# What is recorded of it. Then come each component's mean and spread, and the smoothed ones.
LOG_LIKELIHOOD, EFFECTIVE, MOMENTS = range(3)
BAD_MOVE, BAD_LAST_MOVE, BAD_OBSERVATION, UNEXPLAINED = range(10, 14)  # besides those of lockstep
JUMPS_PER_MOVE = 256


class Request:
    """What the user said of a filter, read once."""

    def __init__(
        self,
        model: Process,
        observe: Any,
        t0: Any,
        time_unit: str | None,
        walkers: int,
        lag: int,
        quantiles: Sequence[float],
        branching: str | Branching,
    ) -> None:
        self.model, self.levels = model, numeric("quantiles", quantiles).ravel()
        if not ((self.levels > 0) & (self.levels < 1)).all():
            raise InputError(f"quantiles must lie between 0 and 1, not {quantiles!r}.")
        self.observation, self.clock = as_observation(observe), Clock(model.dynamics, t0, time_unit)
        model.walkers = self.walkers = whole("walkers", walkers)
        self.lag = whole("lag", lag, least=0)
        self.branching = as_branching(branching, controlled=True)
        self.fixed = {"t0": str(t0), "walkers": self.walkers, "lag": self.lag}
        self.fixed |= {"quantiles": self.levels.tolist(), **self.observation._settings()}


class Filtering(Problem):
    """After its state a walker holds its last `slots` positions, then any observed integral."""

    controlled = True

    def __init__(
        self, request: Request, observation: Observation, shape: Shape, input_shape: Shape | None
    ) -> None:
        super().__init__(request.model, None, request.branching)
        model, lag, self.levels = request.model, request.lag, request.levels
        self.observation, self.shape, self.input_shape = observation, shape, input_shape
        first = INPUTS + (0 if input_shape is None else math.prod(input_shape))
        example = observation._numbers(np.zeros((1, math.prod(shape))), np.ones(1))
        self.numbers = range(first, first + example.shape[1])
        self.slots = lag + 1 if lag else 0
        self.history, first = self.rows, self.rows + self.slots * model.size
        self.integrals = range(first, first + observation._integrates * math.prod(shape))
        self.rows = self.integrals.stop

    score_count = 0

    def build(self) -> None:
        self.native = all(
            k.native for k in (self.start_kernel, self.step_kernel, self.observing_kernel)
        )

    def walker(self, time: int = NOW) -> Walker:
        walker = Walker(self.model)
        walker.state = replace(walker.state, t=shared_input(walker.recording.graph, time))
        if self.input_shape is not None:
            inputs = _shared(walker, range(INPUTS, self.numbers.start))
            walker.recording.inputs = inputs.reshape(self.input_shape)
        return walker

    def _moving(self, walker: Walker, dt: Value) -> CheckedKernel:
        recording = walker.recording
        state = self.model.dynamics._advance(recording, walker.state, dt, walker.state.t + dt)
        rates = self.observation._expected(recording, state, self.shape) if self.integrals else []
        sums = {
            row: walker.row(row) + dt * rate
            for row, rate in zip(self.integrals, rates, strict=True)
        }
        return walker.kernel(self.rows, state, sums)

    def _jumping(self) -> CheckedKernel:
        """One jump, unless the row's time comes first. A walker that is there draws nothing."""
        walker = self.walker()
        recording, before, words = (
            walker.recording,
            replace(walker.state, t=walker.clock),
            walker.recording.stream.state,
        )
        end = shared_input(recording.graph, TIME)
        rates = self.observation._expected(recording, before, self.shape) if self.integrals else []
        state = self.model.dynamics._advance(recording, before, 1.0, end)
        recording.stream.state = tuple(
            map(partial(where, before.t < end), recording.stream.state, words)
        )
        sums = {
            row: walker.row(row) + (state.t - before.t) * rate
            for row, rate in zip(self.integrals, rates, strict=True)
        }
        return walker.kernel(self.rows, state, sums)

    @cached_property
    def step_kernel(self) -> CheckedKernel:
        if self.model.dynamics._keeps_time:
            return self._jumping()
        return self._moving(self.walker(), self.model.dynamics.dt)

    @cached_property
    def last_step_kernel(self) -> CheckedKernel:
        walker = self.walker()
        return self._moving(walker, shared_input(walker.recording.graph, LAST_STEP))

    @cached_property
    def observing_kernel(self) -> CheckedKernel:
        walker = self.walker(TIME)
        recording, state = walker.recording, walker.state
        expected = [walker.row(row) for row in self.integrals]
        expected = expected or self.observation._expected(recording, state, self.shape)
        numbers = _shared(walker, self.numbers)
        gain = self.observation._log_density(
            recording, state, self.shape, as_array(expected), numbers
        )
        return recording.kernel(
            self.rows, {EXCESS: walker.excess + gain} | dict.fromkeys(self.integrals, 0.0)
        )


def _shared(walker: Walker, places: range) -> Any:
    return leaves(walker.recording.graph, shared_input, places.start, (len(places),))


@compiled
def _record(arrays: PopulationArrays, record: Array, size: int, history: int, slots: int) -> None:
    """Note each walker's position in place of its oldest, and summarise a weighed population."""
    tally, block, row = arrays.tally, arrays.block, int(arrays.tally[STEP])
    record[EFFECTIVE] = tally[TOTAL] ** 2 / tally[SQUARES]
    for k in range(size):
        record[MOMENTS + k], record[MOMENTS + size + k] = moments(arrays, STATE + k)
    for k in range(size if slots else 0):
        newest, oldest = history + row % slots * size + k, history + (row + 1) % slots * size + k
        for tile in range((int(tally[COUNT]) + TILE - 1) // TILE):
            for lane in range(TILE):
                block[tile, newest, lane] = block[tile, STATE + k, lane]
        record[MOMENTS + 2 * size + k], record[MOMENTS + 3 * size + k] = moments(arrays, oldest)


@compiled
def _clear(block: Array, count: int, first_row: int) -> None:
    for tile in range((count + TILE - 1) // TILE):
        for row in range(first_row, block.shape[1]):
            for lane in range(TILE):
                block[tile, row, lane] = 0.0


@compiled
def _behind(block: Array, low: int, high: int, clock: int, end: float) -> int:
    """How many of these walkers have yet to reach the time `end`."""
    count = 0
    for walker in range(low, high):
        count += block[walker // TILE, clock, walker % TILE] < end
    return count


@compiled
def advance(
    move: Any,
    move_last: Any,
    observe: Any,
    arrays: PopulationArrays,
    shared: Array,
    records: Array,
    place: Array,
    layout: tuple[int, int, int, float, int],
    moves: int,
) -> int:
    """Go through the rows of `shared`, for at most so many `moves`. `place`: the row, the step.

    Walkers that jump at times of their own do so `window` at a time. For others it is 0.
    """
    tally, block, (size, history, slots, dt, window) = arrays.tally, arrays.block, layout
    while place[0] < len(shared) and moves > 0:
        row = shared[place[0]]
        if place[1] == 0:
            status = branch(arrays)
            if status != PAUSED:
                return status
        count = int(tally[COUNT])
        while window and _behind(block, 0, count, STATE + size, row[TIME]):
            if moves == 0:
                return PAUSED
            for low in range(0, count, window):
                high = min(low + window, count)
                for _ in range(JUMPS_PER_MOVE):
                    behind = _behind(block, low, high, STATE + size, row[TIME])
                    tally[CULPRIT] = call(move, block, low, high, row) if behind else -1
                    if tally[CULPRIT] >= 0:
                        return BAD_MOVE
                    if not behind:
                        break
                    tally[STEPS] += behind
            place[1] += 1
            moves -= 1
        while not window and place[1] < row[WHOLE_STEPS] + (row[LAST_STEP] > 0):
            if moves == 0:
                return PAUSED
            row[NOW], whole = row[BEFORE] + place[1] * dt, place[1] < row[WHOLE_STEPS]
            tally[CULPRIT] = call(move if whole else move_last, block, 0, count, row)
            if tally[CULPRIT] >= 0:
                return BAD_MOVE if whole else BAD_LAST_MOVE
            tally[STEPS] += count
            place[1] += 1
            moves -= 1
        highest, total = tally[HIGHEST], tally[TOTAL]
        if row[OBSERVED]:
            tally[CULPRIT] = call(observe, block, 0, count, row)
            if tally[CULPRIT] >= 0:
                return BAD_OBSERVATION
        weigh(arrays)
        if tally[COUNT] == 0:
            return UNEXPLAINED if row[OBSERVED] else EXTINCT
        record = records[place[0]]
        record[LOG_LIKELIHOOD] = tally[HIGHEST] - highest + math.log(tally[TOTAL] / total)
        _record(arrays, record, size, history, slots)
        if not row[OBSERVED]:  # or the kernel has done it
            _clear(block, int(tally[COUNT]), history + slots * size)
        tally[STEP] += 1
        moves -= place[1] == 0
        place[0], place[1] = place[0] + 1, 0
    return PAUSED


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """For each level, the lowest value of each column that has that much weight at or below it."""
    order = np.argsort(values, axis=0)
    reached = np.cumsum(weights[order], axis=0)
    places = [np.searchsorted(column, levels * column[-1]) for column in reached.T]
    return np.take_along_axis(values, np.take_along_axis(order, np.transpose(places), 0), 0)
