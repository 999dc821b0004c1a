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
    if hasattr(executor, "_client"):  # Dask's
        return int(sum(executor._client.nthreads().values())) or 1
    of_mpi = getattr(executor, "num_workers", None)
    of_a_standard_pool = getattr(executor, "_max_workers", None)
    return int(of_mpi or of_a_standard_pool or thread_count(None))


def _opened(name: str, parcel: bytes) -> Any:
    """The problem in a parcel. The last few are kept, so that each is compiled once."""
    problems = vars(_worker).setdefault("problems", {})  # from the least recently used
    problem = problems.pop(name, None)
    if problem is None:
        problem = pickle.loads(parcel).open()
    problems[name] = problem
    if len(problems) > KEPT_PROBLEMS:
        del problems[next(iter(problems))]
    return problem


def work(sources: str, name: str, parcel: bytes, call: bytes) -> bytes:
    """Runs on a worker, which compiles the model for its own processor."""
    try:
        if sources != fingerprint(Path(PACKAGE)):
            raise Error(
                f"A worker's copy of tdmc {__version__}, in {PACKAGE}, has other source code than "
                "this process's. Install the same version everywhere, and start the workers again."
            )
        problem = _opened(name, parcel)
        return dumps(pickle.loads(call)(problem, _unheard))
    except Exception as error:
        return _packed_error(error)


def _unheard(progress: float, walker_steps: int) -> None:
    """An executor has no way to send a report back."""


def _packed_error(error: Exception) -> bytes:
    """With its traceback as a note, since pickling drops that."""
    remote = "".join(traceback.format_exception(error))
    error.add_note(f"\nOn the worker:\n{remote}")
    try:
        packed = dumps(error)
        pickle.loads(packed)
    except Exception:
        return dumps(Error(f"A worker raised an exception that cannot be sent back:\n{remote}"))
    return packed


def _received(answer: bytes | tuple[str, str]) -> Any:
    """A worker answers with a pickle, or with its versions if they are not the caller's."""
    if not isinstance(answer, bytes):
        raise Error(
            "A worker has tdmc {} on Python {}, and this process has {} on {}. Install the same "
            "everywhere, and start the workers again.".format(*answer, *_VERSIONS)
        )
    result = pickle.loads(answer)
    if isinstance(result, Exception):
        raise result
    return result


def run_on(
    executor: Executor, parcel: Parcel, calls: Iterable[Call | None], workers: int
) -> Generator[Any, None, None]:
    """The results of the calls, as they end."""
    sources = fingerprint(Path(PACKAGE))
    packed = pickle.dumps(parcel)

    def submit(call: Call) -> Future[Any]:
        names = {
            "arguments": (sources, parcel.name, packed, dumps(call)),
            "versions": _VERSIONS,
            # Dask gives equal calls one task, which either caller could then cancel for both.
            "call": uuid.uuid4().hex,
        }
        return executor.submit(eval, f"({_ENTRY})", names)

    with closing(as_they_end(submit, calls, QUEUED * workers)) as ended:
        try:
            yield from map(_received, ended)
        except CancelledError as error:
            raise Error("The executor cancelled a task of this job, or was shut down.") from error
