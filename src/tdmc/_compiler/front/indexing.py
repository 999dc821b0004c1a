"""Subscripts that depend on the state: indices, arrays of them, masks and slices."""

from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.flat import Flat
from tdmc._compiler.front.arrays import (
    SymbolicArray,
    as_array,
    elementwise,
    flat_of,
    from_flat,
    graph_of,
    is_symbolic,
    shape_of,
)
from tdmc._compiler.front.buffers import Buffer
from tdmc._compiler.front.complexes import Complex
from tdmc._compiler.front.selections import Selection
from tdmc._compiler.graph import (
    PROTOCOLS,
    Array,
    CannotMergeError,
    Graph,
    Node,
    UntraceableError,
    Value,
    apply,
    both,
    integer,
    is_flag,
    span,
    where,
)

OUT_OF_RANGE = "used an index that is out of range"


def checked(index: Value, length: Value) -> Value:
    """The position that `index` names along an axis. It is an error if there is none."""
    if not isinstance(index, Node) and not isinstance(length, Node):
        return range(length)[int(index)]
    graph = (index if isinstance(index, Node) else length).graph
    inside = both(index >= -length, index < length)
    if not span(index):
        inside, index = both(inside, apply("floor", index) == index), integer(index)
    graph.require(inside, OUT_OF_RANGE, IndexError())
    position = where(index < 0, index + length, index)
    low, high = span(position) or (0, 0)
    last = (span(length) or (0, np.inf))[1] - 1
    return position if 0 <= low <= high <= last else integer(position, (0, max(last, 0)))


def known(value: Any) -> Any:
    """`value` with plain numbers in place of arrays that turn out to hold no nodes."""
    if type(value) in (list, tuple):
        return type(value)(map(known, value))
    if isinstance(value, SymbolicArray) and flat.is_known(values := flat.settled(value.values())):
        result = values.astype(value.dtype).reshape(value.shape)
        result.flags.writeable = False
        return result
    return value


def opened(graph: Graph, array: Any) -> Any:
    """A constant array, in a form that can be indexed by nodes."""
    array = as_array(array)
    if isinstance(array, np.ndarray) and array.dtype.kind == "c":
        return Complex(opened(graph, array.real), opened(graph, array.imag))
    if not isinstance(array, np.ndarray):
        return array
    return SymbolicArray(
        Buffer(graph, flat_of(array)), np.arange(array.size).reshape(array.shape), 0, False
    )


def _is_mask(part: Any) -> bool:
    return part.dtype.kind == "b" if isinstance(part, SymbolicArray | np.ndarray) else is_flag(part)


def _parts(key: Any) -> list[Any]:
    parts = known(key) if isinstance(key, tuple) else [known(key)]
    return [
        as_array(part) if isinstance(part, list | tuple | np.ndarray) else part for part in parts
    ]


def _axes(parts: list[Any], ndim: int) -> list[int]:
    """The first axis that each part of a key applies to."""
    widths = [0 if p is None or p is ... else np.ndim(p) if _is_mask(p) else 1 for p in parts]
    widths = [
        ndim - sum(widths) if p is ... else width for p, width in zip(parts, widths, strict=True)
    ]
    return [sum(widths[:k]) for k in range(len(parts))]


def _positions(array: SymbolicArray, parts: list[Any]) -> tuple[Array, Flat, bool]:
    """Where the entries lie in the buffer, as an index and offsets; and whether that is a view."""
    zeros = [(np.zeros(p.shape, int) if shape_of(p) else 0) if is_symbolic(p) else p for p in parts]
    if not any(p is ... for p in parts):
        zeros.append(...)  # so that a single entry is a view too
    index, offset = array.index[tuple(zeros)], array.offset
    for k, (part, axis) in enumerate(zip(parts, _axes(parts, array.ndim), strict=True)):
        if not is_symbolic(part):
            continue
        strides = np.diff(array.index, axis=axis).ravel()
        stride = int(strides[0]) if len(strides) else 0
        if (strides != stride).any():
            raise UntraceableError("it indexes a reshaped view of a transposed array by the state")
        position = elementwise(partial(checked, length=array.shape[axis]), part)
        shift = position if stride == 1 else position * stride
        if shape_of(part):
            numbers = np.arange(part.size).reshape(-1, *[1] * (array.ndim - axis - 1))
            numbers = np.broadcast_to(
                numbers, (*array.shape[:axis], part.size, *array.shape[axis + 1 :])
            )
            which = numbers[(*zeros[:k], np.arange(part.size).reshape(part.shape), *zeros[k + 1 :])]
            shift = np.ravel(shift)[which]
        offset = shift if isinstance(offset, int) and not offset else offset + shift
    viewed = np.may_share_memory(index, array.index) or not index.size
    return (
        index,
        int(offset) if isinstance(offset, np.integer) else flat_of(offset, index.shape),
        viewed,
    )


def _slice_mask(part: slice, length: int) -> Any:
    bounds = part.start, part.stop
    if all(getattr(bound, "shared", True) for bound in bounds) and graph_of(*bounds).loop:  # type: ignore[union-attr]
        raise CannotMergeError("it takes a slice that changes with each round of a loop")
    if part.step not in (None, 1):
        raise UntraceableError(
            "it takes a slice with a step, between places that depend on the state"
        )
    start, stop = (
        default if b is None else where(b < 0, b + length, b)
        for b, default in zip(bounds, (0, length), strict=True)
    )
    return (np.arange(length) >= start) & (np.arange(length) < stop)


