"""Rewrite a graph in the operations that have derivatives.

A loop that only adds up or multiplies terms becomes a sum or a product over a line, with an entry
for each round. Reading at a computed position becomes a sum in which one term is not 0.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.flat import Flat
from tdmc._compiler.graph import (
    RULES,
    Array,
    CannotMergeError,
    Graph,
    Node,
    Value,
    ancestry,
    apply,
    where,
)
from tdmc._compiler.interpreter import meaning
from tdmc._compiler.loops import Loop, is_result, needed, substitute
from tdmc._compiler.operations import OPERATIONS

SUMMING = {"add": ("add", "subtract"), "multiply": ("multiply", "divide")}


def _refusal() -> CannotMergeError:
    return CannotMergeError(
        "the compiler cannot differentiate a loop whose rounds depend on each other"
    )


def _accumulates(value: Value, carried: Node, op: str) -> bool:
    """Whether `value` is `carried`, combined by `op` with things that do not depend on it."""
    tainted, running = {carried.id}, {carried.id}
    for key, node in sorted(needed([value], tainted).items()):
        ids = [arg.id if isinstance(arg, Node) else None for arg in node.args]
        if is_result(node):
            inner, k = node.args[0].detail, node.detail
            ids = [getattr(inner.first[k], "id", None)]
            passes = _accumulates(inner.following[k], inner.carried[k], op)
            if tainted & needed([inner.following[k]], {inner.carried[k].id, carried.id}).keys():
                return False
        elif node.op == "where":
            passes = ids[0] not in tainted and ids[2] in running
            ids = [ids[1], *ids[::2]]
        else:
            ids.sort(key=lambda k: node.op == op and k not in tainted)
            passes = node.op in (*SUMMING[op], "same") and not tainted.intersection(ids[1:])
        if tainted.intersection(ids):
            tainted.add(key)
            if passes and ids[0] in running:
                running.add(key)
    return isinstance(value, Node) and value.id in running


def product(
    values: Flat, groups: Array, count: int, rule: Callable[..., Value] | None = None
) -> Flat:
    """Combine each group by halves, since a derivative that divided by a factor would fail where
    that is 0. `groups` is sorted, and an empty one gives 1."""
    while (groups[1:] == groups[:-1]).any():
        left = np.flatnonzero((np.arange(len(groups)) - np.searchsorted(groups, groups)) % 2 == 0)
        paired = np.append(groups, -1)[left + 1] == groups[left]
        values = flat.join([values, np.ones(1, int)])  # and so stored, not worked out for each half
        halves = (flat.take(values, left[paired] + k) for k in range(2))
        values = flat.join(
            [flat.each(rule or RULES["multiply"], *halves), flat.take(values, left[~paired])]
        )
        values = flat.take(values, np.argsort(np.argsort(~paired, kind="stable")))
        groups = groups[left]
    places = np.full(count, len(groups))
    places[groups] = np.arange(len(groups))
    return flat.take(flat.join([values, np.ones(1, int)]), places)


class _Rounds:
    """`count` rounds side by side. `lines` holds the entries of some nodes, round after round."""

    def __init__(self, graph: Graph, count: int, lines: dict[int, Flat]) -> None:
        self.graph, self.count, self.lines = graph, count, lines

    def line(self, value: Value, size: int = 0) -> Flat:
        """The entries of `value` in all rounds. One number may stand for them all."""
        if not isinstance(value, Node) or (value.id not in self.lines and value.size == 1):
            return value
        if value.id not in self.lines:
            whole = value.detail.values if value.op == "table" and value.kind == "real" else value
            return flat.take(whole, np.tile(np.arange(value.size), self.count))
        found = flat.settled(self.lines[value.id])
        return flat.take(found, np.arange(self.count).repeat(size)) if value.size < size else found

    def full(self, value: Value, size: int = 1) -> Flat:
        return flat.settled(flat.spread(self.line(value, size), self.count * size))

    def offsets(self, index: Array, size: int) -> Array:
        return np.asarray((np.arange(self.count)[:, None] * size + index).ravel())

    def run(self, outputs: Sequence[Value], stop: set[int]) -> None:
        for _, node in sorted(_own_nodes(outputs, stop | self.lines.keys()).items()):
            changed = any(isinstance(arg, Node) and arg.id in self.lines for arg in node.args)
            rough = node.op in ("load", "store") and not node.shared
            rough |= node.op == "reduce" and node.detail[0] in ("minimum", "maximum")
            if node.op == "carried":
                raise _refusal()
            if is_result(node):
                self.lines[node.id] = self.result(node, stop)
            elif changed or rough:
                rewrite = self.each if node.op in OPERATIONS else getattr(self, node.op)
                self.lines[node.id] = rewrite(node)

    def each(self, node: Node) -> Flat:
        args, size = [self.line(arg, node.size) for arg in node.args], self.count * node.size
        if flat.graph_of(*args) is None:
            with np.errstate(all="ignore"):
                return np.broadcast_to(meaning(node, *args), size)

        def rule(*operands: Value) -> Value:
            return where(*operands) if node.op == "where" else flat.rebuilt(node, operands)

        args = [arg * 1.0 if flat.is_known(arg) and arg.dtype != bool else arg for arg in args]
        return flat.each(rule, *args, graph=self.graph)

    def take(self, node: Node) -> Flat:
        return flat.take(
            self.line(node.args[0]), self.offsets(node.detail.values, node.args[0].size)
        )

    def join(self, node: Node) -> Flat:
        sizes = [getattr(arg, "size", 1) for arg in node.args]
        starts = self.count * (np.cumsum(sizes) - sizes)
        blocks = [
            s + np.arange(self.count * n).reshape(-1, n) for s, n in zip(starts, sizes, strict=True)
        ]
        return flat.take(
            flat.join(list(map(self.full, node.args, sizes))), np.hstack(blocks).ravel()
        )

    def reduce(self, node: Node) -> Flat:
        (op, table), source = node.detail, node.args[0]
        groups = self.offsets(table.values if table else np.zeros(source.size, int), node.size)
        values, count = self.full(source, source.size), self.count * node.size
        found = flat.reduce(op, values, groups, count)
        if op not in ("minimum", "maximum"):
            return found
        best = flat.each(lambda a, b: (a == b) | (a != a), values, flat.take(found, groups))
        sums = flat.reduce("add", flat.each(where, best, values, 0.0), groups, count)
        return flat.each(partial(apply, "divide"), sums, flat.reduce("add", best, groups, count))

    def load(self, node: Node) -> Flat:
        source, positions = node.args[0], self.full(node.args[1], node.size)
        own = source.id in self.lines
        values = self.lines[source.id] if own else source
        starts = np.arange(self.count).repeat(node.size) * source.size * own
        if flat.is_known(positions):
            return flat.take(values, starts + np.clip(positions, 0, source.size - 1).astype(int))
        reads, places = np.divmod(np.arange(positions.size * source.size), source.size)
        hits = flat.each(partial(apply, "equal"), flat.take(positions, reads), places)
        terms = flat.each(where, hits, flat.take(values, starts[reads] + places), 0.0)
        return flat.reduce("add", terms, reads, positions.size)

    def store(self, node: Node) -> Flat:
        size = max(getattr(arg, "size", 1) for arg in node.args[1:])
        old = self.full(node.args[0], node.size)
        positions, values, mask = (self.full(arg, size) for arg in node.args[1:])
        rounds, places = np.divmod(np.arange(old.size), node.size)
        if flat.is_known(positions):
            writer = np.full(old.size, -1)
            starts = np.arange(self.count).repeat(size) * node.size
            writer[starts + np.clip(positions, 0, node.size - 1).astype(int)] = np.arange(
                len(starts)
            )
            writes: list[tuple[Flat, Array]] = [(writer >= 0, np.maximum(writer, 0))]
        else:
            writers = [rounds * size + k for k in range(size)]
            writes = [
                (flat.each(partial(apply, "equal"), flat.take(positions, w), places), w)
                for w in writers
            ]
        for hits, writer in writes:
            hits = flat.each(
                partial(apply, "logical_and"), hits, flat.take(mask, writer), graph=self.graph
            )
            old = flat.each(where, hits, flat.take(values, writer), old, graph=self.graph)
        return old

    def result(self, node: Node, stop: set[int]) -> Flat:
        whole, place = node.args[0], node.detail
        loop: Loop = whole.detail
        outside = {arg.id: arg for arg in whole.args if isinstance(arg, Node)}
        endless = not isinstance(loop.limit, Node) and loop.limit == math.inf
        roots = [node] if endless else [loop.limit, loop.first[place], loop.following[place]]
        captured = [outside[key] for key in needed(roots, outside) if key in outside]
        self.run(captured, stop)
        limits = self.full(loop.limit)
        if endless:
            if loop.outer is not None:
                raise _refusal()
            known = {key: flat.as_node(self.graph, line) for key, line in self.lines.items()}
            known |= {key: n for key, n in needed([node], stop).items() if key in stop}
            return flat.spread(substitute(self.graph, [node], known)[0], node.size)
        carried, following = loop.carried[place], loop.following[place]
        ops = [op for op in SUMMING if _accumulates(following, carried, op)]
        if not ops or not flat.is_known(limits) or getattr(loop.active, "loop", None) is loop:
            raise _refusal()
        counts = np.maximum(limits, 0).astype(int)
        parents = np.arange(self.count).repeat(counts)
        first = self.full(loop.first[place], node.size)
        if not len(parents):
            return first
        lines = {
            loop.counter.id: np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents] * 1.0
        }
        lines[carried.id] = np.full(len(parents) * node.size, float(ops[0] == "multiply"))
        for arg in captured:
            if arg.id in self.lines:
                index = parents[:, None] * arg.size + np.arange(arg.size)
                lines[arg.id] = flat.take(self.lines[arg.id], index.ravel())
        inner = _Rounds(self.graph, len(parents), lines)
        inner.run([following], {arg.id for arg in captured})
        terms = inner.full(following, node.size)
        groups = (parents[:, None] * node.size + np.arange(node.size)).ravel()
        if ops[0] == "add":
            found = flat.reduce("add", terms, groups, first.size)
        else:
            order = np.argsort(groups, kind="stable")
            found = product(flat.take(terms, order), groups[order], first.size)
        return flat.each(partial(apply, ops[0]), first, found, graph=self.graph)


def _own_nodes(outputs: Sequence[Value], stop: set[int]) -> dict[int, Node]:
    """Those that `outputs` need, short of `stop` and of loops."""
    loops = {node.id for node in ancestry(outputs, stop) if node.op == "loop"}
    return {
        node.id: node for node in ancestry(outputs, stop | loops) if node.id not in stop | loops
    }


def without_counted_loops(output: Value, inputs: Sequence[Node]) -> Value:
    if not isinstance(output, Node):
        return output
    rounds = _Rounds(output.graph, 1, {})
    rounds.run([output], {node.id for node in inputs})
    return flat.as_node(output.graph, rounds.line(output))
