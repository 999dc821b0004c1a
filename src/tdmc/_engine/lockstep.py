"""The lockstep schedule, for a population whose size is controlled."""

import math
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._compiler.draws import Stream
from tdmc._compiler.graph import Graph
from tdmc._compiler.kernel import TILE, Kernel, read, row_input, shared_input
from tdmc._engine.families import runaway
from tdmc._engine.jit import call, compiled, drive, inlined
from tdmc._engine.problem import Problem
from tdmc._engine.rules import Branching
from tdmc._engine.threads import Pace, Report
from tdmc._engine.walkers import (
    EXCESS,
    FATE,
    IMPORTANCE,
    LOWEST_TICKET,
    STATE,
    STREAM,
    TICKET,
    WEIGHT,
    at,
    draw,
    new_lists,
    reproduce,
    survey,
    with_room,
)

DEFAULT_THRESHOLD = 0.5

# The places in `tally`. The walkers stand for exp(LOG_SCALE) times the sum of exp(EXCESS).
COUNT, STEP, STEPS, LOG_SCALE, BRANCHINGS, SPREAD, CULPRIT = range(7)
PAUSED, EXTINCT, NO_ROOM, INVALID = range(4)


class Control(NamedTuple):
    target: int
    every: int  # 0: when the effective sample size falls below the threshold
    threshold: float
    feedback: float
    exact: bool
    systematic: bool

    @classmethod
    def of(cls, branching: Branching, target: int) -> "Control":
        threshold = DEFAULT_THRESHOLD if branching.threshold is None else branching.threshold
        exact, systematic = bool(branching.exact_population), branching.rule == "systematic"
        feedback = float(not exact) if branching.feedback is None else branching.feedback
        return cls(
            target, branching.every or 0, float(threshold), float(feedback), exact, systematic
        )


def _weighing() -> Kernel:
    graph = Graph()
    return Kernel(STATE, {WEIGHT: np.exp(row_input(graph, EXCESS) - shared_input(graph, 0))})


def _branching(branching: Branching) -> Kernel:
    graph = Graph()
    stream = Stream([row_input(graph, row, "word") for row in STREAM])
    growth = row_input(graph, WEIGHT) * shared_input(graph, 0)
    rule = Branching() if branching.rule == "systematic" else branching
    results = rule._apply(growth, row_input(graph, TICKET), stream.generator())
    rows = (FATE, TICKET, LOWEST_TICKET, EXCESS, *STREAM)
    return Kernel(STATE, dict(zip(rows, (*results, 0.0, *stream.state), strict=True)))


@compiled
def _meet_fates(block: Array, count: int, lists: Array) -> int:
    parents, leavers, births = survey(block, 0, count, lists)
    if count + births > len(block) * TILE:
        raise MemoryError("The walkers outgrew the room that was set aside for one branching.")
    return reproduce(block, count, lists, parents, leavers)


@compiled
def _bury(block: Array, count: int, lists: Array) -> tuple[int, float]:
    """Remove the walkers of weight zero. Gives the count left, and the highest log-weight."""
    low, high = math.inf, -math.inf
    for walker in range(count):
        tile, lane = at(walker)
        low, high = min(low, block[tile, EXCESS, lane]), max(high, block[tile, EXCESS, lane])
    if low > -math.inf:
        return count, high
    for walker in range(count):
        tile, lane = at(walker)
        block[tile, FATE, lane] = block[tile, EXCESS, lane] > -math.inf
    return _meet_fates(block, count, lists), high


@compiled
def _weight_sums(block: Array, count: int) -> tuple[float, float]:
    total = squares = 0.0
    for walker in range(count):
        tile, lane = at(walker)
        total += block[tile, WEIGHT, lane]
        squares += block[tile, WEIGHT, lane] ** 2
    return total, squares


@inlined
def _leave(block: Array, walker: int, copies: float) -> None:
    tile, lane = at(walker)
    block[tile, FATE, lane] = copies
    block[tile, LOWEST_TICKET, lane] = block[tile, EXCESS, lane] = 0.0


@compiled
def _systematic(block: Array, count: int, total: float, target: int, stream: Array) -> None:
    offset, passed, running = draw(stream), 0.0, 0.0
    for walker in range(count):
        tile, lane = at(walker)
        running += block[tile, WEIGHT, lane]
        reached = min(np.floor(running / total * target + offset), target)
        _leave(block, walker, reached - passed)
        passed = reached


