"""Arrays of symbolic scalars. NumPy does the slicing and broadcasting; this adds the arithmetic."""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import NDArray

from tdmc._compiler.graph import (
    RULES,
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

Array: TypeAlias = NDArray[Any]


def plain(value: Any) -> Array:
    """`value` as an ordinary array of objects, on which NumPy calls nothing here."""
    if isinstance(value, np.ndarray) and type(value) not in (np.ndarray, SymbolicArray):
        raise UntraceableError(f"it computes with a {type(value).__name__}", "Use a plain array")
    return np.asarray(value, dtype=object)


def symbolic(value: Any) -> Any:
    """`value` as user code should see it: a scalar, or an array that records what is done to it."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolicArray) if value.ndim else plain(value).item()
    if type(value) in (list, tuple):
        return type(value)(map(symbolic, value))
    return value


def elementwise(rule: Callable[..., Value], *operands: Any) -> Any:
    result = np.frompyfunc(rule, len(operands), 1)(*map(plain, operands))
    return np.float64(result) if isinstance(result, float) else symbolic(result)


def entries(value: Any) -> list[Value]:
    return list(plain(value).flat)


def has_nodes(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(has_nodes, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(isinstance(entry, Node) for entry in entries(value))
    return isinstance(value, Node)


def fold(rule: Callable[..., Value], values: Sequence[Value]) -> Value:
    """Reduce in order, or by halves if there are many, which keeps dependency chains short."""
    if len(values) < 8:
        return reduce(rule, values)
    half = len(values) // 2
    return rule(fold(rule, values[:half]), fold(rule, values[half:]))


def total(values: Sequence[Value]) -> Value:
    return fold(RULES["add"], [real(value) for value in values]) if len(values) else 0.0


def along(rule: Callable[[list[Value]], Value], array: Any, axis: Any, keepdims: bool) -> Any:
    """Replace each line of `array` along `axis` (one, several or None) by `rule(line)`."""
    array = plain(array)
    axes = tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    result = np.empty(moved.shape[: array.ndim - len(axes)], dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = rule(entries(moved[index]))
    return symbolic(np.expand_dims(result, axes) if keepdims else result)


def _reduce(ufunc: np.ufunc, array: Any, options: dict[str, Any]) -> Any:
    if ufunc in (np.minimum, np.maximum) and np.size(array) and all(map(is_flag, entries(array))):
        ufunc = np.logical_and if ufunc is np.minimum else np.logical_or
    convert = flag if ufunc.__name__.startswith(("logical", "bitwise")) else real
    mask, initial = options.get("where", True), options.get("initial")
    empty = ufunc.identity if initial is None else initial
    if mask is not True:
        array = elementwise(where, mask, array, empty)

    def rule(line: list[Value]) -> Value:
        line = [convert(entry) for entry in ([] if initial is None else [initial]) + line]
        if ufunc.__name__ in ("subtract", "divide", "power"):
            return reduce(RULES[ufunc.__name__], line)
        return fold(RULES[ufunc.__name__], line or [convert(empty)])

    return along(rule, array, options.get("axis", 0), options.get("keepdims", False))


def matmul(left: Any, right: Any) -> Any:
    left, right = plain(left), plain(right)
    if not left.ndim or not right.ndim or left.shape[-1] != right.shape[max(right.ndim - 2, 0)]:
        raise ValueError(f"matmul: the shapes {left.shape} and {right.shape} do not match")
    if all(map(is_flag, entries(left) + entries(right))):  # NumPy gives "or", not a count
        raise UntraceableError("it multiplies two matrices of conditions", "Make one a float")
    rows = np.atleast_2d(left)[..., :, None, :]
    columns = (right[None] if right.ndim == 1 else right.swapaxes(-1, -2))[..., None, :, :]

    def product(a: Value, b: Value) -> Value:
        # Skipping known zeros makes a banded matrix cost only its band.
        zero = any(not isinstance(factor, Node) and factor == 0 for factor in (a, b))
        return None if zero else RULES["multiply"](a, b)

    def add_up(line: list[Value]) -> Value:
        return total([term for term in line if term is not None])

    result = plain(along(add_up, elementwise(product, rows, columns), -1, False))
    added = (-2,) * (left.ndim == 1) + (-1,) * (right.ndim == 1)
    return symbolic(result.squeeze(added))


def call_ufunc(ufunc: np.ufunc, method: str, args: Any, options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    target = args[0] if method == "at" else options.pop("out", (None,))[0]
    if target is not None and target.dtype != object:
        raise UntraceableError(
            "it stores the state in an array of plain numbers",
            "Make that array with np.zeros_like(x, shape=...), or write a = a + b for a += b",
        )
    dtype = options.pop("dtype", None)
    known = {"axis", "keepdims", "initial", "where", "casting", "subok"}
    narrows = dtype is not None and np.dtype(dtype) not in (float, object, bool)
    if narrows or set(options) - known or (name not in RULES and name != "matmul"):
        raise UntraceableError(f"the compiler does not know this use of {name}")
    if name == "matmul":
        result = matmul(*args)
    elif method == "reduce":
        result = _reduce(ufunc, args[0], options)
    elif method == "__call__":
        result = elementwise(RULES[name], *args)
        if options.get("where", True) is not True:
            result = elementwise(where, options["where"], result, target)
    else:
        each = getattr(np.frompyfunc(RULES[name], ufunc.nin, 1), method)
        if method == "at":
            each(plain(target), args[1], *map(plain, args[2:]))
            return _update_picks(target)
        if method == "accumulate" and not name.startswith("logical"):
            args = [elementwise(real, args[0])]
        result = symbolic(each(*map(plain, args), **options))
    if target is None:
        return result
    if getattr(target, "picked_from", None):  # x[i] += ..., where i differs between walkers
        array, key = target.picked_from
        array[key] = result
        return array[key]
    plain(target)[...] = plain(result)
    _update_picks(target)
    return target


def _matches(index: Node, length: int) -> list[Value]:
    """For each position along an axis, whether `index` names it."""
    position = where(index < 0, index + length, index)
    inside = (position >= 0) & (position < length) & (apply("floor", index) == index)
    index.graph.require(inside, "used an index that is out of range")
    return [position == k for k in range(length)]


def pick(index: Value, options: Any) -> Any:
    """`options[index]`, for an index that may differ between walkers."""
    options = plain(options)
    if not isinstance(index, Node):
        return symbolic(options[int(index)])
    matches = _matches(index, len(options))
    if options.ndim == 1 and not has_nodes(options) and not is_flag(options[0]):
        return Table(options)[where(index < 0, index + len(options), index)]
    result = options[0]
    for match, option in zip(matches[1:], options[1:], strict=True):
        result = elementwise(where, match, option, result)
    return symbolic(result)


class _Picks(threading.local):
    """Each `x[i]` with a computed `i` that is still in use. NumPy's would be a view of `x`."""

    def __init__(self) -> None:
        self.live: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


_picks = _Picks()


def _update_picks(written: Array) -> None:
    changed = [plain(written)]
    for picked in list(_picks.live.values()):
        array, key = picked.picked_from
        if any(np.may_share_memory(plain(array), other) for other in changed):
            picked.base[...] = plain(array[key])
            changed.append(picked.base)


def _varying_axis(key: Any) -> tuple[tuple[Any, ...], int]:
    """An index as a tuple, and the place in it of the first part that depends on the state."""
    parts = key if isinstance(key, tuple) else (key,)
    simple = all(isinstance(part, Node | int | np.integer | slice) for part in parts)
    if not simple or any(map(is_flag, parts)):
        raise UntraceableError(
            "it selects entries by a mask or an index array that depends on the state",
            "Use np.where(mask, a, b)",
        )
    return parts, next(axis for axis, part in enumerate(parts) if isinstance(part, Node))


def _known(key: Any) -> Any:
    """An index with no nodes in it, in a form that NumPy accepts."""
    if isinstance(key, tuple):
        return tuple(map(_known, key))
    if isinstance(key, SymbolicArray):
        return plain(key).astype(bool if all(map(is_flag, entries(key))) else int)
    return key


def _through_numpy(name: str) -> Callable[..., Any]:
    return lambda self, *args, **options: getattr(np, name)(self, *args, **options)


class SymbolicArray(np.ndarray[Any, Any]):
    """An array of nodes and numbers."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return Node.__array_function__(self, function, types, args, options)  # type: ignore[arg-type]

    def __getitem__(self, key: Any) -> Any:
        if not has_nodes(key):
            return super().__getitem__(_known(key))
        parts, axis = _varying_axis(key)
        before, after = parts[:axis], parts[axis + 1 :]
        options = [plain(self[(*before, k, *after)]) for k in range(self.shape[axis])]
        chosen = pick(parts[axis], np.stack(options))
        if isinstance(chosen, np.ndarray):
            chosen = plain(chosen).copy().view(SymbolicArray)
            chosen.flags.writeable = False  # a write to this copy would not reach the original
            chosen.picked_from = self, key  # type: ignore[attr-defined]
            _picks.live[id(chosen)] = chosen
        return chosen

    def __setitem__(self, key: Any, value: Any) -> None:
        boolean = self.size and all(map(is_flag, plain(self).flat))
        self._store(key, elementwise(flag if boolean else real, value))
        _update_picks(self)

    def _store(self, key: Any, value: Any) -> None:
        if not has_nodes(key):
            plain(self)[_known(key)] = value if np.ndim(value) else plain(value).item()
        elif np.shape(key) == self.shape and not np.ndim(value) and all(map(is_flag, entries(key))):
            self._store(..., elementwise(where, key, value, self))
        else:
            parts, axis = _varying_axis(key)
            for k, match in enumerate(_matches(parts[axis], self.shape[axis])):
                place = (*parts[:axis], k, *parts[axis + 1 :])
                self._store(place, elementwise(where, match, value, self[place]))

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        kind = np.dtype(dtype)
        if kind not in (bool, int, float, object):
            raise UntraceableError(f"it converts the state to {kind}", "Keep to float64")
        rules = {"b": flag, "i": RULES["trunc"], "f": real, "O": lambda entry: entry}
        return elementwise(rules[kind.kind], self)

    def mean(self, axis: Any = None, dtype: Any = float, *, keepdims: bool = False) -> Any:  # type: ignore[override]
        return along(lambda line: total(line) / (len(line) or math.nan), self, axis, keepdims)

    argmin, argmax = _through_numpy("argmin"), _through_numpy("argmax")
    clip, dot, round = _through_numpy("clip"), _through_numpy("dot"), _through_numpy("round")
    std, var = _through_numpy("std"), _through_numpy("var")
