"""What a job asks of the engine, and the kernels that follow from it."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from tdmc._compiler import (
    NOTHING_SHARED,
    TILE,
    Array,
    Value,
    apply,
    leaves,
    new_block,
    pieces,
    read,
    row_input,
    where,
)
from tdmc._dynamics.base import Process
from tdmc._engine.jit import require_jit
from tdmc._engine.rows import EXCESS, FATE, IMPORTANCE, LOWEST_TICKET, STATE, STEP, STREAM, TICKET
from tdmc._engine.rules import Branching
from tdmc._engine.steering import Steering
from tdmc._engine.walkers import start_families
from tdmc._model import CheckedKernel, ModelFunction, Parameters, Recording, State, at_rows, digest

# Walkers that keep their own time wait for one another at the end of each round.
JUMPS_PER_ROUND, FEWEST_ROUNDS = 4, 100
# The variance of a stride's log-weight: the share of it by which the estimate's rises, and the most
# that is allowed, since beyond that the weights grow a tail.
COASTING_COST, COASTING_VARIANCE = 0.5, 0.5


def clock_row(model: Process) -> int:
    """The row that tells the time, in steps. If they take random times, it follows the state."""
    dynamics = model.dynamics
    return STATE + model.size * len(dynamics._carries) if dynamics._keeps_time else STEP


class Walker:
    """The walker that a kernel is given, as nodes."""

    def __init__(self, model: Process) -> None:
        self.model, self.recording = model, Recording(model, STREAM)
        self.step, self.ticket = self.row(STEP), self.row(TICKET)
        self.excess, self.importance = self.row(EXCESS), self.row(IMPORTANCE)
        arrays = {
            name: self.array(STATE + k * model.size, model.shape)
            for k, name in enumerate(model.dynamics._carries)
        }
        self.clock = self.row(clock_row(model))
        self.state = State(model.dynamics._time(self.clock), **arrays)

    def move(self, limit: Value = math.inf) -> tuple[State, Value]:
        """The state and the clock after one step. A step of random length stops at `limit`."""
        dynamics = self.model.dynamics
        end = limit if dynamics._keeps_time else dynamics._time(self.step + 1)
        state = dynamics._advance(self.recording, self.state, dynamics.dt, end)
        return state, state.t if dynamics._keeps_time else self.step + 1

    def row(self, row: int) -> Value:
        return row_input(self.recording.graph, row)

    def array(self, first_row: int, shape: tuple[int, ...]) -> Any:
        return leaves(self.recording.graph, row_input, first_row, shape)

    def kernel(self, rows: int, state: State, outputs: dict[int, Value]) -> CheckedKernel:
        """The kernel that stores a new state, the advanced stream and `outputs`."""
        arrays = [getattr(state, name) for name in self.model.dynamics._carries]
        values = [value for array in arrays for value in pieces(array, self.recording.graph)]
        values += [state.t] * self.model.dynamics._keeps_time
        stream = dict(zip(STREAM, self.recording.stream.state, strict=True))
        return self.recording.kernel(rows, at_rows(STATE, values) | outputs | stream)


class Problem:
    """A Feynman-Kac problem, E[score(last state) exp(sum of log-weights)], and its kernels.

    A walker counts for exp(EXCESS - IMPORTANCE), times exp(IMPORTANCE) of its family's start.
    A job says what the weights are, where walkers end, and what they score.
    The kernels are compiled once. No run changes a problem, so it can serve any number of them.
    """

    controlled = False  # if so, kernels only weigh, and the population branches
    least_weight = 0.0  # lighter walkers count as this, so that a job can tell underflow from 0

    def __init__(self, model: Process, steps: float | None, branching: Branching) -> None:
        self.model, self.steps, self.branching = model, steps, branching
        self.rows = STATE + model.size * len(model.dynamics._carries) + model.dynamics._keeps_time
        self.log_scale = 0.0  # the samples are in units of exp(log_scale)
        self.importance: ModelFunction | Steering | None = None
        self.weight: ModelFunction | None = None
        self.unsteered: Any = self
        self.roughness = math.inf  # the mean square of a step's change in the importance, if known

    def __getstate__(self) -> dict[str, Any]:
        """A copy, here or on another machine, compiles its own kernels."""
        built = CheckedKernel | Readout
        return {k: v for k, v in vars(self).items() if not isinstance(v, built) and k != "native"}

    def identity(self) -> list[Any]:
        """The numbers that tell this problem from the others of one run."""
        table = self.importance._numbers()[0] if isinstance(self.importance, Steering) else 0
        scale = [self.log_scale] if self.log_scale else []
        return [-1 if self.steps is None else self.steps, table, *scale]

    @cached_property
    def rounds(self) -> int:
        """How often a controlled population is weighed on its way to the horizon."""
        assert self.steps is not None
        if not self.model.dynamics._keeps_time or not self.steps:
            return int(self.steps)
        jumps = self.steps * self.model.dynamics._steps_per_tick(self.model)
        return math.ceil(max(jumps / JUMPS_PER_ROUND, FEWEST_ROUNDS))

    @property
    def stride(self) -> int:
        """Walkers are steered at one step in so many, and coast in between.

        That divides the cost of steering by the stride, and adds to the variance in proportion to
        it. The two are balanced by counting operations, since a clock would change the result.
        """
        if self.roughness == math.inf or self.branching.every or not self.step_kernel.native:
            return 1
        share = self.step_kernel.operations / self.unsteered.step_kernel.operations - 1
        best = math.sqrt(max(share, 0) / (COASTING_COST * self.roughness))
        return max(int(min(best, COASTING_VARIANCE / self.roughness)), 1)

    def kernel_of(self, step: int) -> CheckedKernel:
        """The one that takes a walker's `step`th step."""
        return (self.unsteered if step % self.stride else self).step_kernel

    @property
    def may_run_away(self) -> bool:
        """Whether a vast family is a sign of a mistake. Under a learned importance it is not."""
        return not isinstance(self.importance, Steering)

    def steered_by(self, log_importance: Any) -> Self:
        """The same problem with another importance function, or with none."""
        if log_importance is self.importance:
            return self
        twin = copy.copy(self)
        ready = log_importance is None or isinstance(log_importance, Steering)
        twin.importance = (
            log_importance if ready else ModelFunction("log_importance", log_importance)
        )
        return twin

    @property
    def hand_steered(self) -> bool:
        """Whether the importance is the user's own function, and not one that was learned."""
        return isinstance(self.importance, ModelFunction)

    def rescaled(self, log_scale: float) -> Self:
        """The same problem and kernels, with samples in units of exp(`log_scale`)."""
        twin = copy.copy(self)
        vars(twin).update(vars(self), log_scale=log_scale)
        return twin

    def with_parameters(self, parameters: Parameters) -> Self:
        """The same compiled problem, for other values of `params` of the same form."""
        twin = object.__new__(type(self))
        model = self.model.with_parameters(parameters)
        for name, part in vars(self).items():
            is_compiled = isinstance(part, CheckedKernel | Readout)
            vars(twin)[name] = part.for_model(model) if is_compiled else part
        twin.model = model
        return twin

    def importance_settings(self) -> dict[str, Any]:
        """A table's part in a checkpoint's identity. A function is known by its values."""
        if not isinstance(self.importance, Steering):
            return {}
        return {"log_importance": {"digest": digest(*self.importance._numbers())}}

    def walker(self) -> Walker:
        return Walker(self.model)

    def log_weight(
        self, recording: Recording, before: State, after: State, wanted: Value = True
    ) -> Value:
        if self.weight is None:
            return 0.0
        return where(wanted, recording.logarithm(self.weight, before, wanted, y=after.x), 0.0)

    def log_importance(self, recording: Recording, state: State, wanted: Value) -> Value:
        if self.importance is None:
            return 0.0
        if isinstance(self.importance, Steering):
            return self.importance._record(recording, state, wanted)
        return recording.logarithm(self.importance, state, wanted)

    def outcome(self, recording: Recording, state: State, last: Value) -> tuple[Value, Value]:
        """Whether the walker has finished, and so scores; and whether it is lost."""
        return last, False

    def check_wait(self, recording: Recording, waited: State, jumped: Value) -> None:
        """`waited` is a walker just before its jump."""

    def score(self, walker: Walker) -> list[Value]:
        """What a finished walker adds to each of the job's sums."""
        raise NotImplementedError

    @property
    def _horizon(self) -> float:
        return math.inf if self.steps is None else float(self.steps)

    def _arrive(
        self, recording: Recording, state: State, clock: Value
    ) -> tuple[Value, Value, Value]:
        endless = self.steps is None and not self.model.dynamics._keeps_time
        last = False if endless else clock == self._horizon
        finished, lost = self.outcome(recording, state, last)
        moving = apply("logical_not", apply("logical_or", finished, lost))
        return finished, lost, moving

    def starting_position(self, walker: Walker) -> State:
        start, nowhere = self.model.start, State(walker.state.t, None)
        if start is None:
            return State(nowhere.t, walker.state.x)
        x = walker.recording.call(start, nowhere, self.model.shape)
        walker.recording.require_finite(x, start, nowhere, "Check its arithmetic")
        return State(nowhere.t, x)

    @cached_property
    def start_kernel(self) -> CheckedKernel:
        walker, model = self.walker(), self.model
        recording, state = walker.recording, self.starting_position(walker)
        state = model.dynamics._begin(recording, state)
        finished, lost, moving = self._arrive(recording, state, walker.clock)
        importance = where(moving, self.log_importance(recording, state, moving), 0.0)
        if model.start is None:
            cure = "No walker could leave the start: give it a finite importance"
            recording.check(importance > -math.inf, self.importance, "is -inf", state, cure)
        lost = apply("logical_or", lost, importance == -math.inf)
        fate = where(lost, 0.0, where(finished, 1.0 if self.controlled else -1.0, 1.0))
        excess = where(lost, -math.inf, importance) if self.controlled else 0.0
        return walker.kernel(self.rows, state, {FATE: fate, IMPORTANCE: importance, EXCESS: excess})

    @cached_property
    def step_kernel(self) -> CheckedKernel:
        walker, keeps_time = self.walker(), self.model.dynamics._keeps_time
        recording, step, limit = walker.recording, walker.step + 1, self._horizon
        if keeps_time and self.controlled:  # STEP then counts rounds; see `lockstep.JumpRound`
            step, limit = walker.step, self._end_of_round(step)
        state, clock = walker.move(limit)
        jumped = clock < limit if keeps_time else True
        if keeps_time:
            self.check_wait(recording, State(state.t, walker.state.x), jumped)
        gain = self.log_weight(recording, walker.state, state, jumped)
        finished, lost, moving = self._arrive(recording, state, clock)
        moving = apply("logical_and", moving, gain > -math.inf)
        importance = self.log_importance(recording, state, moving)
        outputs = {STEP: step}
        if not isinstance(importance, float):
            # Steering a walker that has ended would only add noise.
            outputs[IMPORTANCE] = where(moving, importance, walker.importance)
            gain = gain + (outputs[IMPORTANCE] - walker.importance)
        recording.graph.milestones += [pieces(state.x), [gain]]
        if self.controlled:
            outputs[EXCESS] = where(lost, -math.inf, walker.excess + gain)
        else:
            copies, changes = self._branch(walker, gain, step, finished)
            outputs |= changes | {FATE: where(lost, 0.0, where(finished, -copies, copies))}
        return walker.kernel(self.rows, state, outputs)

    def _end_of_round(self, number: Value) -> Value:
        length = self._horizon / max(self.rounds, 1)
        return where(number < self.rounds, number * length, self._horizon)

    def _branch(
        self, walker: Walker, gain: Value, step: Value, finished: Value
    ) -> tuple[Value, dict[int, Value]]:
        if isinstance(gain, float) and gain == 0:
            return 1.0, {}
        every = self.branching.every or 1
        excess = gain if every == 1 else walker.excess + gain
        rng = walker.recording.rng
        # No ticket is below its floor of 1e-300, and no limit is above its ceiling of 1e18.
        growth = walker.recording.graph.node("bounded_exp", excess)
        copies, ticket, lowest = self.branching._apply(growth, walker.ticket, rng)
        if every == 1:
            return copies, {TICKET: ticket, LOWEST_TICKET: lowest}
        due = (step % every == 0) | finished | (excess == -math.inf)
        return where(due, copies, 1.0), {
            TICKET: where(due, ticket, walker.ticket),
            LOWEST_TICKET: lowest,
            EXCESS: where(due, 0.0, excess),
        }

    @cached_property
    def scores(self) -> "Readout":
        return Readout(self, self.score)

    def build(self) -> None:
        kernels = self.start_kernel, self.step_kernel, self.kernel_of(1), self.scores.kernel
        self.native = all(kernel.native for kernel in kernels)

    def compile(self) -> int:
        """Build every kernel now, on this thread. Gives the number of scores."""
        if "native" not in vars(self):
            require_jit()
            with np.errstate(all="ignore"):  # bad numbers are reported when a walker meets them
                self.build()
        return self.score_count

    @property
    def score_count(self) -> int:
        return self.scores.width

    def begin(
        self, count: int, key: Array, first: int = 0, room: int = 0, shared: Array = NOTHING_SHARED
    ) -> Array:
        """A block with the starting walkers of `count` families. Their fates are yet to be met."""
        block = new_block(max(count, room), self.rows)
        tiles = -(-count // TILE)
        block[:tiles, STATE : STATE + self.model.size] = self.model.example.reshape(-1, 1)
        start_families(block, count, key, first)
        self.start_kernel.run(block, count, shared)
        return block

    def times(self, block: Array, count: int) -> Array:
        clocks = read(block, [clock_row(self.model)], count)[:, 0]
        return np.asarray(self.model.dynamics._time(clocks))

    def positions(self, block: Array, count: int) -> Array:
        states = read(block, slice(STATE, STATE + self.model.size), count)
        return states.reshape(count, *self.model.shape)


class Readout:
    """Some numbers worked out from each walker, with the walkers left as they are."""

    def __init__(self, problem: Problem, numbers: Callable[[Walker], list[Value]]) -> None:
        walker, self._rows = Walker(problem.model), problem.rows
        outputs = at_rows(self._rows, numbers(walker))
        self.width = sum(getattr(value, "size", 1) for value in outputs.values())
        self.kernel = walker.recording.kernel(self._rows + self.width, outputs)

    def for_model(self, model: Process) -> "Readout":
        twin = copy.copy(self)
        twin.kernel = self.kernel.for_model(model)
        return twin

    def __call__(self, block: Array, count: int) -> Array:
        """A line for each of the block's first `count` walkers."""
        work = new_block(count, self._rows + self.width)
        work[:, : self._rows] = block[: len(work)]
        self.kernel.run(work, count)
        return read(work, slice(self._rows, None), count)
