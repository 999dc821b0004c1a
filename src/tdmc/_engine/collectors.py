"""The stages that record something of a weighed population, whatever the job."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tdmc._compiler.routines import compiled
from tdmc._engine.reductions import moment_sums
from tdmc._engine.stages import Stage, StageCode
from tdmc._engine.tally import COUNT, DONE, LEVEL, LOG_SCALE, TOTAL, PopulationArrays
from tdmc._types import Array


@compiled
def moments(block: Array, tally: Array, slot: int) -> tuple[float, float]:
    """The weighted mean and standard deviation of one slot."""
    count, per_weight = int(tally[COUNT]), 1 / tally[TOTAL]
    centre = block[0, slot, 0]
    variance = 0.0
    for _ in range(2):  # twice only if the first walker lies so far out that the squares cancel
        distances, squares = moment_sums(block, slot, centre, count)
        shift, mean_square = distances * per_weight, squares * per_weight
        centre += shift
        variance = mean_square - shift**2
        if variance >= 1e-6 * mean_square:
            break
    return centre, math.sqrt(max(variance, 0.0))


@StageCode
def _moments(_: Any, arrays: PopulationArrays, slots: Array, __: Array, record: Array) -> int:
    for k in range(len(slots)):
        record[k], record[len(slots) + k] = moments(arrays.block, arrays.tally, int(slots[k]))
    return DONE


class Moments(Stage):
    """Records the weighted mean and standard deviation of each of some slots."""

    code = _moments

    def __init__(self, slots: Sequence[int] | Array) -> None:
        self.settings = np.array(slots, float)
        self.records = {"mean": (len(slots),), "std": (len(slots),)}


@StageCode
def _log_size(_: Any, arrays: PopulationArrays, __: Array, ___: Array, record: Array) -> int:
    tally = arrays.tally
    record[0] = tally[LOG_SCALE] + tally[LEVEL] + math.log(tally[TOTAL])
    return DONE


class LogSize(Stage):
    """Records the log of the weight that the population would have, had it not been controlled."""

    code = _log_size
    records = {"log_size": ()}  # noqa: RUF012


class InPython(Stage):
    """Calls `act()` in the rounds that `next_round` names, and by default in all."""

    def __init__(
        self, act: Callable[[], object], next_round: Callable[[int], int] = lambda number: number
    ) -> None:
        self._act = act
        self._next_round = next_round

    def next_round(self, earliest: int) -> int:
        return self._next_round(earliest)

    def apply(self, population: Any, shared: Array, record: Array) -> None:
        self._act()


def every(rounds: int) -> Callable[[int], int]:
    """A `next_round` for the last round of each run of so many."""
    return lambda earliest: (earliest // rounds + 1) * rounds - 1
