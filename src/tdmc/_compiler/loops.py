"""Loops in a graph, and copies of a graph with other inputs."""

import math
from collections.abc import Container, Iterable, Sequence
from typing import Any

from tdmc._compiler.flat import as_node, is_node, spread
from tdmc._compiler.graph import (
    ANY_INTEGER,
    COMPARISONS,
    Graph,
    Node,
    Value,
    ancestry,
    flag,
    real,
    span,
)

DISCONTINUOUS = {*COMPARISONS, "floor", "ceil", "trunc", "rint", "fmod", "lookup"}


class Loop:
    """Goes round at most `limit` times, and while any lane is `active`. The limit is shared.

    Its body is the nodes that depend on its `counter` or on what it carries. A lane that has
    finished goes round with the others, so the body must leave its values as they are.
    """

    def __init__(self, graph: Graph, limit: Value, site: str = "") -> None:
        self.graph, self.limit, self.site, self.outer = graph, real(limit), site, graph.loop
        self.depth: int = 1 + (self.outer.depth if self.outer else 0)
        self.number, self.open, graph.loop = len(graph.nodes), True, self
        self.counter = self._leaf(
            "counter", 0, span=(0, max((span(limit) or ANY_INTEGER)[1] - 1, 0))
        )
        self.carried: list[Node] = []
        self.first: list[Value] = []
        self.following: list[Value] = []
        self.active: Value = True
        self.alive: Value = True  # the lanes that may keep it going, if they are active

    def __hash__(self) -> int:
        return self.number

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Loop) and self.number == other.number

    def _leaf(self, op: str, place: int, **sort: Any) -> Node:
        node = self.graph.node(op, detail=(self, place), **sort)
        node.loop = self
        return node

    def _like(self, value: Value, like: Node) -> Value:
        value = flag(value) if like.kind == "flag" else real(value)
        if like.size > 1 and not is_node(value):
            return as_node(self.graph, spread(value, like.size))
        return value

    def carry(self, first: Value, like: Any, *, shared: bool = False) -> Node:
        """A value that each round hands to the next, of the kind and size of `like`."""
        self.first.append(self._like(first, like))
        sort = {"kind": like.kind, "size": like.size, "span": like.span and ANY_INTEGER}
        node = self._leaf("carried", len(self.carried), **sort)
        node.shared = shared
        self.carried.append(node)
        return node

    def abandon(self) -> None:
        if self.open:
            self.open, self.graph.loop = False, self.outer

    def close(
        self, following: Sequence[Value], active: Value = True, alive: Value = True
    ) -> list[Node]:
        """The carried values at the end, given what a round makes of each."""
        self.following = list(map(self._like, following, self.carried))
        shared = all(node.shared for node in self.carried) and getattr(active, "shared", True)
        self.active, self.alive = active, True if shared else alive
        self.abandon()
        inside = {node.id: node for node in [*self.following, active] if isinstance(node, Node)}
        for node in (waiting := list(inside.values())):
            args = node.args if node.loop is self else ()
            fresh = {arg.id: arg for arg in args if isinstance(arg, Node) and arg.id not in inside}
            inside |= fresh
            waiting += fresh.values()
        captured = [node for node in inside.values() if node.loop is not self]
        within = [self.outer.counter] if self.outer else []  # it may never end if run beforehand
        args = self.limit, self.alive, *self.first, *captured, *within
        whole = self.graph.node("loop", *args, kind="tuple", detail=self, size=1)
        whole.shared &= shared
        results = []
        for k, node in enumerate(self.carried):
            sort: dict[str, Any] = {"kind": node.kind, "size": node.size, "span": node.span}
            results.append(self.graph.node("item", whole, detail=k, **sort))
            results[-1].shared = node.shared
        return results


def is_result(node: Node) -> bool:
    """Whether `node` is what a loop carried, at its end."""
    return node.op == "item" and node.args[0].op == "loop"


def sources(node: Node) -> Sequence[Value]:
    """What a node needs. In a loop these run in a circle, and leave out what is carried in vain."""
    if node.op == "carried":
        loop, place = node.detail
        return loop.first[place], loop.following[place]
    if node.op == "loop":
        return node.detail.limit, node.detail.alive, node.detail.active, node.detail.counter
    return (
        (node.args[0], node.args[0].detail.carried[node.detail]) if is_result(node) else node.args
    )


def needed(outputs: Iterable[Value], stop: Container[int] = ()) -> dict[int, Node]:
    """By id, all the nodes that `outputs` need, those inside loops too."""
    found = {node.id: node for node in outputs if isinstance(node, Node)}
    for node in (waiting := list(found.values())):
        for arg in () if node.id in stop else sources(node):
            if isinstance(arg, Node) and arg.id not in found:
                found[arg.id] = arg
                waiting.append(arg)
    return found


def keep_ties(outputs: Iterable[Value], inputs: Iterable[Node], *, everywhere: bool) -> None:
    """Forbid fused multiply-adds and reciprocals wherever a last digit can change an outcome.

    With x = 10, `0.1 * x - 1 > 0` is false in NumPy, and true if the product is not rounded.
    """
    boundary = {node.id for node in inputs}
    nodes = [node for node in needed(outputs, boundary).values() if node.id not in boundary]
    ties = [node for node in nodes if everywhere or node.exact or node.op in DISCONTINUOUS]
    for node in needed(ties, boundary).values():
        node.exact = True


def substitute(graph: Graph, outputs: Sequence[Value], known: dict[int, Any]) -> list[Value]:
    """`outputs`, in `graph`, with the nodes in `known` replaced. It gains all that is copied."""

    def new(value: Value) -> Value:
        return known[value.id] if isinstance(value, Node) else value

    for node in ancestry(outputs, known):
        if node.id in known:
            continue
        args = [new(arg) for arg in node.args]
        if node.graph is graph and all(a is b for a, b in zip(args, node.args, strict=True)):
            known[node.id] = node
        elif node.op == "loop":
            loop, following, active = reopen(graph, node.detail, known)
            known[node.id] = loop.close(following, active, new(node.detail.alive))
        elif is_result(node):
            known[node.id] = args[0][node.detail]
        else:
            sort: dict[str, Any] = {"kind": node.kind, "size": node.size, "span": node.span}
            known[node.id] = graph.node(node.op, *args, detail=node.detail, **sort)
    return [new(value) for value in outputs]


def reopen(graph: Graph, old: Loop, known: dict[int, Any]) -> tuple[Loop, list[Value], Value]:
    """An open copy of a loop, what a round makes of each value, and its active lanes."""
    limit, *first = substitute(graph, [old.limit, *old.first], known)
    loop = Loop(
        graph, limit if isinstance(limit, Node) or limit == math.inf else int(limit), old.site
    )
    inside = known | {old.counter.id: loop.counter}
    for node, value in zip(old.carried, first, strict=True):
        inside[node.id] = loop.carry(value, node, shared=node.shared)
    active, *following = substitute(graph, [old.active, *old.following], inside)
    return loop, following, active
