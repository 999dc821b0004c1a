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
            return function(values, dtype, **options)
        array = function(values, object, **options).view(SymbolicArray)
        return array if dtype is None or np.dtype(dtype) == float else array.astype(dtype)

    return convert


def _filling(function: Callable[..., Any]) -> Callable[..., Any]:
    def fill(*args: Any, **options: Any) -> Any:
        array = function(*args, **options)
        return plain(array).view(SymbolicArray) if array.dtype == float else array

    return fill


class _NumPy:
    array, asarray = staticmethod(_converting(np.array)), staticmethod(_converting(np.asarray))
    zeros = empty = staticmethod(_filling(np.zeros))
    ones, full = staticmethod(_filling(np.ones)), staticmethod(_filling(np.full))

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)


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
