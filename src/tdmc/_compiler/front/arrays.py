"""Arrays of nodes. Each is an array of positions in a buffer, which NumPy slices and broadcasts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from tdmc._compiler import flat
from tdmc._compiler.flat import Flat
from tdmc._compiler.front.buffers import DTYPES, Buffer, converted, kind_of
from tdmc._compiler.graph import (
    PROTOCOLS,
    Array,
    Graph,
    Node,
    OnlyPythonError,
    UntraceableError,
    Value,
)

Shape = tuple[int, ...]
# The methods that are NumPy's function of the same name, with the array as its first argument.
METHODS = {
    *("sum", "prod", "min", "max", "mean", "var", "std", "any", "all", "argmin", "argmax", "trace"),
    *("cumsum", "cumprod", "clip", "round", "dot", "conj", "conjugate", "ravel", "squeeze", "take"),
    *("swapaxes", "repeat", "diagonal", "argsort", "argpartition", "searchsorted", "nonzero"),
}


class Traced(NDArrayOperatorsMixin):
    """What stands in for a NumPy array. Its operators and methods lead to NumPy's functions."""

    shape: Shape

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return PROTOCOLS["ufunc"](ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return PROTOCOLS["function"](function, args, options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        raise UntraceableError(f"it hands {self} to code that needs plain numbers")

    def __getattr__(self, name: str) -> Any:
        if name in METHODS:
            return partial(getattr(np, name), self)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
        raise UntraceableError(f"the compiler does not know .{name} of {self}")

    def __len__(self) -> int:
        return len(np.broadcast_to(0, self.shape))

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return PROTOCOLS["get"](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        PROTOCOLS["set"](self, key, value)

    def __bool__(self) -> bool:
        return bool(self.item())

    def __deepcopy__(self, memo: object = None) -> Any:
        return np.copy(self)

    __copy__ = __deepcopy__
    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    T = property(lambda self: np.transpose(self))
    real = property(lambda self: np.real(self))
    imag = property(lambda self: np.imag(self))

    def copy(self, order: Any = "C") -> Any:
        return np.copy(self, order)

    def flatten(self, order: Any = "C") -> Any:
        return np.ravel(self, order).copy()

    def reshape(self, *shape: Any, order: Any = "C") -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, order=order)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, (axes[0] if len(axes) == 1 else axes) or None)

    def item(self, *place: Any) -> Any:
        return self[
            np.unravel_index(np.arange(self.size).reshape(self.shape).item(*place), self.shape)
        ]

    def tolist(self) -> Any:
        return (
            [part.tolist() if isinstance(part, Traced) else part for part in self]
            if self.ndim
            else self[()]
        )

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, axis: int = -1) -> None:
        self[...] = np.sort(self, axis)


class SymbolicArray(Traced):
    """The entries of `buffer` at `index + offset`. The offset may differ between walkers."""

    def __init__(
        self, buffer: Buffer, index: Array, offset: Value = 0, writeable: bool = True
    ) -> None:
        self.buffer, self.index, self.offset, self.shape = buffer, index, offset, index.shape
        self.writeable = writeable

    def __str__(self) -> str:
        return "an array of the state"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """For code that the compiler cannot see into. A store in this copy would be lost."""
        result = plain(self).copy() if dtype is None else plain(self).astype(dtype)
        result.flags.writeable = bool(copy)
        return result

    dtype = property(lambda self: np.dtype(DTYPES[self.buffer.kind]))
    flat = property(lambda self: self.view(self.index.ravel()))

    def view(self, index: Any, offset: Value = None) -> SymbolicArray:
        if not isinstance(index, np.ndarray):
            raise UntraceableError("it views an array as another type")
        return SymbolicArray(
            self.buffer, index, self.offset if offset is None else offset, self.writeable
        )

    def values(self, shape: Shape | None = None) -> Flat:
        index = (
            self.index if shape in (None, self.shape) else np.broadcast_to(self.index, shape or ())
        )
        return self.buffer.read(index.ravel(), self.offset)

    def store(self, index: Array, offset: Flat, value: Any, mask: Any = True) -> None:
        if not self.writeable:
            raise UntraceableError("it stores in an array that is, or may be, read-only")
        value = as_array(value)
        while np.ndim(value) > index.ndim and len(value) == 1:
            value = value[0]
        self.buffer.write(
            index.ravel(), offset, *(flat_of(part, index.shape) for part in (value, mask))
        )

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:
        kind = self.buffer.kind if np.dtype(dtype) == object else kind_for(dtype)
        if kind == self.buffer.kind and not copy:
            return self
        return from_flat(self.buffer.graph, converted(self.values(), kind), self.shape, self.index)


def kind_for(dtype: Any) -> str:
    if np.dtype(dtype) not in (bool, np.int32, np.int64, float):
        raise UntraceableError(f"it computes in {np.dtype(dtype)}", "Keep to float64 and int64")
    return str(np.dtype(dtype).kind)


def from_flat(graph: Graph | None, values: Flat, shape: Shape, like: Array | None = None) -> Any:
    """A new array, or a single number. It lies in memory as `like` does, so that NumPy will make
    views and copies of it where it would of the real one."""
    graph = graph or flat.graph_of(values)
    if not shape or graph is None:
        values = flat.settled(values)
        return values.reshape(shape)[()] if flat.is_known(values) else values[0]
    index = np.arange(math.prod(shape)).reshape(shape)
    if like is not None and len(shape) > 1:
        index, ordered = np.empty_like(like, int), index
        index[...] = ordered
    return SymbolicArray(Buffer(graph, values), index)


