"""All that a function on the Numba path may do. The tests compare each entry with NumPy."""

# mypy: allow-untyped-calls

import cmath
import inspect
import math
import operator as op
from functools import partial
from typing import Any

import numba
import numpy as np

from tdmc._model.jitted import draws, guards
from tdmc._model.jitted.guards import (
    LARGEST,
    all_between,
    all_finite,
    can_assign,
    convertible,
    has_no_nan,
    is_key,
    is_ordered,
    is_rising,
    is_shape,
    selects,
)
from tdmc._model.jitted.kinds import (
    ARRAY,
    BOOL,
    BOOLS,
    BOXED,
    COMPLEX,
    COMPLEXES,
    DICT,
    DTYPE,
    FLAT,
    FLOAT,
    FLOAT_MATRIX,
    FLOAT_VECTOR,
    FLOATS,
    INDICES,
    INT,
    INTS,
    ITEM,
    ITERABLE,
    KEY,
    LIST,
    MASK,
    MATRIX,
    NONE,
    NUMBER,
    NUMBER_LIST,
    NUMBERS,
    REAL,
    REALS,
    RNG,
    SCALAR,
    SET,
    SHAPE,
    SLICE,
    TUPLE,
    VECTOR,
    WHOLE,
    arrays,
    can_hold,
    fits,
)
from tdmc._model.jitted.preparation import is_bound
from tdmc._model.jitted.rules import Rules

ALLOWED = Rules()
allow = ALLOWED.allow
COMPARISONS = [op.lt, op.le, op.gt, op.ge, op.eq, op.ne]


def _from(module: Any, names: str) -> list[Any]:
    return [getattr(module, name) for name in names.split()]


def _both(names: str) -> list[Any]:
    """NumPy's functions of these names, and the methods."""
    return [*_from(np, names), *(f".{name}()" for name in names.split())]


def _arithmetic() -> None:
    """Two bools are left out: Python adds them as integers, and NumPy as truths."""
    for operation, method in (op.add, "sadd"), (op.sub, "ssub"), (op.mul, "smul"):
        exact = guards.does_not_overflow(f"{method}_with_overflow")
        allow(operation, INT, INT + BOOL, only_if=exact)
        allow(operation, BOOL, INT, only_if=exact)
        allow(operation, FLOAT + COMPLEX, REAL + COMPLEX)
        allow(operation, INT + BOOL, FLOAT + COMPLEX)
    allow(op.truediv, REAL + COMPLEX, NUMBER + COMPLEX, only_if=guards.is_divisor)
    allow([op.floordiv, op.mod, divmod], INT, INT, only_if=lambda a, b: b != 0 and a > -LARGEST)
    allow([op.floordiv, op.mod], NUMBER, NUMBER, only_if=guards.is_divisor)
    allow([op.pow, pow], INT, INT, only_if=lambda a, b: b >= 0 and abs(float(a)) ** b < LARGEST)
    allow([op.pow, pow], NUMBER, NUMBER, only_if=lambda a: a == a, result_is=guards.is_finite)
    allow([op.neg, abs], INT, only_if=guards.is_moderate)
    allow([op.neg, abs], FLOAT + COMPLEX)
    allow(op.pos, NUMBER)
    allow(COMPARISONS, (*REAL, "small int"), (*REAL, "small int"))
    allow([op.and_, op.or_, op.xor], INT + BOOL, INT + BOOL)
    allow(op.invert, INT)
    allow(op.rshift, INT, INT, only_if=lambda a, b: 0 <= b < 64)
    allow(op.lshift, INT, INT, only_if=lambda a, b: 0 <= b < 64 and abs(a * 2.0**b) < LARGEST)
    allow([op.is_, op.is_not], NONE + ITEM, NONE)
    allow([op.eq, op.ne], ("text",), ("text",))
    allow([op.eq, op.ne], ("tuple of ints",), ("tuple of ints",))
    allow([bool, op.not_], SCALAR + LIST + TUPLE + SET, quick=True)
    allow(bool, NONE + DICT + MASK + arrays("bool", ranks=(0,)), quick=True)
    allow(is_bound, BOOL, only_if=lambda flag: flag)


