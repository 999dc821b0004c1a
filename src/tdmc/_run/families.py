"""Independent families as a task."""

import math
from dataclasses import dataclass

import numpy as np

from tdmc._compiler import TILE
from tdmc._engine import families
from tdmc._engine.pace import Control
from tdmc._engine.paths import Paths
from tdmc._model import digest
from tdmc._run.run import Run
from tdmc._run.task import Advanced, Task, Work
from tdmc._types import Array

BATCH_BYTES = 1 << 21  # so that a batch and its sums stay in the second-level cache
SLOTS_PER_SUM = 6  # see `Sums`
SHARED_DRAW_BATCH = 1024  # fixed, since a batched step's draws depend on who is in the batch


@dataclass(frozen=True)
class Families(Task):
    """The families of one `key` that have these numbers. Their sums are logged as "samples", in
    units of exp(`log_unit`)."""

    key: Array
    units: range
    limit: int
    log_unit: float = 0.0
    independent = True

    def name(self, problem: Paths) -> str:
        """Whichever of the families a call asks for, a checkpoint keeps them under this."""
        unit = [self.log_unit] if self.log_unit else []
        return f"families_{digest(self.key >> np.uint64(32), *problem.identity(), *unit)}"

    def piece_sizes(self, problem: Paths) -> tuple[int, float]:
        if problem.model.readings.share_draws:
            return SHARED_DRAW_BATCH, SHARED_DRAW_BATCH
        family_bytes = 8 * (problem.fields.size + SLOTS_PER_SUM * problem.scores.width)
        return TILE if problem.native else 1, max(BATCH_BYTES // family_bytes, 2 * TILE)

    def advance(self, problem: Paths, live: None, units: range, control: Control) -> Advanced:
        samples = families.follow(problem, self.key, units, self.limit, control, self.log_unit)
        return Advanced(len(units), {"samples": samples})


def run_families(
    run: Run,
    problem: Paths,
    key: Array,
    numbers: range,
    allowance: float = math.inf,
    log_unit: float = 0.0,
) -> tuple[Array, Work]:
    """The samples, with a line for each family that there was time for; and their work."""
    task = Families(key, numbers, run.limit, log_unit)
    name = task.name(problem)
    run.latest = {"latest": name, "log_unit": log_unit}
    (work,) = run.complete(problem, {name: task}, allowance=allowance)
    return samples_of(problem, work), work


def samples_of(problem: Paths, work: Work) -> Array:
    return work.logs["samples"] if work.count else np.empty((0, problem.scores.width))
