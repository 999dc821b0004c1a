"""Sums, extremes and running totals along axes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from tdmc._compiler import flat
from tdmc._compiler.derivatives.spreading import product
from tdmc._compiler.front import indexing
from tdmc._compiler.front.arrays import (
    as_array,
    flat_of,
    from_flat,
    graph_of,
    is_symbolic,
    kind_for,
    require,
    shape_of,
)
from tdmc._compiler.front.buffers import converted
from tdmc._compiler.front.dispatch import ROUTINES, method, routine
from tdmc._compiler.front.ufuncs import rule_for
from tdmc._compiler.graph import LOGIC, UntraceableError
from tdmc._compiler.loops import Loop

SHORT_AXIS = 8  # entries, which are combined in the loop over the other axes
ASSOCIATIVE = {*flat.IDENTITIES, "multiply", "logaddexp", "fmin", "fmax", "logical_xor", "hypot"}


def _axes(array: Any, axis: Any) -> tuple[int, ...]:
    ndim = len(shape_of(array))
    return tuple(range(ndim)) if axis is None else normalize_axis_tuple(axis, ndim)


@routine("ufunc.reduce")
def reduce(
    ufunc: np.ufunc,
    array: Any,
    axis: Any = 0,
    dtype: Any = None,
    out: None = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    array, name = as_array(array), ufunc.__name__
    if out is not None or name not in ASSOCIATIVE:
        raise UntraceableError(f"the compiler does not know this use of {name}.reduce")
    if array.dtype == bool and name in ("minimum", "maximum"):
        return reduce(
            np.logical_and if name == "minimum" else np.logical_or,
            array,
            axis,
            dtype,
            out,
            keepdims,
            initial,
            where,
        )
    graph = graph_of(array, where)
    axes = _axes(array, axis)
    empty = ufunc.identity if initial is None else initial
    if where is not True:
        if empty is None:  # only a selection comes here
            error = ValueError(f"zero-size array to reduction operation {name}")
            require(_count(array, axes, False, where) > 0, f"took the {name} of nothing", error)
        array = np.where(where, array, flat.IDENTITIES.get(name) if empty is None else empty)
    shape = shape_of(array)
    kept = tuple(1 if k in axes else n for k, n in enumerate(shape) if keepdims or k not in axes)
    order = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axes, range(-len(axes), 0))
    if not order.size:
        return ufunc.reduce(
            np.zeros(shape, array.dtype),
            axes,
            keepdims=keepdims,
            **({} if initial is None else {"initial": initial}),
        )
    kind = (
        "b"
        if name in LOGIC
        else kind_for(
            dtype
            or (int if array.dtype == bool else array.dtype if array.dtype.kind != "f" else float)
        )
    )
    found = _lines(ufunc, converted(flat_of(array), kind), order.reshape(math.prod(kept), -1))
    result = from_flat(graph, found, kept)
    return result if initial is None else ufunc(initial, result)


def _lines(ufunc: np.ufunc, values: flat.Flat, order: Any) -> flat.Flat:
    """Combine the entries at each row of `order`."""
    rule, (count, length) = rule_for(ufunc), order.shape
    if flat.is_known(values):
        return ufunc.reduce(values[order], axis=1)
    if not flat.is_node(values) or values.size <= flat.FEW:
        return flat.line(flat.fold(rule, row) for row in flat.scalars(values)[order])
    if length <= SHORT_AXIS:
        return flat.fold(
            partial(flat.each, rule), [flat.take(values, column) for column in order.T]
        )
    groups = np.arange(count).repeat(length)
    if ufunc.__name__ in flat.IDENTITIES:
        return flat.reduce(ufunc.__name__, values, groups[np.argsort(order.ravel())], count)
    return product(flat.take(values, order.ravel()), groups, count, rule)


def _reduction(ufunc: np.ufunc, typed: bool) -> Callable[..., Any]:
    if typed:
        return lambda a, axis=None, *args, **options: reduce(ufunc, a, axis, *args, **options)
    return lambda a, axis=None, *args, **options: reduce(ufunc, a, axis, None, *args, **options)


for _names, _ufunc in {
    ("sum",): np.add,
    ("prod",): np.multiply,
    ("min", "amin"): np.minimum,
    ("max", "amax"): np.maximum,
    ("any",): np.logical_or,
    ("all",): np.logical_and,
    ("nanmin",): np.fmin,
    ("nanmax",): np.fmax,
}.items():
    ROUTINES.update(
        {f"numpy.{name}": _reduction(_ufunc, name in ("sum", "prod")) for name in _names}
    )


def _count(a: Any, axis: Any, keepdims: bool, where: Any) -> Any:
    if where is True:
        return math.prod(shape_of(a)[k] for k in _axes(a, axis))
    return np.sum(np.broadcast_to(where, shape_of(a)), axis, keepdims=keepdims)


@routine("numpy.mean")
def _mean(
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> Any:
    total = reduce(np.add, a, axis, dtype or float, keepdims=keepdims, where=where)
    return np.divide(total, _count(a, axis, keepdims, where))


@routine("numpy.var")
def _var(
    a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False, where: Any = True
) -> Any:
    squares = (as_array(a) - _mean(a, axis, keepdims=True, where=where)) ** 2
    freedom = np.maximum(_count(a, axis, keepdims, where) - ddof, 0)
    return reduce(np.add, squares, axis, keepdims=keepdims, where=where) / freedom


@routine("numpy.average")
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = as_array(a), as_array(weights)
    if weights.shape != a.shape:
        a = np.moveaxis(a, axis, -1)
        axis = -1
    total = np.sum(weights, axis=axis)
    require(total != 0, "took an average with weights that sum to zero", ZeroDivisionError())
    return np.sum(a * weights, axis=axis) / total


@routine("numpy.nanvar")
def _nanvar(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    present = ~np.isnan(as_array(a))
    found = _var(a, axis, ddof=ddof, keepdims=keepdims, where=present)
    return np.where(_count(a, axis, keepdims, present) > ddof, found, math.nan)


def _without_nan(name: str) -> Callable[..., Any]:
    return lambda a, *args, **options: ROUTINES[name](
        a, *args, where=~np.isnan(as_array(a)), **options
    )


ROUTINES["numpy.std"] = lambda *args, **options: np.sqrt(_var(*args, **options))
ROUTINES["numpy.ptp"] = lambda a, *args, **options: (
    np.max(a, *args, **options) - np.min(a, *args, **options)
)
ROUTINES["numpy.count_nonzero"] = lambda a, *args, **options: np.sum(
    as_array(a) != 0, *args, **options
)
ROUTINES["numpy.nanstd"] = lambda *args, **options: np.sqrt(_nanvar(*args, **options))
ROUTINES.update({f"numpy.nan{n}": _without_nan(f"numpy.{n}") for n in ("sum", "prod", "mean")})


@routine("ufunc.accumulate")
def accumulate(ufunc: np.ufunc, array: Any, axis: int = 0, dtype: Any = None) -> Any:
    if ufunc.__name__ not in ASSOCIATIVE:
        raise UntraceableError(f"the compiler does not know {ufunc.__name__}.accumulate")
    array = as_array(array)
    counts = array.dtype == bool and ufunc in (np.add, np.multiply)
    lines = np.moveaxis(array.astype(dtype or (int if counts else array.dtype)), axis, 0)
    if len(lines) <= flat.SHORT:
        for k in range(1, len(lines)):
            lines[k] = ufunc(lines[k - 1], lines[k])
    else:
        for shift in 2 ** np.arange((len(lines) - 1).bit_length()):  # in as few sweeps as can be
            lines = np.concatenate([lines[:shift], ufunc(lines[:-shift], lines[shift:])])
    return np.moveaxis(lines, 0, axis).copy()


for _name, _ufunc in ("cumsum", np.add), ("cumprod", np.multiply):
    ROUTINES[f"numpy.{_name}"] = lambda a, axis=None, dtype=None, u=_ufunc: accumulate(
        u, np.ravel(a) if axis is None else a, axis or 0, dtype
    )


@routine("ufunc.outer")
def _outer(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    return ufunc(np.reshape(a, shape_of(a) + (1,) * len(shape_of(b))), b)


@routine("ufunc.at")
def _at(ufunc: np.ufunc, target: Any, key: Any, values: Any) -> None:
    places = indexing.get(np.arange(target.size).reshape(target.shape), key)
    places, values = np.ravel(places), np.ravel(np.broadcast_to(values, shape_of(places)))
    if ufunc in (np.add, np.subtract) and len(places) > flat.FEW:
        target[...] = ufunc(target, sums_at(places, values, target.size).reshape(target.shape))
        return
    for place, value in zip(places, values, strict=True):
        where = np.unravel_index(place, target.shape)
        target[where] = ufunc(target[where], value)


def sums_at(places: Any, values: Any, length: int) -> Any:
    """For each place, the sum of the values that go there."""
    places, graph = indexing.known(places), graph_of(places, values)
    if graph is None or not is_symbolic(places):
        return from_flat(graph, flat.reduce("add", flat_of(values), places, length), (length,))
    if length <= flat.FEW or len(places) <= flat.FEW or values.dtype.kind == "f":
        return np.sum(np.where(places == np.arange(length)[:, None], values, 0), axis=1)
    blank, loop = flat.as_node(graph, np.zeros(length, int)), Loop(graph, len(places))
    try:
        counts = loop.carry(blank, blank)
        place, value = (flat.loader(flat_of(a), graph)(loop.counter) for a in (places, values))
        more = flat.loader(counts, graph)(place) + value
        (counts,) = loop.close(
            [flat.store(graph, counts, flat.line([place]), flat.line([more]), True)]
        )
    finally:
        loop.abandon()
    return from_flat(graph, counts, (length,))


@routine("numpy.bincount")
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    x = indexing.known(as_array(x))
    if is_symbolic(x):
        if is_symbolic(beyond := np.any(x >= minlength)) or beyond:
            raise UntraceableError("np.bincount's length may depend on the state", "Use np.add.at")
        x = indexing.get(np.arange(minlength), np.where(x < 0, minlength, x))
    length = minlength if is_symbolic(x) else max(minlength, x.max() + 1)
    return sums_at(x, np.ones(len(x), int) if weights is None else as_array(weights) * 1.0, length)


@routine("numpy.histogram")
def _histogram(a: Any, bins: Any = 10, range: Any = None) -> Any:
    if np.ndim(bins) == 0 and range is None:
        raise UntraceableError("np.histogram's range depends on the state")
    edges = np.linspace(range[0], range[1], bins + 1) if np.ndim(bins) == 0 else as_array(bins)
    a = np.ravel(a)
    places = np.clip(np.searchsorted(edges, a, "right") - 1, 0, len(edges) - 2)
    return sums_at(places, ((a >= edges[0]) & (a <= edges[-1])).astype(int), len(edges) - 1), edges


@routine("numpy.diff")
def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    a = np.moveaxis(as_array(a), axis, 0)
    parts = {"prepend": ends.pop("prepend", None), "": a, "append": ends.pop("append", None)}
    whole = [
        p
        if p is a
        else np.moveaxis(p, axis, 0)
        if shape_of(p)
        else np.broadcast_to(p, (1, *a.shape[1:]))
        for p in parts.values()
        if p is not None
    ]
    a = np.concatenate(whole, **ends)
    for _ in range(n):
        a = a[1:] != a[:-1] if a.dtype == bool else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


@routine("numpy.gradient")
def _gradient(f: Any, spacing: Any = 1.0, *, axis: Any = None) -> Any:
    def along(k: int) -> Any:
        matrix = np.gradient(
            np.eye(f.shape[k]), *([] if is_symbolic(spacing) else [spacing]), axis=0
        )
        slopes = np.moveaxis(np.tensordot(matrix, f, (1, k)), 0, k)
        return slopes / spacing if is_symbolic(spacing) and not shape_of(spacing) else slopes

    if is_symbolic(spacing) and shape_of(spacing):
        raise UntraceableError("the points of np.gradient depend on the state")
    found = tuple(map(along, _axes(f, axis)))
    return found if len(found) > 1 else found[0]


@routine("numpy.trapezoid", "scipy.integrate.trapezoid")
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(as_array(y), axis, -1)
    widths = dx if x is None else np.diff(x if np.ndim(x) == 1 else np.moveaxis(x, axis, -1))
    return np.sum(widths * (y[..., 1:] + y[..., :-1]) / 2.0, axis=-1)


def _finite_peak(a: Any, axis: Any) -> Any:
    peak = np.max(a, axis, keepdims=True)
    return np.where(np.isfinite(peak), peak, 0.0)


@routine("scipy.special.logsumexp")
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = as_array(a) if b is None else np.where(np.not_equal(b, 0), a, -math.inf)
    peak = _finite_peak(a, axis)
    terms = np.exp(a - peak)
    if b is None:  # the 1 of the largest term is kept apart, or it would swamp the others
        ones = 1.0 * (a == peak)
        others = np.sum(terms - ones, axis, keepdims=True)
        found = np.log1p(others + (np.sum(ones, axis, keepdims=True) - 1)) + peak
    else:
        found = np.log(np.sum(as_array(b) * terms, axis, keepdims=True)) + peak
    return found if keepdims else np.squeeze(found, _axes(a, axis))


@routine("scipy.special.softmax")
def _softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp(as_array(x) - np.max(as_array(x), axis, keepdims=True))
    return terms / np.sum(terms, axis, keepdims=True)


@routine("scipy.special.log_softmax")
def _log_softmax(x: Any, axis: Any = None) -> Any:
    shifted = as_array(x) - _finite_peak(as_array(x), axis)
    return shifted - np.log(np.sum(np.exp(shifted), axis, keepdims=True))


@method("numpy.apply_along_axis")
def _apply_along_axis(
    interpreter: Any, _: Any, name: str, function: Any, axis: int, array: Any
) -> Any:
    lines = np.moveaxis(array, axis, -1)
    found = as_array(
        [
            interpreter.certain(interpreter.call(function, [lines[k]], {}))
            for k in np.ndindex(lines.shape[:-1])
        ]
    )
    found = found.reshape(lines.shape[:-1] + found.shape[1:])
    added = range(lines.ndim - 1, found.ndim)
    return np.moveaxis(found, added, [range(lines.ndim)[axis] + k for k in range(len(added))])
