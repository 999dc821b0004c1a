"""The lockstep schedule, for a population whose size is controlled."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tdmc._compiler import (
    ALL_VALID,
    NOTHING_SHARED,
    TILE,
    Array,
    column,
    new_block,
    read,
    vector_width,
    write,
)
from tdmc._engine import resampling, rows
from tdmc._engine.families import runaway
from tdmc._engine.jit import call, compiled, drive
from tdmc._engine.pace import Pace, Report
from tdmc._engine.problem import Problem
from tdmc._engine.resampling import INVALID, NO_ROOM, PAUSED, PopulationArrays, branch, weigh
from tdmc._engine.rows import EXCESS, IMPORTANCE, WEIGHT
from tdmc._engine.tally import BRANCHINGS, COUNT, CULPRIT, LOG_SCALE, SPREAD, STEP, STEPS, TOTAL
from tdmc._engine.walkers import new_lists, with_room

TICKET_BIAS = (
    "Tickets are biased when a controlled population branches often under strong feedback. Leave "
    "out `every`, so that the walkers branch when their weights have spread; or lower `feedback`; "
    "or use the plain rule."
)


def room(count: int) -> int:
    """More than `branch` asks for. Memory that is never touched costs nothing."""
    return 5 * count + 256


@compiled
def _advance(move: Any, arrays: PopulationArrays, until: int) -> int:
    """Branch if it is due, move, weigh, and repeat. So the last weights are left to be used."""
    tally = arrays.tally
    while tally[STEP] < until:
        status = branch(arrays)
        if status != PAUSED:
            return status
        tally[CULPRIT] = call(move, arrays.block, 0, int(tally[COUNT]), arrays.factor)
        if tally[CULPRIT] >= 0:
            return INVALID
        tally[STEP] += 1
        tally[STEPS] += tally[COUNT]
        weigh(arrays)
    return PAUSED


class JumpRound:
    """Moves walkers that keep their own time, until all reach the end of the round.

    A wait has no memory, so one that is cut short there may begin afresh.
    """

    native = False

    def __init__(self, problem: Problem, tally: Array) -> None:
        self.problem, self.tally = problem, tally

    def __call__(self, block: Array, low: int, high: int, shared: Array) -> int:
        problem, number = self.problem, self.tally[STEP] + 1
        end, going = problem._end_of_round(number), high
        self.tally[STEPS] -= high  # `_advance` counts one step for each
        while going:
            culprit = problem.step_kernel(block, low, high, shared)
            if culprit >= 0:
                return culprit
            self.tally[STEPS] += going
            going = int(np.count_nonzero(problem.times(block, high) < end))
        block[:, rows.STEP] = number
        return ALL_VALID


class Population:
    """About `target` walkers that move together."""

    def __init__(
        self, problem: Problem, block: Array, stream: Array, tally: Array, target: int, limit: int
    ) -> None:
        self.problem, self.block, self.stream, self.tally = problem, block, stream, tally
        self.control, self.limit = resampling.Control.of(problem.branching, target), limit
        self._kernels = resampling.kernels(problem.branching, min(target, TILE), vector_width())
        self.lists = new_lists(len(block) * TILE)

    @classmethod
    def begin(
        cls, problem: Problem, key: Array, target: int, limit: int, shared: Array = NOTHING_SHARED
    ) -> "Population":
        block = problem.begin(target, key[:3], 0, room(target), shared)
        return cls.of(problem, block, key, target, limit)

    @classmethod
    def of(
        cls, problem: Problem, block: Array, key: Array, target: int, limit: int
    ) -> "Population":
        """From a block of `target` starting walkers."""
        tally = np.zeros(10)
        tally[COUNT], tally[LOG_SCALE] = target, -math.log(target)
        population = cls(problem, block, key[3:7].copy(), tally, target, limit)
        weigh(population.arrays)
        return population

    @classmethod
    def resume(cls, problem: Problem, state: Mapping[str, Array]) -> "Population":
        target, limit = state["sizes"].tolist()
        block = new_block(room(max(target, len(state["walkers"]))), problem.rows)
        write(block, slice(None), state["walkers"])
        return cls(problem, block, state["stream"].copy(), state["tally"].copy(), target, limit)

    def state(self) -> dict[str, Array]:
        """All that is needed to carry on. Checkpoints hold it, so its layout is a format."""
        return {
            "walkers": read(self.block, slice(None), self.count),
            "stream": self.stream.copy(),
            "tally": self.tally.copy(),
            "sizes": np.array([self.control.target, self.limit]),
        }

    @property
    def arrays(self) -> PopulationArrays:
        arrays = self.block, self.lists, self.stream, self.tally, np.zeros(1)
        return PopulationArrays(
            *arrays, self._kernels[0].handle, self._kernels[1].handle, self.control
        )

    def copy(self) -> "Population":
        block, used = new_block(len(self.block) * TILE, self.problem.rows), -(-self.count // TILE)
        block[:used] = self.block[:used]
        arrays = block, self.stream.copy(), self.tally.copy()
        return Population(self.problem, *arrays, self.control.target, self.limit)

    def make_room(self) -> None:
        if self.count > max(self.limit, 4 * self.control.target):
            raise runaway(self.problem, self.block, 0, self.limit)
        self.block = with_room(self.block, room(max(self.count, self.control.target)))
        self.lists = new_lists(len(self.block) * TILE)

    def weights(self) -> Array:
        """The walkers' weights, which add up to 1."""
        return np.asarray(column(self.block, WEIGHT, self.count) / self.tally[TOTAL])

    @property
    def count(self) -> int:
        return int(self.tally[COUNT])

    @property
    def walker_steps(self) -> int:
        return int(self.tally[STEPS])

    def advance(self, until: int, pause: Callable[[], bool], report: Report) -> None:
        """Move on to step `until`, or to extinction. `report` hears of the steps made."""
        pace, keeps_time = Pace(), self.problem.model.dynamics._keeps_time
        move = JumpRound(self.problem, self.tally) if keeps_time else self.problem.step_kernel
        while self.tally[STEP] < until and self.count:
            before, steps = int(self.tally[STEP]), self.walker_steps
            stop = min(until, before + pace.allowance)
            status = drive(_advance, (move,), self.arrays, stop)
            if status == INVALID:
                raise self.problem.step_kernel.explain(self.block, int(self.tally[CULPRIT]))
            if status == NO_ROOM:
                self.make_room()
            pace.lap()
            report(self.tally[STEP] - before, self.walker_steps - steps)
            if pause():
                return

    def log_weights(self) -> Array:
        """What each walker counts for. Their sum estimates the mean weight of a path."""
        excess, importance = read(self.block, [EXCESS, IMPORTANCE], self.count).T
        return np.asarray(self.tally[LOG_SCALE] + excess - importance)

    @property
    def spread(self) -> float:
        """The weights' standard deviation over their mean, on average at a branching."""
        return float(self.tally[SPREAD] / max(self.tally[BRANCHINGS], 1))

    @property
    def tickets_biased(self) -> bool:
        """Whether feedback is strong beside the spread of the weights, which biases tickets.

        A newborn's ticket lies within that spread of 1, so the correction that its own birth
        brings about is enough to kill it. On the oscillator with 100 walkers, the bias appears
        once the feedback is about ten times the spread. The paper's own setting always counts.
        """
        spread, feedback, every = self.spread, self.control.feedback, self.control.every
        often = every or self.control.threshold > 0.95
        strong = (often and feedback > 10 * spread) or (every == 1 and feedback == 1)
        return bool(self.problem.branching.rule == "ticketed" and spread > 0 and strong)