def _numbers() -> None:
    allow([float, np.float64], SCALAR)
    allow([int, np.int64], ("bool", *WHOLE))
    allow([int, np.int64], ("float", "float32"), only_if=guards.is_moderate)
    allow([round, math.floor, math.ceil], NUMBER, only_if=guards.is_moderate)
    allow(math.trunc, FLOAT, only_if=guards.is_moderate)
    allow(round, FLOAT, INT, only_if=guards.is_far_from_a_tie)
    allow(complex, NUMBER, NUMBER)
    allow(".real .imag", FLOAT + COMPLEX + COMPLEXES)
    allow(".conjugate()", COMPLEX)
    allow([min, max], REAL, REAL, only_if=lambda a, b: a == a and b == b)
    allow([min, max], NUMBER, NUMBER, NUMBER, only_if=lambda a, b, c: a == a and b == b and c == c)
    allow([min, max], *[NUMBER] * 4, only_if=lambda a, b, c, d: not math.isnan(1.0 * a + b + c + d))
    of_one = "sqrt exp expm1 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh"
    of_one += " acosh atanh erf erfc gamma lgamma fabs degrees radians"
    allow(_from(math, of_one), NUMBER, result_is=guards.is_finite)
    allow(_from(math, "atan2 hypot pow copysign"), FLOAT, FLOAT, result_is=guards.is_finite)
    allow(math.pow, NUMBER, NUMBER, result_is=guards.is_finite, instead=lambda a, b: a ** float(b))
    allow(_from(math, "isnan isinf isfinite"), NUMBER)
    allow(math.gcd, INT, INT, only_if=lambda a, b: min(a, b) > -LARGEST)
    allow([cmath.exp, cmath.phase], COMPLEX, result_is=guards.is_finite)


def _ufuncs() -> None:
    operand = NUMBER + NUMBERS + BOXED
    of_one = "sqrt cbrt exp exp2 expm1 log log1p log2 log10 sin cos tan arcsin arccos arctan sinh"
    of_one += " cosh tanh arcsinh arccosh arctanh abs fabs sign square negative floor ceil trunc"
    of_one += " rint deg2rad rad2deg degrees radians isnan isinf isfinite"
    allow(_from(np, of_one), operand)
    of_two = "add subtract multiply divide minimum maximum fmin fmax arctan2 hypot copysign"
    of_two += " logaddexp less less_equal greater greater_equal equal not_equal"
    allow(_from(np, of_two), operand, operand)
    allow(_from(np, "logical_and logical_or logical_xor"), BOOLS + BOOL, BOOLS + BOOL)
    allow(np.logical_not, BOOLS + BOOL)
    allow(_from(np, "abs conj real imag"), COMPLEX + COMPLEXES)
    allow(np.exp, COMPLEX + COMPLEXES, only_if=lambda z: np.all(np.asarray(np.abs(z) < 700)))

    basic = [op.add, op.sub, op.mul, op.truediv]
    allow(basic, NUMBERS + BOXED + COMPLEXES, REAL + REALS + BOXED + COMPLEX + COMPLEXES)
    allow(basic, NUMBER + BOOLS + COMPLEX, NUMBERS + BOXED + COMPLEXES)
    allow(basic, BOOLS, NUMBER)
    allow(basic, NUMBER, BOOLS)
    allow(basic, BOOL, NUMBERS)
    divisions = [op.floordiv, op.mod, np.mod]
    allow(divisions, NUMBERS + NUMBER, NUMBERS + NUMBER, only_if=guards.can_divide)
    powers = [op.pow, np.power]
    allow(powers, FLOATS + FLOAT, INTS + INT)
    allow(powers, NUMBERS + NUMBER, FLOATS + FLOAT, only_if=guards.can_take_roots)
    allow(op.pow, INTS, INT, only_if=lambda a, b: 0 <= b < 64)
    allow(op.pow, INTS + INT, INTS, only_if=lambda a, b: all_between(b, 0, 64))
    allow(op.neg, NUMBERS)
    comparable = REALS + REAL + BOXED + arrays("small int")
    allow(COMPARISONS, comparable, comparable)
    allow([op.and_, op.or_, op.xor], BOOLS + BOOL, BOOLS + BOOL)
    allow([op.and_, op.or_, op.xor], INTS + INT, INTS + INT)
    allow(op.invert, BOOLS + INTS)
    allow([op.lshift, op.rshift], INTS, INT, only_if=lambda a, b: 0 <= b < 64)
    allow([op.lshift, op.rshift], INTS + INT, INTS, only_if=lambda a, b: all_between(b, 0, 64))


