"""Evaluate a graph with NumPy, to check a trace against the function that it came from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdmc._compiler.flat import IDENTITIES
from tdmc._compiler.graph import Array, Node, Value
from tdmc._compiler.loops import Loop, needed
from tdmc._compiler.operations import OPERATIONS

PATIENCE = 20_000  # operations in loops


class ImpatientError(Exception):
    """The graph's loops would take too long here, or for ever."""


def meaning(node: Node, *args: Any) -> Any:
    """What an operation on single numbers gives. The operands may be arrays of them."""
    formula = OPERATIONS[node.op].meaning
    assert formula is not None, "draws are made up before a graph is interpreted"
    return formula(*args) if node.detail is None else formula(*args, node.detail)


def _places(positions: Any, size: int) -> Any:
    return np.fmin(np.fmax(positions, 0), size - 1).astype(int)


class _Evaluation:
    def __init__(self, outputs: Sequence[Value], inputs: Mapping[int, Any]) -> None:
        self.known, self.left = dict(inputs), PATIENCE
        self.needed = needed(outputs, inputs)
        self.bodies: dict[Loop | None, list[Node]] = {}
        for key, node in sorted(self.needed.items()):
            if key not in inputs and node.op not in ("counter", "carried"):
                self.bodies.setdefault(node.loop, []).append(node)
        self.run(None)

    def value(self, operand: Value) -> Any:
        return self.known[operand.id] if isinstance(operand, Node) else operand

    def run(self, loop: Loop | None) -> None:
        for node in self.bodies.get(loop, ()):
            found: Any = self.repeat(node.detail) if node.op == "loop" else self.evaluate(node)
            self.known[node.id] = np.broadcast_to(found, node.size) if node.size > 1 else found

    def evaluate(self, node: Node) -> Any:
        args = [self.value(arg) for arg in node.args]
        if node.op in OPERATIONS:
            return meaning(node, *args)
        if node.op == "item":
            return args[0][node.detail]
        if node.op == "table":
            return node.detail.values
        if node.op == "take":
            return args[0][node.detail.values if node.size > 1 else node.detail.values[0]]
        if node.op == "join":
            return np.hstack(args)
        if node.op == "load":
            return args[0][_places(args[1], len(args[0]))]
        if node.op == "store":
            result = np.array(args[0], dtype=float)
            positions, values, mask = np.broadcast_arrays(*map(np.atleast_1d, args[1:]))
            result[_places(positions, node.size)[mask != 0]] = values[mask != 0]
            return result
        op, groups = node.detail  # of "reduce"
        result = np.full(node.size, IDENTITIES[op])
        getattr(np, op).at(
            result, groups.values if groups else np.zeros(len(args[0]), int), args[0]
        )
        return result if node.size > 1 else result[0]

    def repeat(self, loop: Loop) -> dict[int, Any]:
        places = [k for k, node in enumerate(loop.carried) if node.id in self.needed]
        values, count = {k: self.value(loop.first[k]) for k in places}, 0
        cost = 1 + sum(1 + node.size // 1000 for node in self.bodies.get(loop, ()))
        while count < self.value(loop.limit) and self.value(loop.alive):
            self.known |= {loop.carried[k].id: value for k, value in values.items()}
            self.known[loop.counter.id] = float(count)
            if not self.value(loop.active):
                break
            if (left := self.left - cost) < 0:
                raise ImpatientError
            self.left, count = left, count + 1
            self.run(loop)
            values = {k: self.value(loop.following[k]) for k in places}
        return values


def interpret(outputs: Sequence[Value], inputs: Mapping[int, Any]) -> tuple[Array, float]:
    """The values of `outputs` in a line, and the largest met on the way, to scale a tolerance."""
    with np.errstate(all="ignore"):
        evaluation = _Evaluation(outputs, inputs)
    met = [value for value in evaluation.known.values() if not isinstance(value, dict)]
    sizes = np.abs(np.hstack([0.0, *met]))
    results = np.hstack([evaluation.value(output) for output in outputs]).astype(float)
    return results, sizes[np.isfinite(sizes)].max()
