"""Sums and extremes over one row of a block, as vector code.

Each of eight lanes has its own running result, and the lanes are then combined by halves. The order
of the additions is thus the same on every processor.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from tdmc._compiler import TILE
from tdmc._compiler.back.program import TILES_AHEAD

LANES = 8
_INT, _VECTOR = ir.IntType(64), ir.VectorType(ir.DoubleType(), LANES)
Combine = Callable[[Any, Any, Any], Any]  # (builder, a, b)
Rules = Sequence[tuple[Combine, float]]  # each with its neutral value
Terms = Callable[[Callable[[Any], Any]], Sequence[Any]]


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


def _keep(comparison: str) -> Combine:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _pick(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, order)


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    return _pick(builder, builder.insert_element(empty, value, _INT(0)), [0] * LANES)


def _prefetch(builder: Any, pointer: Any) -> None:
    word = ir.IntType(32)
    form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), word(0), word(3), word(1)])


def _reduce(
    context: Any, builder: Any, signature: Any, args: Any, terms: Terms, rules: Rules
) -> Any:
    """`args` starts with the block and ends with the count. `terms(load)` gives the terms."""
    block, count = context.make_array(signature.args[0])(context, builder, args[0]), args[-1]
    rows = builder.extract_value(block.shape, 1)
    neutral = [ir.Constant(_VECTOR, [value] * LANES) for _, value in rules]
    running = [cgutils.alloca_once_value(builder, value) for value in neutral]

    def take_in(first: Any, present: Any = None) -> None:
        lane = builder.urem(first, _INT(TILE))
        start = builder.add(builder.mul(builder.sub(first, lane), rows), lane)

        def load(row: Any) -> Any:
            entry = builder.gep(block.data, [builder.add(start, builder.mul(row, _INT(TILE)))])
            _prefetch(builder, builder.gep(entry, [builder.mul(rows, _INT(TILES_AHEAD * TILE))]))
            return builder.load(builder.bitcast(entry, _VECTOR.as_pointer()), align=8)

        for rule, place, term, nothing in zip(rules, running, terms(load), neutral, strict=True):
            term = term if present is None else builder.select(present, term, nothing)
            builder.store(rule[0](builder, builder.load(place), term), place)

    last = builder.mul(builder.sdiv(builder.sub(count, _INT(1)), _INT(LANES)), _INT(LANES))
    with cgutils.for_range_slice(builder, _INT(0), last, _INT(LANES)) as (first, _):
        take_in(first)
    lanes = ir.Constant(ir.VectorType(_INT, LANES), list(range(LANES)))
    take_in(last, builder.icmp_signed("<", lanes, _splat(builder, builder.sub(count, last))))
    results = []
    for (combine, _), place in zip(rules, running, strict=True):
        vector = builder.load(place)
        while half := vector.type.count // 2:
            parts = (_pick(builder, vector, range(first, first + half)) for first in (0, half))
            vector = combine(builder, *parts)
        results.append(builder.extract_element(vector, _INT(0)))
    return context.make_tuple(builder, signature.return_type, results)


_PAIR, _SUMS = types.UniTuple(types.float64, 2), [(_add, 0.0)] * 2


@intrinsic  # type: ignore[untyped-decorator]
def extremes(typing_context: Any, block: Any, row: Any, count: Any) -> Any:
    """The lowest and the highest entry."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rules = [(_keep("<"), math.inf), (_keep(">"), -math.inf)]
        return _reduce(context, builder, signature, args, lambda load: [load(args[1])] * 2, rules)

    return _PAIR(block, types.int64, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def weight_sums(typing_context: Any, block: Any, row: Any, count: Any) -> Any:
    """The sum of the entries, and of their squares."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def terms(load: Any) -> list[Any]:
            weight = load(args[1])
            return [weight, builder.fmul(weight, weight)]

        return _reduce(context, builder, signature, args, terms, _SUMS)

    return _PAIR(block, types.int64, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def moment_sums(
    typing_context: Any, block: Any, weights: Any, row: Any, centre: Any, count: Any
) -> Any:
    """The weighted sum of the entries' distances from `centre`, and of their squares."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def terms(load: Any) -> list[Any]:
            distance = builder.fsub(load(args[2]), _splat(builder, args[3]))
            first = builder.fmul(load(args[1]), distance)
            return [first, builder.fmul(first, distance)]

        return _reduce(context, builder, signature, args, terms, _SUMS)

    return _PAIR(block, types.int64, types.int64, types.float64, types.int64), generate
