"""Record a call of a Python function as a graph.

Code that Python runs itself asks bool() of a condition. The call is then repeated for each answer.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler.front.arrays import (
    SymbolicArray,
    Traced,
    as_array,
    elementwise,
    pieces,
    shape_of,
)
from tdmc._compiler.front.draws import Stream
from tdmc._compiler.front.language.calls import Interpreter
from tdmc._compiler.front.language.flow import Left
from tdmc._compiler.graph import (
    CannotMergeError,
    Graph,
    Node,
    UntraceableError,
    Value,
    both,
    negation,
    real,
    refusals,
    where,
)

MOST_PATHS = 256
MOST_DECISIONS = 128  # along one path; more means a loop that ends on the state
MOST_OPERATIONS, MOST_UNMERGED = 200_000, 20_000
Run = Callable[[Interpreter], Any]
Outcome = tuple[Any, tuple[Value, ...]]  # a result, and the state of the stream


def arguments(graph: Graph, values: Any, label: str) -> list[Node]:
    """Stand-ins for the pieces of `values`, distinct from each other and from all that is made of
    them. Derivatives are taken with respect to these, so two entries must never share a node."""
    parts = pieces(values, graph)
    return [graph.node("argument", real(part), detail=(label, k)) for k, part in enumerate(parts)]


class _Paths:
    def __init__(self, stream: Stream, run: Callable[[], Any]) -> None:
        self.stream, self.graph, self.run, self.start = stream, stream.graph, run, stream.state
        self.decisions: list[tuple[Node, bool]] = []
        self.reached = self.count = 0

    def decide(self, condition: Node) -> bool:
        if self.graph.loop is not None:
            raise CannotMergeError(
                "code that the compiler cannot see into branches on the state, in a loop"
            )
        for known, answer in self.decisions[: self.reached]:
            if known is condition:
                return answer
        if self.reached == len(self.decisions):
            if self.reached >= MOST_DECISIONS or self.count >= MOST_PATHS:
                raise UntraceableError(
                    "code that the compiler cannot see into branches too often on the state",
                    "Define it in a file or a notebook",
                )
            self.decisions.append((condition, True))
        expected, answer = self.decisions[self.reached]
        if expected is not condition:
            raise UntraceableError("it does something different each time it is called")
        self.reached += 1
        self.graph.decided = both(self.graph.decided, condition if answer else negation(condition))
        return answer

    def explore(self, depth: int) -> Outcome | None:
        """Merge the paths that begin with the first `depth` decisions. None if all are errors."""
        graph, decisions = self.graph, self.decisions
        self.reached, self.count, self.stream.state = 0, self.count + 1, self.start
        graph.path = graph.decided = True
        try:
            outcome: Outcome | None = _numbers(self.run()), self.stream.state
        except Left:
            outcome = None
        except IndexError as error:
            if not decisions or refusals.latest is not None:
                raise
            # Such as one past the end of a searchsorted: an error only if a walker gets there.
            graph.require(False, "used an index that is out of range", error)
            outcome = None
        if refusals.latest is not None:
            raise refusals.latest
        while len(decisions) > depth:
            condition, _ = decisions[-1]
            decisions[-1] = (condition, False)
            other = self.explore(len(decisions))
            decisions.pop()
            if outcome is None or other is None:
                outcome = outcome or other
            elif shape_of(other[0]) != shape_of(outcome[0]):
                raise UntraceableError("its branches return different shapes")
            else:
                words = tuple(map(partial(where, condition), outcome[1], other[1]))
                outcome = elementwise(where, condition, outcome[0], other[0]), words
        return outcome


def _numbers(result: Any) -> Any:
    """A copy, which no later store can reach."""
    result = as_array(result)
    if (isinstance(result, Traced) and not isinstance(result, SymbolicArray)) or np.iscomplexobj(
        0 if isinstance(result, Node | Traced) else result
    ):
        raise UntraceableError(f"it returns {result}")
    return (
        result
        if isinstance(result, Node)
        else np.copy(result)
        if shape_of(result)
        else np.ravel(result)[0]
    )


def _attempt(stream: Stream, run: Run, sources: dict[str, str], **manner: bool) -> Any:
    def once() -> Any:
        interpreter = Interpreter(stream, sources, **manner)
        return interpreter.heap.seen_within(interpreter.certain(run(interpreter)))

    graph, paths, required = stream.graph, _Paths(stream, once), len(stream.graph.requirements)
    graph.decide = paths.decide
    graph.most_operations = graph.operations + (
        MOST_OPERATIONS if manner["merges"] else MOST_UNMERGED
    )
    refusals.latest = None
    try:
        with np.errstate(all="ignore"):
            outcome = paths.explore(0)
        if outcome is None:
            raise UntraceableError("it raises an exception on every branch")
    except Exception as error:
        cause = error if isinstance(error, UntraceableError) else refusals.latest or error
        cause.line = getattr(cause, "line", "") or str(graph.line or "")  # type: ignore[union-attr]
        del graph.requirements[required:]
        stream.state = paths.start
        raise cause from None
    finally:
        graph.decide, graph.most_operations, graph.line = None, np.inf, None
        graph.path = graph.decided = True
    result, stream.state = outcome
    return result


@contextmanager
def _without_collection() -> Iterator[None]:
    """A trace makes many objects that all last, and searching them takes a quarter of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_collection()
def trace(stream: Stream, run: Run, sources: dict[str, str], *, rolls: bool = True) -> Any:
    """The result of `run`. Where branches cannot be merged, loops are unrolled, and failing that
    each way through the branches is followed to its end."""
    try:
        return _attempt(stream, run, sources, merges=True, rolls=rolls)
    except CannotMergeError as refusal:
        rolled = any(node.op == "loop" for node in stream.graph.nodes.values())
        for merges in (True, False)[not (rolls and rolled) :]:
            try:
                return _attempt(stream, run, sources, merges=merges, rolls=False)
            except Exception:
                continue
        raise refusal from None
