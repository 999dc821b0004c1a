"""How near a state is to a set, read from the comparisons in the set's own function."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdmc._compiler import COMPARISONS, Node, Value, ancestry, entries, plain, real, total, where
from tdmc._compiler.interpreter import interpret
from tdmc._dynamics.base import Process
from tdmc._engine.problem import Walker
from tdmc._model import ModelFunction, Recording, State

MOST_COUNTED = 32  # conditions. A count of more moves smoothly enough as it is


def record_margins(
    recording: Recording, sets: Mapping[str, ModelFunction], state: State
) -> dict[str, Value]:
    """The margin of each set whose function can be traced."""
    margins, checks = {}, len(recording.checks)
    for name, function in sets.items():
        if function.batched or recording.model.verdict(function) is False:
            continue
        if (found := margin(recording.event(function, state))) is not None:
            margins[name] = found
    del recording.checks[checks:]  # `ends_in` need make sense only at the horizon
    return margins


def margins_at(
    model: Process, sets: Mapping[str, ModelFunction], x: Any, t: Any
) -> dict[str, Value]:
    """The same for a state given as numbers, or as nodes of another graph."""
    walker = Walker(model)
    state = walker.state
    sets = {
        name: f
        for name, f in sets.items()
        if state.v is None or "v" not in f.with_velocities().needs
    }
    margins = record_margins(walker.recording, sets, state)
    given = zip([*entries(state.x), state.t], map(real, [*entries(x), t]), strict=True)
    known = {node.id: value for node, value in given}
    graphs = [value.graph for value in known.values() if isinstance(value, Node)]
    if not graphs:
        return {name: interpret(plain(found), known)[0].item() for name, found in margins.items()}
    known = {k: graphs[0].node("argument", value) for k, value in known.items()}
    for node in ancestry(margins.values(), set(known)):
        if node.id not in known:
            args = (known[arg.id] if isinstance(arg, Node) else arg for arg in node.args)
            known[node.id] = graphs[0].node(node.op, *args, kind=node.kind, detail=node.detail)
    return {name: known[found.id] for name, found in margins.items()}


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
        elif parts:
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
