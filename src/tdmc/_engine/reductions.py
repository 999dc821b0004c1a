"""Sums and extremes over one row of a block, as vector code.

Each lane of a tile has its own running result, and the lanes are then combined by halves. The order
of the additions is thus the same on every processor.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from tdmc._compiler import TILE

_INT, _VECTOR = ir.IntType(64), ir.VectorType(ir.DoubleType(), TILE)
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
    empty = ir.Constant(ir.VectorType(value.type, TILE), ir.Undefined)
    return _pick(builder, builder.insert_element(empty, value, _INT(0)), [0] * TILE)


def _reduce(
    context: Any, builder: Any, signature: Any, args: Any, terms: Terms, rules: Rules
) -> Any:
    """`args` starts with the block and ends with the count. `terms(load)` gives a tile's terms."""
    block, count = context.make_array(signature.args[0])(context, builder, args[0]), args[-1]
    rows = builder.extract_value(block.shape, 1)
    data = builder.bitcast(block.data, _VECTOR.as_pointer())
    neutral = [ir.Constant(_VECTOR, [value] * TILE) for _, value in rules]
    running = [cgutils.alloca_once_value(builder, value) for value in neutral]
    tiles = builder.udiv(builder.add(count, _INT(TILE - 1)), _INT(TILE))
    with cgutils.for_range(builder, tiles) as loop:
        left = _splat(builder, builder.sub(count, builder.mul(loop.index, _INT(TILE))))
        lanes = ir.Constant(ir.VectorType(_INT, TILE), list(range(TILE)))
        present, tile = builder.icmp_signed("<", lanes, left), builder.mul(loop.index, rows)
        found = terms(
            lambda row: builder.load(builder.gep(data, [builder.add(tile, row)]), align=8)
        )
        for (combine, _), place, term, nothing in zip(rules, running, found, neutral, strict=True):
            term = builder.select(present, term, nothing)
            builder.store(combine(builder, builder.load(place), term), place)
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
