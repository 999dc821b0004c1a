"""What all jobs share: the seed, the budget, the threads, the progress bar and the warnings."""

import math
import threading
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._dynamics.model import Model
from tdmc._engine import families
from tdmc._engine.problem import Problem
from tdmc._engine.threads import Progress, run_all, thread_count
from tdmc._errors import AccuracyWarning, InputError, positive, warn, whole

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
BATCH_BYTES = 1 << 21


class OutOfBudgetError(Exception):
    """Ends the work in hand. The job then reports what it had before."""


class Run:
    """As a context, it shows the progress bar."""

    def __init__(
        self,
        model: Model,
        rng: Seed,
        workers: int | None,
        progress: bool | None,
        max_population: int,
        max_walker_steps: float | None = None,
        max_seconds: float | None = None,
    ) -> None:
        self.model, self.bar = model, Progress(progress)
        self.workers, self.limit = thread_count(workers), whole("max_population", max_population)
        try:
            self.entropy = np.random.default_rng(rng).integers(2**63, size=4).tolist()
        except (TypeError, ValueError) as error:
            raise InputError(
                f"rng must be a seed, such as 0, or a numpy.random.Generator, not {rng!r}."
            ) from error
        self._most_steps = _budget("max_walker_steps", max_walker_steps)
        self._began, self._seconds = time.monotonic(), _budget("max_seconds", max_seconds)
        self.walker_steps = 0
        self._doubts: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.bar.close()

    def steps_left(self) -> float:
        return self._most_steps - self.walker_steps

    def affordable(self) -> float:
        """The walker-steps that the budget has left, judging time by the pace so far."""
        spent = time.monotonic() - self._began
        return min(self.steps_left(), (self._seconds - spent) / spent * max(self.walker_steps, 1))

    def spend(self, progress: float, steps: int) -> None:
        self.walker_steps += steps
        self.bar.advance(steps)
        if self.steps_left() < 0 or self._out_of_time():
            raise OutOfBudgetError

    def _out_of_time(self) -> bool:
        return time.monotonic() - self._began > self._seconds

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
        self, problem: Problem, key: Array, first: int, count: int, allowance: float = math.inf
    ) -> Array:
        """The samples of `count` families, a line for each, if they fit the allowance of steps."""
        workers, samples = self.threads(problem), np.empty((count, problem.compile()))
        most = max(BATCH_BYTES // (8 * (problem.rows + 6 * samples.shape[1])), 64)
        allowance, spent, lock = min(allowance, self.steps_left()), 0, threading.Lock()

        def tasks() -> Iterator[Any]:
            done = 0
            while done < count:
                # Batches shrink towards the end, so that the threads finish together.
                size = max((count - done) // (3 * workers), 32) if workers > 1 else count
                size = min(size, most, count - done)
                yield partial(families.run, problem, key, first + done, size, self.limit)
                done += size

        def report(progress: float, steps: int) -> None:
            nonlocal spent
            with lock:
                spent += steps
            self.bar.advance(progress)
            if spent > allowance or self._out_of_time():
                raise OutOfBudgetError

        try:
            for batch in run_all(tasks(), workers, report):
                samples[batch.first - first :][: len(batch.samples)] = batch.samples
        finally:
            self.walker_steps += int(
                max(min(spent, allowance), 0)
            )  # not by how far threads overshot
        return samples


def _budget(name: str, value: float | None) -> float:
    return math.inf if value is None or value == math.inf else positive(name, value)