def _updates() -> None:
    """Such as `x += y`. Numba would truncate, and does not look at shapes or overlaps."""
    for operations, target, number, array, guard in (
        ([op.iadd, op.isub, op.imul, op.itruediv], FLOATS, REAL, REALS, None),
        ([op.imod], FLOATS, NUMBER, NUMBERS, guards.can_divide),
        ([op.ipow], FLOATS, NUMBER, NUMBERS, guards.can_take_roots),
        ([op.iadd, op.isub, op.imul], INTS, INT + BOOL, INTS + BOOLS, None),
        ([op.ifloordiv, op.imod], INTS, INT, INTS, guards.can_divide),
        ([op.iand, op.ior, op.ixor], BOOLS, BOOL, BOOLS, None),
    ):
        for operation in operations:
            allow(operation, target, number, only_if=guard, stores=True)
            allow(
                operation,
                target,
                array,
                types_are=lambda a, b: b.ndim <= a.ndim,
                only_if=guards.can_update(guard),
                instead=guards.update(operation),
                stores=True,
            )


def _indexing() -> None:
    """Numba checks an integer index of an array, and the shape of what is stored."""
    single = *WHOLE, "tuple of ints"
    basic = "slice", *single, "none", "ellipsis", "basic index"
    fancy = *INDICES, "bool vector", "mixed index"
    allow(op.getitem, ARRAY, basic, quick=True)
    allow(op.getitem, ARRAY, (*fancy, "int matrix"), only_if=lambda a, i: selects(a.shape, i))
    allow(
        op.getitem,
        MATRIX,
        ("paired index",),
        only_if=lambda a, i: selects(a.shape, i) and len(i[0]) == len(i[1]),
    )
    allow(op.getitem, BOXED, ("empty tuple",), quick=True)
    allow(
        op.setitem,
        ARRAY,
        single,
        SCALAR,
        types_are=lambda a, i, value: a.ndim == getattr(i, "count", 1),
        only_if=lambda a, i, value: convertible(a, value),
        stores=True,
        quick=True,
    )
    allow(op.setitem, COMPLEXES, basic, COMPLEX, stores=True)
    values = *SCALAR, *REALS, *NUMBER_LIST, "tuple of numbers"
    allow(
        op.setitem,
        ARRAY,
        basic,
        values,
        only_if=lambda a, i, values: can_assign(a, i, values),
        instead=guards.store,
        stores=True,
    )
    allow(
        op.setitem,
        ARRAY,
        fancy,
        SCALAR + REALS,
        only_if=guards.can_scatter,
        instead=guards.store,
        stores=True,
    )
    allow(op.getitem, FLAT, INT, only_if=guards.is_place, instead=guards.flat_item, quick=True)
    allow(
        op.setitem,
        FLAT,
        INT,
        REAL,
        types_are=lambda flat, i, value: flat.array_type.mutable and fits(value, flat.yield_type),
        only_if=guards.is_place,
        instead=guards.set_flat_item,
        stores=True,
    )
    allow(_both("take"), REALS, INT + INDICES, only_if=lambda a, i: selects((a.size,), i))
    allow(op.getitem, ("record",), ("text",), quick=True)
    for count in 1, 2, 3:
        allow(slice, *[WHOLE + NONE] * count)