def is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(is_symbolic, value.flat))
    return isinstance(value, Node | Traced)


def as_array(value: Any) -> Any:
    """A node, a Traced, or a NumPy array or number: whichever `np.asarray` should give."""
    if isinstance(value, Node | Traced | np.number | np.bool_):
        return value
    if isinstance(value, int) and abs(value) >= 2**63:
        return np.float64(value)
    if isinstance(value, float | int | complex):
        return np.asarray(value)[()]
    if not is_symbolic(value):
        if isinstance(value, np.ndarray) and type(value) is not np.ndarray:
            raise OnlyPythonError(f"it computes with a {type(value).__name__}", "Use a plain array")
        array = np.asarray(value)
        array = np.array(array.tolist()) if array.dtype == object else array
        if array.dtype.kind not in "biufc":
            raise UntraceableError(f"it computes with a value of type {type(value).__name__}")
        return array
    parts = [as_array(part) for part in (value.flat if isinstance(value, np.ndarray) else value)]
    outer = value.shape if isinstance(value, np.ndarray) else (len(parts),)
    if all(isinstance(part, Node | np.floating | np.integer | np.bool_) for part in parts):
        return from_flat(None, flat.line(flat_of(part, ()) for part in parts), outer)
    return np.reshape(PROTOCOLS["function"](np.stack, (parts,), {}), outer + shape_of(parts[0]))


def shape_of(value: Any) -> Shape:
    return () if isinstance(value, Node | float | int) else tuple(as_array(value).shape)


def graph_of(*values: Any) -> Graph | None:
    graphs = (
        v.graph if isinstance(v, Node) else v.buffer.graph
        for v in values
        if isinstance(v, Node | SymbolicArray)
    )
    return next(graphs, None)


def require(holds: Any, problem: str, error: Exception) -> None:
    """NumPy or SciPy would raise `error` unless all of `holds` is true."""
    holds = np.all(holds)
    if isinstance(holds, Node):
        holds.graph.require(holds, problem, error)
    elif not holds:
        raise error


def flat_of(value: Any, shape: Shape | None = None) -> Flat:
    """The entries of `value`, broadcast to `shape`. Given a shape, a single number stays one."""
    value = as_array(value)
    if isinstance(value, SymbolicArray):
        return value.values(shape)
    if isinstance(value, Traced) or (not isinstance(value, Node) and np.iscomplexobj(value)):
        raise UntraceableError(f"the compiler does not know this use of {value}")
    if isinstance(value, Node) or not np.ndim(value):
        number = value if isinstance(value, Node) else np.asarray(value).item()
        return flat.line([number]) if shape is None else number
    values = np.broadcast_to(value, value.shape if shape is None else shape)
    return values.astype(DTYPES[kind_of(values)]).ravel()


def elementwise(rule: Callable[..., Value], *operands: Any) -> Any:
    arrays = [as_array(operand) for operand in operands]
    shapes = {shape_of(array) for array in arrays}
    if shapes == {()}:
        return _typed(
            rule(
                *(
                    flat_of(array, ())
                    if not isinstance(array, SymbolicArray)
                    else array.values()[0]
                    for array in arrays
                )
            )
        )
    shape, graph = np.broadcast_shapes(*shapes), graph_of(*arrays)
    layouts = [getattr(array, "index", array) for array in arrays if shape_of(array)]
    usual = len(shape) < 2 or 0 in shape or all(layout.flags.c_contiguous for layout in layouts)
    like = (
        None
        if usual
        else np.nditer([*layouts, None], op_dtypes=[*[None] * len(layouts), int]).operands[-1]
    )
    return from_flat(
        graph,
        flat.each(rule, *(flat_of(array, shape) for array in arrays), graph=graph),
        shape,
        like,
    )


def _typed(value: Value) -> Value:
    return value if isinstance(value, Node) else np.asarray(value)[()]


def plain(value: Any) -> Array:
    """An ordinary array of objects, with a node or a number for each entry."""
    return flat.scalars(flat_of(value)).reshape(shape_of(value))


def entries(value: Any) -> list[Value]:
    return list(flat.scalars(flat_of(value)))


def pieces(value: Any, graph: Graph | None = None) -> list[Value]:
    """The entries in order, in as few nodes as suit their number."""
    values = flat_of(value)
    graph = graph or graph_of(value) or flat.graph_of(values)
    if graph is not None and (flat.is_node(values) or len(values) > flat.SHORT):
        return [flat.as_node(graph, values)]
    return list(flat.scalars(values))


def from_pieces(graph: Graph, parts: Sequence[Value], shape: Shape) -> Any:
    whole = len(parts) == 1
    return from_flat(
        graph, flat.spread(parts[0], math.prod(shape)) if whole else flat.line(parts), shape
    )


def leaves(graph: Graph, leaf: Callable[..., Node], first: int, shape: Shape) -> Any:
    """An array of a kernel's inputs, from the one numbered `first` on."""
    size = math.prod(shape)
    parts = (
        [leaf(graph, first, size=size)]
        if size > flat.SHORT
        else [leaf(graph, first + k) for k in range(size)]
    )
    return from_pieces(graph, parts, shape)


def zero_dimensional(node: Node) -> SymbolicArray:
    return SymbolicArray(Buffer(node.graph, flat.line([node])), np.array(0))


PROTOCOLS["array"] = zero_dimensional
