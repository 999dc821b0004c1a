"""Make one Python value of two, number by number: where branches meet, and around a loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.flat import Flat
from tdmc._compiler.front.arrays import SymbolicArray
from tdmc._compiler.front.buffers import Buffer, Content
from tdmc._compiler.front.complexes import Complex, filled, is_complex
from tdmc._compiler.front.language.heap import Heap
from tdmc._compiler.front.selections import Selection
from tdmc._compiler.graph import Node, Value

ABSENT: Any = object()  # the value of a variable that has none
NUMBERS = Node, float, int, np.floating, np.integer, np.bool_


@dataclass(eq=False)
class Maybe:
    """`value` where `defined`, and elsewhere `nothing`, which is None or ABSENT."""

    value: Any
    defined: Value
    nothing: Any


@dataclass(eq=False)
class Conflict:
    """Two values that cannot be made one. That matters only if the result is used."""

    reason: str


def is_number(value: Any) -> bool:
    return isinstance(value, NUMBERS) or (
        type(value) is np.ndarray and value.shape == () and value.dtype.kind in "biuf"
    )


def _described(value: Any) -> str:
    shaped = isinstance(value, np.ndarray | SymbolicArray)
    return (
        f"an array of shape {value.shape}"
        if shaped
        else "a number"
        if is_number(value)
        else f"a {type(value).__name__}"
    )


@dataclass
class Combiner:
    """`leaf` combines two numbers, or two nodes of one size. If `always`, it sees even those that
    are the same. Arrays that are not `live` are only a record, which later stores leave alone."""

    heap: Heap
    leaf: Callable[[Value, Value], Value]
    always: bool = False
    live: bool = True

    def __call__(self, a: Any, b: Any) -> Any:
        if a is b and not self.always:
            return a
        if is_number(a) and is_number(b):
            numbers = [n if isinstance(n, Node) else np.asarray(n).item() for n in (a, b)]
            found = self.leaf(*numbers)
            return a if found is numbers[0] else found
        if conflict := next((v for v in (a, b) if isinstance(v, Conflict)), None):
            return conflict
        for nothing in ABSENT, None:
            if any(v is nothing or (isinstance(v, Maybe) and v.nothing is nothing) for v in (a, b)):
                return self._optional(a, b, nothing)
        found = self._alike(a, b)
        return Conflict(f"{_described(a)} or {_described(b)}") if found is None else found

    def _optional(self, a: Any, b: Any, nothing: Any) -> Any:
        pairs = [
            (v.value, v.defined)
            if isinstance(v, Maybe) and v.nothing is nothing
            else (v, v is not nothing)
            for v in (a, b)
        ]
        values = [value for value, _ in pairs if value is not nothing]
        if not values:
            return nothing
        value = self(values[0], values[-1])
        return (
            value
            if isinstance(value, Conflict)
            else Maybe(value, self.leaf(pairs[0][1], pairs[1][1]), nothing)
        )

    def _alike(self, a: Any, b: Any) -> Any:
        if isinstance(a, Content):
            return Content(self._lines(*(content.whole(self.heap.graph) for content in (a, b))), {})
        if all(
            (isinstance(v, np.ndarray) and v.dtype.kind in "biufc")
            or isinstance(v, SymbolicArray | Complex | complex)
            or is_number(v)
            for v in (a, b)
        ):
            a, b = (v if is_number(v) else self.heap.shadow(v) for v in (a, b))
            if is_complex([a, b]):
                return self._built(Complex, filled(a), filled(b))
            return self._arrays(a, b) if np.shape(a) == np.shape(b) else None
        if type(a) is not type(b):
            return None
        if isinstance(a, Selection) and a.listed == b.listed:
            return self._built(
                lambda *parts: Selection(*parts, listed=a.listed),
                (a.rows, a.mask),
                (b.rows, b.mask),
            )
        if isinstance(a, tuple) and len(a) == len(b):
            return self._built(type(a) if hasattr(a, "_fields") else lambda *parts: parts, a, b)
        if type(a) is list and len(a) == len(b):
            return self._copy(self._built(lambda *parts: list(parts), a, b), a, b)
        if type(a) is dict and list(a) == list(b):
            build = lambda *parts: dict(zip(a, parts, strict=True))  # noqa: E731
            return self._copy(self._built(build, a.values(), b.values()), a, b)
        return a if a is b or (isinstance(a, str | range) and a == b) else None

    def _built(self, build: Callable[..., Any], first: Any, second: Any) -> Any:
        parts = list(map(self, first, second))
        return None if any(isinstance(part, Conflict | Maybe) for part in parts) else build(*parts)

    def _copy(self, *containers: Any) -> Any:
        self.heap.frozen |= {id(container): container for container in containers}
        return containers[0]

    def _lines(self, a: Flat, b: Flat) -> Flat:
        if a.size > flat.SHORT or flat.is_node(a) or flat.is_node(b):
            return self.leaf(*(flat.as_node(self.heap.graph, line) for line in (a, b)))
        return flat.line(map(self.leaf, flat.scalars(a), flat.scalars(b)))

    def _arrays(self, a: SymbolicArray, b: SymbolicArray) -> Any:
        shifts: Any = (
            np.unique(b.index - a.index) if a.buffer is b.buffer and not self.always else []
        )
        if len(shifts) == 1:  # such as two rows of one array
            return a.view(a.index, self.leaf(a.offset, b.offset + int(shifts[0])))
        if a.buffer.stale or b.buffer.stale:
            return Conflict("an array that was changed under another name")
        buffer = Buffer(self.heap.graph, self._lines(a.values(), b.values()))
        buffer.inherit([*a.buffer.origins, *b.buffer.origins], live=self.live)
        buffer.path = True  # it is made for the walkers of both branches
        return SymbolicArray(
            buffer, np.arange(a.size).reshape(a.shape), 0, a.writeable and b.writeable
        )
