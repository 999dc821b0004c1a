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
    earlier_checks = len(recording.checks)
    margins = {}
    for name, function in sets.items():
        if not recording.model.readings.may_trace(function):
            continue
        found = margin(recording.event(function, state))
        if found is not None:
            margins[name] = found
    del recording.checks[earlier_checks:]  # `ends_in` need make sense only at the horizon
    return margins


def margins_at(
    model: Process, sets: Mapping[str, ModelFunction], x: Any, t: Any
) -> dict[str, Value]:
    """The same for a state given as numbers, or as nodes of another graph.

    The margins are recorded for a walker of their own, and `x` and `t` are then put in its place.
    """
    stepping = stepping_of(model)
    walker = Walker(model, COMMON.plus(stepping.fields()))
    state = stepping.state(walker)
    if state.v is not None:  # no velocities are given
        sets = {name: f for name, f in sets.items() if "v" not in f.with_velocities().needs}
    margins = record_margins(walker.recording, sets, state)

    graph = flat.graph_of(*pieces(x), t)  # None for numbers
    is_one_long_node = graph is None and flat.is_node(pieces(state.x)[0])
    given = [np.ravel(x) * 1.0] if is_one_long_node else pieces(x, graph)
    recorded = [*pieces(state.x), state.t]
    known = {node.id: value for node, value in zip(recorded, [*given, t], strict=True)}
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
    margins: dict[int, Value | None] = {}
    comparisons = {node.id for node in ancestry([inside]) if node.op in COMPARISONS}
    for node in ancestry([inside], comparisons):
        if node.op in COMPARISONS:
            margins[node.id] = _of_comparison(node)
            continue
        arguments = [argument for argument in node.args if isinstance(argument, Node)]
        conditions = [each for each in arguments if margins.get(each.id) is not None]
        if conditions:
            parts = [margins[each.id] for each in conditions]
            margins[node.id] = _of_combination(node, conditions, parts)
    found = margins.get(inside.id)
    return None if found is None else where(abs(found) < math.inf, found, 0.0)


def _of_combination(node: Node, conditions: list[Node], parts: list[Value]) -> Value | None:
    """For an operation on some `conditions`, whose margins are `parts`."""
    if len(parts) == 2:
        parts = list(map(_untied, conditions, parts))
        if node.op == "logical_and":
            return _both(*parts)
        if node.op == "logical_or":
            return -_both(-parts[0], -parts[1])
    if node.op == "logical_not":
        return -parts[0]
    if node.op == "reduce":
        return _of_reduction(node, conditions[0], parts[0])
    if node.op == "take":
        return flat.taken(parts[0], node.detail.values)
    # Anything else, such as a choice or a change of type, is taken to pass its condition on.
    keeps_size = getattr(parts[0], "size", 1) == node.size
    return parts[0] if keeps_size and node.op != "loop" else None


def _of_comparison(node: Node) -> Value:
    """The compiler has turned each a > b into b < a."""
    left, right = map(real, node.args)
    if node.op == "not_equal" and isinstance(left, Node) and left.op == "where":
        condition, *values = left.args
        are_numbers = not any(isinstance(value, Node) for value in (*values, right))
        if are_numbers and values == [1.0, right]:
            return margin(condition)  # a condition that was turned into a number, and back
    if node.op in ("less", "less_equal"):
        may_be_count = isinstance(left, float) or isinstance(right, float)
        return _of_count(left, right, strict=node.op == "less") if may_be_count else right - left
    sign = -1.0 if node.op == "equal" else 1.0
    return abs(right - left) * sign


def _of_reduction(node: Node, conditions: Node, margins: Value) -> Value | None:
    """For np.all or np.any of a long array. Any holds unless all of the opposites do."""
    operation, grouping = node.detail[:2]
    is_all = operation == "logical_and"
    sign = 1.0 if is_all else -1.0
    margins = margins * sign
    if operation not in ("logical_and", "logical_or") or not flat.is_node(margins):
        return None
    groups = grouping and grouping.values
    margins = _untied(conditions if is_all else ~conditions, margins)
    shortfall = flat.reduced("add", np.minimum(margins, 0.0), groups, node.size)
    least = flat.reduced("minimum", margins, groups, node.size)
    return sign * where(shortfall < 0, shortfall, least)


def _both(a: Value, b: Value) -> Value:
    return where((a < 0) & (b < 0), a + b, np.minimum(a, b))


def _untied(condition: Node, found: Value) -> Value:
    """A tie counts as 1 either way, or conditions on whole numbers would not add up."""
    return where(found == 0, where(condition, 1.0, -1.0), found)


def _counted(value: Value) -> list[Node]:
    """The conditions that `value` counts, or none if it is no such count."""
    conditions = []
    terms = [value]
    for term in terms:  # which grow as sums are taken apart
        is_in_reach = isinstance(term, Node) and len(terms) < 2 * MOST_COUNTED
        if is_in_reach and term.op == "add":
            terms += term.args
        elif is_in_reach and _is_indicator(term):
            conditions.append(term.args[0])
        elif isinstance(term, Node) or term != 0:
            return []
    return conditions


def _is_indicator(node: Node) -> bool:
    """Whether it is where(condition, 1.0, 0.0). To compare a node by == would record a node."""
    return node.op == "where" and list(map(repr, node.args[1:])) == ["1.0", "0.0"]


def _of_count(left: Value, right: Value, *, strict: bool) -> Value:
    """For left < right, where one is a number and the other may be a count of conditions.

    A count moves in whole steps, and so hides how near the next condition is. So where k of the
    conditions must hold, or must fail, the k least shortfalls add up.
    """
    must_hold = isinstance(left, float)
    conditions = _counted(right if must_hold else left)
    bound = left if must_hold else len(conditions) - right
    margins = [margin(condition) for condition in conditions]
    is_count = len(conditions) > 1 and 0 <= bound <= len(conditions)
    if not is_count or any(each is None for each in margins):
        return right - left

    needed = math.floor(bound) + 1 if strict else math.ceil(bound)
    least: list[Value] = []
    for each in map(_untied, conditions, margins):
        shortfall = np.maximum(-each if must_hold else each, 0.0)
        least = _inserted(least, shortfall)[:needed]
    return where(total(least) > 0, -total(least), right - left)


def _inserted(rising: list[Value], value: Value) -> list[Value]:
    """A step of insertion sort, with no branch, since the values may be nodes."""
    result = []
    for kept in rising:
        result.append(np.minimum(kept, value))
        value = np.maximum(kept, value)
    return [*result, value]
