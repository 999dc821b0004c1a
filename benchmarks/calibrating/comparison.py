"""Whether one set of runs is worse than another, on the same problems."""

import numpy as np
from scipy import stats

from calibrating.outcomes import CRASHED, FAILED, RIGHT, WRONG

# For each test. It takes seven problems that got worse, if none got better.
CHANCE = 0.01
# A smaller rise in variance x walker-steps is left to the benchmarks of speed.
COSTLIER = 1.25
FAULTS = {
    "wrong in silence": lambda run: run.outcome == WRONG,
    "failed": lambda run: run.outcome == FAILED,
    "not right": lambda run: run.outcome != RIGHT,
}


def paired(old_runs, new_runs):
    """By row, and then for all rows, the (old, new) runs of each problem that both have."""
    new = {(run.row, run.seed): run for run in new_runs}
    pairs = [(old, new[old.row, old.seed]) for old in old_runs if (old.row, old.seed) in new]
    rows = {}
    for pair in pairs:
        rows.setdefault(pair[0].row, []).append(pair)
    return rows | {"all": pairs} if len(rows) > 1 else rows


def worse(pairs_by_row):
    """A sentence for each way in which a row is worse."""
    return [f"{row}: {way}" for row, pairs in pairs_by_row.items() for way in _ways(pairs)]


def _ways(pairs):
    if crashes := sum(new.outcome == CRASHED and old.outcome != CRASHED for old, new in pairs):
        yield f"{crashes} newly crashed"
    for name, has_fault in FAULTS.items():
        changes = [has_fault(new) - has_fault(old) for old, new in pairs]
        if _mostly_rises(changes):
            yield f"{changes.count(1)} became {name}, and {changes.count(-1)} ceased to be"
    covers = [(old.covers, new.covers) for old, new in pairs]
    misses = [old - new for old, new in covers if None not in (old, new)]
    if _mostly_rises(misses):
        yield f"{misses.count(1)} intervals ceased to cover, and {misses.count(-1)} began to"
    # Wider error bars would pass all the tests above.
    costs = [(_cost(old), _cost(new)) for old, new in pairs]
    ratios = np.array([new / old for old, new in costs if old and new])
    if _mostly_rises(ratios - COSTLIER):
        yield f"variance x walker-steps is {np.median(ratios):.2g} times as large"


def _mostly_rises(changes):
    """The sign test. Problems that did not change say nothing."""
    rises = np.sum(np.greater(changes, 0))
    return stats.binom.sf(rises - 1, np.count_nonzero(changes), 0.5) < CHANCE


def _cost(run):
    if run.outcome != RIGHT or run.readings[0].stderr is None:
        return None
    return run.readings[0].stderr ** 2 * run.walker_steps
