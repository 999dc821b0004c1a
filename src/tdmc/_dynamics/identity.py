"""Tell one function from another, in a way that outlasts the process and the package's version.

A function is known by its values at a few states, and by the numbers written in it or near it. The
numbers catch what the values miss, such as the threshold of a distant event.
"""

import dis
import hashlib
import itertools
import sys
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._compiler.constructors import global_names

MOST_VALUES = 16  # of each result
DEPTH, MOST_NUMBERS = 5, 100_000  # how far to look from a function


def digest(*arrays: Any) -> str:
    found = hashlib.sha256()
    for array in map(np.asarray, arrays):
        found.update(repr(array.shape).encode() + array.astype("<f8").tobytes())
    return found.hexdigest()[:16]


def condensed(result: Array) -> list[float]:
    flat = result.astype(float).ravel()
    parts = np.array_split(flat, max(min(len(flat), MOST_VALUES), 1))
    return [float(part.sum()) for part in parts]


def _operands(code: CodeType, *opnames: str) -> Iterator[Any]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _operands(instruction.argval, *opnames)
        elif instruction.opname in opnames:
            yield instruction.argval


def _is_users(thing: Any) -> bool:
    """Not a library's, whose numbers change with its version and as it works."""
    module = thing if isinstance(thing, ModuleType) else sys.modules.get(thing.__module__)
    if module is None or module.__name__ == "__main__":
        return True
    folder = getattr(module, "__file__", None) or sys.base_prefix
    installed = "site-packages" in folder or "dist-packages" in folder
    return not (
        installed or module.__name__.partition(".")[0] in (*sys.stdlib_module_names, "tdmc")
    )


def _parts(thing: Any) -> dict[str, Any]:
    """What `thing` holds or names. Constants have no name, since compilers order them freely."""
    if isinstance(thing, tuple | list | dict):
        items = thing.items() if isinstance(thing, dict) else enumerate(thing)
        return {str(key): part for key, part in items if isinstance(key, str | int | tuple)}
    if isinstance(thing, partial):
        return {"func": thing.func, "args": thing.args, **thing.keywords}
    if isinstance(thing, MethodType):
        return {"func": thing.__func__, "self": thing.__self__}
    if isinstance(thing, FunctionType):
        return _parts_of_function(thing) if _is_users(thing) else {}
    if isinstance(thing, type | ModuleType) or not _is_users(type(thing)):
        return {}
    held = {**vars(type(thing)), **getattr(thing, "__dict__", {})}
    return {name: part for name, part in held.items() if name == "__call__" or name[0] != "_"}


def _parts_of_function(function: FunctionType) -> dict[str, Any]:
    code, cells = function.__code__, function.__closure__ or ()
    parts = {name: function.__globals__.get(name) for name in _operands(code, "LOAD_GLOBAL")}
    parts |= {name: cell.cell_contents for name, cell in zip(code.co_freevars, cells, strict=True)}
    for name, module in list(parts.items()):
        if isinstance(module, ModuleType) and _is_users(module):
            parts[name] = {key: vars(module).get(key) for key in global_names(code)}
    constants = _operands(code, "LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST")
    parts |= {f"={value!r}": value for value in constants if isinstance(value, int | float | tuple)}
    return parts | {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}


def _words(thing: Any, name: str, depth: int) -> Iterator[str]:
    """Numbers are rounded, and an array is summed with uneven weights, to suit other processors."""
    if isinstance(thing, int | float | np.number | np.ndarray):
        if (array := np.asarray(thing)).dtype.kind in "biuf":
            values = np.nan_to_num(array.astype(float), nan=0.5, posinf=1e30, neginf=-1e30).ravel()
            weights = 1 + np.arange(array.size) * 0.6180339887498949 % 1
            yield f"{name}{array.shape}{np.sum(values * weights):.9e}"
    elif depth:
        for key, part in _parts(thing).items():
            yield from _words(part, f"{name}.{key}", depth - 1)


def numbers_in(function: Any) -> str:
    words = sorted(itertools.islice(_words(function, "", DEPTH), MOST_NUMBERS))
    return hashlib.sha256(repr(words).encode()).hexdigest()[:16]
