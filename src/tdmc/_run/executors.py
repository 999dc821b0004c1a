"""Run tasks on a `concurrent.futures.Executor`. Scheduling is left to the executor."""

import hashlib
import io
import marshal
import pickle
import threading
import traceback
from collections.abc import Generator, Iterable
from concurrent.futures import Executor
from contextlib import closing
from types import CodeType
from typing import Any

from tdmc._engine.problem import Problem
from tdmc._errors import Error, InputError
from tdmc._run.threads import Task, as_they_end, thread_count

# Each thread has its own copy of a model, whose engine may not be shared.
_worker = threading.local()


def as_executor(given: Any) -> Executor | None:
    executor = given.get_executor() if hasattr(given, "get_executor") else given  # a Dask client
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {given!r}.")
    return executor


def capacity(executor: Executor) -> int:
    """How many tasks it can run at once. The standard has no way to ask, so try each library's."""
    if hasattr(executor, "_client"):
        return int(sum(executor._client.nthreads().values())) or 1
    count = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None)
    return int(count or thread_count(None))


def _dumps(thing: object) -> bytes:
    import cloudpickle  # sends lambdas, and functions from a notebook, by value

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, obj: object) -> Any:
            # cloudpickle drops the file's name, which tracebacks need.
            if isinstance(obj, CodeType):
                return marshal.loads, (marshal.dumps(obj),)
            return super().reducer_override(obj)

    Pickler(packed := io.BytesIO()).dump(thing)
    return packed.getvalue()


def _work(model: bytes, task: bytes) -> bytes:
    """Runs on a worker, which traces and compiles the model for its own processor."""
    try:
        name = hashlib.sha256(model).digest()
        if getattr(_worker, "name", None) != name:
            _worker.problem, _worker.name = pickle.loads(model), name
        return _dumps(pickle.loads(task)(_worker.problem, lambda amount, steps: None))
    except Exception as error:
        remote = "".join(traceback.format_exception(error))
        error.add_note(f"\nOn the worker:\n{remote}")
        try:
            pickle.loads(packed := _dumps(error))
        except Exception:
            return _dumps(
                Error(f"A worker raised an exception that cannot be sent back:\n{remote}")
            )
        return packed


def run_on(
    executor: Executor, problem: Problem, tasks: Iterable[Task | None], slots: int
) -> Generator[Any, None, None]:
    try:
        model = _dumps(problem)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. Let its functions open files and "
            "engines when they are first called, or import them from a module on each worker."
        ) from error
    ended = as_they_end(lambda task: executor.submit(_work, model, _dumps(task)), tasks, 2 * slots)
    with closing(ended):
        for result in map(pickle.loads, ended):
            if isinstance(result, Exception):
                raise result
            yield result
