"""What all of a filter's walkers share of one row of data."""

import numpy as np

from tdmc._engine.fields import Fields
from tdmc._types import Array

# A filter adds any known inputs, the observation's numbers, and any guide for the step in hand.
ROW = Fields(
    {
        "now": (),  # the time at which the step in hand begins
        "before": (),  # that of the row above
        "time": (),  # that of this row
        "whole_steps": (),  # between those two
        "last_step": (),  # the length of a shorter one that follows them, or 0
        "observed": (),  # 0 if all of the observation is missing
    }
)
NOW = ROW["now"].first
BEFORE = ROW["before"].first
TIME = ROW["time"].first
WHOLE_STEPS = ROW["whole_steps"].first
LAST_STEP = ROW["last_step"].first
OBSERVED = ROW["observed"].first


def side_by_side(*columns: Array) -> Array:
    """As `np.column_stack`, which is several times slower on short lines, but in Fortran order."""
    return np.concatenate([part.reshape(len(part), -1).T for part in columns], dtype=float).T
