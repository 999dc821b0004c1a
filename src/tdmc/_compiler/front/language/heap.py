"""Python's own lists, dicts and arrays, when only some walkers store in them."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tdmc._compiler.front.arrays import SymbolicArray, kind_for
from tdmc._compiler.front.buffers import Buffer
from tdmc._compiler.front.complexes import Complex
from tdmc._compiler.graph import Array, CannotMergeError, Graph, UntraceableError

Thing = TypeVar("Thing")
CONTAINERS = list, dict, set, deque


def _root(array: Array) -> Array:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


class Heap:
    """A plain array that is to hold nodes gets a shadow, which from then on stands in for it and
    for its views. The array itself is left as it was."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._births: dict[int, tuple[Any, Any, Any]] = {}  # the thing, its path and its loop
        self._shadows: dict[int, tuple[Array, list[Buffer]]] = {}
        self.frozen: dict[int, Any] = {}  # containers that may have been copied where branches met

    def born(self, thing: Thing) -> Thing:
        if self.graph.path is not True or self.graph.loop is not None:
            self._births[id(thing)] = thing, self.graph.path, self.graph.loop
        return thing

    def share_birth(self, thing: Any, owner: Any) -> None:
        self._births[id(thing)] = thing, *self.birth(owner)

    def birth(self, thing: Any) -> tuple[Any, Any]:
        thing = _root(thing) if isinstance(thing, np.ndarray) else thing
        return self._births.get(id(thing), (None, True, None))[1:]

    def is_own(self, thing: Any) -> bool:
        """Whether all the walkers that can see it are here, and in this round of any loop."""
        path, loop = self.birth(thing)
        return path is self.graph.path and loop is self.graph.loop and id(thing) not in self.frozen

    def seen(self, value: Any) -> Any:
        shadowed = self._shadows and type(value) is np.ndarray and id(_root(value)) in self._shadows
        return self.shadow(value) if shadowed else value

    def seen_within(self, value: Any) -> Any:
        if self._shadows and type(value) in (list, tuple):
            parts = [self.seen_within(part) for part in value]
            return (
                value
                if all(a is b for a, b in zip(parts, value, strict=True))
                else type(value)(parts)
            )
        return self.seen(value)

    def shadow(self, array: Any) -> Any:
        if not isinstance(array, np.ndarray):
            return array
        root = _root(array)
        if type(array) is not np.ndarray or array.dtype != root.dtype or not root.flags.forc:
            raise UntraceableError("it stores the state in an unusual kind of array")
        if id(root) not in self._shadows:
            values = root.ravel("K")
            parts = [values.real, values.imag] if root.dtype == complex else [values]
            kind = "" if root.dtype == object else kind_for(parts[0].dtype)
            self._shadows[id(root)] = (
                root,
                [Buffer(self.graph, part.copy(), kind) for part in parts],
            )
            for buffer in self._shadows[id(root)][1]:
                buffer.path, buffer.loop = self.birth(root)
        positions = np.arange(root.size)
        start = (array.ctypes.data - root.ctypes.data) // root.itemsize
        strides = [stride // root.itemsize * positions.itemsize for stride in array.strides]
        index = as_strided(positions[start:], array.shape, strides)
        views = [
            SymbolicArray(b, index, 0, array.flags.writeable) for b in self._shadows[id(root)][1]
        ]
        return views[0] if len(views) == 1 else Complex(*views)

    def guarded(self, call: Callable[[], Any], things: Iterable[Any]) -> Any:
        """Run code once for all the walkers here. It may change only what is their own."""
        if self.graph.path is True and self.graph.loop is None and not self.frozen:
            return call()
        others: list[Any] = [
            thing
            for thing in things
            if isinstance(thing, (*CONTAINERS, np.ndarray, Iterator)) and not self.is_own(thing)
        ]
        if any(isinstance(thing, Iterator) for thing in others):
            raise CannotMergeError("it advances an iterator for only some walkers")
        copies = [thing.copy() for thing in others]
        result = call()
        for thing, before in zip(others, copies, strict=True):
            if _contents(thing) != _contents(before):
                if isinstance(thing, np.ndarray):
                    thing[...] = before
                else:
                    thing.clear()
                    thing.__init__(before)
                raise CannotMergeError(
                    f"it changes a {type(thing).__name__} for only some walkers, or in a long loop",
                    "Store into an array of fixed size",
                )
        return result

    def note_if_new(self, result: Any, operands: Iterable[Any]) -> None:
        """For what NumPy or an operator gave, which is either new or a view of an operand."""
        if isinstance(result, np.ndarray):
            result = _root(result)
        roots = (_root(o) if isinstance(o, np.ndarray) else o for o in operands)
        mutable = isinstance(result, (*CONTAINERS, np.ndarray, Iterator))
        if mutable and id(result) not in self._births and not any(result is r for r in roots):
            self.born(result)


def _contents(thing: Any) -> Any:
    if isinstance(thing, np.ndarray):
        return thing.tobytes()
    ids = [*map(id, thing), *map(id, thing.values() if isinstance(thing, dict) else ())]
    return sorted(ids) if isinstance(thing, set) else ids
