"""Let `np.zeros(3)` and `np.array(..., dtype=float)` hold nodes.

NumPy's protocols cannot reach these, since they are given no symbolic array. So a function that
fails to trace is tried again as a copy of itself, in which `np` means the stand-in below.
"""

from collections.abc import Callable, Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from tdmc._compiler.arrays import SymbolicArray, has_nodes, plain


def _converting(function: Callable[..., Any]) -> Callable[..., Any]:
    def convert(values: Any, dtype: Any = None, **options: Any) -> Any:
        if not has_nodes(values) and not isinstance(values, SymbolicArray):
            return _opened(function(values, dtype, **options), copied=function is np.array)
        array = function(values, object, **options).view(SymbolicArray)
        return array if dtype is None or np.dtype(dtype) == float else array.astype(dtype)

    return convert


def _opened(array: Any, *, copied: bool = True) -> Any:
    """A new array of floats, as one that nodes can be stored in."""
    return plain(array).view(SymbolicArray) if copied and array.dtype == float else array


def _filling(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **options: _opened(function(*args, **options))


def _taking_lists(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(first: Any, *args: Any, **options: Any) -> Any:
        listed = isinstance(first, list | tuple) and has_nodes(first)
        return function(plain(first).view(SymbolicArray) if listed else first, *args, **options)

    return call


class _NumPy:
    array, asarray = staticmethod(_converting(np.array)), staticmethod(_converting(np.asarray))
    zeros = empty = staticmethod(_filling(np.zeros))
    ones, full = staticmethod(_filling(np.ones)), staticmethod(_filling(np.full))

    def __getattr__(self, name: str) -> Any:
        found = getattr(np, name)
        of_one_array = (
            name in ("sum", "prod", "min", "max", "mean") or getattr(found, "nin", 0) == 1
        )
        return _taking_lists(found) if of_one_array else found


def global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from global_names(constant)


def rebound(thing: Any, copies: dict[int, Any] | None = None) -> Any:
    """`thing`, with the stand-in for NumPy in it and in the functions that it names."""
    copies = {id(np): _NumPy()} if copies is None else copies
    if id(thing) in copies:
        return copies[id(thing)]
    if isinstance(thing, MethodType):
        return MethodType(rebound(thing.__func__, copies), thing.__self__)
    if len(copies) == 1 and isinstance(getattr(type(thing), "__call__", None), FunctionType):  # noqa: B004
        return rebound(thing.__call__, copies)
    if isinstance(thing, partial):
        return partial(rebound(thing.func, copies), *thing.args, **thing.keywords)
    if not isinstance(thing, FunctionType) or str(thing.__module__).startswith(("numpy", "scipy")):
        return thing
    names, cells = dict(thing.__globals__), tuple(CellType() for _ in thing.__closure__ or ())
    copy = copies[id(thing)] = FunctionType(thing.__code__, names, None, thing.__defaults__, cells)
    copy.__kwdefaults__ = thing.__kwdefaults__
    for name in names.keys() & global_names(thing.__code__):
        names[name] = rebound(names[name], copies)
    for cell, original in zip(cells, thing.__closure__ or (), strict=True):
        cell.cell_contents = rebound(original.cell_contents, copies)
    return copy