def _containers() -> None:
    """Python's containers hold anything. Numba's convert to one type, so an item must fit it."""
    allow(len, ARRAY + LIST + TUPLE + SET + DICT + FLAT + ("range",), quick=True)
    allow(iter, ITERABLE, quick=True)
    allow([range, numba.prange], WHOLE)
    allow([range, numba.prange], WHOLE, WHOLE, only_if=guards.is_span)
    allow([range, numba.prange], WHOLE, WHOLE, INT, only_if=guards.is_span)
    allow(enumerate, ITERABLE, quick=True)
    allow(enumerate, ITERABLE, INT, only_if=lambda a, k: abs(float(k)) < LARGEST)
    allow(zip, ITERABLE, ITERABLE, quick=True)
    allow(zip, ITERABLE, ITERABLE, ITERABLE, quick=True)
    allow(op.getitem, LIST + TUPLE, WHOLE, only_if=guards.is_place, quick=True)
    allow(op.getitem, LIST + TUPLE, SLICE)
    allow(op.add, TUPLE, TUPLE)
    allow(tuple, TUPLE)
    allow(
        op.contains,
        (*NUMBER_LIST, "tuple of numbers", "list of tuples", *VECTOR),
        (*NUMBER, "tuple of ints"),
        types_are=lambda values, item: (
            isinstance(values, numba.types.BaseTuple) or can_hold(values, item)
        ),
        only_if=lambda values, item: item == item,
    )

    numbers = (*NUMBER_LIST, *VECTOR)
    allow([min, max], (*numbers, "tuple of ints"), only_if=has_no_nan)
    allow(sum, ("list of floats", "float vector", "list of bools", "bool vector"))
    allow(
        sum, ("list of ints", "int vector", "tuple of ints", "range"), only_if=guards.has_small_sum
    )
    allow(sorted, (*numbers, "set"), types_are=guards.can_walk, only_if=has_no_nan)
    allow(sorted, numbers, named={"reverse": BOOL}, only_if=has_no_nan)
    allow(list, (*numbers, "list", "range", "dict", "iterator"))

    def holds_last(container: Any, *args: Any) -> bool:
        return can_hold(container, args[-1])

    def holds_items(container: Any, other: Any) -> bool:
        return can_hold(container, other.dtype)

    allow(op.setitem, LIST, WHOLE, ITEM, types_are=holds_last, only_if=guards.is_place, quick=True)
    allow(op.delitem, LIST, INT, only_if=guards.is_place, instead=lambda items, k: items.pop(k))
    allow(".append()", LIST, ITEM, types_are=holds_last, quick=True)
    allow(".insert()", LIST, INT, ITEM, types_are=holds_last)
    allow([".extend()", op.iadd, op.add], LIST, LIST, types_are=holds_items)
    allow(op.mul, LIST, INT, only_if=lambda items, count: len(items) * float(count) < 2.0**40)
    allow(".pop()", LIST, only_if=lambda items: len(items) > 0, quick=True)
    allow(".pop()", LIST, INT, only_if=guards.is_place)
    allow(".clear() .copy() .reverse()", LIST)
    allow(".sort()", NUMBER_LIST, only_if=has_no_nan)
    searches = ".index() .count() .remove()"
    allow(searches, NUMBER_LIST, NUMBER, types_are=can_hold, only_if=lambda _, item: item == item)

    allow_keyed = partial(allow, types_are=can_hold, only_if=lambda _, key: is_key(key), quick=True)
    allow(set)
    allow(set, numbers, only_if=guards.are_keys)
    allow_keyed([".add()", ".discard()", ".remove()", op.contains], SET, KEY)
    allow(dict)
    allow_keyed([op.getitem, op.delitem, op.contains, ".pop()"], DICT, KEY)
    allow_keyed([op.setitem, ".__setitem__()", ".get()"], DICT, KEY, ITEM)
    allow(".keys() .values() .items()", DICT, quick=True)


