"""The gradient and the Laplacian together, in one pass forwards.

Each value carries its Laplacian and its slopes in just those inputs that it depends on. A pair's
distance has six, however many atoms there are. Between two operations on whole lines, the chain
rule gives, for y = f(a_1, a_2, ...),

    laplacian y = sum_i f_i laplacian a_i + sum_ij f_ij (gradient a_i . gradient a_j).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.derivatives.reverse import gradient, operands
from tdmc._compiler.flat import Flat
from tdmc._compiler.graph import Array, Node, UntraceableError, Value, ancestry, apply, where

WHOLE_LINE = ("take", "join", "reduce")
MOST_OPERATIONS = 40_000  # some ten seconds' worth
MOST_INLETS = 4  # of one f, since each costs another pass through its operations


class Slopes(NamedTuple):
    """Entry `rows[k]` has the slope `values[k]` in input `columns[k]`. No such pair repeats."""

    rows: Array
    columns: Array
    values: Flat


class Jet(NamedTuple):
    slopes: list[Slopes]  # to be added up
    laplacian: Value  # one number may stand for all entries


def _times(a: Value, b: Value) -> Value:
    for known, other in (a, b), (b, a):
        if not isinstance(known, Node) and known in (0, 1):
            return other if known else 0.0
    return apply("multiply", a, b)


def _chained(outer: Value, inner: Value) -> Value:
    """Where the outer slope is 0, as on a branch not taken, the inner one may be nan."""
    product = _times(outer, inner)
    return where(outer != 0, product, 0.0) if isinstance(inner, Node) else product


def _total(terms: Sequence[Value]) -> Value:
    return flat.total([term for term in terms if isinstance(term, Node) or term != 0])


class _Forward:
    def __init__(self, inputs: Sequence[Node], others: Sequence[Node], weights: Array) -> None:
        self.graph, self.weights, self.width = inputs[0].graph, weights, len(weights)
        self.jets, self.limit = dict[int, Jet](), self.graph.operations + MOST_OPERATIONS
        self.boundary = {node.id: node for node in (*inputs, *others)}
        for node, end in zip(inputs, np.cumsum([node.size for node in inputs]), strict=True):
            rows = np.arange(node.size)
            self.jets[node.id] = Jet(
                [Slopes(rows, end - node.size + rows, np.ones(node.size))], 0.0
            )
        self.varying = set(self.jets)

    def varies(self, value: Value) -> bool:
        return isinstance(value, Node) and value.id in self.varying

    def of(self, output: Node) -> Jet:
        order = [n for n in ancestry([output], self.boundary) if n.id not in self.boundary]
        for node in order:
            if any(map(self.varies, operands(node))):
                self.varying.add(node.id)
        inlets: dict[int, set[int]] = {}

        def behind(args: Sequence[Node]) -> set[int]:
            return set().union(*({a.id} if a.id in self.jets else inlets[a.id] for a in args))

        for node in filter(self.varies, order):
            args = [arg for arg in operands(node) if self.varies(arg)]
            if node.op in WHOLE_LINE:
                self.jets[node.id] = getattr(self, node.op)(node)
                continue
            if len(behind(args)) > MOST_INLETS:
                for arg in args:
                    self.jet(arg)
            inlets[node.id] = behind(args)
        return self.jet(output)

    def jet(self, value: Value) -> Jet:
        if not self.varies(value):
            return Jet([], 0.0)
        if value.id not in self.jets:
            self.jets[value.id] = self.chain(value)
            if self.graph.operations > self.limit:
                raise UntraceableError("its exact Laplacian would take too long to compile")
        return self.jets[value.id]

    def summed(self, values: Flat, rows: Array, size: int) -> Flat:
        if len(rows) == size and (rows == np.arange(size)).all():
            return values
        return flat.reduce("add", values, rows, size)

    def merged(self, parts: list[Slopes]) -> list[Slopes]:
        keys = [part.rows * self.width + part.columns for part in parts]
        unique = np.unique(np.concatenate(keys)) if keys else np.zeros(0, int)
        if len(unique) == sum(map(len, keys)):
            return parts
        places = [np.searchsorted(unique, key) for key in keys]
        if all(part.values.size <= flat.FEW for part in parts):
            parts = [Slopes(unique, unique, flat.join([part.values for part in parts]))]
            places = [np.concatenate(places)]
        sums = [self.summed(p.values, k, len(unique)) for p, k in zip(parts, places, strict=True)]
        values = flat.each(lambda *terms: _total(terms), *sums, graph=self.graph)
        return [Slopes(*np.divmod(unique, self.width), values)]

    def picked(self, jet: Jet, index: Array) -> Jet:
        parts = []
        for rows, columns, values in jet.slopes:
            order = np.argsort(rows, kind="stable")
            first, last = (np.searchsorted(rows[order], index, side) for side in ("left", "right"))
            new = np.repeat(np.arange(len(index)), last - first)
            old = order[np.arange(len(new)) + (last - np.cumsum(last - first))[new]]
            parts += [Slopes(new, columns[old], flat.take(values, old))] if len(new) else []
        return Jet(parts, flat.taken(jet.laplacian, index))

    def take(self, node: Node) -> Jet:
        return self.picked(self.jet(node.args[0]), node.detail.values)

    def join(self, node: Node) -> Jet:
        parts, laplacians, first = [], [], 0
        for arg in node.args:
            jet, size = self.jet(arg), getattr(arg, "size", 1)
            parts += [part._replace(rows=part.rows + first) for part in jet.slopes]
            laplacians.append(flat.spread(jet.laplacian, size))
            first += size
        rows, columns, values = zip(*parts, strict=True)
        slopes = Slopes(np.concatenate(rows), np.concatenate(columns), flat.join(values))
        return Jet([slopes], self.as_value(flat.join(laplacians)))

    def reduce(self, node: Node) -> Jet:
        (op, table), source = node.detail, node.args[0]
        if op != "add":
            raise UntraceableError(f"the compiler cannot differentiate {op} here")
        jet, groups = self.jet(source), table.values if table else np.zeros(source.size, int)
        parts = self.merged([part._replace(rows=groups[part.rows]) for part in jet.slopes])
        laplacian = flat.reduce("add", flat.spread(jet.laplacian, source.size), groups, node.size)
        return Jet(parts, self.as_value(laplacian))

    def as_value(self, values: Flat) -> Value:
        values = flat.settled(values)
        if flat.is_known(values) and (values == values[0]).all():
            return float(values[0])
        return flat.as_node(self.graph, values)

    def overlap(self, a: Jet, b: Jet, size: int) -> Value:
        """The weighted dot product of two gradients, for each entry."""
        terms = []
        for p, q in itertools.product(a.slopes, b.slopes):
            ours, theirs = (part.rows * self.width + part.columns for part in (p, q))
            _, i, j = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
            if len(i):
                factors = flat.take(p.values, i), flat.take(q.values, j), self.weights[p.columns[i]]
                values = flat.each(
                    lambda u, v, w: _times(_times(u, v), w), *factors, graph=self.graph
                )
                terms.append(self.as_value(self.summed(values, p.rows[i], size)))
        return _total(terms)

    def chain(self, output: Node) -> Jet:
        """For a value that depends on each entry of some others through that entry alone."""
        stop = self.jets.keys() | self.boundary.keys()
        reached = sorted(ancestry([output], stop), key=lambda node: node.id)
        inlets = [node for node in reached if node.id in self.jets]
        fixed, size = [node for node in reached if node.id in stop], output.size
        jets = [self.jets[node.id] for node in inlets]
        jets = [
            j if n.size == size else self.picked(j, np.zeros(size, int))
            for n, j in zip(inlets, jets, strict=True)
        ]
        columns = [
            {c for part in jet.slopes for c in np.unique(part.columns).tolist()} for jet in jets
        ]
        parts, terms = [], []
        for i, slope in enumerate(gradient(output, inlets, fixed, by_entry=True)):
            if not isinstance(slope, Node) and slope == 0:
                continue
            for rows, used, values in jets[i].slopes:
                outer = flat.taken(slope, rows)
                parts.append(
                    Slopes(rows, used, flat.each(_chained, outer, values, graph=self.graph))
                )
            terms.append(_chained(slope, jets[i].laplacian))
            near = [j for j in range(i, len(inlets)) if columns[i] & columns[j]]
            dots = {
                j: self.overlap(jets[i], jets[j], size) for j in near if isinstance(slope, Node)
            }
            dots = {j: dot for j, dot in dots.items() if isinstance(dot, Node) or dot != 0}
            bends = gradient(slope, [inlets[j] for j in dots], fixed, by_entry=True) if dots else []
            for (j, dot), bend in zip(dots.items(), bends, strict=True):
                terms.append(_times(_chained(bend, dot), 1.0 if i == j else 2.0))
        return Jet(self.merged(parts), _total(terms))


def laplacian(
    output: Value, inputs: Sequence[Node], others: Sequence[Node], weights: Array
) -> tuple[Flat, Value]:
    """The gradient in a line, and the sum of the second derivatives, each times its weight."""
    forward = _Forward(inputs, others, weights)
    jet = forward.of(output) if isinstance(output, Node) else Jet([], 0.0)
    if not jet.slopes:
        return np.zeros(len(weights)), 0.0
    columns = np.concatenate([part.columns for part in jet.slopes])
    values = flat.join([part.values for part in jet.slopes])
    return forward.summed(values, columns, len(weights)), jet.laplacian


def steepness(output: Value, inputs: Sequence[Node], weights: Array) -> Value:
    """For each entry of `output`, the sum of the squares of its slopes, each times its weight."""
    if not isinstance(output, Node):
        return 0.0
    forward = _Forward(inputs, (), weights)
    jet = forward.of(output)
    return forward.overlap(jet, jet, output.size)
