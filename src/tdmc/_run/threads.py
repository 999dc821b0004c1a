"""Run pieces of work on threads, with a prompt response to Ctrl-C."""

import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import takewhile
from typing import Any

from tdmc._compiler import TILE, Array, Kernel
from tdmc._compiler.back.interrupts import thread_pool
from tdmc._engine.pace import Report
from tdmc._errors import whole

Task = Callable[[Any, Report], Any]  # given the problem, and whom to tell


def thread_count(workers: int | None) -> int:
    if workers is not None:
        return whole("workers", workers)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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

    with thread_pool(workers) as pool:
        try:
            yield from as_they_end(
                lambda task: pool.submit(task, problem, report), tasks, 2 * workers
            )
        finally:
            stop.set()


class ThreadedKernel:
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
