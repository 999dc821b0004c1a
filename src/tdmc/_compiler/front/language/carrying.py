"""What a loop changes. Its body is traced again and again, until nothing new turns up."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from tdmc._compiler.front.arrays import SymbolicArray
from tdmc._compiler.front.language.heap import Heap
from tdmc._compiler.front.language.values import ABSENT, Combiner, Conflict
from tdmc._compiler.graph import (
    ANY_INTEGER,
    CannotMergeError,
    Node,
    Requirement,
    Value,
    both,
    hull,
    is_flag,
    same,
    where,
)
from tdmc._compiler.loops import Loop

ACTIVE = "<active>"
Variables = dict[Hashable, Any]


class Place(NamedTuple):
    """An entry of a list or a dict, by the container's id. A buffer's content is one."""

    container: int
    key: Any


def _is_sort(value: Value) -> bool:
    return isinstance(value, Node) and value.op == "sort"


class Carried:
    """A sample is a value in which each number that changes is replaced by a node for its sort:
    its kind, its size, and whether it is whole and shared."""

    def __init__(self, heap: Heap, variables: Variables) -> None:
        self.heap, self.graph = heap, heap.graph
        self.first, self.samples = dict(variables), Variables()
        self.containers: dict[int, Any] = {}
        self.stale: dict[int, Any] = {}  # buffers, as dicts, that the loop leaves stale

    def _filled(self, make: Callable[[Value, Node], Value], *, live: bool = True) -> Variables:
        combine = Combiner(self.heap, lambda a, b: make(a, b) if _is_sort(b) else a, True, live)
        return {key: combine(self.first.get(key, ABSENT), s) for key, s in self.samples.items()}

    def _install(self, values: Variables) -> Variables:
        """Store those that belong in containers, and give the variables."""
        writes = [
            (self.containers[k.container], k.key, v)
            for k, v in values.items()
            if isinstance(k, Place)
        ]
        for container, key, value in [*writes, *((b, "stale", True) for b in self.stale.values())]:
            if isinstance(value, Conflict):
                raise CannotMergeError(f"an item in a loop is {value.reason}")
            owner = (
                container.get("loop")
                if key in ("content", "stale") and "heirs" in container
                else self.heap.birth(container)[1]
            )
            if self.graph.loop not in (None, owner):
                self.graph.journal.append((container, key, container[key]))
            container[key] = value
        return {k: v for k, v in (self.first | values).items() if not isinstance(k, Place)}

    def begin(self, loop: Loop) -> Variables:
        self.loop, self.mark, self.settled = loop, len(self.graph.journal), True
        self.following: dict[int, Value] = {}

        def carry(first: Value, sort: Node) -> Node:
            return loop.carry(False if _is_sort(first) else first, sort, shared=sort.detail)

        self.begun = self._filled(carry, live=False)
        nodes = iter(loop.carried)
        return self._install(self._filled(lambda *_: next(nodes)))

    def _sort(self, *values: Value) -> Node:
        nodes = [value for value in values if isinstance(value, Node)]
        kind = (
            "flag"
            if all(map(is_flag, values))
            else "word"
            if nodes and nodes[0].kind == "word"
            else "real"
        )
        within = ANY_INTEGER if kind == "real" and hull(*values) else None
        size, shared = max([n.size for n in nodes], default=1), all(n.shared for n in nodes)
        return self.graph.node("sort", kind=kind, detail=shared, size=size, span=within)

    def end(self, variables: Variables, active: Value) -> None:
        """Take in what a round has left. Walkers that were not `active` keep what they had."""
        ends = dict(variables)
        for container, key, old in self.graph.journal[self.mark :]:
            if key == "stale":
                self.settled &= id(container) in self.stale or container["loop"] is self.loop
                self.stale[id(container)] = container
                continue
            self.containers[id(container)], place = container, Place(id(container), key)
            self.first.setdefault(place, old)
            ends[place] = container[key]
        for key, end in ends.items():
            start = self.begun.get(key, self.first.get(key, ABSENT))
            if key in self.samples or start is not end:
                masked = not isinstance(key, Place) and key != ACTIVE
                widen = lambda a, b, m=masked: self._widened(a, b, active if m else True)  # noqa: E731
                before = self.samples.get(key)
                self.samples[key] = Combiner(self.heap, widen, True, False)(start, end)
                self.settled &= key in self.begun and self._outline(before) == self._outline(
                    self.samples[key]
                )

    def _outline(self, sample: Any) -> Any:
        """What must have stopped changing, besides the numbers."""
        if isinstance(sample, tuple | list):
            return [self._outline(part) for part in sample]
        if isinstance(sample, SymbolicArray):
            return {
                id(b)
                for b in sample.buffer.origins
                if b.loop is None or (b.loop.open and b.loop is not self.loop)
            }
        return isinstance(sample, Conflict), self._outline(sample.value) if hasattr(
            sample, "defined"
        ) else None

    def _widened(self, start: Value, end: Value, active: Value) -> Value:
        carried = isinstance(start, Node) and start.op == "carried" and start.loop is self.loop
        if not carried and same(start, end) and getattr(end, "loop", None) is not self.loop:
            return start
        end = where(active, end, start)
        sort = self._sort(start, end)
        self.settled &= carried and sort is self._sort(start)
        self.following[getattr(start, "id", -1)] = end
        return sort

    def undo(self) -> None:
        while len(self.graph.journal) > self.mark:
            container, key, old = self.graph.journal.pop()
            container[key] = old

    def close(self, active: Value, alive: Value, required: int) -> Variables:
        """The variables after the loop. The requirements from number `required` on were its own."""
        graph, loop = self.graph, self.loop
        following = [self.following.get(node.id, node) for node in loop.carried]
        inner, graph.requirements[required:] = graph.requirements[required:], []
        if inner:
            # The first to fail, counting from 1. It ends a loop that could go on for ever.
            latest: Value = 0.0
            for number, requirement in reversed(list(enumerate(inner, 1))):
                latest = where(requirement.holds, latest, float(number))
            failed = loop.carry(0.0, self._sort(0.0), shared=getattr(latest, "shared", True))
            following.append(where(failed == 0, latest, failed))
            if isinstance(active, Node) and active.loop is loop:
                place = [node.id for node in loop.carried].index(active.id)
                if failed.shared or not active.shared:
                    following[place] = both(following[place], following[-1] == 0)
        self.undo()
        results = loop.close(following, active, alive)
        for number, (_, problem, error) in enumerate(inner, 1):
            graph.requirements.append(Requirement(results[-1] != number, problem, error))
        nodes = iter(results)
        return self._install(self._filled(lambda *_: next(nodes)))
