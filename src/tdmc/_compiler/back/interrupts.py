"""Let Ctrl-C stop a loop in compiled code, and say which.

Loops count their work, and now and then call `poll`. That runs Python's signal handlers, which
only the main thread can, and hands anything that they raise to the thread's `Watch`.
"""

import ctypes
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm

WORK_BETWEEN_POLLS = 2**25  # operations, which take some 10 ms
_SITES: dict[str, int] = {}
_threads = threading.local()


class Watch:
    """What has interrupted a thread, and so the threads that work for it too."""

    error: BaseException | None = None


def _watch() -> Watch:
    watch: Watch = vars(_threads).setdefault("watch", Watch())
    return watch


def site(line: str) -> int:
    """A number that stands for a loop's line."""
    return _SITES.setdefault(line, len(_SITES))


def _heard(number: int, raised: int | None) -> bool:
    watch = _watch()
    if raised:
        watch.error = ctypes.cast(raised, ctypes.py_object).value
    line = list(_SITES)[number]
    if watch.error is not None and line:
        note = f"It stopped a model in the loop at {line}."
        if note not in getattr(watch.error, "__notes__", ()):
            watch.error.add_note(note)
    return watch.error is not None


def keep(error: BaseException) -> None:
    """Hold what a callback cannot raise, for `raise_any`."""
    _watch().error = error


def raise_any() -> None:
    """Raise what stopped a kernel, if that is why it returned."""
    watch = _watch()
    if (error := watch.error) is not None:
        if not hasattr(_threads, "helps"):
            watch.error = None
        raise error


@contextmanager
def thread_pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Threads whose loops stop if the caller leaves by an exception."""
    watch = _watch()
    try:
        with ThreadPoolExecutor(
            workers, initializer=lambda: vars(_threads).update(watch=watch, helps=True)
        ) as pool:
            try:
                yield pool
            except BaseException as error:
                watch.error = error
                raise
    finally:
        watch.error = None


_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)(_heard)
_API = (
    "GILState_Ensure",
    "GILState_Release",
    "Err_CheckSignals",
    "Err_Fetch",
    "Err_NormalizeException",
)


def address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@cache
def _linked() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name, function in SYMBOLS.items():
        llvm.add_symbol(name, address(function))
    machine = llvm.Target.from_default_triple().create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(POLL, llvm.create_context()), machine)
    engine.finalize_object()
    return engine


@cache
def poller() -> int:
    """The address of `poll(site)`, which says whether to stop."""
    return int(_linked().get_function_address("tdmc_poll"))


SYMBOLS: dict[str, Any] = {f"Py{name}": getattr(ctypes.pythonapi, f"Py{name}") for name in _API}
SYMBOLS["tdmc_heard"] = _CALLBACK

# A signal must be handled before the callback starts, or it would be raised outside any `try`.
POLL = """
    declare i32 @PyGILState_Ensure()
    declare void @PyGILState_Release(i32)
    declare i32 @PyErr_CheckSignals()
    declare void @PyErr_Fetch(ptr, ptr, ptr)
    declare void @PyErr_NormalizeException(ptr, ptr, ptr)
    declare i64 @tdmc_heard(i64, ptr)
    define i64 @tdmc_poll(i64 %site) noinline {
        %type = alloca ptr
        %value = alloca ptr
        %traceback = alloca ptr
        %lock = call i32 @PyGILState_Ensure()
        call i32 @PyErr_CheckSignals()
        call void @PyErr_Fetch(ptr %type, ptr %value, ptr %traceback)
        call void @PyErr_NormalizeException(ptr %type, ptr %value, ptr %traceback)
        %raised = load ptr, ptr %value
        %stop = call i64 @tdmc_heard(i64 %site, ptr %raised)
        call void @PyGILState_Release(i32 %lock)
        ret i64 %stop
    }"""