@compiled
def _uniformly(block: Array, count: int, target: int, stream: Array) -> None:
    """Share `target` copies out evenly, and the remainder to a subset chosen at random."""
    spare = target % count
    for walker in range(count):
        lucky = draw(stream) * (count - walker) < spare
        _leave(block, walker, target // count + lucky)
        spare -= lucky


@compiled
def _march(
    move: Any,
    weigh: Any,
    branch: Any,
    block: Array,
    lists: Array,
    stream: Array,
    tally: Array,
    shared: Array,
    control: Control,
    until: int,
) -> int:
    """Branch if it is due, move everyone, and repeat. So the last weights are left to be used."""
    while tally[STEP] < until:
        # Twice the most that rounding can leave, which a Poisson count will not exceed either.
        if 2 * (tally[COUNT] + max(tally[COUNT], control.target)) + 256 > len(block) * TILE:
            return NO_ROOM
        count, highest = _bury(block, int(tally[COUNT]), lists)
        if count and (not control.every or tally[STEP] % control.every == 0):
            shared[0] = highest
            call(weigh, block, 0, count, shared)
            total, squares = _weight_sums(block, count)
            uneven = squares * count / total**2
            if (control.every and tally[STEP] > 0) or uneven * control.threshold > 1:
                tally[BRANCHINGS] += 1
                tally[SPREAD] += math.sqrt(max(uneven - 1, 0.0))
                shared[0] = count / total * (control.target / count) ** control.feedback
                tally[LOG_SCALE] += highest - math.log(shared[0])
                if control.systematic:
                    _systematic(block, count, total, control.target, stream)
                else:
                    call(branch, block, 0, count, shared)
                count = _meet_fates(block, count, lists)
                if control.exact and count:
                    tally[LOG_SCALE] += math.log(count / control.target)
                    _uniformly(block, count, control.target, stream)
                    count = _meet_fates(block, count, lists)
        tally[COUNT] = count
        if count == 0:
            return EXTINCT
        tally[CULPRIT] = call(move, block, 0, count, shared)
        if tally[CULPRIT] >= 0:
            return INVALID
        tally[STEP] += 1
        tally[STEPS] += count
    return PAUSED


class Population:
    """About `target` walkers that move together."""

    def __init__(self, problem: Problem, key: Array, target: int, limit: int) -> None:
        self.problem, self.limit = problem, limit
        self.control = Control.of(problem.branching, target)
        self.kernels = (problem.step_kernel, _weighing(), _branching(problem.branching))
        self.block = problem.begin(target, key[:3])
        self.lists = new_lists(len(self.block) * TILE)
        self.stream = key[3:7].copy()
        self.tally = np.zeros(7)
        self.tally[COUNT], self.tally[LOG_SCALE] = target, -math.log(target)

    @property
    def count(self) -> int:
        return int(self.tally[COUNT])

    @property
    def walker_steps(self) -> int:
        return int(self.tally[STEPS])

    def march(self, until: int, report: Report) -> None:
        """Move on to step `until`, or to extinction. `report` hears of the steps made."""
        pace = Pace()
        while self.tally[STEP] < until and self.count:
            before, steps = int(self.tally[STEP]), self.walker_steps
            arrays = self.block, self.lists, self.stream, self.tally, np.zeros(1)
            stop = min(until, before + pace.allowance)
            status = drive(_march, self.kernels, *arrays, self.control, stop)
            if status == INVALID:
                raise self.problem.step_kernel.explain(self.block, int(self.tally[CULPRIT]))
            if self.count > max(self.limit, 4 * self.control.target):
                raise runaway(self.problem, self.block, 0, self.limit)
            if status == NO_ROOM:
                self.block = with_room(self.block, 5 * max(self.count, self.control.target) + 256)
                self.lists = new_lists(len(self.block) * TILE)
            pace.lap()
            report(self.tally[STEP] - before, self.walker_steps - steps)
        self.tally[COUNT] = _bury(self.block, self.count, self.lists)[0]

    def log_weights(self) -> Array:
        """What each walker counts for. Their sum estimates the mean weight of a path."""
        excess, importance = read(self.block, [EXCESS, IMPORTANCE], self.count).T
        return np.asarray(self.tally[LOG_SCALE] + excess - importance)

    @property
    def trapped(self) -> bool:
        """Whether feedback is strong beside the spread of the weights, which biases tickets.

        A newborn's ticket lies within that spread of 1, so the correction that its own birth
        brings about is enough to kill it. On the oscillator with 100 walkers, the bias appears
        once the feedback is about ten times the spread. The paper's own setting always counts.
        """
        spread = self.tally[SPREAD] / max(self.tally[BRANCHINGS], 1)
        feedback, every = self.control.feedback, self.control.every
        strong = feedback > 10 * spread or (every == 1 and feedback == 1)
        return bool(self.problem.branching.rule == "ticketed" and spread > 0 and strong)
