"""Run pieces of work on threads, with a progress bar and a prompt response to Ctrl-C."""

import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import takewhile
from typing import Any

from tdmc._compiler.arrays import Array
from tdmc._compiler.kernel import TILE, Kernel
from tdmc._errors import whole

Report = Callable[[float, int], None]  # hears of progress, and of the walker-steps that it took
Task = Callable[[Any, Report], Any]  # given the problem, and whom to tell
SLICE_SECONDS = 0.02
QUIET_SECONDS = 1.0  # a job that ends sooner shows no bar unless one is asked for


def thread_count(workers: int | None) -> int:
    if workers is not None:
        return whole("workers", workers)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pace:
    """How many rounds a compiled loop may run before it hands control back to Python."""

    def __init__(self, allowance: int = 16) -> None:
        self.allowance, self._began = allowance, time.perf_counter()

    def lap(self, *, used_up: bool = True) -> None:
        seconds, self._began = time.perf_counter() - self._began, time.perf_counter()
        if seconds > 2 * SLICE_SECONDS:
            self.allowance = max(self.allowance // 2, 1)
        elif used_up and seconds < SLICE_SECONDS:
            self.allowance *= int(min(SLICE_SECONDS / (seconds + 1e-9), 15)) + 1


class _TextBar:
    """For notebooks, where rich's bar would need widgets."""

    def __init__(self) -> None:
        self._text = ""

    def update(self, task: object, *, description: str, completed: float, total: float) -> None:
        text = f"\r{description:<30}{min(completed / max(total, 1), 1):4.0%}"
        if text != self._text:
            self._text = text
            print(text, end="", file=sys.stderr, flush=True)

    def stop(self) -> None:
        print(file=sys.stderr)


class Progress:
    """A bar on standard error. With `show=None`, only for a long job on a terminal or notebook."""

    def __init__(self, show: bool | None) -> None:
        self._notebook = "ipykernel" in sys.modules
        watched = self._notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._show, self._delay = watched if show is None else show, 0 if show else QUIET_SECONDS
        self.label, self.total, self.done = "", 0.0, 0.0
        self._began, self._lock = time.perf_counter(), threading.Lock()
        self._bar: Any = None
        self._task: Any = None

    def restart(self, label: str, total: float) -> None:
        self.label, self.total, self.done = label, total, 0.0

    def __enter__(self) -> None:
        self._began = time.perf_counter()

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar = None

    def advance(self, amount: float, steps: int = 0) -> None:
        with self._lock:
            self.done += amount
            if self._show and time.perf_counter() - self._began >= self._delay:
                self._bar = self._bar or (_TextBar() if self._notebook else self._rich_bar())
                figures = {"completed": self.done, "total": min(self.total, 1e18)}
                self._bar.update(self._task, description=self.label, **figures)

    def _rich_bar(self) -> Any:
        from rich.console import Console
        from rich.progress import Progress as Bar

        bar = Bar(console=Console(stderr=True), transient=self._delay > 0)
        self._task = bar.add_task(self.label)
        bar.start()
        return bar


class _AbandonedError(Exception):
    """Unwinds a task whose result is no longer wanted."""


def as_they_end(
    submit: Callable[[Task], Future[Any]], tasks: Iterable[Task | None], most: int
) -> Generator[Any, None, None]:
    """The tasks' results, with at most `most` submitted. None among them means none for now."""
    waiting, running = iter(tasks), set[Future[Any]]()
    try:
        while True:
            while len(running) < most and (task := next(waiting, None)) is not None:
                running.add(submit(task))
            if not running:
                return
            ended, running = wait(running, 0.1, FIRST_COMPLETED)
            yield from (future.result() for future in ended)
    finally:
        for future in running:
            future.cancel()


def run_on_threads(
    problem: Any, tasks: Iterable[Task | None], workers: int, heard: Report
) -> Generator[Any, None, None]:
    if workers == 1:
        yield from (task(problem, heard) for task in takewhile(bool, tasks) if task)
        return
    stop = threading.Event()

    def report(amount: float, steps: int) -> None:
        if stop.is_set():
            raise _AbandonedError
        heard(amount, steps)

    with ThreadPoolExecutor(workers) as pool:
        try:
            yield from as_they_end(
                lambda task: pool.submit(task, problem, report), tasks, 2 * workers
            )
        finally:
            stop.set()


class Shared:
    """A kernel whose walkers are shared among threads. Each walker's result is the same."""

    native = False

    def __init__(self, kernel: Kernel, pool: ThreadPoolExecutor, workers: int) -> None:
        self._kernel, self._pool, self._workers = kernel, pool, workers

    def __call__(self, block: Array, low: int, high: int, shared: Array) -> int:
        size = -(-(high - low) // (TILE * self._workers)) * TILE
        parts = [(first, min(first + size, high)) for first in range(low, high, size)]
        others = [self._pool.submit(self._kernel, block, *part, shared) for part in parts[1:]]
        culprits = [self._kernel(block, *parts[0], shared), *(other.result() for other in others)]
        return next((culprit for culprit in culprits if culprit >= 0), culprits[0])
