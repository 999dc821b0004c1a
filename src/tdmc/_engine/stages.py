"""What a round is made of. Moves, selections and collectors all keep to this contract."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from tdmc._compiler import TILE, new_block
from tdmc._compiler.back.foreign import address_of
from tdmc._compiler.routines import call_kernel, compiled
from tdmc._engine.copying import new_lists
from tdmc._engine.fields import COMMON
from tdmc._engine.tally import CULPRIT, DONE, INVALID, TALLY_SIZE, PopulationArrays
from tdmc._types import Array, Shape

NO_SETTINGS = np.zeros(0)
EXAMPLE_ARRAYS = PopulationArrays(
    new_block(TILE, COMMON.size), new_lists(TILE), np.zeros(4, np.uint64), np.zeros(TALLY_SIZE)
)


class StageCode:
    """Decorates `function(kernel, arrays, settings, shared, record)`, which gives a status.

    kernel: the stage's, to hand to `apply_kernel`.
    arrays: the population's `PopulationArrays`.
    settings: the stage's own numbers.
    shared: the numbers that all walkers share in this round. It may change them.
    record: where it writes this round's records, flattened and side by side.

    The status is one of those in `tally.py`. The function is compiled as a routine, unless its
    kernel has to call Python.
    """

    def __init__(self, function: Callable[..., int]) -> None:
        self.in_python = function
        self._routine = compiled(function)

    @cached_property
    def address(self) -> int:
        return self._routine.address((0, 0), EXAMPLE_ARRAYS, *[NO_SETTINGS] * 3)


class Stage:
    """One part of a round.

    A compiled stage sets `code`, and any `kernel` and `settings`. A stage in Python overrides
    `apply` instead, and the loop returns to Python for it in the rounds that `next_round` names.
    Either may name `records`, with their shapes, to be kept for each round.

    What a stage does must depend only on the population, on the shared numbers and on what its
    task saves. A run then gives the same bits wherever it is cut.
    """

    code: StageCode | None = None
    kernel: Any = None
    settings: Array = NO_SETTINGS
    records: Mapping[str, Shape] = {}

    def next_round(self, earliest: int) -> int:
        """The first round, from `earliest` on, in which it acts. Rounds count from 0."""
        return earliest

    def apply(self, population: Any, shared: Array, record: Array) -> int | None:
        """None means the same as DONE."""
        assert self.code is not None
        return self.code.in_python(self.kernel, population.arrays, self.settings, shared, record)

    def addresses(self) -> tuple[int, ...]:
        """Of its code, its kernel, that one's constants and its settings; and how many settings
        there are. All are 0 if it runs in Python."""
        if self.code is None or not (self.kernel is None or self.kernel.native):
            return 0, 0, 0, 0, 0
        handle = (0, 0) if self.kernel is None else self.kernel.handle
        return self.code.address, *handle, address_of(self.settings), len(self.settings)


def apply_kernel(kernel: Any, arrays: PopulationArrays, low: int, high: int, shared: Array) -> int:
    """Run it on walkers `low` to `high`, and give the status."""
    culprit = call_kernel(kernel, arrays.block, low, high, shared)
    arrays.tally[CULPRIT] = culprit
    return INVALID if culprit >= 0 else DONE
