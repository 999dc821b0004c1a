"""Share independent families out in batches, leaving out those that the checkpoint already has."""

import math
import threading
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from tdmc._compiler import Array
from tdmc._engine import families
from tdmc._engine.pace import Report
from tdmc._engine.problem import Problem
from tdmc._model import digest
from tdmc._run.run import OutOfBudgetError, Run
from tdmc._run.threads import Task

BATCH_BYTES = 1 << 21
SHORTEST_SECONDS = 0.01  # much less would go mostly on setting the batch up
SHARED_DRAW_BATCH = 1024  # fixed, since a batched step's draws depend on who is in the batch
Which = tuple[Array, int, int, int]  # the key, the first family, their count, and max_population


def _batch(
    which: Which, budget: tuple[float, float], problem: Problem, report: Report
) -> tuple[families.Batch, float]:
    """It has its own copy of the budget, since on an executor nothing else could stop it."""
    began, spent = time.monotonic(), 0

    def guarded(progress: float, steps: int) -> None:
        nonlocal spent
        spent += steps
        report(progress, steps)
        if spent > budget[0] or time.monotonic() - began > budget[1]:
            raise OutOfBudgetError

    problem.compile()
    working = time.monotonic()
    return families.run(problem, *which, guarded), time.monotonic() - working


class _Batches:
    def __init__(self, run: Run, problem: Problem, key: Array, first: int, count: int) -> None:
        self.run, self.problem, self.key, self.first = run, problem, key, first
        self.samples = np.empty((count, problem.compile()))
        self.name = f"families_{digest(key >> np.uint64(32), *problem.identity())}"
        self.gaps, self.steps = [(first, first + count)], 0
        self.seconds_each = math.inf  # per family, as last measured
        self._recall()

    def _recall(self) -> None:
        entry = self.run.checkpoint.get(self.name)
        if entry is None:
            return
        (reached, stop), self.gaps = self.gaps[0], []
        ends = np.cumsum(entry["batches"][:, 1])
        for k in np.argsort(entry["batches"][:, 0], kind="stable"):
            first, count, steps = entry["batches"][k].tolist()
            if reached <= first <= stop - count:
                self.gaps.append((reached, first))
                self.store(first, entry["samples"][ends[k] - count : ends[k]])
                self.steps, reached = self.steps + steps, first + count
                self.run.bar.advance(count)
        self.gaps.append((reached, stop))

    def store(self, first: int, samples: Array) -> None:
        self.samples[first - self.first :][: len(samples)] = samples

    def tasks(self, allowance: float) -> Iterator[Task]:
        run, problem = self.run, self.problem
        left, slots = sum(stop - first for first, stop in self.gaps), run.slots(problem)
        least = 32 if problem.native else 1
        most = max(BATCH_BYTES // (8 * (problem.rows + 6 * self.samples.shape[1])), 64)
        for first, stop in self.gaps:
            while first < stop:
                # Batches shrink towards the end, so that the workers finish together.
                share = left / (3 * slots) if slots > 1 else left
                size = min(max(share, SHORTEST_SECONDS / self.seconds_each), most)
                if run.task_seconds < math.inf:
                    size = min(size, run.task_seconds / self.seconds_each)
                size = SHARED_DRAW_BATCH if problem.model.shares_draws else max(int(size), least)
                span = first, min(size, stop - first)
                yield partial(_batch, (self.key, *span, run.limit), (allowance, run.seconds_left()))
                first, left = first + span[1], left - span[1]


def run_families(
    run: Run, problem: Problem, key: Array, first: int, count: int, allowance: float = math.inf
) -> Array:
    """The samples of `count` families, a line for each, if they fit the allowance of steps."""
    batches, lock = _Batches(run, problem, key, first, count), threading.Lock()
    allowance, run.latest = min(allowance, run.steps_left()), batches.name

    def report(progress: float, steps: int) -> None:
        with lock:
            batches.steps += steps
        run.bar.advance(progress)
        if batches.steps > allowance or run.seconds_left() < 0:
            raise OutOfBudgetError

    try:
        report(0, 0)
        with run.results(problem, batches.tasks(allowance), report) as results:
            for batch, seconds in results:
                size = len(batch.samples)
                batches.store(batch.first, batch.samples)
                batches.seconds_each = seconds / size + 1e-9
                entry = {
                    "batches": [[batch.first, size, batch.walker_steps]],
                    "samples": batch.samples,
                }
                scale = {"log_scale": problem.log_scale} if problem.log_scale else {}
                run.checkpoint.put(batches.name, entry | scale, growing=entry.keys())
                if run.executor is not None:
                    report(size, batch.walker_steps)
    except OutOfBudgetError:
        # Charged as if it had stopped on the very step, however far the workers overshot.
        run.walker_steps += int(batches.steps if run.seconds_left() < 0 else max(allowance, 0))
        raise
    run.walker_steps += batches.steps
    return batches.samples
