"""The depth-first schedule, for independent families.

The walkers form a stack, and only a window at its top moves. Newborns go on top, so memory follows
the depth of a family, not its size. A family's result depends on its key and its number alone.
"""

from typing import Any

import numpy as np

from tdmc._compiler import NOTHING_SHARED, TILE
from tdmc._compiler.routines import call_kernel, compiled
from tdmc._engine.copying import LEAVERS, PARENTS, at, copy, new_lists, reproduce, survey
from tdmc._engine.fields import ANCESTOR, COPIES
from tdmc._engine.pace import Control, Pace
from tdmc._engine.paths import Paths
from tdmc._engine.sums import Sums
from tdmc._engine.walkers import Walkers
from tdmc._errors import PopulationError
from tdmc._types import Array

MAX_POPULATION = 1_000_000
BIRTHS_PER_WALKER = 100  # a family may bear this many times max_population, over all time
WINDOW_BYTES = 24_000  # so that the moving walkers stay in the first-level cache
PYTHON_WINDOW = 2048  # so that a call to Python has enough walkers to pay for itself

# The places in a stack's tally, which is how the compiled loop picks up where it left off.
COUNT = 0  # of the walkers on the stack
LOW, HIGH = 1, 2  # the window that has moved last, and whose copies are yet to be made
FINISHED = 3  # the walkers that wait to be scored
WALKER_STEPS = 4
BIRTHS = 5  # that found no room
CULPRIT = 6  # the walker that was not valid
PHASE = 7  # the steps since the walkers were last steered
PAUSED, DONE, NO_ROOM, FINISHED_FULL, INVALID = range(5)


@compiled
def _leave_copies(block: Array, lists: Array, finished: Array, born: Array, tally: Array) -> int:
    """For the window. If there is no room, nothing changes, so it can be tried again."""
    parents, leavers, births = survey(block, tally[LOW], tally[HIGH], lists)
    if tally[COUNT] + births > len(block) * TILE:
        tally[BIRTHS] = min(births, 2.0**62)
        return NO_ROOM
    if tally[FINISHED] + leavers > len(finished) * TILE:
        return FINISHED_FULL
    for k in range(leavers):
        tile, lane = at(lists[LEAVERS, k])
        if block[tile, COPIES, lane] < 0:
            copy(block, lists[LEAVERS, k], finished, tally[FINISHED], COPIES)
            tally[FINISHED] += 1
    for k in range(parents):
        tile, lane = at(lists[PARENTS, k])
        born[int(block[tile, ANCESTOR, lane])] += block[tile, COPIES, lane] - 1
    tally[COUNT] = reproduce(block, tally[COUNT], lists, parents, leavers)
    if not tally[PHASE]:
        tally[LOW] = 0
    tally[HIGH] = tally[LOW]
    return PAUSED if tally[COUNT] else DONE


@compiled
def _walk(
    step: Any, coast: Any, arrays: Any, shared: Array, window: int, stride: int, moves: int
) -> int:
    """Make the last copies, move the top of the stack, and repeat.

    The same walkers take all the moves of a stride. They `coast` but for the last, so none is born.
    """
    block, lists, finished, born, tally = arrays
    for _ in range(moves):
        status = _leave_copies(block, lists, finished, born, tally)
        if status != PAUSED:
            return int(status)
        count, low = int(tally[COUNT]), int(tally[LOW])
        whole_tiles = count - count % TILE
        if tally[PHASE] == 0 or low == count:
            tally[PHASE] = 0
            low = max(whole_tiles - window, 0)
        high = whole_tiles if low and stride == 1 else count  # a ragged tile would waste lanes
        tally[LOW], tally[HIGH] = low, high
        tally[PHASE] = (tally[PHASE] + 1) % stride
        tally[CULPRIT] = call_kernel(coast if tally[PHASE] else step, block, low, high, shared)
        if tally[CULPRIT] >= 0:
            return INVALID
        tally[WALKER_STEPS] += high - low
    return PAUSED