def _new_arrays() -> None:
    dtype = {"dtype": DTYPE}
    allow([np.zeros, np.ones, np.empty], SHAPE)
    allow([np.zeros, np.ones, np.empty], SHAPE, named=dtype)
    allow([np.zeros_like, np.ones_like, np.empty_like], ARRAY)
    allow([np.zeros_like, np.ones_like, np.empty_like], ARRAY, named=dtype)
    allow(np.full, SHAPE, REAL)
    allow_filling = partial(allow, result_is=lambda result, _, value: convertible(result, value))
    allow_filling(np.full, SHAPE, REAL, named=dtype, types_are=guards.heeds_dtype)
    allow_filling(np.full_like, REALS, REAL)
    sources = *REAL, *NUMBER_LIST, "list of bools", "list of rows", "tuple of numbers", *REALS
    allow_conversion = partial(allow, result_is=lambda result, values: convertible(result, values))
    allow([np.array, np.asarray], sources)
    allow_conversion([np.array, np.asarray], sources, named=dtype)
    allow_conversion(".astype()", REALS + arrays("small int", "float32"), DTYPE)
    allow(_both("copy"), ARRAY)
    allow([".flatten()", np.ascontiguousarray], ARRAY)
    allow(".fill()", REALS, REAL, only_if=lambda a, value: convertible(a, value), stores=True)
    allow([np.eye, np.identity], INT)
    allow(np.arange, NUMBER, only_if=guards.is_moderate)
    allow(np.arange, NUMBER, NUMBER, only_if=guards.is_span)
    allow(np.arange, *[NUMBER] * 3, only_if=guards.is_stepped_span, instead=guards.stepped)
    allow(np.linspace, NUMBER, NUMBER, INT, only_if=lambda a, b, n: abs(1.0 * a - b) < LARGEST)


def _shapes() -> None:
    allow(".shape .size .ndim .dtype", ARRAY + BOXED, quick=True)
    allow([".T", ".flat", np.shape, np.size], ARRAY, quick=True)
    allow(".item()", REALS + BOXED)
    allow(_both("transpose"), ARRAY)
    allow(_both("ravel"), ARRAY, result_is=guards.is_ravelled_alike)
    allow(_both("reshape"), ARRAY, SHAPE, only_if=lambda a, shape: is_shape(a, shape))
    allow(".reshape()", ARRAY, INT, INT, only_if=lambda a, i, j: is_shape(a, (i, j)))
    allow(".reshape()", ARRAY, INT, INT, INT, only_if=lambda a, i, j, k: is_shape(a, (i, j, k)))
    allow(np.ndindex, SHAPE, only_if=lambda shape: np.min(np.asarray(shape)) >= 0)
    allow(np.ndindex, INT, INT, only_if=lambda rows, columns: min(rows, columns) >= 0)
    allow(np.ndenumerate, REALS)
    joins = _from(np, "concatenate stack hstack vstack column_stack")
    allow(joins, ("tuple of arrays",))
    allow([np.concatenate, np.stack], ("tuple of arrays",), named={"axis": INT})
    allow(np.append, VECTOR, NUMBER + VECTOR)
    allow(np.delete, VECTOR, INT, only_if=guards.is_place)
    allow(np.roll, NUMBERS, named={"shift": INT}, only_if=lambda a, k: abs(float(k)) < LARGEST)
    allow(_both("repeat"), VECTOR, ("int", "int vector"), only_if=guards.are_repeats)
    allow(np.flip, NUMBERS)
    allow(np.diag, VECTOR)  # of a matrix it is a view in NumPy, and a copy in Numba
    allow([np.triu, np.tril, np.trace], MATRIX)


def _reductions() -> None:
    axis = {"axis": INT}
    allow(_both("sum any all cumsum") + _from(np, "count_nonzero"), REALS)
    allow(_both("prod cumprod"), NUMBERS)
    allow(_both("sum"), REALS, named=axis, only_if=guards.is_axis)
    allow([np.any, np.all], BOOL)
    allow([np.sum], NUMBER)
    allow(_both("mean"), REALS, only_if=guards.is_filled)
    allow(_both("var std"), NUMBERS, only_if=guards.is_filled)
    extremes = _both("min max argmin argmax") + _from(np, "amin amax ptp median")
    allow(extremes, NUMBERS, only_if=is_ordered)
    allow(_both("argmin argmax"), BOOLS, only_if=guards.is_filled)
    allow(_both("argmin argmax"), MATRIX, named=axis, only_if=is_ordered)
    allow([np.nansum], FLOATS)
    allow([np.nanmean, np.nanmin, np.nanmax], FLOATS, only_if=guards.is_filled)
    allow([np.quantile, np.percentile], FLOATS, NUMBER, only_if=guards.has_quantiles)
    allow(np.diff, NUMBERS)
    allow(np.array_equal, NUMBERS, NUMBERS)


