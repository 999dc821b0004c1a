"""What a replica records at each step, and the part of that which is kept for the whole run."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._storage import Entry

# The columns of a record. LOG_SIZE is the log of the weight that the population would have, had it
# not been controlled; GROWTH is the energy that its change in this step implies.
LOG_SIZE, GROWTH, ENERGY, SPREAD, LIMITED, ACCEPTANCE, OLDEST = range(7)
COLUMNS = 7
# Running totals: the energy that the cutoff removed, the moves rejected, and GROWTH less LIMITED.
CUT, REJECTED, GAP = range(3)


def thinning_weights(numbers: Any) -> Any:
    """0 for a step or frame that is thinned out. Each doubling of a run keeps only 2,048 more."""
    spacing = 1 << np.maximum(np.frexp(numbers)[1].astype(np.int64) - 12, 0)
    return np.where(numbers % spacing, 0, spacing)


def condense(records: Array, first: int, guided: bool, totals: Array) -> tuple[Entry, Array]:
    """The part of a `History` for the steps from `first` on, and the running totals after them."""
    steps = np.arange(first, first + len(records))
    growth, energy, limited, acceptance = records[:, [GROWTH, ENERGY, LIMITED, ACCEPTANCE]].T
    terms = energy - limited, 1 - acceptance, growth - limited
    running, kept = (
        np.vstack([totals, np.transpose(terms)]).cumsum(axis=0),
        thinning_weights(steps) > 0,
    )
    part = {
        "log_sizes": records[:, LOG_SIZE].copy(),
        "energies": (energy if guided else growth).copy(),
        "levels": records[kept][:, [ENERGY, SPREAD]],
        "totals_before": running[:-1][kept],
    }
    return part, running[-1].copy()


@dataclass(frozen=True)
class History:
    """A replica's whole run."""

    # At each step.
    log_sizes: Array
    energies: Array  # by the estimator that suits the kind of diffusion
    # At each step that is not thinned out.
    levels: Array  # the mean of the walkers' energies, and their spread
    totals_before: Array
    # By frame.
    averages: Array  # for each lag from 0, of each observable
    kept: Array  # values of each observable, in the frames that are not thinned out
    extents: Array  # now and then: a step, and how far the walkers have spread by then

    @classmethod
    def of(cls, state: Entry) -> "History":
        return cls(*(state[name] for name in LOGS))

    @property
    def kept_steps(self) -> Array:
        return np.flatnonzero(thinning_weights(np.arange(len(self.energies))))

    def rates_since(self, step: int, totals: Array) -> Array:
        """The growth of each total in a step, from about `step` to the final `totals`."""
        steps = self.kept_steps
        line = np.searchsorted(steps, step, side="right") - 1
        return np.asarray((totals - self.totals_before[line]) / (len(self.energies) - steps[line]))


LOGS = tuple(field.name for field in fields(History))  # the parts of a state that only grow
