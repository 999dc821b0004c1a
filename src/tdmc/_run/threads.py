"""Run pieces of work on threads, with a prompt response to Ctrl-C."""

import math
import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

from tdmc._compiler import ALL_VALID, TILE, Array
from tdmc._compiler.back.interrupts import thread_pool
from tdmc._errors import whole
from tdmc._model import CheckedKernel

QUEUED = 2  # calls for each worker, so that none waits for its next
WAIT_SECONDS = 0.1  # at a time, so that Ctrl-C is heard promptly
Report = Callable[[float, int], None]  # hears of progress, and of the walker-steps that it took
Call = Callable[[Any, Report], Any]  # a piece of work, given the problem and whom to tell


def thread_count(workers: int | None) -> int:
    if workers is not None:
        return whole("workers", workers)
    if hasattr(os, "sched_getaffinity"):  # a batch queue may allow fewer than the machine has
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _AbandonedError(Exception):
    """Unwinds a call whose result is no longer wanted."""


def as_they_end(
    submit: Callable[[Call], Future[Any]], calls: Iterable[Call | None], most: int
) -> Generator[Any, None, None]:
    """The calls' results, with at most `most` submitted. None among them means none for now."""
    waiting = iter(calls)
    running = set[Future[Any]]()
    try:
        while True:
            while len(running) < most:
                call = next(waiting, None)
                if call is None:
                    break
                running.add(submit(call))
            if not running:
                return
            ended, running = wait(running, WAIT_SECONDS, FIRST_COMPLETED)
            yield from (future.result() for future in ended)
    finally:
        for future in running:
            future.cancel()


def run_on_threads(
    problem: Any, calls: Iterable[Call | None], workers: int, heard: Report
) -> Generator[Any, None, None]:
    """The results of the calls, as they end. Closing this stops the rest at their next report."""
    if workers == 1:
        for call in calls:
            if call is None:
                return
            yield call(problem, heard)
        return
    stop = threading.Event()

    def report(progress: float, walker_steps: int) -> None:
        if stop.is_set():
            raise _AbandonedError
        heard(progress, walker_steps)

    with thread_pool(workers) as pool:

        def submit(call: Call) -> Future[Any]:
            return pool.submit(call, problem, report)

        try:
            yield from as_they_end(submit, calls, QUEUED * workers)
        finally:
            stop.set()


class ThreadedKernel:
    """A kernel whose walkers are shared among threads. Each walker's result is the same."""

    native = False

    def __init__(self, kernel: CheckedKernel, pool: ThreadPoolExecutor, threads: int) -> None:
        self.explain = kernel.explain
        self.operations = kernel.operations
        self._kernel = kernel
        self._pool = pool
        self._threads = threads

    def __call__(self, block: Array, low: int, high: int, shared: Array) -> int:
        tiles_each = math.ceil((high - low) / (TILE * self._threads))
        size = tiles_each * TILE
        own, *others = [(first, min(first + size, high)) for first in range(low, high, size)]
        futures = [self._pool.submit(self._kernel, block, *part, shared) for part in others]
        culprits = [self._kernel(block, *own, shared), *(each.result() for each in futures)]
        return next((culprit for culprit in culprits if culprit != ALL_VALID), ALL_VALID)
