"""How near a state is to a set, read from the comparisons in the set's own function."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdmc._compiler import COMPARISONS, Node, Value, ancestry, flat, pieces, real, total, where
from tdmc._compiler.interpreter import interpret
from tdmc._compiler.loops import substitute
from tdmc._dynamics.base import Process
from tdmc._engine.fields import COMMON
from tdmc._engine.kernels import Walker
from tdmc._engine.stepping import stepping_of
from tdmc._model import ModelFunction, Recording, State

MOST_COUNTED = 32  # conditions. A count of more moves smoothly enough as it is


def record_margins(
    recording: Recording, sets: Mapping[str, ModelFunction], state: State
) -> dict[str, Value]:
    """The margin of each set whose function can be traced."""
    margins, checks = {}, len(recording.checks)
    for name, function in sets.items():
        if not recording.model.readings.may_trace(function):
            continue
        if (found := margin(recording.event(function, state))) is not None:
            margins[name] = found
    del recording.checks[checks:]  # `ends_in` need make sense only at the horizon
    return margins


def margins_at(
    model: Process, sets: Mapping[str, ModelFunction], x: Any, t: Any
) -> dict[str, Value]:
    """The same for a state given as numbers, or as nodes of another graph."""
    stepping = stepping_of(model)
    walker = Walker(model, COMMON.plus(stepping.fields()))
    state = stepping.state(walker)
    sets = {
        name: f
        for name, f in sets.items()
        if state.v is None or "v" not in f.with_velocities().needs
    }
    margins = record_margins(walker.recording, sets, state)
    graph = flat.graph_of(*pieces(x), t)
    lines = (
        [np.ravel(x) * 1.0]
        if graph is None and flat.is_node(pieces(state.x)[0])
        else pieces(x, graph)
    )
    known = {
        node.id: value for node, value in zip([*pieces(state.x), state.t], [*lines, t], strict=True)
    }
    for node in ancestry(margins.values(), known):
        if node.op == "parameter" and model.parameters is not None:
            line = model.parameters.line[node.detail :][: node.size]
            known[node.id] = line.squeeze()[()] if graph is None else flat.as_node(graph, line)
    if graph is None:
        return {name: interpret([found], known)[0].item() for name, found in margins.items()}
    known = {k: graph.node("argument", real(value), detail=k) for k, value in known.items()}
    return dict(zip(margins, substitute(graph, list(margins.values()), known), strict=True))


def margin(inside: Value) -> Value | None:
    """Negative outside the set, and rising to 0 at its edge. None if nothing is compared.

    Where several conditions must all hold, their shortfalls add up. Where one will do, the nearest
    counts.
    """
    if not isinstance(inside, Node):
        return None
    margins: dict[int, Value] = {}
    compared = {node.id for node in ancestry([inside]) if node.op in COMPARISONS}
    for node in ancestry([inside], compared):
        known = [
            arg for arg in node.args if isinstance(arg, Node) and margins.get(arg.id) is not None
        ]
        parts = [margins[arg.id] for arg in known]
        if len(parts) == 2:
            parts = list(map(_untied, known, parts))
        if node.op in COMPARISONS:
            margins[node.id] = _of_comparison(node)
        elif node.op == "logical_not" and parts:
            margins[node.id] = -parts[0]
        elif node.op == "logical_and" and len(parts) == 2:
            margins[node.id] = _both(*parts)
        elif node.op == "logical_or" and len(parts) == 2:
            margins[node.id] = -_both(-parts[0], -parts[1])
        elif node.op == "reduce" and parts:
            margins[node.id] = _of_all(
                node, parts[0] * (1.0 if node.detail[0] == "logical_and" else -1.0), known[0]
            )
        elif node.op == "take" and parts:
            margins[node.id] = flat.taken(parts[0], node.detail.values)
        elif parts and getattr(parts[0], "size", 1) == node.size and node.op != "loop":
            margins[node.id] = parts[0]
    found = margins.get(inside.id)
    return None if found is None else where(abs(found) < math.inf, found, 0.0)


def _of_comparison(node: Node) -> Value:
    left, right = map(real, node.args)
    if node.op == "not_equal" and isinstance(left, Node) and left.op == "where":
        condition, *values = left.args
        if not any(isinstance(v, Node) for v in (*values, right)) and values == [1.0, right]:
            return margin(condition)  # a condition that was turned into a number, and back
    if node.op in ("less", "less_equal"):
        fixed = isinstance(left, float) or isinstance(right, float)
        return _of_count(left, right, strict=node.op == "less") if fixed else right - left
    return abs(right - left) * (-1.0 if node.op == "equal" else 1.0)


def _of_all(node: Node, found: Value, conditions: Node) -> Value | None:
    """For np.all of a long array, given its margins; for np.any, given their negatives."""
    if node.detail[0] not in ("logical_and", "logical_or") or not flat.is_node(found):
        return None
    sign, groups = (
        1.0 if node.detail[0] == "logical_and" else -1.0,
        node.detail[1] and node.detail[1].values,
    )
    found = _untied(conditions if sign > 0 else ~conditions, found)
    short, least = (
        flat.reduced(op, v, groups, node.size)
        for op, v in (("add", np.minimum(found, 0.0)), ("minimum", found))
    )
    return sign * where(short < 0, short, least)


def _both(a: Value, b: Value) -> Value:
    return where((a < 0) & (b < 0), a + b, np.minimum(a, b))


def _untied(condition: Node, found: Value) -> Value:
    """A tie counts as 1 either way, or conditions on whole numbers would not add up."""
    return where(found == 0, where(condition, 1.0, -1.0), found)


def _counted(value: Value) -> list[Node]:
    """The conditions that `value` counts, or none if it is no such count."""
    terms, conditions = [value], []
    for term in terms:
        op = term.op if isinstance(term, Node) and len(terms) < 2 * MOST_COUNTED else ""
        if op == "add":
            terms += term.args
        elif op == "where" and list(map(repr, term.args[1:])) == ["1.0", "0.0"]:
            conditions.append(term.args[0])
        elif isinstance(term, Node) or term != 0:
            return []
    return conditions


def _of_count(left: Value, right: Value, *, strict: bool) -> Value:
    """Where k of some conditions must hold, or must fail, the k least shortfalls add up."""
    holding = isinstance(left, float)
    conditions = _counted(right if holding else left)
    bound = left if holding else len(conditions) - right
    found = [margin(condition) for condition in conditions]
    if not 0 <= bound <= len(conditions) > 1 or any(m is None for m in found):
        return right - left
    needed, nearest = math.floor(bound) + 1 if strict else math.ceil(bound), list[Value]()
    for each in map(_untied, conditions, found):
        shortfall = np.maximum(-each if holding else each, 0.0)
        for k, kept in enumerate(nearest):
            nearest[k], shortfall = np.minimum(kept, shortfall), np.maximum(kept, shortfall)
        nearest = [*nearest, shortfall][:needed]
    return where(total(nearest) > 0, -total(nearest), right - left)