class Stack:
    """The walkers of `count` families, of which the top `window` move at a time.

    They are marked at the start, so a walker's ancestor is its family.
    """

    def __init__(
        self, problem: Paths, key: Array, first: int, count: int, limit: int, window: int
    ) -> None:
        self.problem = problem
        self.limit = limit
        self.window = window
        self.walkers = problem.new_walkers(count, key, first, room=count + 2 * window)
        surveyed = max(count, window + TILE)
        self._lists = new_lists(surveyed)
        self._finished = Walkers.blank(problem.fields, surveyed + 2 * window)
        self._born = np.zeros(count)  # by family
        self._tally = np.zeros(8, dtype=np.int64)
        self._tally[[COUNT, HIGH]] = count

    @property
    def walker_steps(self) -> int:
        return int(self._tally[WALKER_STEPS])

    def walk(self, moves: int) -> int:
        problem = self.problem
        kernels = problem.kernel_of(0), problem.kernel_of(1)
        arrays = self.walkers.block, self._lists, self._finished.block, self._born, self._tally
        rest = arrays, NOTHING_SHARED, self.window, problem.stride, moves
        if all(kernel.native for kernel in kernels):
            status = _walk(*(kernel.handle for kernel in kernels), *rest)
        else:
            status = _walk.in_python(*kernels, *rest)
        self.walkers.count = int(self._tally[COUNT])
        if status == INVALID:
            kernel = problem.kernel_of(self._tally[PHASE])
            raise kernel.explain(self.walkers.block, self._tally[CULPRIT])
        self._require_no_runaway(status)
        if status == NO_ROOM:
            wanted = self.walkers.count + int(self._tally[BIRTHS])
            self.walkers.make_room(max(wanted, 2 * self.walkers.room))
        return int(status)

    def _require_no_runaway(self, status: int) -> None:
        wanted = self.walkers.count + int(self._tally[BIRTHS])
        crowded = status == NO_ROOM and wanted > len(self._born) + self.limit
        prolific = self.problem.may_run_away and self._born.max() > BIRTHS_PER_WALKER * self.limit
        if crowded or prolific:
            parent = int(self._lists[PARENTS, 0])
            seen = Walkers(self.walkers.fields, self.walkers.block, parent + 1)
            raise self.problem.runaway(seen, parent, self.limit)

    def take_finished(self) -> Walkers:
        """Those that have finished since the last call. The next walk overwrites them."""
        self._finished.count = int(self._tally[FINISHED])
        self._tally[FINISHED] = 0
        return self._finished


def follow(
    problem: Paths, key: Array, families: range, limit: int, control: Control, log_unit: float = 0.0
) -> Array:
    """Follow some families to their end. Gives a line for each, and a column for each score.

    The sums are in units of exp(`log_unit`).
    """
    count = len(families)
    stack = Stack(problem, key, families.start, count, limit, _window(problem))
    origins = stack.walkers["log_importance"]
    sums = Sums(count, problem.scores.width)
    arrived = np.zeros(count)
    pace = Pace()
    waiting = count  # families that have not ended, as near as the stack can tell
    while True:
        steps = stack.walker_steps
        status = stack.walk(pace.allowance)
        if status in (FINISHED_FULL, DONE):
            finished = stack.take_finished()
            family = finished.ancestors()
            arrived -= np.bincount(family, finished["copies"], count)
            if problem.may_run_away and arrived.max() > limit:
                raise problem.runaway(finished, int(np.argmax(arrived[family])), limit)
            sums.add(family, contributions(problem, finished, origins[family], log_unit))
        pace.lap(used_up=status == PAUSED)
        ended = max(waiting - stack.walkers.count, 0)
        waiting -= ended
        control.report(ended, stack.walker_steps - steps)
        if status == DONE:
            return sums.totals()


def _window(problem: Paths) -> int:
    if not problem.step_kernel.native:
        return PYTHON_WINDOW
    tile_bytes = 8 * TILE * problem.fields.size
    return max(WINDOW_BYTES // tile_bytes, 1) * TILE


def contributions(problem: Paths, finished: Walkers, origins: Any, log_unit: float) -> Array:
    """What finished walkers add to each sum, given their families' first log-importances."""
    logs = finished["log_weight"] + (origins - finished["log_importance"]) - log_unit
    scores = problem.scores(finished)
    with np.errstate(all="ignore"):
        weights = -finished["copies"] * np.maximum(np.exp(logs), problem.least_weight)
        terms = np.where(scores == 0, 0.0, scores * weights[:, None])
    if not np.isfinite(terms).all():
        raise PopulationError(
            f"A walker's weight overflowed: {problem.importance} fell by more than 700 along "
            "its path, or its score is vast. Scale that function down."
        )
    return terms
