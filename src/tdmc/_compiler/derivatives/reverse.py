"""Reverse-mode derivatives of a graph.

A term of an adjoint keeps two things aside until it has to apply them. One is a known factor, so
that a chain of constants costs one multiplication. The other is the condition under which the term
counts at all, so that a nan on the branch not taken is never multiplied into the result.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.graph import Node, UntraceableError, Value, ancestry, both, either, where
from tdmc._compiler.loops import is_result, reopen
from tdmc._compiler.operations import OPERATIONS, SPECIAL_SLOPES, Term, special

MOST_IN_LOOPS = 10_000  # operations in the copies of loops that one gradient takes


def _partial(node: Node, position: int) -> Term:
    if node.op == "ufunc":
        term = Term(1, _slope_of_ufunc(node, position))
    else:
        term = OPERATIONS[node.op].slopes[position](*node.args, node)
    if node.op == "sqrt" or (node.op == "half_power" and node.detail > 0):
        term = term._replace(condition=node != 0)  # the tip of a cone, such as |x| at 0, is flat
    if term.value is None or isinstance(term.value, Node):
        return term
    return Term(term.factor * float(term.value), None, term.condition)


def _slope_of_ufunc(node: Node, position: int) -> Value:
    name, x = node.detail[0].__name__, node.args[position]
    if name in SPECIAL_SLOPES and position == len(node.args) - 1:
        return SPECIAL_SLOPES[name](special(), *node.args, node)

    def at(point: Value) -> Value:
        return flat.rebuilt(node, [*node.args[:position], point, *node.args[position + 1 :]])

    # A power of 2, so that it has no slope of its own; and small beside x, in case 0 is an edge.
    step = np.exp2(np.floor(np.log2(np.clip(abs(x), 1e-2, 10.0))) - 10)
    return (8 * (at(x + step) - at(x - step)) - (at(x + 2 * step) - at(x - 2 * step))) / (12 * step)


def _product(a: Term, b: Term) -> Term:
    value = a.value if b.value is None else b.value if a.value is None else a.value * b.value
    return Term(a.factor * b.factor, value, both(a.condition, b.condition))


def _sum(terms: list[Term]) -> Term:
    if len(terms) == 1:
        return terms[0]
    shared = all(term.condition is terms[0].condition for term in terms)
    factor = terms[0].factor if 1e-100 < abs(terms[0].factor) < 1e100 else 1.0
    result: Value = None
    for term in terms:
        value = 1.0 if term.value is None else term.value
        if abs(term.factor) != abs(factor):
            value = term.factor / factor * value
        if not shared:
            value = where(term.condition, value, 0.0)
        if term.factor == -factor:
            result = -value if result is None else result - value
        else:
            result = value if result is None else result + value
    conditions = [term.condition for term in (terms[:1] if shared else terms)]
    return Term(factor, result, reduce(either, conditions))


def _applied(term: Term, factor: float = 1.0) -> Value:
    value = 1.0 if term.value is None else term.value
    return where(term.condition, value if factor == 1 else factor * value, 0.0)


def _part(term: Term, index: np.ndarray) -> Term:
    return Term(term.factor, flat.taken(term.value, index), flat.taken(term.condition, index))


def _gathered(node: Node, values: flat.Flat, index: np.ndarray, factor: float) -> Term:
    """The adjoint of `node`, from those of some of its entries. Others may well be nan."""
    value = flat.as_node(node.graph, flat.reduce("add", values, index, node.size))
    return Term(factor, value, value != 0)


def _tangents(node: Node, seed: Node) -> list[Value]:
    """The slopes in `seed` of what a loop carries, by carrying them along with it."""
    graph, old = node.graph, node.detail
    loop, following, active = reopen(graph, old, {})
    try:
        places = [k for k, n in enumerate(loop.carried) if n.kind == "real" and not n.span]
        values = [loop.carried[k] for k in places]
        if any(value.size > 1 for value in (*values, seed)):
            raise UntraceableError("the compiler cannot differentiate a `while` over a long array")
        slopes = [loop.carry(float(loop.first[k] is seed), loop.carried[k]) for k in places]
        captured = [arg for arg in node.args if isinstance(arg, Node)]
        for k in places:
            *inner, direct = gradient(following[k], [*values, seed], captured)
            # As in `Term`: a slope of 0 cancels a nan.
            terms = (where(b != 0, a * b, 0.0) for a, b in zip(inner, slopes, strict=True))
            following.append(sum(terms, direct))
        results = loop.close(following, active, old.alive)
    finally:
        loop.abandon()
    found: dict[int, Value] = dict(zip(places, results[len(old.carried) :], strict=True))
    return [found.get(k, 0.0) for k in range(len(old.carried))]


def operands(node: Node) -> list[Value]:
    """What a node's value varies with."""
    if node.kind == "flag" or node.span or (node.op == "item" and not is_result(node)):
        return []
    if node.op in OPERATIONS and node.op != "ufunc" and not OPERATIONS[node.op].slopes:
        return []
    return list(node.args)


