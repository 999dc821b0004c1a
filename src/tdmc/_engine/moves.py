"""The stages that move a population."""

from typing import Any

import numpy as np

from tdmc._compiler import TILE
from tdmc._compiler.routines import compiled
from tdmc._compiler.routines.vectors import other_than_one
from tdmc._engine.copying import LEAVERS, at, swap
from tdmc._engine.fields import COPIES
from tdmc._engine.stages import Stage, StageCode, apply_kernel
from tdmc._engine.tally import (
    AGAIN,
    COUNT,
    CULPRIT,
    DONE,
    INVALID,
    MOVING,
    NO_ROOM,
    REPEATS,
    WALKER_STEPS,
    PopulationArrays,
)
from tdmc._types import Array

JUMPING_TOGETHER = 64  # walkers, who all wait for the one with the most jumps
MOST_JUMPS = 256  # of each walker, before the loop may look up


@StageCode
def _move(kernel: Any, arrays: PopulationArrays, settings: Array, shared: Array, _: Array) -> int:
    tally = arrays.tally
    times, counts_as_step = settings[0], settings[1]
    if apply_kernel(kernel, arrays, 0, int(tally[COUNT]), shared) == INVALID:
        return INVALID
    tally[WALKER_STEPS] += counts_as_step * tally[COUNT]
    tally[REPEATS] += 1
    return AGAIN if tally[REPEATS] < times else DONE


class Move(Stage):
    """Run a kernel on every walker, so many `times`. One that is no `step` is not counted."""

    code = _move

    def __init__(self, kernel: Any, times: int = 1, *, step: bool = True) -> None:
        self.kernel = kernel
        self.settings = np.array([times, step], float)


@compiled
def _behind(block: Array, low: int, high: int, clock: int, end: float) -> int:
    """How many of these walkers have yet to reach the time `end`."""
    count = 0
    for walker in range(low, high):
        count += block[walker // TILE, clock, walker % TILE] < end
    return count


@StageCode
def _move_until(
    kernel: Any, arrays: PopulationArrays, settings: Array, shared: Array, _: Array
) -> int:
    block, tally, count = arrays.block, arrays.tally, int(arrays.tally[COUNT])
    clock, end, together = int(settings[0]), shared[int(settings[1])], int(settings[2])
    status = DONE
    for low in range(0, count, together):
        high = min(low + together, count)
        behind = _behind(block, low, high, clock, end)
        jumps = 0
        while behind and jumps < MOST_JUMPS:
            if apply_kernel(kernel, arrays, low, high, shared) == INVALID:
                return INVALID
            tally[WALKER_STEPS] += behind
            behind = _behind(block, low, high, clock, end)
            jumps += 1
        if behind:
            status = AGAIN
    tally[REPEATS] += 1
    return status


class MoveUntil(Stage):
    """Run a kernel until the slot `clock` of every walker has reached the shared number `end`.

    The kernel must leave a walker that is there as it is.
    """

    code = _move_until

    def __init__(self, kernel: Any, clock: int, end: int) -> None:
        self.kernel = kernel
        together = JUMPING_TOGETHER if kernel.native else 2**40  # a call of Python is dear
        self.settings = np.array([clock, end, together], float)


@compiled
def _set_aside(block: Array, moving: int, places: Array) -> int:
    """Take out those that have ended, and note where each was.

    They wait a tile beyond those that go on, since a kernel may write to the end of its last tile.
    """
    for first in range((moving - 1) // TILE * TILE, -1, -TILE):
        tile = at(first)[0]
        if not other_than_one(block[tile, COPIES]):
            continue
        for walker in range(min(first + TILE, moving) - 1, first - 1, -1):
            if block[tile, COPIES, at(walker)[1]] != 1:
                moving -= 1
                swap(block, walker, moving)
                swap(block, moving, moving + TILE)
                places[moving] = walker
    return moving


@compiled
def _put_back(block: Array, moving: int, count: int, places: Array) -> None:
    for walker in range(moving, count):
        swap(block, walker, walker + TILE)
        swap(block, places[walker], walker)


@StageCode
def _walk(kernel: Any, arrays: PopulationArrays, settings: Array, shared: Array, _: Array) -> int:
    block, tally, places = arrays.block, arrays.tally, arrays.lists[LEAVERS]
    count = int(tally[COUNT])
    if count + TILE > len(block) * TILE:
        tally[CULPRIT] = count
        return NO_ROOM
    moving = _set_aside(block, int(tally[MOVING]) if tally[REPEATS] else count, places)
    if not moving or tally[REPEATS] >= settings[0]:
        _put_back(block, moving, count, places)
        return DONE
    if apply_kernel(kernel, arrays, 0, moving, shared) == INVALID:
        return INVALID
    tally[WALKER_STEPS] += moving
    tally[MOVING] = moving
    tally[REPEATS] += 1
    return AGAIN


class Walk(Stage):
    """Run a kernel on each walker for as long as its `copies` is 1, and for at most `steps`.

    Every walker is in its own place afterwards, whether or not it has ended.
    """

    code = _walk

    def __init__(self, kernel: Any, steps: float = np.inf) -> None:
        self.kernel = kernel
        self.settings = np.array([steps], float)