def _searches() -> None:
    allow(np.sort, VECTOR)
    allow(".sort()", VECTOR, stores=True)
    # NumPy leaves the order of ties open. Vector code keeps it too.
    allow(_both("argsort"), VECTOR, instead=lambda a: np.argsort(a, kind="mergesort"))
    allow(np.unique, NUMBERS, only_if=lambda a: has_no_nan(a.flat))
    allow([*_both("nonzero"), np.flatnonzero, np.argwhere, np.where], REALS)
    allow(np.where, BOOLS + BOOL, NUMBERS + NUMBER, NUMBERS + NUMBER)
    allow(
        _both("clip"),
        NUMBERS,
        NUMBER,
        NUMBER,
        types_are=guards.keeps_type,
        only_if=guards.are_limits,
    )
    allow(np.round, FLOAT + FLOATS, instead=lambda a: np.rint(a))
    allow(np.searchsorted, VECTOR, NUMBER + VECTOR, only_if=is_rising)
    side = {"side": ("text",)}
    allow(np.searchsorted, VECTOR, NUMBER + VECTOR, named=side, only_if=is_rising)
    allow(np.digitize, NUMBER + VECTOR, VECTOR, only_if=lambda x, bins: is_rising(bins))
    allow(np.bincount, ("int vector",), only_if=lambda a: all_between(a, 0, 2**40))
    allow(np.isin, VECTOR, VECTOR, only_if=has_no_nan)
    allow(np.interp, NUMBER + VECTOR, VECTOR, VECTOR, only_if=guards.are_knots)
    allow([np.convolve, np.outer], VECTOR, VECTOR)
    allow(np.cross, VECTOR, VECTOR, only_if=lambda a, b: len(a) == len(b) == 3)


def _linear_algebra() -> None:
    either = FLOAT_VECTOR + FLOAT_MATRIX
    allow([op.matmul, *_both("dot")], either, either, only_if=guards.can_multiply)
    allow(np.linalg.norm, either, result_is=lambda norm: norm == 0 or 1e-140 < norm < 1e140)
    of_one = "inv det slogdet cholesky svd qr pinv matrix_rank eigh eigvalsh"
    allow(_from(np.linalg, of_one), FLOAT_MATRIX, only_if=all_finite)
    allow(np.linalg.solve, FLOAT_MATRIX, either, only_if=guards.is_square_system)
    allow(
        np.linalg.lstsq,
        FLOAT_MATRIX,
        either,
        instead=guards.least_squares,
        only_if=guards.are_finite,
    )
    allow(np.linalg.matrix_power, FLOAT_MATRIX, INT, only_if=lambda a, n: all_finite(a) and n > 1)


def _draws() -> None:
    """Each checks its own arguments. A parameter with a default may be left out."""
    for method, valid in draws.VALID.items():
        forms: list[dict[str, Any]] = [{}]
        for name, parameter in inspect.signature(valid).parameters.items():
            without = [] if parameter.default is parameter.empty else forms
            forms = without + [form | {name: NUMBER} for form in forms]
        for form in forms:
            allow(f".{method}()", RNG, named=form)
            allow(f".{method}()", RNG, named=form | {"size": SHAPE})
    allow(".permutation()", RNG, INT)
    allow(".permutation()", RNG, REALS, only_if=guards.can_shuffle)
    allow(".shuffle()", RNG, REALS, only_if=guards.can_shuffle, stores=True)


_arithmetic()
_numbers()
_ufuncs()
_updates()
_indexing()
_containers()
_new_arrays()
_shapes()
_reductions()
_searches()
_linear_algebra()
_draws()
