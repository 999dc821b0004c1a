"""One traced call as plain data, which can be replayed into any graph, pickled and compared."""

import copy
import hashlib
import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.front.arrays import flat_of, from_flat, is_symbolic, shape_of
from tdmc._compiler.graph import LOGIC, Array, Graph, Node, Requirement, Span, Value, apply
from tdmc._compiler.loops import Loop, is_result, needed
from tdmc._compiler.tables import Table

Given = Mapping[str, Sequence[Value]]  # the nodes that a call starts from, by name


class Place(NamedTuple):
    """Stands for the result of an earlier step."""

    number: int


class Step(NamedTuple):
    """A node, with a `Place` for each operand that is a node."""

    op: str
    args: tuple[Any, ...]
    detail: Any
    kind: str
    size: int
    span: Span | None
    exact: bool


@dataclass(frozen=True)
class Trace:
    steps: tuple[Step, ...]
    result: Any  # a constant; a Place; or a tuple with a Place or a number for each entry
    shape: tuple[int, ...]
    words: tuple[Any, ...]  # the state of the random stream after the call
    requirements: tuple[Requirement, ...]

    @classmethod
    def of(cls, graph: Graph, given: Given, result: Any, words: Sequence[Value]) -> "Trace":
        """The part of `graph` that leads from `given` to the result and the requirements."""
        line = flat_of(result) if is_symbolic(result) else None
        entries = [] if line is None else [line] if isinstance(line, Node) else list(line)
        conditions = [requirement.holds for requirement in graph.requirements]
        listing = _Listing(given, [*entries, *words, *conditions])
        if line is None:
            stored = result
        elif isinstance(line, Node):
            stored = listing.operand(line)
        else:
            stored = listing.operands(entries)
        requirements = [r._replace(holds=listing.operand(r.holds)) for r in graph.requirements]
        return cls(
            listing.steps(), stored, shape_of(result), listing.operands(words), tuple(requirements)
        )

    def replay(self, graph: Graph, given: Given) -> tuple[Any, tuple[Value, ...]]:
        """Add the call to `graph`, with its requirements. Gives its result and its `words`."""
        values: list[Any] = []
        open_loops: list[Loop] = []

        def value(operand: Any) -> Value:
            return values[operand.number] if isinstance(operand, Place) else operand

        for step in self.steps:
            values.append(_rebuilt(graph, step, list(map(value, step.args)), given, open_loops))
        for holds, problem, error in self.requirements:
            graph.require(value(holds), problem, error)
        if isinstance(self.result, Place):
            result = from_flat(graph, value(self.result), self.shape)
        elif isinstance(self.result, tuple):
            result = from_flat(graph, flat.line(map(value, self.result)), self.shape)
        else:
            result = copy.copy(self.result)
        return result, tuple(map(value, self.words))

    def matches(self, other: "Trace") -> bool:
        """Whether the two compute the same, to the last bit."""
        numbers: dict[Any, int] = {}
        return self._meaning(numbers) == other._meaning(numbers)

    def key(self) -> Hashable:
        """Two traces with one key match."""
        numbers: dict[Any, int] = {}
        outputs = self._meaning(numbers)
        return *outputs, *numbers

    def _meaning(self, numbers: dict[Any, int]) -> list[Any]:
        """Its outputs, where `numbers` gives one number to all steps that compute the same."""
        found: list[Any] = []
        loops = itertools.count()

        def meaning(operand: Any) -> Any:
            if isinstance(operand, Place):
                return found[operand.number]
            if isinstance(operand, tuple):
                return tuple(map(meaning, operand))
            return operand.tobytes() if isinstance(operand, np.ndarray) else repr(operand)

        for op, args, detail, kind, size, _, _ in self.steps:
            if op == "same" and size == 1:  # it only says whether a number is whole
                found.append(meaning(args[0]))
                continue
            detail = next(loops) if op in ("counter", "carried") else detail
            found.append(numbers.setdefault((op, meaning(args), detail, kind, size), len(numbers)))
        conditions = tuple(requirement.holds for requirement in self.requirements)
        return [self.shape, *map(meaning, (self.result, self.words, conditions))]

    def outline(self) -> tuple[str, Array]:
        """A digest of what it computes, and the floats that it computes with.

        They are kept apart since another processor may round the floats differently. Neither
        depends on names, on line numbers or on the version of Python.
        """
        steps = [
            step._replace(detail=None) if step.op == "counter" else step for step in self.steps
        ]
        conditions = [requirement.holds for requirement in self.requirements]
        parts = list(_atoms([steps, self.result, self.shape, self.words, conditions]))
        floats = [part for part in parts if not isinstance(part, str)]
        words = [part if isinstance(part, str) else str(np.size(part)) for part in parts]
        digest = hashlib.sha256(" ".join(words).encode()).hexdigest()[:16]
        return digest, np.hstack([np.zeros(0), *floats])


