"""Functions that make arrays or move their entries. NumPy's own code moves the positions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.front import indexing
from tdmc._compiler.front.arrays import (
    SymbolicArray,
    Traced,
    as_array,
    flat_of,
    from_flat,
    graph_of,
    is_symbolic,
    kind_for,
    require,
    shape_of,
    zero_dimensional,
)
from tdmc._compiler.front.buffers import DTYPES
from tdmc._compiler.front.complexes import Complex, filled, is_complex
from tdmc._compiler.front.dispatch import ROUTINES, routine
from tdmc._compiler.front.selections import Selection
from tdmc._compiler.graph import Array, CannotMergeError, Node, UntraceableError

OF_ONE = {
    *("reshape", "ravel", "squeeze", "expand_dims", "transpose", "swapaxes", "moveaxis", "copy"),
    *("broadcast_to", "atleast_1d", "atleast_2d", "atleast_3d", "split", "array_split", "hsplit"),
    *("vsplit", "unstack", "flip", "fliplr", "flipud", "rot90", "tile", "repeat", "diagonal"),
    *("resize", "matrix_transpose", "fft.fftshift", "fft.ifftshift", "roll", "delete"),
    "lib.stride_tricks.sliding_window_view",
}
WITH_ZEROS = "diag", "diagflat", "triu", "tril"
OF_SEVERAL = "stack", "hstack", "vstack", "dstack", "column_stack", "concatenate"


def constants(
    name: str, args: Sequence[Any], options: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    args, options = indexing.known(list(args)), {k: indexing.known(v) for k, v in options.items()}
    if is_symbolic([args, list(options.values())]) or options.get("out") is not None:
        raise CannotMergeError(f"the compiler does not know this use of np.{name}")
    return args, options


def _of_one(name: str, array: Any, *args: Any, **options: Any) -> Any:
    function = np
    for part in name.split("."):
        function = getattr(function, part)
    array = as_array(array)
    array = zero_dimensional(array) if isinstance(array, Node) else array
    args, options = constants(name, args, options)

    def moved(index: Array) -> Any:
        if np.may_share_memory(index, array.index) and np.ndim(index):
            view = array.view(index)
            view.writeable &= index.flags.writeable
            return view
        values = array.buffer.read(np.ravel(index), array.offset)
        return from_flat(array.buffer.graph, values, np.shape(index), index)

    found = function(array.index, *args, **options)  # type: ignore[operator]
    return type(found)(map(moved, found)) if isinstance(found, list | tuple) else moved(found)


def rearranged(move: Callable[..., Any], *arrays: Any) -> Any:
    """What `move` makes of some arrays, given their positions. Position 0 holds a zero."""
    arrays = tuple(map(as_array, arrays))
    lines, positions, first = [flat_of(array) for array in arrays], [], 1
    for array, line in zip(arrays, lines, strict=True):
        positions.append(
            np.empty_like(array.index, int)
            if isinstance(array, SymbolicArray)
            else np.empty(shape_of(array), int)
        )
        positions[-1][...] = first + np.arange(line.size).reshape(shape_of(array))
        first += line.size
    index = np.asarray(move(*positions))
    zero = [np.zeros(1, getattr(arrays[0], "dtype", float))] if (index == 0).any() else []
    values = flat.take(flat.join([*zero, *lines]), index.ravel() - 1 + len(zero))
    return from_flat(graph_of(*arrays), values, index.shape, index)


def _with_zeros(name: str, array: Any, *args: Any, **options: Any) -> Any:
    if name == "diag" and np.ndim(array) == 2:
        return _of_one(name, array, *args, **options)  # a view
    args, options = constants(name, args, options)
    return rearranged(lambda index: getattr(np, name)(index, *args, **options), array)


def _of_several(name: str, arrays: Any, *args: Any, dtype: Any = None, **options: Any) -> Any:
    if is_complex(list(arrays)):
        return Complex(
            *(
                _of_several(name, parts, *args, **options)
                for parts in zip(*map(filled, arrays), strict=True)
            )
        )
    args, options = constants(name, args, options)
    return _array(
        rearranged(lambda *indices: getattr(np, name)(indices, *args, **options), *arrays),
        dtype,
        copy=False,
    )


ROUTINES.update({f"numpy.{name}": partial(_of_one, name) for name in OF_ONE})
ROUTINES.update({f"numpy.{name}": partial(_with_zeros, name) for name in WITH_ZEROS})
ROUTINES.update({f"numpy.{name}": partial(_of_several, name) for name in OF_SEVERAL})
ROUTINES["numpy.shape"] = shape_of
ROUTINES["numpy.ndim"] = lambda a: len(shape_of(a))
ROUTINES["numpy.size"] = lambda a, axis=None: np.size(np.broadcast_to(0, shape_of(a)), axis)
ROUTINES["numpy.isscalar"] = lambda a: isinstance(a, Node)
ROUTINES["numpy.real"] = as_array
ROUTINES["numpy.imag"] = lambda a: np.zeros(shape_of(a))[()]
for _name in "triu_indices_from", "tril_indices_from", "diag_indices_from":
    ROUTINES[f"numpy.{_name}"] = lambda a, *args, name=_name, **options: getattr(np, name)(
        np.empty(a.shape), *args, **options
    )


@routine("numpy.array", "numpy.fromiter", of_parts=True)
def _array(
    values: Any, dtype: Any = None, *, copy: bool | None = True, ndmin: int = 0, count: int = -1
) -> Any:
    array = as_array(values)
    array = Selection(array.rows, array.mask) if isinstance(array, Selection) else array
    if dtype is not None and np.dtype(dtype) == complex:
        array = Complex(*(part * 1.0 for part in filled(array)))
    elif dtype is not None:
        array = (
            array.astype(dtype) if isinstance(array, Selection) else array.astype(dtype, copy=False)
        )
    array = np.copy(array) if copy else array
    return np.reshape(array, (1,) * (ndmin - np.ndim(array)) + np.shape(array)) if ndmin else array


@routine("numpy.asarray", "numpy.asanyarray", of_parts=True)
def _asarray(values: Any, dtype: Any = None, *, copy: bool | None = None) -> Any:
    return _array(values, dtype, copy=copy)


@routine("numpy.ascontiguousarray")
def _contiguous(values: Any, dtype: Any = None) -> Any:
    array: Any = np.atleast_1d(_asarray(values, dtype))
    return array if array.index.flags.c_contiguous else array.copy()


@routine("numpy.astype")
def _astype(array: Any, dtype: Any, *, copy: bool = True) -> Any:
    return array.astype(dtype, copy=copy)


@routine("numpy.full")
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    (shape,), _ = constants("full", [shape], {})
    return _array(np.broadcast_to(as_array(fill_value), shape), dtype).copy()


@routine("numpy.full_like")
def _full_like(like: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    like = as_array(like)
    dtype = like.dtype if dtype is None else np.dtype(dtype)
    if dtype.kind == "c":
        return Complex(*(_full_like(like, part, float, shape=shape) for part in filled(fill_value)))
    size = np.broadcast_to(
        0, shape_of(like) if shape is None else constants("full_like", [shape], {})[0][0]
    ).shape
    values = flat.spread(
        flat_of(
            _asarray(fill_value).astype(DTYPES[kind_for(dtype)])
            if is_symbolic(fill_value)
            else np.asarray(fill_value).astype(DTYPES[kind_for(dtype)]),
            size,
        ),
        int(np.prod(size)),
    )
    return from_flat(
        graph_of(like, fill_value),
        values,
        size,
        getattr(like, "index", None) if shape is None and size else None,
    )


for _name, _value in {"zeros": 0, "ones": 1, "empty": 0}.items():
    ROUTINES[f"numpy.{_name}_like"] = lambda like, dtype=None, *, shape=None, v=_value: _full_like(
        like, v, dtype, shape=shape
    )


@routine("numpy.append")
def _append(array: Any, values: Any, axis: int | None = None) -> Any:
    return rearranged(partial(np.append, axis=axis), array, values)


@routine("numpy.insert")
def _insert(array: Any, place: Any, values: Any, axis: int | None = None) -> Any:
    (place,), _ = constants("insert", [place], {})
    return rearranged(
        lambda a, v: np.insert(a, place, v, axis), array, _asarray(values, as_array(array).dtype)
    )


@routine("numpy.block")
def _block(rows: Any) -> Any:
    nested = isinstance(rows[0], list)
    return (
        np.vstack([np.hstack([np.atleast_2d(part) for part in row]) for row in rows])
        if nested
        else np.hstack(rows)
    )


@routine("numpy.pad")
def _pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    if mode == "constant":
        values = _asarray(constant_values, array.dtype)
        return rearranged(lambda a, v: np.pad(a, pad_width, constant_values=v), array, values)
    if mode not in ("edge", "wrap", "reflect", "symmetric"):
        raise UntraceableError(f"the compiler does not know np.pad's mode {mode!r}")
    return rearranged(lambda a: np.pad(a, pad_width, mode), array)  # type: ignore[call-overload]


@routine("numpy.broadcast_arrays")
def _broadcast_arrays(*arrays: Any) -> Any:
    shape = np.broadcast_shapes(*map(shape_of, arrays))
    return tuple(np.broadcast_to(as_array(array), shape) for array in arrays)


@routine("numpy.meshgrid")
def _meshgrid(*axes: Any, **options: Any) -> Any:
    grids = np.meshgrid(*(np.arange(np.size(axis)) for axis in axes), **options)
    return tuple(np.ravel(axis)[grid] for axis, grid in zip(axes, grids, strict=True))


@routine("numpy.take", of_parts=True)
def _take(array: Any, indices: Any, axis: int | None = None, *, mode: str = "raise") -> Any:
    array, indices = (np.ravel(array) if axis is None else as_array(array)), as_array(indices)
    axis = range(array.ndim)[axis or 0]
    if mode != "raise":
        indices = (
            indices % array.shape[axis]
            if mode == "wrap"
            else np.clip(indices, 0, array.shape[axis] - 1)
        )
    return np.copy(indexing.get(array, (*[slice(None)] * axis, indices)))


@routine("numpy.take_along_axis")
def take_along_axis(array: Any, indices: Any, axis: int = -1) -> Any:
    key = list(np.indices(np.shape(array), sparse=True))
    key[axis] = indices
    return indexing.get(array, tuple(key))


@routine("numpy.choose")
def _choose(index: Any, choices: Any) -> Any:
    require(as_array(index) >= 0, "made a negative choice", IndexError())
    index, *options = np.broadcast_arrays(index, *choices) if shape_of(index) else (index, *choices)
    places = np.indices(shape_of(index), sparse=True)
    options = list(
        np.broadcast_arrays(*options)
        if len({shape_of(option) for option in options}) > 1
        else options
    )
    return np.copy(indexing.get(as_array(list(options)), (index * 1, *places)))


@routine("numpy.roll")
def _roll(array: Any, shift: Any, axis: Any = None) -> Any:
    if not isinstance(shift, Node):
        return _of_one("roll", array, shift, axis)
    length = np.size(array, axis)
    return _take(array, (np.arange(length) - shift) % length, axis).reshape(np.shape(array))


@routine("numpy.delete")
def _delete(array: Any, obj: Any, axis: int | None = None) -> Any:
    if not isinstance(obj, Node):
        return _of_one("delete", array, obj, axis)
    places = np.arange(np.size(array, axis) - 1)
    return _take(array, places + (places >= indexing.checked(obj, len(places) + 1)), axis)


@routine("numpy.unravel_index")
def _unravel_index(index: Any, shape: Any) -> Any:
    require(as_array(index) >= 0, "unravelled a negative index", IndexError())
    index = indexing.get(np.arange(np.prod(shape)), index)
    return tuple(index // int(np.prod(shape[k + 1 :])) % length for k, length in enumerate(shape))


@routine("numpy.nonzero")
def _nonzero(array: Any) -> Any:
    mask = np.ravel(array).astype(bool)
    return tuple(Selection(places.ravel(), mask) for places in np.indices(np.shape(array)))


ROUTINES["numpy.flatnonzero"] = lambda array: _nonzero(np.ravel(array))[0]
ROUTINES["numpy.argwhere"] = lambda a: Selection(
    np.argwhere(np.ones(a.shape)), np.ravel(a).astype(bool)
)


@routine("numpy.fill_diagonal")
def _fill_diagonal(array: Traced, val: Any) -> None:
    length = min(array.shape)
    array[(np.arange(length),) * array.ndim] = np.resize(as_array(val), length)


@routine("numpy.copyto")
def _copyto(target: Traced, values: Any, *, where: Any = True) -> None:
    target[...] = values if where is True else np.where(where, values, target)


@routine("numpy.linspace")
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    step = (stop - start) / max(num - endpoint, 1)
    points = np.multiply.outer(np.arange(int(num)), step) + start
    if endpoint and num > 1:
        points[-1] = stop
    return points
