"""The compiled loop that takes particles through rows of data."""

import math
from typing import Any, NamedTuple

from tdmc._compiler import TILE, Array
from tdmc._engine.jit import call, compiled
from tdmc._engine.resampling import EXTINCT, PAUSED, PopulationArrays, branch, moments, weigh
from tdmc._engine.rows import FAMILY
from tdmc._engine.tally import COUNT, CULPRIT, HIGHEST, SQUARES, STEP, STEPS, TOTAL

# What all walkers share of a row of data. The known inputs follow, then the observation's numbers,
# and then any guide for the step in hand.
NOW, BEFORE, TIME, WHOLE_STEPS, LAST_STEP, OBSERVED, INPUTS = range(7)
# What is recorded of it. Then come each tracked number's mean and spread, and the smoothed ones.
LOG_LIKELIHOOD, EFFECTIVE, MOMENTS = range(3)
# Besides those of lockstep. The first four name a kernel, in the order that `advance` takes them.
BAD_MOVE, BAD_LAST_MOVE, BAD_SUMMARY, BAD_OBSERVATION, UNEXPLAINED = range(10, 15)
ROW, MOVES, BRANCHED = range(3)  # how far the loop has got
JUMPS_PER_MOVE = 256


class Layout(NamedTuple):
    """Which rows of the block hold what."""

    tracked: Array  # the state and the observables
    counters: Array
    integrals: Array
    history: int  # the first of `slots` earlier copies of the tracked rows
    slots: int
    clock: int
    dt: float
    window: int  # walkers that jump at times of their own do so this many at a time
    summarises: bool


@compiled
def _record(arrays: PopulationArrays, record: Array, layout: Layout) -> None:
    """Note each walker's position in place of its oldest, and summarise a weighed population."""
    tally, block, row = arrays.tally, arrays.block, int(arrays.tally[STEP])
    size, slots = len(layout.tracked), layout.slots
    record[EFFECTIVE] = tally[TOTAL] ** 2 / tally[SQUARES]
    for k in range(size if len(record) > MOMENTS else 0):
        record[MOMENTS + k], record[MOMENTS + size + k] = moments(arrays, layout.tracked[k])
    for k in range(size if slots else 0):
        source, newest = layout.tracked[k], layout.history + row % slots * size + k
        for tile in range((int(tally[COUNT]) + TILE - 1) // TILE):
            for lane in range(TILE):
                block[tile, newest, lane] = block[tile, source, lane]
        oldest = layout.history + (row + 1) % slots * size + k
        record[MOMENTS + 2 * size + k], record[MOMENTS + 3 * size + k] = moments(arrays, oldest)


@compiled
def _leave_trail(block: Array, count: int, tracked: Array, trail: Array) -> None:
    """For each walker, its parent's place in the row before, and then what is tracked."""
    for walker in range(count):
        tile, lane = walker // TILE, walker % TILE
        trail[walker, 0], block[tile, FAMILY, lane] = block[tile, FAMILY, lane], walker
        for k in range(len(tracked)):
            trail[walker, 1 + k] = block[tile, tracked[k], lane]


@compiled
def _clear(block: Array, count: int, rows: Array) -> None:
    for k in range(len(rows)):
        for tile in range((count + TILE - 1) // TILE):
            for lane in range(TILE):
                block[tile, rows[k], lane] = 0.0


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
    summarise: Any,
    observe: Any,
    arrays: PopulationArrays,
    layout: Layout,
    shared: Array,
    guide: Array,
    records: Array,
    trail: Array,
    place: Array,
    moves: int,
) -> int:
    """Go through the rows of `shared`, for at most so many `moves`.

    `guide` has a line for each step of one row, and `trail` a sheet for each row, or else none.
    """
    tally, block, window = arrays.tally, arrays.block, layout.window
    while place[ROW] < len(shared) and moves > 0:
        row = shared[place[ROW]]
        if not place[BRANCHED]:
            status = branch(arrays)
            if status != PAUSED:
                return status
        count, place[BRANCHED] = int(tally[COUNT]), 1
        if place[MOVES] == 0 and tally[STEP] > 0:  # only now, so that the last row can be looked at
            _clear(block, count, layout.counters)
        while window and _behind(block, 0, count, layout.clock, row[TIME]):
            if moves == 0:
                return PAUSED
            for low in range(0, count, window):
                high = min(low + window, count)
                for _ in range(JUMPS_PER_MOVE):
                    behind = _behind(block, low, high, layout.clock, row[TIME])
                    tally[CULPRIT] = call(move, block, low, high, row) if behind else -1
                    if tally[CULPRIT] >= 0:
                        return BAD_MOVE
                    if not behind:
                        break
                    tally[STEPS] += behind
            place[MOVES] += 1
            moves -= 1
        while not window and place[MOVES] < row[WHOLE_STEPS] + (row[LAST_STEP] > 0):
            if moves == 0:
                return PAUSED
            step = place[MOVES]
            row[NOW], whole = row[BEFORE] + step * layout.dt, step < row[WHOLE_STEPS]
            for k in range(guide.shape[1] if len(guide) else 0):
                row[len(row) - guide.shape[1] + k] = guide[step, k]
            tally[CULPRIT] = call(move if whole else move_last, block, 0, count, row)
            if tally[CULPRIT] >= 0:
                return BAD_MOVE if whole else BAD_LAST_MOVE
            tally[STEPS] += count
            place[MOVES] += 1
            moves -= 1
        tally[CULPRIT] = call(summarise, block, 0, count, row) if layout.summarises else -1
        if tally[CULPRIT] >= 0:
            return BAD_SUMMARY
        tally[CULPRIT] = call(observe, block, 0, count, row) if row[OBSERVED] else -1
        if tally[CULPRIT] >= 0:
            return BAD_OBSERVATION
        highest, total = tally[HIGHEST], tally[TOTAL]
        weigh(arrays)
        if tally[COUNT] == 0:
            return UNEXPLAINED if row[OBSERVED] else EXTINCT
        record = records[place[ROW]]
        record[LOG_LIKELIHOOD] = tally[HIGHEST] - highest + math.log(tally[TOTAL] / total)
        _record(arrays, record, layout)
        if len(trail):
            _leave_trail(block, int(tally[COUNT]), layout.tracked, trail[place[ROW]])
        if not row[OBSERVED]:  # or the kernel has done it
            _clear(block, int(tally[COUNT]), layout.integrals)
        tally[STEP] += 1
        moves -= place[MOVES] == 0
        place[ROW], place[MOVES], place[BRANCHED] = place[ROW] + 1, 0, 0
    return PAUSED
