"""Read a statement of Numba's typed code as a call: what is done, and to which variables."""

import operator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numba.core import ir, types, utils

from tdmc._model.jitted import kinds
from tdmc._model.jitted.editing import plain
from tdmc._model.jitted.preparation import definition
from tdmc._model.jitted.refusal import unchecked

# These only move values about. What is then done with a value is judged by its type.
HARMLESS_STATEMENTS = ir.Jump, ir.Branch, ir.Return, ir.StaticRaise, ir.Del
HARMLESS_VALUES = ir.Var, ir.Const, ir.Arg
HARMLESS_EXPRESSIONS = {
    *("cast", "null", "undef", "build_tuple"),
    *("iternext", "pair_first", "pair_second"),
}
HELPER = "a helper"


@dataclass(frozen=True)
class Operation:
    """`what` is a function, or a text such as ".sum()" for a method and ".shape" for an attribute.

    The owner of those comes first in `args`.
    """

    what: Any
    args: list[Any]
    keywords: dict[str, Any] = field(default_factory=dict)


def name_of(what: Any) -> str:
    if isinstance(what, str):
        return what
    return str(utils.OPERATORS_TO_BUILTINS.get(what) or getattr(what, "__name__", what))


def read(statement: Any, state: Any) -> Operation | None:
    """None for a statement that cannot go wrong."""
    if isinstance(statement, HARMLESS_STATEMENTS):
        return None
    if isinstance(statement, ir.SetItem | ir.StaticSetItem):
        index = getattr(statement, "index_var", statement.index)
        return Operation(operator.setitem, [statement.target, index, statement.value])
    if isinstance(statement, ir.DelItem):
        return Operation(operator.delitem, [statement.target, statement.index])
    if not isinstance(statement, ir.Assign):
        raise unchecked(type(statement).__name__.lower(), statement.loc)
    value = statement.value
    if isinstance(value, HARMLESS_VALUES):
        return None
    if isinstance(value, ir.Global | ir.FreeVar):
        return _constant(value.value, statement.loc)
    if not isinstance(value, ir.Expr):
        raise unchecked(type(value).__name__.lower(), statement.loc)
    return _expression(value, state.typemap[statement.target.name], state)


def _constant(value: Any, place: Any) -> Operation | None:
    if isinstance(value, np.ndarray) and type(value) not in (np.ndarray, np.memmap):
        raise unchecked(f"an array of class {type(value).__name__}", place)
    return None


def _expression(value: Any, result: Any, state: Any) -> Operation | None:
    match value.op:
        case op if op in HARMLESS_EXPRESSIONS:
            return None
        case "binop":
            return Operation(value.fn, [value.lhs, value.rhs])
        case "inplace_binop":
            in_place = state.typemap[value.lhs.name].mutable
            return Operation(value.fn if in_place else value.immutable_fn, [value.lhs, value.rhs])
        case "unary":
            return Operation(value.fn, [value.value])
        case "getitem":
            return Operation(operator.getitem, [value.value, value.index])
        case "static_getitem" if value.index_var is not None:
            return Operation(operator.getitem, [value.value, value.index_var])
        case "static_getitem":
            return None  # one of the values that were unpacked, whose count has been checked
        case "getiter" | "exhaust_iter":
            return Operation(iter, [value.value])
        case "build_list" | "build_set" | "build_map":
            return _display(value, result, state)
        case "getattr":
            owner = state.typemap[value.value.name]
            if isinstance(owner, types.Module):
                return _constant(getattr(owner.pymod, value.attr), value.loc)
            if isinstance(owner, types.BaseNamedTuple) or isinstance(result, types.BoundFunction):
                return None
            return Operation(f".{value.attr}", [value.value])
        case "call":
            return _call(value, state)
    raise unchecked(value.op, value.loc)


def _display(value: Any, result: Any, state: Any) -> Operation | None:
    """Such as [a, b] or {key: a}. Numba would convert what does not suit the first item."""
    for item in value.items:
        parts = item if value.op == "build_map" else [item]
        if not kinds.can_hold(plain(result), *(plain(state.typemap[var.name]) for var in parts)):
            raise unchecked("a container of mixed types", value.loc)
        is_computed = not isinstance(definition(state.func_ir, parts[0]), ir.Const)
        is_float = plain(state.typemap[parts[0].name]) == types.float64
        if value.op != "build_list" and is_computed and is_float:
            raise unchecked("a float as a key between braces", value.loc)  # see `is_key`
    return None


def _call(call: Any, state: Any) -> Operation | None:
    kind = state.typemap[call.func.name]
    keywords = dict(call.kws)
    if isinstance(kind, types.Dispatcher | types.RecursiveCall):
        return Operation(HELPER, [call.func])
    if isinstance(kind, types.NamedTupleClass):
        return None
    if call.vararg is not None:
        raise unchecked("a call with *", call.loc)
    source = definition(state.func_ir, call.func)
    if isinstance(kind, types.BoundFunction) and getattr(source, "op", "") == "getattr":
        return Operation(f".{source.attr}()", [source.value, *call.args], keywords)
    if isinstance(kind, types.NumberClass):
        return Operation(np.dtype(str(kind.instance_type)).type, call.args, keywords)
    if isinstance(kind, types.Function):
        return Operation(kind.typing_key, call.args, keywords)
    raise unchecked(f"a call of {kind}", call.loc)
