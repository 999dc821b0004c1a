"""The collector that measures a population's energy, and keeps the reference energy near it."""

from typing import Any

import numpy as np

from tdmc._engine.collectors import moments
from tdmc._engine.fields import Fields
from tdmc._engine.reductions import highest
from tdmc._engine.stages import Stage, StageCode
from tdmc._engine.tally import COUNT, DONE, ROUND, PopulationArrays
from tdmc._jobs.quantum.diffusion import CUTOFF, DEEP_STEPS, REFERENCE
from tdmc._types import Array

REFERENCE_MEMORY = 1000  # steps: long, so that following the energy does not bias it
FAR = 1 / 4  # of the cutoff: a gap that no usual fluctuation of a mean energy reaches
RECORDS = "energy", "spread", "limited_energy", "acceptance", "oldest"
ENERGY, SPREAD, LIMITED, ACCEPTANCE, OLDEST = range(len(RECORDS))


@StageCode
def _measure(_: Any, arrays: PopulationArrays, slots: Array, shared: Array, record: Array) -> int:
    block, tally = arrays.block, arrays.tally
    record[ENERGY], record[SPREAD] = moments(block, tally, int(slots[0]))
    record[LIMITED] = moments(block, tally, int(slots[1]))[0]
    record[ACCEPTANCE] = 1.0
    if len(slots) > 2:  # the walkers are guided
        record[ACCEPTANCE] = moments(block, tally, int(slots[2]))[0]
        record[OLDEST] = highest(block, int(slots[3]), int(tally[COUNT]))

    is_deep = record[LIMITED] - record[ENERGY] > FAR * shared[CUTOFF]
    shared[DEEP_STEPS] = shared[DEEP_STEPS] + 1 if is_deep else 0.0

    gap = record[LIMITED] - shared[REFERENCE]
    is_sliding = abs(gap) > FAR * shared[CUTOFF]  # down from a poor start
    memory = 1.0 if is_sliding else min(tally[ROUND] / 8 + 1, REFERENCE_MEMORY)
    shared[REFERENCE] += gap / memory
    return DONE


class MeasureEnergy(Stage):
    """Records the mean local energy and its spread; the mean within the cutoff; the share of the
    moves that were accepted; and the most that any walker has had rejected in a row."""

    code = _measure
    records = dict.fromkeys(RECORDS, ())

    def __init__(self, fields: Fields) -> None:
        names = "energy", "limited_energy", "acceptance", "age"
        self.settings = np.array([fields[name].first for name in names if name in fields], float)
