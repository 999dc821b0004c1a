"""Tell one function from another, in a way that outlasts the process and the package's version.

A function is known by its values at a few states, and by the numbers written in it or near it. The
numbers catch what the values miss, such as the threshold of a distant event.
"""

import dis
import hashlib
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._compiler.constructors import global_names

MOST_VALUES = 16  # of each result


def digest(*arrays: Any) -> str:
    found = hashlib.sha256()
    for array in map(np.asarray, arrays):
        found.update(repr(array.shape).encode() + array.astype("<f8").tobytes())
    return found.hexdigest()[:16]


def condensed(result: Array) -> list[float]:
    flat = result.astype(float).ravel()
    parts = np.array_split(flat, max(min(len(flat), MOST_VALUES), 1))
    return [float(part.sum()) for part in parts]


def _constants(code: CodeType) -> Iterator[Any]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST"):
            inner = instruction.argval
            yield from _constants(inner) if isinstance(inner, CodeType) else [inner]


def _numbers(thing: Any, seen: set[int], depth: int) -> Iterator[Any]:
    """Lists, dicts and private attributes are left out: they may be a log or a cache."""
    if isinstance(thing, int | float | np.number | np.ndarray):
        if np.asarray(thing).dtype.kind in "biuf":
            yield thing
        return
    if id(thing) in seen or not depth:
        return
    seen.add(id(thing))
    parts: list[Any] = []
    if isinstance(thing, tuple):
        parts = list(thing)
    elif isinstance(thing, partial):
        parts = [thing.func, *thing.args, *thing.keywords.values()]
    elif isinstance(thing, MethodType):
        parts = [thing.__func__]
    elif isinstance(thing, FunctionType) and _is_users(thing):
        names = dict.fromkeys(global_names(thing.__code__))
        parts = [
            *_constants(thing.__code__),
            *map(thing.__globals__.get, names),
            thing.__defaults__,
        ]
        parts += [cell.cell_contents for cell in thing.__closure__ or ()]
    for part in parts:
        yield from _numbers(part, seen, depth - 1)


def _is_users(function: FunctionType) -> bool:
    return "site-packages" not in function.__code__.co_filename


def numbers_in(function: Any) -> str:
    """Numbers are rounded, and arrays count by shape and size, to suit other processors."""
    found = (np.asarray(number, dtype=float) for number in _numbers(function, set(), 5))
    words = {f"{a.shape}{np.abs(a).sum() if a.ndim else a:.9e}" for a in found}
    return hashlib.sha256(repr(sorted(words)).encode()).hexdigest()[:16]
