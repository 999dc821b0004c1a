"""Lines of numbers, which are what arrays hold. A short one is unrolled, and a long one is a node.

Besides the operations on each entry, five act on a line as a whole: `take`, `join`, `reduce`,
`load` and `store`. All of NumPy's shapes and broadcasting come down to the tables that they read.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from tdmc._compiler.graph import (
    ANY_INTEGER,
    LOGIC,
    RULES,
    Array,
    Graph,
    Node,
    UntraceableError,
    Value,
    apply,
    flag,
    hull,
    integer,
    is_flag,
    real,
    span,
    where,
)
from tdmc._compiler.operations import OPERATIONS
from tdmc._compiler.tables import Table

# A node of more than one entry, or a 1-D array: of numbers, or of objects if it holds nodes.
Flat: TypeAlias = Any
SHORT = 128  # entries. A longer line is worked on in a loop
FEW = 16  # entries. No line this short is worth a loop, even if it comes from one
LONGEST = 2**22  # entries, for each of which a table has a place


def is_node(flat: Flat) -> bool:
    return isinstance(flat, Node) and flat.size > 1


def is_known(flat: Flat) -> bool:
    return isinstance(flat, np.ndarray) and flat.dtype != object


def line(values: Iterable[Value]) -> Array:
    return np.fromiter(values, object)


def graph_of(*flats: Flat) -> Graph | None:
    for flat in flats:
        for entry in flat if isinstance(flat, np.ndarray) and flat.dtype == object else [flat]:
            if isinstance(entry, Node):
                return entry.graph
    return None


def settled(flat: Flat) -> Flat:
    """An array of numbers, if there is no node in it."""
    unrolled = isinstance(flat, np.ndarray) and flat.dtype == object
    return np.array(flat.tolist()) if unrolled and graph_of(flat) is None else flat


def scalars(flat: Flat) -> Array:
    if isinstance(flat, Node):
        return line(entry(flat, k) for k in range(flat.size))
    return np.asarray(flat, dtype=object)


def entry(node: Node, position: int) -> Value:
    if node.size == 1:
        return node
    if node.op == "take":
        return entry(node.args[0], int(node.detail.values[position]))
    if node.op in ("input", "shared", "parameter"):
        return node.graph.node(node.op, detail=node.detail + position)
    if node.op == "table":
        value = node.detail.values[position].item()
        return bool(value) if node.kind == "flag" else int(value) if node.span else value
    if node.op == "join" and len(node.args) == node.size:
        return node.args[position]
    index = Table([position], dtype=int)
    return node.graph.node("take", node, kind=node.kind, detail=index, size=1, span=node.span)


def spread(value: Value, size: int) -> Flat:
    """A line of `size` entries, from one number or from such a line."""
    if isinstance(value, np.ndarray) or is_node(value):
        return value
    if not isinstance(value, Node):
        return np.full(size, value)
    if size <= FEW:
        return line([value] * size)
    return value.graph.node("same", value, kind=value.kind, size=size, span=value.span)


def as_node(graph: Graph, flat: Flat) -> Value:
    """The line as one node, or as a number if it has one entry."""
    flat = settled(flat)
    if not isinstance(flat, np.ndarray):
        return flat
    if len(flat) == 1:
        return flat.item()
    if is_known(flat):
        kind, whole = "flag" if flat.dtype == bool else "real", flat.dtype.kind in "iu"
        within = (int(flat.min()), int(flat.max())) if whole else None
        return graph.node("table", kind=kind, detail=Table(flat), size=len(flat), span=within)
    varies = np.array([isinstance(value, Node) for value in flat])
    if np.count_nonzero(~varies) <= FEW:
        return _joined(graph, list(flat))
    parts = _joined(graph, [*flat[varies], as_node(graph, flat[~varies])])
    return taken(parts, np.argsort(np.argsort(~varies, kind="stable")))


def _joined(graph: Graph, parts: Sequence[Value]) -> Node:
    size = sum(part.size if isinstance(part, Node) else 1 for part in parts)
    flags = all(map(is_flag, parts))
    args = map(flag if flags else real, parts)
    kind, within = ("flag", None) if flags else ("real", hull(*parts))
    return graph.node("join", *args, kind=kind, size=size, span=within)


def join(flats: Sequence[Flat]) -> Flat:
    flats = [flat for flat in flats if flat.size] or flats[:1]
    graph = graph_of(*flats)
    if len(flats) == 1 or graph is None:
        return flats[0] if len(flats) == 1 else np.concatenate(flats)
    if all(isinstance(flat, np.ndarray) and len(flat) <= SHORT for flat in flats):
        return np.concatenate([scalars(flat) for flat in flats])
    short = [isinstance(flat, np.ndarray) and len(flat) <= FEW for flat in flats]
    parts = [
        scalars(f) if few else [as_node(graph, f)] for f, few in zip(flats, short, strict=True)
    ]
    return _joined(graph, list(itertools.chain(*parts)))


def taken(value: Value, index: Array) -> Value:
    """The entries of a node at `index`, as one node. A single number stands for them all."""
    if not is_node(value) or (len(index) == value.size and (index == np.arange(len(index))).all()):
        return value
    if len(index) == 1:
        return entry(value, int(index[0]))
    if len(index) > LONGEST:
        raise UntraceableError(f"it makes an array of {len(index):,} entries for each walker")
    if value.op == "take":
        return taken(value.args[0], value.detail.values[index])
    if value.op == "table":
        detail, op, args = Table(value.detail.values[index]), "table", []
    else:
        detail, op, args = Table(index, dtype=int), "take", [value]
    return value.graph.node(
        op, *args, kind=value.kind, detail=detail, size=len(index), span=value.span
    )


def by_entry(node: Value) -> bool:
    """Whether each entry of `node` comes from the same entry of its operands."""
    return is_node(node) and node.op in OPERATIONS and node.op != "argument"


def take(flat: Flat, index: Array) -> Flat:
    if isinstance(flat, np.ndarray):
        graph = graph_of(flat) if len(index) > SHORT else None
        if graph is None:
            return flat[index]
        flat = as_node(graph, flat)
    if len(index) <= FEW:
        return line(entry(flat, k) for k in index.tolist())
    if not by_entry(flat) or 2 * len(index) > flat.size:
        return spread(taken(flat, index), len(index))
    # Work out only the entries that are wanted. The three components of a distance then come
    # together in one loop over the pairs, with nothing stored in between.
    nodes, parts = {flat.id: flat}, dict[int, Value]()
    for node in (waiting := [flat]):
        fresh = {a.id: a for a in node.args if by_entry(a) and a.id not in nodes}
        nodes |= fresh
        waiting += fresh.values()
    for key, node in sorted(nodes.items()):
        args = [parts[a.id] if by_entry(a) else taken(a, index) for a in node.args]
        parts[key] = rebuilt(node, args, len(index))
    return parts[flat.id]


def rebuilt(node: Node, args: Sequence[Value], size: int = 0) -> Node:
    """The same operation on other operands."""
    return node.graph.node(
        node.op, *args, kind=node.kind, detail=node.detail, size=size, span=node.span
    )


def each(rule: Callable[..., Value], *operands: Flat, graph: Graph | None = None) -> Flat:
    """`rule` for each entry. An operand may also be one number."""
    lines = [flat for flat in operands if isinstance(flat, np.ndarray) or is_node(flat)]
    size = lines[0].size
    if rule is RULES["power"] and _has_few_exponents(*operands):
        return _by_exponent(*operands)
    if size > SHORT or (size > FEW and any(map(is_node, lines))):
        graph = graph or graph_of(*operands)
        if graph is not None:
            return spread(rule(*(_operand(graph, flat) for flat in operands)), size)
    columns = [
        scalars(f) if isinstance(f, np.ndarray) or is_node(f) else [f] * size for f in operands
    ]
    return line(map(rule, *columns))


def _has_few_exponents(base: Flat, exponents: Flat) -> bool:
    return is_node(base) and is_known(exponents) and 1 < len(np.unique(exponents)) <= FEW


def _by_exponent(base: Node, exponents: Array) -> Flat:
    """A known whole exponent takes a few products, and one that is read from a table takes a
    logarithm. So raise to each in turn, and raise a broadcast entry only once."""
    source, places = base, np.arange(base.size)
    if base.op == "take":
        source, places = base.args[0], base.detail.values
    distinct, which = np.unique(exponents, return_inverse=True)
    wanted, order = np.unique(which * source.size + places, return_inverse=True)
    powers = []
    for k, exponent in enumerate(distinct.tolist()):
        raised = take(source, wanted[wanted // source.size == k] % source.size)
        powers.append(each(RULES["power"], raised, exponent))
    return take(join(powers), order)


def _operand(graph: Graph, flat: Flat) -> Value:
    flat = settled(flat)
    constant = is_known(flat) and flat.tobytes() == flat[:1].tobytes() * len(flat)
    return flat[0].item() if constant else as_node(graph, flat)


def fold(rule: Callable[..., Value], values: Sequence[Value]) -> Value:
    """Reduce in order, or by halves if there are many, which keeps dependency chains short."""
    if len(values) < 8:
        return functools.reduce(rule, values)
    half = len(values) // 2
    return rule(fold(rule, values[:half]), fold(rule, values[half:]))


def number(value: Value) -> Value:
    """A flag as 0 or 1, and anything else as it is."""
    return (
        int(value)
        if isinstance(value, bool | np.bool_)
        else real(value)
        if is_flag(value)
        else value
    )


def total(values: Sequence[Value]) -> Value:
    return fold(RULES["add"], [number(value) for value in values]) if len(values) else 0.0


IDENTITIES = {
    "add": 0.0,
    "minimum": np.inf,
    "maximum": -np.inf,
    "logical_and": True,
    "logical_or": False,
}


def reduced(op: str, node: Node, groups: Array | None = None, count: int = 1) -> Node:
    """One node, whose entry k combines those of `node` for which `groups` says k."""
    graph, node = node.graph, flag(node) if op in LOGIC else real(node)
    within = ANY_INTEGER if op == "add" and node.span else node.span
    detail = op, None if count == 1 else Table(groups, dtype=int)
    return graph.node("reduce", node, kind=node.kind, detail=detail, size=count, span=within)


def reduce(op: str, flat: Flat, groups: Array, count: int) -> Flat:
    """The same for any line. `op` is one of IDENTITIES."""
    graph = graph_of(flat)
    if graph is None:
        result = np.full(count, IDENTITIES[op])
        getattr(np, op).at(result, groups, settled(flat))
        return result
    if is_node(flat) and flat.size > FEW:
        found = reduced(op, flat, groups, count)
        return found if count > FEW else scalars(found)
    members: list[list[Value]] = [[] for _ in range(count)]
    for group, value in zip(groups.tolist(), scalars(flat), strict=True):
        members[group].append(flag(value) if op in LOGIC else number(value))
    return line(fold(RULES[op], values) if values else IDENTITIES[op] for values in members)


def loader(flat: Flat, graph: Graph) -> Callable[[Value], Value]:
    """What gives the entry at a computed position. One out of range gives some other entry."""
    flat = settled(flat)
    if is_known(flat):
        table, within = Table(flat), hull(flat.min(), flat.max())
        typed = (
            flag if flat.dtype == bool else functools.partial(integer, within=within or ANY_INTEGER)
        )
        return lambda position: typed(table[position]) if within else table[position]
    if flat.size <= FEW:
        return functools.partial(_chosen, scalars(flat))
    source = as_node(graph, flat)

    def load(position: Value) -> Value:
        if not isinstance(position, Node):
            return entry(source, min(max(int(position), 0), source.size - 1))
        return graph.node(
            "load", source, position, kind=source.kind, size=position.size, span=source.span
        )

    return load


def _chosen(options: Array, position: Value) -> Value:
    result = options[0]
    for k in range(1, len(options)):
        result = where(apply("equal", position, k), options[k], result)
    return result


def store(graph: Graph, flat: Flat, positions: Flat, values: Flat, mask: Value) -> Flat:
    """`flat`, with `values` at `positions` where `mask` holds. Of repeats, the last one counts."""
    masks = spread(mask, positions.size)
    if positions.size > FEW and flat.size > FEW:
        writes: Any = [[as_node(graph, part) for part in (positions, values)]]
        writes[0].append(as_node(graph, mask))
    else:
        writes = zip(*map(scalars, (positions, values, masks)), strict=True)
    for position, value, wanted in writes:
        if flat.size <= FEW:
            hits = (apply("logical_and", wanted, position == k) for k in range(flat.size))
            flat = line(map(where, hits, [value] * flat.size, scalars(flat)))
        else:
            old = as_node(graph, flat)
            args = old, real(position), flag(value) if is_flag(old) else real(value), flag(wanted)
            within = hull(old, value) if span(old) and not is_flag(old) else None
            flat = graph.node("store", *args, kind=old.kind, size=old.size, span=within)
    return flat
