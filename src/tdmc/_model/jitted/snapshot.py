"""Copy a function with all that it reads, so that no later change can reach the copy."""

import builtins
import contextlib
import dis
import hashlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from tdmc._compiler.front.language.calls import is_library

LOADS_OF_LITERALS = ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST")


class Snapshot:
    """`wrap` is applied to the copy of each of the user's functions. Numba's own are unwrapped."""

    def __init__(self, wrap: Callable[[FunctionType], Any] = lambda function: function) -> None:
        self._wrap = wrap
        self._functions: dict[FunctionType, Any] = {}
        self._arrays: dict[int, Any] = {}
        self._values: list[str] = []

    @property
    def digest(self) -> str:
        """Of every value that was copied, whatever its name and place."""
        return hashlib.sha256(repr(sorted(self._values)).encode()).hexdigest()

    def of(self, thing: Any) -> Any:
        function = thing.py_func if is_jitted(thing) else thing
        if isinstance(function, FunctionType) and not is_library(function):
            return self._function(function)
        if isinstance(thing, partial):
            keywords = {name: self.of(value) for name, value in thing.keywords.items()}
            return partial(self.of(thing.func), *self.of(thing.args), **keywords)
        if isinstance(thing, tuple):
            return getattr(thing, "_make", tuple)(map(self.of, thing))
        self._values += _words(thing)
        return self._array(thing) if isinstance(thing, np.ndarray | np.void) else thing

    def _array(self, array: Any) -> Any:
        if id(array) not in self._arrays:
            copy = np.array(array, order="K", subok=True)
            copy.flags.writeable = False
            self._arrays[id(array)] = array, copy[()] if isinstance(array, np.void) else copy
        return self._arrays[id(array)][1]

    def _function(self, function: FunctionType) -> Any:
        if function in self._functions:
            return self._functions[function]
        code = function.__code__
        names = {"__name__": function.__module__, "__builtins__": builtins}
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, names, closure=cells)
        copy.__defaults__ = self.of(function.__defaults__)
        defaults = function.__kwdefaults__ or {}
        copy.__kwdefaults__ = {name: self.of(value) for name, value in defaults.items()}
        self._functions[function] = self._wrap(copy)  # before its helpers, which may call it

        attributes = set(_operands(code, "LOAD_ATTR", "LOAD_METHOD"))
        for name in function.__globals__.keys() & _operands(code, "LOAD_GLOBAL"):
            names[name] = self._named(function.__globals__[name], attributes)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._named(original.cell_contents, attributes)
        for literal in _operands(code, *LOADS_OF_LITERALS):
            self._values += _words_of_literal(literal)
        return self._functions[function]

    def _named(self, thing: Any, attributes: set[str]) -> Any:
        """Of a module, only the attributes that the function may read are kept."""
        if not isinstance(thing, ModuleType):
            return self.of(thing)
        copy = ModuleType(thing.__name__)
        for name in attributes:
            with contextlib.suppress(AttributeError), warnings.catch_warnings(action="ignore"):
                setattr(copy, name, self._named(getattr(thing, name), attributes - {name}))
        return copy


def _operands(code: CodeType, *opnames: str) -> Iterator[Any]:
    """Once for each place in the source, since some versions of Python repeat a loop's test."""
    seen = set()
    for instruction in dis.get_instructions(code):
        place = instruction.positions, repr(instruction.argval)
        if instruction.opname in opnames and place not in seen:
            seen.add(place)
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _operands(constant, *opnames)


def _words_of_literal(literal: Any) -> list[str]:
    """Versions of Python pack literals differently, so each number counts by itself."""
    if isinstance(literal, slice):
        literal = literal.start, literal.stop, literal.step
    if not isinstance(literal, tuple | frozenset):
        return _words(literal)
    parts = (part for part in literal if not isinstance(part, str))  # as the names of keywords
    return [word for part in parts for word in _words_of_literal(part)]


def _words(value: Any) -> list[str]:
    if isinstance(value, np.ndarray | np.void):
        array = np.ascontiguousarray(value)
        return [f"{array.dtype}{value.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"]
    if isinstance(value, np.generic):
        return [repr(value.item())]
    if isinstance(value, int | float | complex | str | np.dtype):
        return [repr(value)]
    return [getattr(value, "__name__", "")] if callable(value) else []