def _ragged(part: Any) -> bool:
    if isinstance(part, slice):
        return is_symbolic([part.start, part.stop, part.step])
    return isinstance(part, Selection) or (is_symbolic(part) and _is_mask(part))


def _select(array: SymbolicArray, parts: list[Any]) -> tuple[list[Any], Any]:
    """For a key that picks a varying number of rows: one for all that it might, and a mask."""
    place = next(k for k, part in enumerate(parts) if _ragged(part))
    part, rest = parts[place], parts[place + 1 :]
    if any(p is None or p is ... or isinstance(p, slice) or shape_of(p) for p in parts[:place]):
        raise CannotMergeError("it selects along a later axis by a mask or slice of the state")
    if isinstance(part, Selection) and not _is_mask(part.rows):
        parts = [
            p.operand(Selection(p.filled(0), part.mask))
            if isinstance(p, Selection) and part.has_mask(p.mask)
            else p
            for p in parts
        ]
        usable = part.ndim == 1 and not any(map(_ragged, parts))
        mask = part.mask
    elif isinstance(part, slice):
        parts, mask = [*parts[:place], slice(None), *rest], _slice_mask(part, array.shape[place])
        usable = all(isinstance(p, slice | int | Node) and not _ragged(p) for p in rest)
    else:
        usable = isinstance(part, SymbolicArray) and part.ndim > 0
        usable = usable and all(isinstance(p, slice | int | Node) and not _ragged(p) for p in rest)
        parts, mask = [*parts[:place], np.ones(shape_of(part), bool), *rest], np.ravel(part)
    if not usable:
        raise CannotMergeError(
            "the compiler does not know this use of a mask", "Use np.where(mask, a, b)"
        )
    return parts, mask


def _within(chosen: Selection, parts: list[Any]) -> Any:
    first, rest = parts[0], parts[1:]
    if (
        isinstance(first, slice)
        and not _ragged(first)
        and first == slice(None)
        and not any(map(is_symbolic, rest))
    ):
        return Selection(chosen.rows[(first, *rest)], chosen.mask)
    if isinstance(first, Selection) and _is_mask(first.rows) and not rest and first.ndim == 1:
        return Selection(
            np.copy(chosen.rows), chosen.mask & Selection(chosen.mask, chosen.mask).operand(first)
        )
    if not isinstance(first, Node | int | np.integer):
        raise chosen.refusal()
    graph = graph_of(chosen.mask, first)
    assert graph is not None
    position = chosen.position(checked(first, chosen.count()))
    return opened(graph, chosen.rows)[(np.minimum(position, len(chosen.rows) - 1), *rest)]


def get(array: Any, key: Any) -> Any:
    if isinstance(array, Complex):
        return Complex(get(array.re, key), get(array.im, key))
    if isinstance(array, Node):
        array = PROTOCOLS["array"](array)
    parts = _parts(key)
    if isinstance(array, Selection):
        return _within(array, parts)
    if not isinstance(array, SymbolicArray):
        graphs = (
            graph_of(
                *(
                    (p.start, p.stop)
                    if isinstance(p, slice)
                    else (getattr(p, "mask", p) if isinstance(p, Selection) else p,)
                )
            )
            for p in parts
        )
        graph = next(filter(None, graphs), None)
        return array[tuple(parts)] if graph is None else get(opened(graph, array), tuple(parts))
    if any(map(_ragged, parts)):
        parts, mask = _select(array, parts)
        return Selection(get(array, tuple(parts)), mask)
    index, offset, viewed = _positions(array, parts)
    if viewed and index.ndim:
        return array.view(index, offset)
    return from_flat(
        array.buffer.graph, array.buffer.read(index.ravel(), offset), index.shape, index
    )


def put(array: Any, key: Any, value: Any) -> None:
    if isinstance(array, Complex):
        value = as_array(value)
        for part, new in zip(
            (array.re, array.im), (np.copy(np.real(value)), np.copy(np.imag(value))), strict=True
        ):
            put(part, key, new)
        return
    if isinstance(array, Selection):
        target = array[key] if isinstance(key, slice) and not _ragged(key) else None
        if target is None or not isinstance(target.rows, SymbolicArray):
            raise array.refusal()
        target.rows.store(
            target.rows.index, target.rows.offset, target.operand(value), target.spread_mask()
        )
        return
    if not isinstance(array, SymbolicArray):
        raise UntraceableError(
            "it stores the state in an array of plain numbers",
            "Make that array with np.zeros_like(x, shape=...), or write a = a + b for a += b",
        )
    parts, mask = _parts(key), True
    if ragged := any(map(_ragged, parts)):
        parts, mask = _select(array, parts)
    index, offset, _ = _positions(array, parts)
    if ragged:
        target = Selection(index, mask)
        value, mask = target.operand(value), target.spread_mask()
    array.store(index, offset, value, mask)


PROTOCOLS.update(get=get, set=put)
