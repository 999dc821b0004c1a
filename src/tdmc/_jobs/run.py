"""What all jobs share: the seed, the threads, the progress bar and the warnings."""

from collections.abc import Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._dynamics.model import Model
from tdmc._engine import families
from tdmc._engine.problem import Problem
from tdmc._engine.threads import Progress, run_all, thread_count
from tdmc._errors import AccuracyWarning, InputError, warn, whole

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
BATCH_BYTES = 1 << 21


class Run:
    def __init__(
        self, model: Model, rng: Seed, workers: int | None, progress: bool | None, limit: int
    ) -> None:
        self.model, self.show = model, progress
        self.workers, self.limit = thread_count(workers), whole("max_population", limit)
        try:
            self.entropy = np.random.default_rng(rng).integers(2**63, size=4).tolist()
        except (TypeError, ValueError) as error:
            raise InputError(
                f"rng must be a seed, such as 0, or a numpy.random.Generator, not {rng!r}."
            ) from error
        self.walker_steps = 0
        self._doubts: list[str] = []

    def key(self, *purpose: int) -> Array:
        """Random words for one purpose, unrelated to those for any other."""
        return np.random.SeedSequence(self.entropy, spawn_key=purpose).generate_state(8, np.uint64)

    def threads(self, problem: Problem) -> int:
        """Python calls gain nothing from threads, and an outside engine may not survive them."""
        problem.compile()
        return self.workers if problem.native else 1

    def doubt(self, message: str) -> None:
        self._doubts.append(message)
        warn(message, AccuracyWarning)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.model.warnings, *self._doubts)

    def families(
        self, problem: Problem, key: Array, first: int, count: int, progress: Progress
    ) -> Array:
        """The samples of `count` families, a line for each."""
        workers, samples = self.threads(problem), np.empty((count, problem.compile()))
        most = max(BATCH_BYTES // (8 * (problem.rows + 6 * samples.shape[1])), 64)

        def tasks() -> Iterator[Any]:
            done = 0
            while done < count:
                # Batches shrink towards the end, so that the threads finish together.
                size = max((count - done) // (3 * workers), 32) if workers > 1 else count
                size = min(size, most, count - done)
                yield partial(families.run, problem, key, first + done, size, self.limit)
                done += size

        for batch in run_all(tasks(), workers, progress):
            samples[batch.first - first :][: len(batch.samples)] = batch.samples
            self.walker_steps += batch.walker_steps
        return samples
