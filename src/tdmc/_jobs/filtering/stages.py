"""The compiled stages that only a filter has. One round takes in one row of data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tdmc._compiler import TILE
from tdmc._compiler.routines import compiled
from tdmc._engine.collectors import moments
from tdmc._engine.fields import ANCESTOR
from tdmc._engine.stages import Stage, StageCode, apply_kernel
from tdmc._engine.tally import (
    AGAIN,
    COUNT,
    DONE,
    INVALID,
    REPEATS,
    ROUND,
    WALKER_STEPS,
    PopulationArrays,
)
from tdmc._jobs.filtering.shared import BEFORE, LAST_STEP, NOW, OBSERVED, WHOLE_STEPS
from tdmc._types import Array

DT, GUIDE_SIZE, GUIDES = range(3)  # the settings of the steps. A guide for each step comes last


def _step(kernel: Any, arrays: PopulationArrays, settings: Array, row: Array, number: int) -> int:
    row[NOW] = row[BEFORE] + number * settings[DT]
    size = int(settings[GUIDE_SIZE])
    for k in range(size):
        row[len(row) - size + k] = settings[GUIDES + number * size + k]
    arrays.tally[WALKER_STEPS] += arrays.tally[COUNT]
    return apply_kernel(kernel, arrays, 0, int(arrays.tally[COUNT]), row)


@StageCode
def _whole_steps(
    kernel: Any, arrays: PopulationArrays, settings: Array, row: Array, _: Array
) -> int:
    tally = arrays.tally
    if not row[WHOLE_STEPS]:
        return DONE
    if _step(kernel, arrays, settings, row, int(tally[REPEATS])) == INVALID:
        return INVALID
    tally[REPEATS] += 1
    return AGAIN if tally[REPEATS] < row[WHOLE_STEPS] else DONE


class WholeSteps(Stage):
    """Move the walkers by steps of `dt`, as near to the row's time as those go.

    `guides` has a line for each of the `most` steps of a row, for a planner to fill in.
    """

    code = _whole_steps

    def __init__(self, kernel: Any, dt: float, guide_size: int, most: int) -> None:
        self.kernel = kernel
        self.settings = np.zeros(GUIDES + most * guide_size)
        self.settings[:GUIDES] = dt, guide_size
        self.guides = self.settings[GUIDES:].reshape(most, guide_size)


@StageCode
def _last_step(kernel: Any, arrays: PopulationArrays, settings: Array, row: Array, _: Array) -> int:
    if not row[LAST_STEP]:
        return DONE
    return _step(kernel, arrays, settings, row, int(row[WHOLE_STEPS]))


class LastStep(Stage):
    """Move them the rest of the way, by a shorter step."""

    code = _last_step

    def __init__(self, kernel: Any, earlier: WholeSteps) -> None:
        self.kernel = kernel
        self.settings = earlier.settings


@compiled
def _zero(block: Array, count: int, slots: Array) -> None:
    for k in range(len(slots)):
        for tile in range((count + TILE - 1) // TILE):
            for lane in range(TILE):
                block[tile, int(slots[k]), lane] = 0.0


@StageCode
def _restart(_: Any, arrays: PopulationArrays, slots: Array, __: Array, ___: Array) -> int:
    _zero(arrays.block, int(arrays.tally[COUNT]), slots)
    return DONE


class RestartCounters(Stage):
    """Set these slots to 0 as a row begins, so that the last row's counts can be looked at."""

    code = _restart

    def __init__(self, slots: Sequence[int] | Array) -> None:
        self.settings = np.array(slots, float)

    def next_round(self, earliest: int) -> int:
        return max(earliest, 1)


@StageCode
def _observe(kernel: Any, arrays: PopulationArrays, integrals: Array, row: Array, _: Array) -> int:
    count = int(arrays.tally[COUNT])
    if row[OBSERVED]:
        return apply_kernel(kernel, arrays, 0, count, row)
    _zero(arrays.block, count, integrals)
    return DONE


class Observe(Stage):
    """Weight the walkers by the row's likelihood. Any observed `integrals` then restart from 0."""

    code = _observe

    def __init__(self, kernel: Any, integrals: Sequence[int]) -> None:
        self.kernel = kernel
        self.settings = np.array(integrals, float)


@StageCode
def _remember(_: Any, arrays: PopulationArrays, settings: Array, __: Array, record: Array) -> int:
    block, tally = arrays.block, arrays.tally
    history, depth, tracked = int(settings[0]), int(settings[1]), settings[2:]
    size = len(tracked)
    newest = history + int(tally[ROUND]) % depth * size
    oldest = history + (int(tally[ROUND]) + 1) % depth * size
    for k in range(size):
        for tile in range((int(tally[COUNT]) + TILE - 1) // TILE):
            for lane in range(TILE):
                block[tile, newest + k, lane] = block[tile, int(tracked[k]), lane]
        record[k], record[size + k] = moments(block, tally, oldest + k)
    return DONE


class FixedLag(Stage):
    """Kitagawa's (1996) smoother. Each walker keeps its last `depth` values of the `tracked` slots,
    in a ring that begins at the slot `history`. This records the moments of the oldest."""

    code = _remember

    def __init__(self, history: int, depth: int, tracked: Array) -> None:
        self.settings = np.array([history, depth, *tracked], float)
        self.records = {"lagged_mean": tracked.shape, "lagged_std": tracked.shape}


@StageCode
def _trail(_: Any, arrays: PopulationArrays, tracked: Array, __: Array, record: Array) -> int:
    block, width = arrays.block, 1 + len(tracked)
    for walker in range(int(arrays.tally[COUNT])):
        tile, lane = walker // TILE, walker % TILE
        record[walker * width] = block[tile, ANCESTOR, lane]
        block[tile, ANCESTOR, lane] = walker
        for k in range(len(tracked)):
            record[walker * width + 1 + k] = block[tile, int(tracked[k]), lane]
    return DONE


class Trail(Stage):
    """Records a line for each of at most so many `walkers`: its parent's place in the row before,
    and then its `tracked` slots. It marks the walkers."""

    code = _trail

    def __init__(self, tracked: Array, walkers: int) -> None:
        self.settings = np.array(tracked, float)
        self.records = {"trail": (walkers, 1 + len(tracked))}
