"""A dynamics as a move. Its walkers take steps of one length, or else jumps of random lengths.

A walker's clock counts ticks. With steps a tick is a step, and with jumps it is a unit of time.
"""

import math
from typing import Any, NamedTuple

from tdmc._compiler import Value
from tdmc._dynamics.base import Process
from tdmc._engine.kernels import Walker
from tdmc._engine.moves import Move, MoveUntil
from tdmc._engine.stages import Stage
from tdmc._model import CheckedKernel, State
from tdmc._types import Shape

# Jumping walkers wait for one another at the end of each round. A few jumps a round keep their
# weights even, and a hundred rounds allow for a model whose rates grow.
JUMPS_PER_ROUND, FEWEST_ROUNDS = 4, 100


class Moved(NamedTuple):
    """One walker after one step."""

    before: State
    state: State
    clock: Value
    duration: Value
    happened: Value  # false if a wait was cut short, so that there was no jump
    waited: State | None  # of a jump: the walker just before it
    changes: dict[str, Any]  # to its fields


class Steps:
    """All walkers share one clock, which is the number of their steps."""

    in_step = True
    clock = "step"

    def __init__(self, model: Process) -> None:
        self.model = model
        self.dynamics = model.dynamics

    def fields(self) -> dict[str, Shape]:
        return dict.fromkeys(self.dynamics._carries, self.model.shape)

    def state(self, walker: Walker) -> State:
        return walker.state(self.dynamics._time(walker[self.clock]))

    def stored(self, state: State) -> dict[str, Any]:
        """The changes that put a walker in this state."""
        return {name: getattr(state, name) for name in self.dynamics._carries}

    def move(self, walker: Walker, limit: Value = math.inf) -> Moved:
        dynamics, step = self.dynamics, walker["step"] + 1
        before = self.state(walker)
        state = dynamics._advance(walker.recording, before, dynamics.dt, dynamics._time(step))
        changes = self.stored(state) | {"step": step}
        return Moved(before, state, step, dynamics.dt, True, None, changes)

    def rounds(self, ticks: float) -> int:
        """How often to weigh a controlled population in so many ticks."""
        return int(ticks)

    def stage(self, kernel: CheckedKernel, clock: int, end: int) -> Stage:
        """The move of one round. `clock` is a walker's slot, and `end` a shared number's."""
        return Move(kernel)


class Jumps(Steps):
    """Each walker has a clock of its own. A wait has no memory, so it may be cut short at a limit,
    and begin afresh from there."""

    in_step = False
    clock = "clock"

    def fields(self) -> dict[str, Shape]:
        return super().fields() | {"clock": ()}

    def stored(self, state: State) -> dict[str, Any]:
        return super().stored(state) | {"clock": state.t}

    def move(self, walker: Walker, limit: Value = math.inf) -> Moved:
        before = self.state(walker)
        state = self.dynamics._advance(walker.recording, before, 1.0, limit)
        changes = self.stored(state) | {"step": walker["step"] + 1}
        waited = State(state.t, before.x)
        return Moved(before, state, state.t, state.t - before.t, state.t < limit, waited, changes)

    def rounds(self, ticks: float) -> int:
        jumps = ticks * self.dynamics._steps_per_tick(self.model)
        return math.ceil(max(jumps / JUMPS_PER_ROUND, FEWEST_ROUNDS)) if ticks else 0

    def stage(self, kernel: CheckedKernel, clock: int, end: int) -> Stage:
        return MoveUntil(kernel, clock, end)


def stepping_of(model: Process) -> Steps:
    return Jumps(model) if model.dynamics._keeps_time else Steps(model)
