"""What a replica records at each step, and the part of that which is kept for the whole run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._engine.loop import Records
from tdmc._storage import Entry
from tdmc._types import Array

# Running totals: the energy that the cutoff removed, the moves rejected, and the growth energy
# less the mean limited energy.
CUT, REJECTED, GAP = range(3)


def thinning_weights(numbers: Any) -> Any:
    """0 for a step or frame that is thinned out. Each doubling of a run keeps only 2,048 more."""
    spacing = 1 << np.maximum(np.frexp(numbers)[1].astype(np.int64) - 12, 0)
    return np.where(numbers % spacing, 0, spacing)


def condense(records: Records, first: int, guided: bool, totals: Array) -> tuple[Entry, Array]:
    """The part of a `History` for the steps from `first` on, and the running totals after them."""
    growth, energy, limited = records["growth"], records["energy"], records["limited_energy"]
    terms = np.column_stack([energy - limited, 1 - records["acceptance"], growth - limited])
    running = np.vstack([totals, terms]).cumsum(axis=0)
    kept = thinning_weights(first + np.arange(len(energy))) > 0
    part = {
        "log_sizes": records["log_size"].copy(),
        "energies": (energy if guided else growth).copy(),
        "levels": np.column_stack([energy, records["spread"]])[kept],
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

    @property
    def kept_steps(self) -> Array:
        return np.flatnonzero(thinning_weights(np.arange(len(self.energies))))

    def rates_since(self, step: int, totals: Array) -> Array:
        """The growth of each total in a step, from about `step` to the final `totals`."""
        steps = self.kept_steps
        line = np.searchsorted(steps, step, side="right") - 1
        return np.asarray((totals - self.totals_before[line]) / (len(self.energies) - steps[line]))