class _Listing:
    """Numbers the nodes that `outputs` need, in the order in which they were made."""

    def __init__(self, given: Given, outputs: Sequence[Value]) -> None:
        self._labels = {
            node.id: (name, k) for name, nodes in given.items() for k, node in enumerate(nodes)
        }
        self._nodes = dict(sorted(needed(outputs, self._labels).items()))
        self._places = {key: Place(number) for number, key in enumerate(self._nodes)}

    def operand(self, value: Value) -> Any:
        return self._places[value.id] if isinstance(value, Node) else value

    def operands(self, values: Sequence[Value]) -> tuple[Any, ...]:
        return tuple(map(self.operand, values))

    def steps(self) -> tuple[Step, ...]:
        return tuple(map(self._step, self._nodes.values()))

    def _step(self, node: Node) -> Step:
        op, args, detail = self._meaning(node)
        return Step(op, self.operands(args), detail, node.kind, node.size, node.span, node.exact)

    def _meaning(self, node: Node) -> tuple[str, Sequence[Value], Any]:
        """A loop is listed as its counter, what it carries, its body, and then its end."""
        if node.id in self._labels:
            return "given", (), self._labels[node.id]
        if node.op == "counter":
            return "counter", [node.loop.limit], node.loop.site
        if node.op == "carried":
            loop, place = node.detail
            return "carried", [loop.first[place]], node.shared
        if node.op == "loop":
            loop = node.detail
            following = [loop.following[place] for place in self._in_use(loop)]
            return "loop", [loop.active, loop.alive, *following], None
        if is_result(node):
            return "result", node.args, self._in_use(node.args[0].detail).index(node.detail)
        return node.op, node.args, node.detail

    def _in_use(self, loop: Loop) -> list[int]:
        return [place for place, node in enumerate(loop.carried) if node.id in self._nodes]


def _rebuilt(graph: Graph, step: Step, args: list[Any], given: Given, loops: list[Loop]) -> Any:
    if step.op == "given":
        name, place = step.detail
        return given[name][place]
    if step.op == "counter":
        (limit,) = args
        is_count = isinstance(limit, float) and limit < math.inf
        loops.append(Loop(graph, int(limit) if is_count else limit, step.detail))
        return loops[-1].counter
    if step.op == "carried":
        return loops[-1].carry(args[0], step, shared=step.detail)
    if step.op == "loop":
        active, alive, *following = args
        return loops.pop().close(following, active, alive)
    if step.op == "result":
        return args[0][step.detail]
    if step.op in LOGIC and any(isinstance(arg, bool) for arg in args):
        return apply(step.op, *args)  # as when all walkers are known to be alive
    sort: dict[str, Any] = {"kind": step.kind, "size": step.size, "span": step.span}
    node = graph.node(step.op, *args, detail=step.detail, **sort)
    node.exact |= step.exact
    return node


def _atoms(thing: Any) -> Iterator[Any]:
    """Finite floats, alone or in arrays; and a text for everything else."""
    if isinstance(thing, Place):
        yield f"@{thing.number}"
    elif isinstance(thing, tuple | list):
        yield f"({len(thing)})"
        for part in thing:
            yield from _atoms(part)
    elif isinstance(thing, float) and math.isfinite(thing):
        yield thing
    elif isinstance(thing, Table):
        yield from _atoms([thing.values, thing.reach])
    elif isinstance(thing, np.ndarray):
        values = thing.astype(float).ravel()
        rounded = np.isfinite(values) & (thing.dtype.kind == "f")
        exact = np.nan_to_num(np.where(rounded, 0.5, values), nan=0.25)
        yield hashlib.sha256(exact.tobytes()).hexdigest()
        yield values[rounded]
    else:
        yield str(getattr(thing, "__name__", thing))
