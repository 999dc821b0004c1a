"""The depth-first schedule, for independent families.

The walkers form a stack, and only a window at its top moves. Newborns go on top, so memory follows
the depth of a family, not its size. A family's result depends on its key and its number alone.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._compiler import NOTHING_SHARED, TILE, Array, new_block, read, write
from tdmc._engine.jit import call, compiled, drive
from tdmc._engine.pace import Pace, Report
from tdmc._engine.problem import Problem
from tdmc._engine.rows import EXCESS, FAMILY, FATE, IMPORTANCE, STATE
from tdmc._engine.sums import Sums
from tdmc._engine.walkers import at, copy, new_lists, reproduce, survey, with_room
from tdmc._errors import PopulationError
from tdmc._model import place

MAX_POPULATION = 1_000_000
BIRTHS_PER_WALKER = 100  # a family may bear this many times max_population, over all time
WINDOW_BYTES = 24_000  # so that the moving walkers stay in the first-level cache
PYTHON_WINDOW = 2048  # so that a call to Python has enough walkers to pay for itself

# The places in `tally`, which is how the loop picks up where it left off.
COUNT, LOW, HIGH, FINISHED, STEPS, BIRTHS, CULPRIT, PHASE = range(8)
PAUSED, DONE, NO_ROOM, FINISHED_FULL, INVALID = range(5)


@compiled
def _meet_fates(block: Array, lists: Array, finished: Array, born: Array, tally: Array) -> int:
    """For walkers LOW to HIGH. If there is no room, nothing changes, so it can be tried again."""
    parents, leavers, births = survey(block, tally[LOW], tally[HIGH], lists)
    if tally[COUNT] + births > len(block) * TILE:
        tally[BIRTHS] = min(births, 2.0**62)
        return NO_ROOM
    if tally[FINISHED] + leavers > len(finished) * TILE:
        return FINISHED_FULL
    for k in range(leavers):
        tile, lane = at(lists[1, k])
        if block[tile, FATE, lane] < 0:
            copy(block, lists[1, k], finished, tally[FINISHED], FATE)
            tally[FINISHED] += 1
    for k in range(parents):
        tile, lane = at(lists[0, k])
        born[np.uint64(block[tile, FAMILY, lane])] += block[tile, FATE, lane] - 1
    tally[COUNT] = reproduce(block, tally[COUNT], lists, parents, leavers)
    tally[HIGH] = tally[LOW] = tally[LOW] if tally[PHASE] else 0
    return PAUSED if tally[COUNT] else DONE


@compiled
def _walk(
    step: Any, coast: Any, arrays: Any, shared: Array, window: int, stride: int, rounds: int
) -> int:
    """Meet the last fates, move the top of the stack, and repeat.

    The same walkers take all the moves of a stride. They `coast` but for the last, so none is born.
    """
    block, lists, finished, born, tally = arrays
    for _ in range(rounds):
        status = _meet_fates(block, lists, finished, born, tally)
        if status != PAUSED:
            return status
        count, low = int(tally[COUNT]), int(tally[LOW])
        if tally[PHASE] == 0 or low == count:
            tally[PHASE], low = 0, max(count - count % TILE - window, 0)
        high = count - count % TILE if low and stride == 1 else count
        tally[LOW], tally[HIGH], tally[PHASE] = low, high, (tally[PHASE] + 1) % stride
        tally[CULPRIT] = call(coast if tally[PHASE] else step, block, low, high, shared)
        if tally[CULPRIT] >= 0:
            return INVALID
        tally[STEPS] += high - low
    return PAUSED


@dataclass
class Batch:
    """What consecutive families gave."""

    first: int
    samples: Array  # a line for each family, a column for each score
    walker_steps: int


def contributions(
    problem: Problem, block: Array, count: int, origins: Array
) -> tuple[Array, Array, Array]:
    """For finished walkers: each one's family, its copies, and what they count for together."""
    fate, family, excess, importance = read(block, [FATE, FAMILY, EXCESS, IMPORTANCE], count).T
    family = family.astype(np.int64)
    logs = excess + (origins[family] - importance) - problem.log_scale
    with np.errstate(over="ignore"):
        return family, -fate, -fate * np.maximum(np.exp(logs), problem.least_weight)


