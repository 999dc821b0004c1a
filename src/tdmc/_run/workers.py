"""Where work is done: on this process's threads, or on an executor."""

import contextlib
import weakref
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

from tdmc._engine.pace import Control
from tdmc._engine.problem import Problem
from tdmc._run.executors import as_executor, capacity, run_on
from tdmc._run.parcel import Parcel
from tdmc._run.threads import Call, Report, run_on_threads, thread_count


class Workers:
    def __init__(self, count: int | None, executor: Executor | None = None) -> None:
        self.executor = as_executor(executor)
        self.count = thread_count(count)
        if count is None and self.executor is not None:
            self.count = capacity(self.executor)
        self._parcels = weakref.WeakKeyDictionary[Problem, Parcel]()

    @staticmethod
    def alone() -> "Workers":
        return Workers(1)

    @property
    def threads(self) -> int:
        """That one piece of work may use for itself."""
        return self.count if self.executor is None else 1

    def count_for(self, problem: Problem) -> int:
        """Python calls gain nothing from threads, and an outside engine may not survive them."""
        return self.count if problem.native or self.executor else 1

    def results(
        self, problem: Problem, calls: Iterable[Call | None], report: Report, count: int
    ) -> contextlib.closing[Generator[Any, None, None]]:
        """As the calls end, with `count` at work. On an executor they cannot `report`."""
        if self.executor is None:
            return contextlib.closing(run_on_threads(problem, calls, count, report))
        if problem not in self._parcels:
            self._parcels[problem] = Parcel.of(problem, self.count)
        return contextlib.closing(run_on(self.executor, self._parcels[problem], calls, count))

    def map(self, problem: Problem, work: Any, items: Sequence[Any], control: Control) -> list[Any]:
        """`work(item, problem, control)` for each item, in order. It is for the parts of one unit
        of a local task, so no checkpoint keeps them."""
        calls = [partial(_numbered, work, item, number) for number, item in enumerate(items)]
        count = min(self.count_for(problem), len(calls))
        found = {}
        with self.results(problem, calls, lambda *_: control.report(0, 0), count) as results:
            for number, result, walker_steps in results:
                found[number] = result
                control.report(0, walker_steps)
        return [found[number] for number in range(len(calls))]


class _Heard(Control):
    def __init__(self, heard: Report) -> None:
        super().__init__()
        self._heard = heard

    def report(self, progress: float, walker_steps: int) -> None:
        super().report(progress, walker_steps)
        self._heard(progress, walker_steps)


def _numbered(
    work: Any, item: Any, number: int, problem: Problem, heard: Report
) -> tuple[Any, ...]:
    control = _Heard(heard)
    return number, work(item, problem.compile(), control), control.walker_steps