class _Sweep:
    def __init__(self, varying: set[int], by_entry: bool) -> None:
        self.varying, self.by_entry, self.in_loops = varying, by_entry, 0
        self.terms: dict[int, list[Term]] = {}
        self.picks: dict[int, list[tuple[int, Term]]] = {}  # of single entries
        self.tangents: dict[tuple[int, int], list[Node]] = {}

    def varies(self, value: Value) -> bool:
        return isinstance(value, Node) and value.id in self.varying

    def add(self, node: Node, term: Term) -> None:
        self.terms.setdefault(node.id, []).append(term)

    def adjoint(self, node: Node) -> Term | None:
        if picks := self.picks.pop(node.id, None):
            values = flat.line(_applied(term, term.factor) for _, term in picks)
            self.add(node, _gathered(node, values, np.array([k for k, _ in picks]), 1.0))
        return _sum(self.terms[node.id]) if node.id in self.terms else None

    def pass_back(self, node: Node, adjoint: Term) -> None:
        source = node.args[0]
        if node.op in OPERATIONS:
            for position, arg in enumerate(node.args):
                if self.varies(arg):
                    term = _product(adjoint, _partial(node, position))
                    if arg.size < node.size and not self.by_entry:
                        values = flat.spread(_applied(term), node.size)
                        term = _gathered(arg, values, np.zeros(node.size, int), term.factor)
                    self.add(arg, term)
        elif node.op == "take" and node.size == 1:
            self.picks.setdefault(source.id, []).append((node.detail.values[0], adjoint))
        elif node.op == "take":
            values = flat.spread(_applied(adjoint), node.size)
            self.add(source, _gathered(source, values, node.detail.values, adjoint.factor))
        elif node.op == "reduce" and node.detail[0] == "add":
            self.add(source, _part(adjoint, node.detail[1].values) if node.size > 1 else adjoint)
        elif node.op == "join":
            ends = np.cumsum([getattr(arg, "size", 1) for arg in node.args])
            for arg, end in zip(node.args, ends, strict=True):
                if self.varies(arg):
                    self.add(arg, _part(adjoint, np.arange(end - arg.size, end)))
        elif is_result(node):
            for arg in {arg.id: arg for arg in source.args if self.varies(arg)}.values():
                if (source.id, arg.id) not in self.tangents:
                    before = len(node.graph.nodes)
                    self.tangents[source.id, arg.id] = _tangents(source, arg)
                    self.in_loops += len(node.graph.nodes) - before
                if self.in_loops > MOST_IN_LOOPS:
                    raise UntraceableError("its `while` loops depend on too many numbers")
                self.add(
                    arg, _product(adjoint, Term(1, self.tangents[source.id, arg.id][node.detail]))
                )
        else:
            raise UntraceableError(f"the compiler cannot differentiate {node.op} here")


def gradient(
    output: Value, inputs: Sequence[Node], others: Sequence[Node] = (), *, by_entry: bool = False
) -> list[Value]:
    """The derivative of `output` with respect to each of `inputs`, with `others` held fixed.

    If `by_entry`, each entry of the output depends only on that entry of the inputs, and gets a
    derivative of its own. A derivative that is the same for all entries may be a single number.
    """
    sweep = _Sweep({node.id for node in inputs}, by_entry)
    boundary = sweep.varying | {node.id for node in others}
    order = [node for node in ancestry([output], boundary) if node.id not in boundary]
    for node in order:
        if any(map(sweep.varies, operands(node))):
            sweep.varying.add(node.id)
    if isinstance(output, Node):
        sweep.add(output, Term(1))
    for node in reversed(order):
        if node.id in sweep.varying and (adjoint := sweep.adjoint(node)) is not None:
            sweep.pass_back(node, adjoint)
    results = [sweep.adjoint(node) or Term(0) for node in inputs]
    return [_applied(term, float(term.factor)) for term in results]
