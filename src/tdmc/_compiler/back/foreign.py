"""Calls from vector code to other compiled code: the loops of ufuncs, and Numba's functions."""

import ctypes

import numpy as np

from tdmc._compiler.lanes.vector import REAL, WORD, Builder, Vector, select
from tdmc._types import Array

MOST_OPERANDS = 12  # of one call, results included
INTEGER = np.dtype(np.int64).char
# These of SciPy's crash on nan, which a lane with no walker in it may hold.
FRAGILE = ("mathieu_", "obl_", "pro_", "_stirling2")


# Where NumPy's C interface puts an array's data and its shape, in words from the object's start.
DATA = object.__basicsize__ // 8
SHAPE = DATA + 2


def address_of(array: Array) -> int:
    """As `array.ctypes.data`, which takes ten times as long."""
    return ctypes.c_int64.from_address(id(array) + 8 * DATA).value


class _UFunc(ctypes.Structure):
    """The start of PyUFuncObject, in NumPy's C interface."""

    _fields_ = (
        ("head", ctypes.c_byte * object.__basicsize__),
        *((name, ctypes.c_int) for name in ("nin", "nout", "nargs", "identity")),
        *((name, ctypes.POINTER(ctypes.c_void_p)) for name in ("functions", "data")),
    )


def loop_types(ufunc: np.ufunc, whole: list[bool]) -> str | None:
    """The operands' types in the loop that NumPy would choose, given which are integers.

    That matters: an integer degree has a stable recurrence, and a real one has not.
    """
    if ufunc.__name__.startswith(FRAGILE):
        return None
    for types in ufunc.types:
        operands, results = types.split("->")
        takes = (t == "d" or (t == INTEGER and w) for t, w in zip(operands, whole, strict=True))
        if all(takes) and set(results) == {"d"}:
            return operands if ufunc_loop(ufunc, operands) else None
    return None


def ufunc_loop(ufunc: np.ufunc, operands: str) -> tuple[int, int] | None:
    """The addresses of its loop for those types, and of that loop's data."""
    types, fields = f"{operands}->{'d' * ufunc.nout}", _UFunc.from_address(id(ufunc))
    usable = ufunc.signature is None and fields.nargs == ufunc.nargs <= MOST_OPERANDS
    if not usable or not fields.functions:
        return None
    place = ufunc.types.index(types)
    data = fields.data[place] if fields.data else None
    return (fields.functions[place], data or 0) if fields.functions[place] else None


def pointer_at(builder: Builder, place: int) -> str:
    return builder.assign(
        f"load ptr, ptr {builder.assign(f'getelementptr ptr, ptr %constants, i64 {place}')}"
    )


def call_ufunc(operands: list[Vector], place: int, types: str, results: int, number: int) -> Vector:
    """Result `number` of the loop whose addresses are the constants from `place` on."""
    builder, count = operands[0].builder, len(operands) + results
    operands = [
        select(abs(a) < 2.0**63, a, 0.0).convert("fptosi", WORD) if kind == INTEGER else a
        for a, kind in zip(operands, types, strict=True)
    ]
    lines = builder.lines
    places = [
        builder.assign(f"getelementptr {builder.type(REAL)}, ptr %spare, i64 {k}")
        for k in range(count)
    ]
    lines += [f"store {a}, ptr {p}, align 8" for a, p in zip(operands, places, strict=False)]
    words = [*(f"ptr {p}" for p in places), f"i64 {builder.lanes}", *["i64 8"] * count]
    slots = [builder.assign(f"getelementptr i64, ptr %words, i64 {k}") for k in range(len(words))]
    lines += [f"store {word}, ptr {slot}" for word, slot in zip(words, slots, strict=True)]
    args = slots[0], slots[count], slots[count + 1], pointer_at(builder, place + 1)
    lines.append(
        f"call void {pointer_at(builder, place)}({', '.join(f'ptr {arg}' for arg in args)})"
    )
    found = builder.anew(
        f"load {builder.type(REAL)}, ptr {places[len(operands) + number]}, align 8"
    )
    return Vector(builder, REAL, found)
