"""What a routine can do with `LANES` numbers at once, and with the bits of one."""

import operator
from collections.abc import Callable
from typing import Any

from tdmc._compiler.lanes import maths
from tdmc._compiler.lanes.vector import REAL, WORD, Vector, select
from tdmc._compiler.routines.translation import primitive, primitive_with_code
from tdmc._compiler.routines.values import DOUBLE, INTEGER, LANES, Code, Scalar, View


@primitive
def exp(x: Vector) -> Vector:
    """It is 0 where the result would be denormal, and stops growing at 1e304."""
    return maths.bounded_exp(x, -709.0, 700.0)


@primitive_with_code
def full(code: Code, value: Any) -> Vector:
    return code.broadcast(REAL, code.cast(value, DOUBLE).name)


@primitive
def load(line: View) -> Vector:
    code = line.data.code
    return Vector(code, REAL, code.anew(f"load {code.type(REAL)}, {line.data}, align 8"))


@primitive
def store(line: View, values: Vector) -> None:
    line.data.code.lines.append(f"store {values}, {line.data}, align 8")


@primitive
def prefetch(line: View) -> None:
    """It may lie beyond the end of its array."""
    code = line.data.code
    code.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
    code.lines.append(f"call void @llvm.prefetch.p0({line.data}, i32 0, i32 3, i32 1)")


@primitive_with_code
def first_lanes(code: Code, values: Vector, count: Scalar, others: Any) -> Vector:
    """So many of the `values`, and then `others`."""
    counts = code.broadcast(WORD, count.name)
    kept = code.emit("i1", f"icmp slt {code.numbered(WORD)}, {counts.name}")
    return select(kept, values, full(code, others))


@primitive
def higher(a: Vector, b: Vector) -> Vector:
    return select(a > b, a, b)


@primitive
def lower(a: Vector, b: Vector) -> Vector:
    return select(a < b, a, b)


@primitive_with_code
def across(code: Code, combine: Callable[[Vector, Vector], Vector], values: Vector) -> Scalar:
    """Combine the lanes, by halves."""
    half = LANES // 2
    while half:
        order = ", ".join(f"i32 {half + k}" if k < half else "i32 poison" for k in range(LANES))
        upper = code.emit(REAL, f"shufflevector {values}, {values}, <{LANES} x i32> <{order}>")
        values = combine(values, upper)
        half //= 2
    return code.scalar(DOUBLE, f"extractelement {values}, i32 0")


@primitive_with_code
def total(code: Code, values: Vector) -> Any:
    return across(code, operator.add, values)


@primitive_with_code
def other_than_one(code: Code, line: View) -> Scalar:
    """A bit for each entry that is not 1. The length must be a constant, below 64."""
    (length,) = line.shape
    entries = code.anew(f"load <{length} x double>, {line.data}, align 8")
    differ = code.assign(f"fcmp one <{length} x double> {entries}, splat (double 1.0)")
    bits = code.assign(f"bitcast <{length} x i1> {differ} to i{length}")
    return code.scalar(INTEGER, f"zext i{length} {bits} to i64")


@primitive_with_code
def trailing_zeros(code: Code, word: Scalar) -> Scalar:
    return code.call(INTEGER, "llvm.cttz.i64", word, code.cast(True, "i1"))


@primitive_with_code
def as_word(code: Code, number: Scalar) -> Scalar:
    return code.scalar(INTEGER, f"bitcast {number} to i64")


@primitive_with_code
def as_float(code: Code, word: Any) -> Scalar:
    return code.scalar(DOUBLE, f"bitcast {code.cast(word, INTEGER)} to double")