def runaway(problem: Problem, block: Array, walker: int, limit: int) -> PopulationError:
    values = block[walker // TILE, :, walker % TILE]
    state = values[STATE : STATE + problem.model.size].reshape(problem.model.shape)
    where = place(problem.times(block, walker + 1)[walker], state)
    causes = " and ".join(str(f) for f in (problem.weight, problem.importance) if f is not None)
    return PopulationError(
        f"The population ran away under {causes or 'its weights'} {where}, and passed "
        f"max_population={limit:,}. Use a gentler log_importance, subtract a constant from "
        "log_weight, or control the population with normalize=True. If so many walkers are "
        "really needed, raise max_population."
    )


class Stack:
    """The walkers of `count` families, of which the top `window` move at a time."""

    def __init__(
        self, problem: Problem, key: Array, first: int, count: int, limit: int, window: int
    ) -> None:
        self.problem, self.limit, self.window = problem, limit, window
        self.block = problem.begin(count, key, first, room=count + 2 * window)
        surveyed = max(count, window + TILE)
        self.lists = new_lists(surveyed)
        self.finished = new_block(surveyed + 2 * window, problem.rows)
        self.born = np.zeros(count)  # by family
        self.tally = np.zeros(8, dtype=np.int64)
        self.tally[COUNT] = self.tally[HIGH] = count

    @property
    def count(self) -> int:
        return int(self.tally[COUNT])

    @property
    def walker_steps(self) -> int:
        return int(self.tally[STEPS])

    def walk(self, rounds: int) -> int:
        arrays = self.block, self.lists, self.finished, self.born, self.tally
        kernels, stride = (
            (self.problem.kernel_of(0), self.problem.kernel_of(1)),
            self.problem.stride,
        )
        status = drive(_walk, kernels, arrays, NOTHING_SHARED, self.window, stride, rounds)
        return self._handle(status)

    def settle(self) -> None:
        """Meet the pending fates, and move no one. The finished must have room."""
        fates = self.lists, self.finished, self.born, self.tally
        while self._handle(_meet_fates(self.block, *fates)) == NO_ROOM:
            pass

    def replace(self, copies: Array) -> None:
        """Leave so many `copies` of each settled walker."""
        write(self.block, [FATE], copies[:, None])
        self.tally[HIGH] = self.count
        self.settle()

    def take_finished(self) -> int:
        """The number of walkers in `finished`, which the next walk overwrites."""
        count, self.tally[FINISHED] = int(self.tally[FINISHED]), 0
        return count

    def _handle(self, status: int) -> int:
        if status == INVALID:
            raise self.problem.kernel_of(self.tally[PHASE]).explain(self.block, self.tally[CULPRIT])
        wanted = self.count + int(self.tally[BIRTHS])
        crowded = status == NO_ROOM and wanted > len(self.born) + self.limit
        prolific = self.problem.may_run_away and self.born.max() > BIRTHS_PER_WALKER * self.limit
        if crowded or prolific:
            raise runaway(self.problem, self.block, self.lists[0, 0], self.limit)
        if status == NO_ROOM:
            self.block = with_room(self.block, wanted)
        return status


def run(problem: Problem, key: Array, first: int, count: int, limit: int, report: Report) -> Batch:
    """Follow `count` families to their end."""
    fitting = max(WINDOW_BYTES // (8 * TILE * problem.rows), 1) * TILE
    window = fitting if problem.step_kernel.native else PYTHON_WINDOW
    stack = Stack(problem, key, first, count, limit, window)
    origins = read(stack.block, [IMPORTANCE], count)[:, 0]
    arrived, sums = np.zeros(count), Sums(count, problem.compile())
    pace, status, waiting = Pace(), PAUSED, count
    while status != DONE:
        steps = stack.walker_steps
        status = stack.walk(pace.allowance)
        if status in (FINISHED_FULL, DONE):
            finished = stack.take_finished()
            family, copies, weights = contributions(problem, stack.finished, finished, origins)
            arrived += np.bincount(family, copies, count)
            if problem.may_run_away and arrived.max() > limit:
                raise runaway(problem, stack.finished, int(np.argmax(arrived[family])), limit)
            sums.add(family, _terms(problem, problem.scores(stack.finished, finished), weights))
        pace.lap(used_up=status == PAUSED)
        report(waiting - min(waiting, stack.count), stack.walker_steps - steps)
        waiting = min(waiting, stack.count)
    return Batch(first, sums.totals(), stack.walker_steps)


def _terms(problem: Problem, scores: Array, weights: Array) -> Array:
    with np.errstate(all="ignore"):
        terms = np.where(scores == 0, 0.0, scores * weights[:, None])
    if not np.isfinite(terms).all():
        raise PopulationError(
            f"A walker's weight overflowed: {problem.importance} fell by more than 700 along "
            "its path, or its score is vast. Scale that function down."
        )
    return terms
