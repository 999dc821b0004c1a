"""Record a Python function as a graph. An `if` is recorded by running it down every branch."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array, elementwise, entries, plain
from tdmc._compiler.graph import (
    COMPARISONS,
    Graph,
    Node,
    UntraceableError,
    Value,
    ancestry,
    apply,
    is_flag,
    real,
    refusals,
    where,
)

MOST_PATHS = 256
MOST_DECISIONS = 128  # along one path; more means a loop that ends on the state
MOST_OPERATIONS = 200_000
DISCONTINUOUS = {*COMPARISONS, "floor", "ceil", "trunc", "rint", "fmod", "lookup"}


def arguments(graph: Graph, values: Any, label: str) -> Array:
    """Stand-ins for `values`, each distinct from the others and from all that is made of them.

    Derivatives are taken with respect to these, so two entries must never share a node.
    """
    result = plain(values).copy()
    for k, value in enumerate(entries(values)):
        result.flat[k] = graph.node("argument", real(value), detail=(label, k))
    return result


def trace(graph: Graph, run: Callable[[], Any]) -> Array:
    """The result of `run()`, merged over all the ways that its conditions can fall."""
    decisions: list[tuple[Node, bool]] = []
    reached = paths = 0

    def decide(condition: Node) -> bool:
        nonlocal reached
        for known, answer in decisions[:reached]:
            if known is condition:
                return answer
        if reached == len(decisions):
            if reached >= MOST_DECISIONS or paths >= MOST_PATHS:
                raise UntraceableError(
                    "it loops, or branches too often, on the state",
                    "Loop a fixed number of times, and use np.where, np.minimum or np.maximum",
                )
            decisions.append((condition, True))
        expected, answer = decisions[reached]
        if expected is not condition:
            raise UntraceableError("it does something different each time it is called", "")
        reached += 1
        graph.path = apply("logical_and", graph.path, condition if answer else ~condition)
        return answer

    def explore(depth: int) -> Array | None:
        """Merge the paths that begin with the first `depth` decisions. None if all are errors."""
        nonlocal reached, paths
        reached, paths, graph.path = 0, paths + 1, True
        try:
            result: Array | None = _numbers(run())
        except IndexError:
            if not decisions:
                raise
            # Such as one past the end of a searchsorted: an error only if a walker gets there.
            graph.require(False, "used an index that is out of range")
            result = None
        if refusals.latest is not None:
            raise refusals.latest
        while len(decisions) > depth:
            condition, _ = decisions[-1]
            decisions[-1] = (condition, False)
            other = explore(len(decisions))
            decisions.pop()
            if result is None or other is None:
                result = other if result is None else result
            elif other.shape != result.shape:
                raise UntraceableError("its branches return different shapes")
            else:
                result = plain(elementwise(where, condition, result, other))
        return result

    graph.decide, graph.operations_left, refusals.latest = decide, MOST_OPERATIONS, None
    try:
        with np.errstate(all="ignore"):
            result = explore(0)
    finally:
        graph.decide, graph.path, graph.operations_left = None, True, np.inf
    if result is None:
        raise IndexError("an index is out of range on every branch")
    return result


def _numbers(result: Any) -> Array:
    return plain(elementwise(lambda entry: entry if is_flag(entry) else real(entry), result))


def keep_ties(outputs: Iterable[Value], inputs: Iterable[Node], *, everywhere: bool) -> None:
    """Forbid fused multiply-adds and reciprocals wherever a last digit can change an outcome.

    With x = 10, `0.1 * x - 1 > 0` is false in NumPy, and true if the product is not rounded.
    """
    boundary = {node.id for node in inputs}
    for node in reversed(ancestry(outputs, boundary)):
        if node.id not in boundary and (everywhere or node.exact or node.op in DISCONTINUOUS):
            node.exact = True
            for arg in node.args:
                if isinstance(arg, Node):
                    arg.exact = True
