"""A routine's machine code, for each sort of arguments, and the two ways to call it."""

import ctypes
import marshal
import struct
import threading
from collections.abc import Callable
from functools import update_wrapper
from pathlib import Path
from typing import Any

import numpy as np

from tdmc._compiler.back import cache as disk
from tdmc._compiler.back import native
from tdmc._compiler.back.foreign import DATA
from tdmc._compiler.back.modules import ATTRIBUTES
from tdmc._compiler.routines.arguments import received, sort_of, words_of
from tdmc._compiler.routines.translation import call, primitive
from tdmc._compiler.routines.values import DOUBLE, FUNCTIONS, INTEGER, Code, Scalar, View, kind_of
from tdmc._errors import PACKAGE

_LOCK = threading.Lock()


def _translated(function: Any, sorts: Any, from_python: bool) -> tuple[str, str]:
    """Its LLVM, and the layout of the results that it leaves for Python."""
    code = Code()
    parameters: list[Scalar] = []

    def parameter(kind: str) -> Scalar:
        parameters.append(Scalar(code, kind, f"%given{len(parameters)}"))
        return parameters[-1]

    result = call(code, function, *received(sorts, parameter, from_python=from_python))
    layout = ""
    if from_python:
        room = parameter("ptr")
        parts = () if result is None else tuple(words_of(result))
        for place, part in enumerate(parts):
            View(room, kind_of(part), (len(parts),))[place] = part
            layout += {INTEGER: "q", DOUBLE: "d"}[kind_of(part)]
    head = f"define i64 @kernel({', '.join(map(str, parameters))}) #0 {{"
    end = f"ret {code.cast(0 if from_python else result, INTEGER)} }}"
    lines = [*sorted(code.declarations), head, "body:", *code.variables, *code.lines, end]
    return "\n".join([*lines, ATTRIBUTES]), layout


def _machine_code(function: Any, sorts: Any, from_python: bool) -> tuple[native.MachineCode, str]:
    sources = disk.fingerprint(Path(PACKAGE)), disk.source_of(function.__code__.co_filename)
    calling = sorts, from_python, DATA
    key = disk.name(sources, native.toolchain(), function.__name__, calling)
    stored = disk.load(key)
    if stored is None:
        text, layout = _translated(function, sorts, from_python)
        stored = marshal.dumps((native.optimised_object(text), layout))
        disk.save(key, stored)
    file, layout = marshal.loads(stored)
    return native.MachineCode([file], native.widest()), layout


class _ForPython:
    """ctypes lets other threads run meanwhile, and keeps the arrays alive."""

    def __init__(self, function: Any, sorts: Any, leaves: list[Any]) -> None:
        self._code, layout = _machine_code(function, sorts, from_python=True)
        self._results = struct.Struct(layout)
        self._room = ctypes.c_char * self._results.size
        kinds = [*map(_c_type, leaves), ctypes.c_void_p]
        self._function = ctypes.CFUNCTYPE(ctypes.c_int64, *kinds)(self._code.address)

    def __call__(self, leaves: list[Any]) -> Any:
        room = self._room()
        self._function(*leaves, room)
        results = self._results.unpack(room)
        return results[0] if len(results) == 1 else results or None


def _c_type(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.py_object
    return ctypes.c_double if isinstance(value, float) else ctypes.c_int64


class compiled:
    """Decorates a routine that Python calls. It is compiled when first needed, and cached."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.in_python = function
        self._for_python: dict[Any, _ForPython] = {}
        self._apart: dict[Any, native.MachineCode] = {}

    def __call__(self, *args: Any) -> Any:
        leaves: list[Any] = []
        sorts = sort_of(args, leaves)
        code = self._for_python.get(sorts)
        if code is None:
            with _LOCK:  # and another thread may have compiled it meanwhile
                code = self._for_python.get(sorts) or _ForPython(self.in_python, sorts, leaves)
                self._for_python[sorts] = code
        return code(leaves)

    def address(self, *examples: Any) -> int:
        """For `call_apart`, with arguments like these. The routine must give an integer."""
        sorts = sort_of(examples, [])
        with _LOCK:
            if sorts not in self._apart:
                self._apart[sorts], _ = _machine_code(self.in_python, sorts, from_python=False)
        return self._apart[sorts].address


@primitive
def call_apart(address: Scalar, *args: Any) -> Scalar:
    """Call machine code that is chosen at run time. Nothing checks the arguments."""
    code = address.code
    words = [code.cast(word, kind_of(word)) for word in words_of(args)]
    function = code.assign(f"inttoptr {address} to ptr")
    return code.scalar(INTEGER, f"call i64 {function}({', '.join(map(str, words))})")


def call_kernel(kernel: Any, block: Any, low: int, high: int, shared: Any) -> int:
    """Python gives it a kernel, and a routine gives it that one's `handle`."""
    return int(kernel(block, low, high, shared))


def _call_handle(code: Code, handle: Any, block: View, low: Any, high: Any, shared: View) -> Any:
    address, constants = handle
    return call_apart(address, block.data, block.shape[1], low, high, constants, shared.data)


FUNCTIONS[call_kernel] = _call_handle
