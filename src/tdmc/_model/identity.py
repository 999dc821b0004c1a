"""Tell one function from another, in a way that outlasts the process and the package's version.

A function is known by its values at a few states, and by the numbers written in it or near it. The
numbers catch what the values miss, such as the threshold of a distant event.
"""

import argparse
import contextlib
import dis
import hashlib
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import (
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from tdmc._compiler import Array

MOST_VALUES = 16  # of each result
DEPTH, MOST_NUMBERS = 5, 100_000  # how far to look from a function


def global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from global_names(constant)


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


def is_users(thing: Any) -> bool:
    """Not a library's, whose numbers change with its version and as it works."""
    module = thing if isinstance(thing, ModuleType) else sys.modules.get(thing.__module__)
    if module is None or module.__name__ == "__main__":
        return True
    folder = getattr(module, "__file__", None) or sys.base_prefix
    installed = "site-packages" in folder or "dist-packages" in folder
    return not (
        installed or module.__name__.partition(".")[0] in (*sys.stdlib_module_names, "tdmc")
    )


def parts_of(thing: Any, is_users: Callable[[Any], bool] = is_users) -> dict[str, Any]:
    """What `thing` holds or names. Constants have no name, since compilers order them freely."""
    if isinstance(thing, tuple | list | Mapping):
        items = thing.items() if isinstance(thing, Mapping) else enumerate(thing)
        return {str(key): part for key, part in items if isinstance(key, str | int | tuple)}
    if isinstance(thing, set | frozenset):
        return {repr(part): part for part in thing if isinstance(part, int | float | tuple)}
    if isinstance(thing, SimpleNamespace | argparse.Namespace):
        return vars(thing)
    if isinstance(thing, partial):
        return {"func": thing.func, "args": thing.args, **thing.keywords}
    if isinstance(thing, MethodType):
        return {"func": thing.__func__, "self": thing.__self__}
    if isinstance(thing, FunctionType):
        return _parts_of_function(thing, is_users) if is_users(thing) else {}
    if isinstance(thing, property):
        return {"func": thing.fget}
    kind = thing if isinstance(thing, type) else type(thing)
    owners = [owner for owner in reversed(kind.__mro__) if is_users(owner)]
    if not owners:
        return _numbers_of_table(thing)
    held = {
        name: part
        for owner in (*owners, thing)
        for name, part in getattr(owner, "__dict__", {}).items()
    }
    for name, part in held.items():
        if isinstance(part, MemberDescriptorType):  # a slot
            held[name] = getattr(thing, name, None)
    return {name: part for name, part in held.items() if name == "__call__" or name[:2] != "__"}


def _numbers_of_table(thing: Any) -> dict[str, Any]:
    """Of a pandas table, or another library's array."""
    with contextlib.suppress(Exception):
        if hasattr(thing, "__array__") and math.prod(thing.shape) <= MOST_NUMBERS:
            array = np.asarray(thing)
            return parts_of(array.ravel().tolist()) if array.dtype == object else {"values": array}
    return {}


def _parts_of_function(function: FunctionType, is_users: Callable[[Any], bool]) -> dict[str, Any]:
    code, cells = function.__code__, function.__closure__ or ()
    parts = {name: function.__globals__.get(name) for name in _operands(code, "LOAD_GLOBAL")}
    parts |= {name: cell.cell_contents for name, cell in zip(code.co_freevars, cells, strict=True)}
    for name, module in list(parts.items()):
        if isinstance(module, ModuleType) and is_users(module):
            parts[name] = {key: vars(module).get(key) for key in global_names(code)}
    constants = _operands(code, "LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST")
    parts |= {f"={value!r}": value for value in constants if isinstance(value, int | float | tuple)}
    return parts | {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}


def _words(thing: Any, name: str, depth: int, private: bool) -> Iterator[str]:
    """Numbers are rounded, and an array is summed with uneven weights, to suit other processors."""
    if isinstance(thing, int | float | np.number | np.ndarray):
        if (array := np.asarray(thing)).dtype.kind in "biuf":
            values = np.nan_to_num(array.astype(float), nan=0.5, posinf=1e30, neginf=-1e30).ravel()
            weights = 1 + np.arange(array.size) * 0.6180339887498949 % 1
            yield f"{name}{array.shape}{np.sum(values * weights):.9e}"
    elif depth:
        for key, part in parts_of(thing).items():
            if private or key == "__call__" or not key.startswith("_"):
                yield from _words(part, f"{name}.{key}", depth - 1, private)


def numbers_in(function: Any, *, private: bool) -> str:
    """`private` takes in names with an underscore, where an outside code may keep scratch space."""
    words = sorted(itertools.islice(_words(function, "", DEPTH, private), MOST_NUMBERS))
    return hashlib.sha256(repr(words).encode()).hexdigest()[:16]
