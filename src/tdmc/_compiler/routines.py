"""The NumPy functions that are not ufuncs: `where`, `linalg.norm`, `stack` and the like."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler.arrays import (
    SymbolicArray,
    along,
    call_ufunc,
    elementwise,
    entries,
    has_nodes,
    matmul,
    pick,
    plain,
    symbolic,
    total,
)
from tdmc._compiler.graph import (
    PROTOCOLS,
    Node,
    Table,
    UntraceableError,
    Value,
    apply,
    flag,
    is_flag,
    real,
    where,
)

# NumPy's own code for these is right on arrays of objects. It is not for all: np.nan_to_num
# returns them untouched. So what is not listed in this file is refused.
UNCHANGED = {
    *("shape", "ndim", "size", "reshape", "ravel", "squeeze", "expand_dims", "transpose"),
    *("swapaxes", "moveaxis", "broadcast_to", "broadcast_arrays", "copy", "real", "meshgrid"),
    *("atleast_1d", "atleast_2d", "atleast_3d", "stack", "hstack", "vstack", "dstack"),
    *("column_stack", "concatenate", "append", "insert", "delete", "split", "array_split"),
    *("roll", "flip", "fliplr", "flipud", "rot90", "tile", "repeat", "pad", "take", "unstack"),
    *("diag", "diagonal", "trace", "triu", "tril", "fill_diagonal", "triu_indices_from"),
    *("sum", "prod", "min", "max", "amin", "amax", "ptp", "any", "all", "cumsum", "cumprod"),
    *("outer", "inner", "kron", "cross", "tensordot", "einsum", "polyval", "trapezoid"),
}


def _as_array(value: Any) -> Any:
    return plain(value).view(SymbolicArray)


def _full_like(like: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    if dtype is not None and np.dtype(dtype) not in (float, object):
        return np.full(np.shape(like) if shape is None else shape, fill_value, dtype)
    result = np.empty(np.shape(like) if shape is None else shape, dtype=object)
    boolean = dtype is None and np.size(like) and all(map(is_flag, entries(like)))
    result[...] = plain(elementwise(flag if boolean else real, fill_value))
    return result.view(SymbolicArray)


def _filled(value: float) -> Callable[..., Any]:
    return lambda like, dtype=None, *, shape=None: _full_like(like, value, dtype, shape=shape)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    of_matrix = np.ndim(x) == 2 if axis is None else np.size(axis) == 2
    if ord in (None, "fro") or (ord == 2 and not of_matrix):
        return along(lambda line: np.sqrt(total([a**2 for a in line])), x, axis, keepdims)
    if of_matrix or ord == 0:
        raise UntraceableError("the compiler does not know this norm")
    if abs(ord) == math.inf:
        return (np.max if ord > 0 else np.min)(np.abs(x), axis=axis, keepdims=keepdims)
    return np.sum(np.abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _dot(a: Any, b: Any) -> Any:
    if np.ndim(a) == 0 or np.ndim(b) == 0:
        return np.multiply(a, b)
    return matmul(a, b) if np.ndim(b) <= 2 else symbolic(np.dot(plain(a), plain(b)))


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    def rule(line: list[Value]) -> Value:
        mean = total(line) / len(line)
        return total([(entry - mean) ** 2 for entry in line]) / (len(line) - ddof)

    return along(rule, a, axis, keepdims)


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _as_array(a).mean(axis)
    if np.shape(weights) != np.shape(a):
        return _dot(np.moveaxis(a, axis, -1), weights) / np.sum(weights)
    return np.sum(np.multiply(a, weights), axis=axis) / np.sum(weights, axis=axis)


def _arg_best(a: Any, axis: Any = None, *, sign: int) -> Any:
    def rule(line: list[Value]) -> Value:
        best, place = sign * line[0], 0
        for k, entry in enumerate(line[1:], start=1):
            better = (sign * entry > best) | ((entry != entry) & (best == best))
            best, place = where(better, sign * entry, best), where(better, k, place)
        if isinstance(place, Node):
            place.choices = range(len(line))
        return place

    return along(rule, a, axis, False)


def _sort(a: Any, axis: int = -1) -> Any:
    result = plain(a).copy()
    lines = np.moveaxis(result, axis, 0)
    for end in range(len(lines) - 1, 0, -1):
        for k in range(end):
            first, second = _as_array(lines[k]).copy(), _as_array(lines[k + 1]).copy()
            lines[k], lines[k + 1] = np.fmin(first, second), np.maximum(first, second)
    return symbolic(result)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = elementwise(where, condition, choice, default)
    return default


def _choose(a: Any, choices: Any) -> Any:
    if np.ndim(a) == 0:
        return pick(plain(a).item(), choices)
    return elementwise(lambda index, *options: pick(index, options), a, *choices)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if has_nodes([xp, fp]):
        raise UntraceableError("it interpolates in a table that depends on the state")
    knots, heights = Table(xp), Table(fp)
    last = len(knots.values) - 1
    slopes = Table(np.append(np.diff(heights.values) / np.diff(knots.values), 0.0))

    def rule(point: Value) -> Value:
        index: Value = 0.0
        for bit in reversed(range(last.bit_length())):
            index = where(knots[index + 2**bit] <= point, index + 2**bit, index)
        inside = heights[index] + slopes[index] * (point - knots[index])
        below = heights[0] if left is None else left
        above = heights[last] if right is None else right
        return where(point < knots[0], below, where(point > knots[last], above, inside))

    return elementwise(rule, x)


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    if all(map(is_flag, entries(a))):
        raise UntraceableError("it takes np.diff of conditions", "Compare x[1:] != x[:-1]")
    return symbolic(np.diff(plain(a), n, axis, **{name: plain(end) for name, end in ends.items()}))


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    def rule(point: Value) -> Value:
        place = np.sum(np.less(a, point) if side == "left" else np.less_equal(a, point))
        if isinstance(place, Node):
            place.choices = range(len(a) + 1)
        return place

    return elementwise(rule, v)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return (np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)) & np.isfinite(b) | np.equal(a, b)


def _round(a: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


def _sinc(x: Value) -> Value:
    angle = math.pi * x
    # The series keeps the derivative right near zero, where the quotient rule cancels.
    series = 1 - angle**2 / 6 * (1 - angle**2 / 20)
    return where(abs(angle) < 5e-3, series, apply("divide", apply("sin", angle), angle))


def _det(a: Any) -> Value:
    size = len(a)
    if np.shape(a) != (size, size) or size > 8:
        raise UntraceableError("the compiler knows np.linalg.det only for one matrix, up to 8 x 8")
    minors: dict[tuple[int, ...], Value] = {(): 1.0}
    for row in range(size):
        for columns in itertools.combinations(range(size), row + 1):
            terms = [
                (-1) ** (row + k) * a[row, column] * minors[columns[:k] + columns[k + 1 :]]
                for k, column in enumerate(columns)
            ]
            minors[columns] = total(terms)
    return minors[tuple(range(size))]


ROUTINES: dict[str, Callable[..., Any]] = {
    "where": lambda condition, x, y: elementwise(where, condition, x, y),
    "zeros_like": _filled(0.0),
    "ones_like": _filled(1.0),
    "empty_like": _filled(math.nan),
    "full_like": _full_like,
    "clip": _clip,
    "norm": _norm,
    "dot": _dot,
    "vdot": lambda a, b: matmul(entries(a), entries(b)),
    "mean": lambda a, *args, **options: _as_array(a).mean(*args, **options),
    "average": _average,
    "var": _var,
    "std": lambda *args, **options: np.sqrt(_var(*args, **options)),
    "count_nonzero": lambda a, axis=None: np.sum(np.not_equal(a, 0), axis=axis),
    "argmax": partial(_arg_best, sign=1),
    "argmin": partial(_arg_best, sign=-1),
    "sort": _sort,
    "select": _select,
    "choose": _choose,
    "interp": _interp,
    "diff": _diff,
    "searchsorted": _searchsorted,
    "isclose": _isclose,
    "allclose": lambda *args, **options: np.all(_isclose(*args, **options)),
    "array_equal": lambda a, b: np.shape(a) == np.shape(b) and np.all(np.equal(a, b)),
    "round": _round,
    "around": _round,
    "sinc": lambda x: elementwise(lambda entry: _sinc(real(entry)), x),
    "det": _det,
}


def call_routine(function: Any, args: Any, options: dict[str, Any]) -> Any:
    name = function.__name__
    if function.__module__ in ("numpy", "numpy.linalg") and name in ROUTINES:
        return ROUTINES[name](*args, **options)
    if function.__module__ != "numpy" or name not in UNCHANGED:
        raise UntraceableError(f"the compiler does not know {function.__module__}.{name}")
    args = tuple(_as_array(arg) if isinstance(arg, Node) else arg for arg in args)
    anchor = np.empty(0)
    return symbolic(anchor.__array_function__(function, (np.ndarray,), args, options))


PROTOCOLS.update(ufunc=call_ufunc, function=call_routine, array=_as_array)
