"""The memory behind arrays. A store changes it only for the walkers that reach the store."""

from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.flat import Flat
from tdmc._compiler.graph import (
    Array,
    CannotMergeError,
    Graph,
    Node,
    Value,
    apply,
    both,
    flag,
    floating,
    integer,
    is_flag,
    span,
    where,
)

DTYPES = {"b": np.bool_, "i": np.int64, "f": np.float64}


class Content(NamedTuple):
    """A line, and single entries that have been stored in it since. They go in all together."""

    line: Flat
    patches: dict[int, Value]

    def whole(self, graph: Graph) -> Flat:
        if not self.patches:
            return self.line
        values = flat.line(self.patches.values())
        return flat.store(graph, self.line, np.array([*self.patches]), values, True)


def truncated(value: Value) -> Value:
    return flat.number(value) if span(value) else integer(apply("trunc", value))


CONVERSIONS = {"b": flag, "i": truncated, "f": floating}


def kind_of(values: Flat) -> str:
    """What NumPy would make an array of them: booleans, integers or floats."""
    if flat.is_known(values):
        return {"b": "b", "f": "f"}.get(values.dtype.kind, "i")
    entries = [values] if isinstance(values, Node) else values
    return (
        "f"
        if not len(entries) or not all(map(span, entries))
        else "b"
        if all(map(is_flag, entries))
        else "i"
    )


def converted(values: Flat, kind: str) -> Flat:
    if flat.is_known(values):
        return values.astype(DTYPES[kind], copy=False)
    convert = CONVERSIONS[kind]
    return convert(values) if isinstance(values, Node) else flat.line(map(convert, values))


class Buffer:
    """Where branches meet, a variable may name one array for some walkers and another for the rest.

    It is then given a copy, whose `origins` are theirs. A store in any of those leaves the others
    `stale`, and only reading one of them is beyond the compiler.
    """

    def __init__(self, graph: Graph, values: Flat, kind: str = "") -> None:
        self.graph, self.size, self.kind = graph, values.size, kind or kind_of(values)
        self.content, self.stale = Content(converted(values, self.kind), {}), False
        self.path, self.loop = graph.path, graph.loop  # where it was made
        self.origins, self.heirs = [self], [self]

    def inherit(self, origins: list["Buffer"], *, live: bool = True) -> None:
        self.origins = list({id(origin): origin for origin in [self, *origins]}.values())
        for origin in self.origins[1:] if live else ():
            origin.heirs.append(self)

    def set(self, name: str, value: Any) -> None:
        if self.graph.loop not in (None, self.loop):
            self.graph.journal.append((vars(self), name, getattr(self, name)))
        setattr(self, name, value)

    def read(self, index: Array, offset: Flat = 0) -> Flat:
        """The entries at `index + offset`. The offset is one number, or one for each."""
        if self.stale:
            raise CannotMergeError(
                "it changes an array that, depending on the state, also has another name",
                "Copy the array where the second name is given",
            )
        line, patches = self.content
        if isinstance(offset, int) and patches and len(index) <= flat.FEW:
            places = (index + offset).tolist()
            return flat.line(patches[k] if k in patches else flat.entry(line, k) for k in places)
        if patches:
            line = self.content.whole(self.graph)
        if isinstance(offset, int):
            return flat.take(line, index + offset)
        load = flat.loader(line, self.graph)
        if isinstance(offset, Node) and offset.size == 1 and len(index) > flat.FEW:
            places, inverse = np.unique(index, return_inverse=True)
            return flat.take(flat.each(load, _shifted(places, offset)), inverse)
        return flat.each(load, _shifted(index, offset), graph=self.graph)

    def write(self, index: Array, offset: Flat, values: Flat, mask: Flat = True) -> None:
        graph = self.graph
        self.read(index[:0])
        if not len(index):
            return
        if graph.path is not self.path:
            several = isinstance(mask, np.ndarray) or flat.is_node(mask)
            mask = flat.each(both, mask, graph.path) if several else both(mask, graph.path)
        values = converted(flat.spread(values, len(index)), self.kind)
        if isinstance(offset, int):
            content = self._stored(index + offset, values, mask)
        else:
            content = Content(
                flat.store(
                    graph, self.content.whole(self.graph), _shifted(index, offset), values, mask
                ),
                {},
            )
        self.set("content", content)
        for other in (heir for origin in self.origins for heir in origin.heirs if heir is not self):
            if not other.stale:
                other.set("stale", True)

    def _stored(self, index: Array, values: Flat, mask: Flat) -> Content:
        if mask is not True:
            values = flat.each(where, mask, values, self.read(index), graph=self.graph)
        line, patches = self.content
        values = flat.settled(values)
        if len(index) == self.size == len(np.unique(index)):
            return Content(flat.take(values, np.argsort(index)), {})
        if isinstance(line, np.ndarray) and (
            len(index) <= flat.FEW or isinstance(values, np.ndarray)
        ):
            known = flat.is_known(line) and flat.is_known(values)
            line = line.copy() if known else flat.scalars(line).copy()
            line[index] = values if known else flat.scalars(values)
            return Content(line, {})
        if len(index) <= flat.FEW:
            return Content(
                line, patches | dict(zip(index.tolist(), flat.scalars(values), strict=True))
            )
        return Content(
            flat.store(self.graph, self.content.whole(self.graph), index, values, True), {}
        )


def _shifted(index: Array, offset: Flat) -> Flat:
    def shifted(start: Value, shift: Value) -> Value:
        return start if isinstance(shift, int) and shift == 0 else apply("add", start, shift)

    return flat.each(shifted, offset, index)
