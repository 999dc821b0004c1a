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
from tdmc._run.budget import OutOfBudgetError
from tdmc._run.run import Run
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


class OutOfTimeError(OutOfBudgetError):
    """`samples` are those of the families up to the first unfinished one, which took `steps`."""

    def __init__(self, samples: Array, steps: int) -> None:
        super().__init__()
        self.samples, self.steps = samples, steps


def journal_name(problem: Problem, key: Array) -> str:
    return f"families_{digest(key >> np.uint64(32), *problem.identity())}"


class _Batches:
    def __init__(self, run: Run, problem: Problem, key: Array, first: int, count: int) -> None:
        self.run, self.problem, self.key, self.first = run, problem, key, first
        self.samples = np.empty((count, problem.compile()))
        self.name = journal_name(problem, key)
        self.gaps, self.steps = [(first, first + count)], 0
        self.done: dict[int, tuple[int, int]] = {}  # by its first family: a batch's size and steps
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
            low, high = max(first, reached), min(first + count, stop)
            if low < high:
                steps = steps * (high - low) // count  # a part of a batch counts its share
                self.gaps += [(reached, low)] * (reached < low)
                self.store(
                    low, entry["samples"][ends[k] - count :][low - first : high - first], steps
                )
                self.steps, reached = self.steps + steps, high
                self.run.bar.advance(high - low)
        self.gaps += [(reached, stop)] * (reached < stop)

    def store(self, first: int, samples: Array, steps: int) -> None:
        self.samples[first - self.first :][: len(samples)] = samples
        self.done[first] = len(samples), steps

    def finished(self) -> tuple[Array, int]:
        """Up to the first gap. Those beyond it would favour the families that end soon."""
        count = total = 0
        while (batch := self.done.get(self.first + count)) is not None:
            count, total = count + batch[0], total + batch[1]
        return self.samples[:count].copy(), total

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
                size = (
                    SHARED_DRAW_BATCH
                    if problem.model.readings.share_draws
                    else max(int(size), least)
                )
                span = first, min(size, stop - first)
                budget = allowance, run.budget.seconds_left()
                yield partial(_batch, (self.key, *span, run.limit), budget)
                first, left = first + span[1], left - span[1]


def recall_families(
    run: Run, problem: Problem, key: Array, first: int, count: int
) -> tuple[Array, int]:
    """As many of these families as the checkpoint has in a row, and their steps."""
    return _Batches(run, problem, key, first, count).finished()


def run_families(
    run: Run, problem: Problem, key: Array, first: int, count: int, allowance: float = math.inf
) -> Array:
    """The samples of `count` families, a line for each, if they fit the allowance of steps."""
    batches, lock = _Batches(run, problem, key, first, count), threading.Lock()
    allowance, run.latest = min(allowance, run.steps_left()), batches.name
    if batches.gaps:
        run.budget.begin_new_work()

    def out_of_time() -> bool:
        return bool(batches.gaps) and run.budget.seconds_left() < 0

    def report(progress: float, steps: int) -> None:
        with lock:
            batches.steps += steps
        run.bar.advance(progress)
        if batches.steps > allowance or out_of_time():
            raise OutOfBudgetError

    try:
        report(0, 0)
        with run.results(problem, batches.tasks(allowance), report) as results:
            for batch, seconds in results:
                size = len(batch.samples)
                batches.store(batch.first, batch.samples, batch.walker_steps)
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
        if out_of_time():
            run.walker_steps += batches.steps
            raise OutOfTimeError(*batches.finished()) from None
        # Charged as if it had stopped on the very step, however far the workers overshot.
        run.walker_steps += int(max(allowance, 0))
        raise
    run.walker_steps += batches.steps
    return batches.samples
