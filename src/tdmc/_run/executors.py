"""Run tasks on a `concurrent.futures.Executor`. Scheduling is left to the executor."""

import pickle
import platform
import threading
import traceback
import uuid
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError, Executor, Future
from contextlib import closing
from pathlib import Path
from typing import Any

from tdmc._compiler.back.cache import fingerprint
from tdmc._errors import PACKAGE, Error, InputError
from tdmc._run.parcel import Parcel
from tdmc._run.pickling import dumps
from tdmc._run.threads import QUEUED, Call, as_they_end, thread_count
from tdmc._version import __version__

# What a worker is asked. It is text, since any other version of tdmc or Python can still read that.
_ENTRY = """
    __import__("tdmc._run.executors", fromlist="work").work(*arguments)
    if (found := (__import__("tdmc").__version__, "%d.%d" % __import__("sys").version_info[:2]))
    == versions else found
"""
_VERSIONS = __version__, ".".join(platform.python_version_tuple()[:2])
# Each thread has its own copy of a model, whose engine may not be shared.
_worker = threading.local()
KEPT_PROBLEMS = 2  # learning goes to and fro between the plain problem and a steered one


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


def _opened(name: str, parcel: bytes) -> Any:
    problems = vars(_worker).setdefault("problems", {})
    problems[name] = problems.pop(name, None) or pickle.loads(parcel).open()
    if len(problems) > KEPT_PROBLEMS:
        del problems[next(iter(problems))]
    return problems[name]


def work(sources: str, name: str, parcel: bytes, call: bytes) -> bytes:
    """Runs on a worker, which compiles the model for its own processor."""
    try:
        if sources != fingerprint(Path(PACKAGE)):
            raise Error(
                f"A worker's copy of tdmc {__version__}, in {PACKAGE}, has other source code than "
                "this process's. Install the same version everywhere, and start the workers again."
            )
        return dumps(pickle.loads(call)(_opened(name, parcel), lambda progress, steps: None))
    except Exception as error:
        remote = "".join(traceback.format_exception(error))
        error.add_note(f"\nOn the worker:\n{remote}")
        try:
            pickle.loads(packed := dumps(error))
        except Exception:
            return dumps(Error(f"A worker raised an exception that cannot be sent back:\n{remote}"))
        return packed


def _received(answer: bytes | tuple[str, str]) -> Any:
    if not isinstance(answer, bytes):
        raise Error(
            "A worker has tdmc {} on Python {}, and this process has {} on {}. Install the same "
            "everywhere, and start the workers again.".format(*answer, *_VERSIONS)
        )
    if isinstance(result := pickle.loads(answer), Exception):
        raise result
    return result


def run_on(
    executor: Executor, parcel: Parcel, calls: Iterable[Call | None], workers: int
) -> Generator[Any, None, None]:
    model = fingerprint(Path(PACKAGE)), parcel.name, pickle.dumps(parcel)

    def submit(call: Call) -> Future[Any]:
        # Dask gives equal calls one task, which either caller could then cancel for both.
        names = {
            "arguments": (*model, dumps(call)),
            "versions": _VERSIONS,
            "call": uuid.uuid4().hex,
        }
        return executor.submit(eval, f"({_ENTRY})", names)

    with closing(as_they_end(submit, calls, QUEUED * workers)) as ended:
        try:
            yield from map(_received, ended)
        except CancelledError as error:
            raise Error("The executor cancelled a task of this job, or was shut down.") from error
