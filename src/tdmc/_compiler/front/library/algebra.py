"""Products of arrays, norms and distances."""

import math
import string
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.front.arrays import as_array, flat_of, from_flat, graph_of, shape_of
from tdmc._compiler.front.dispatch import ROUTINES, routine
from tdmc._compiler.front.library.matrices import of_finite
from tdmc._compiler.front.library.shapes import rearranged
from tdmc._compiler.graph import RULES, Array, Node, UntraceableError

UNROLLED_TERMS = 2500
LETTERS = string.ascii_letters


def _is_zero(values: flat.Flat) -> Array:
    if isinstance(values, Node):
        return np.zeros(values.size, bool)
    return (
        values == 0
        if flat.is_known(values)
        else np.array([not isinstance(v, Node) and v == 0 for v in values], bool)
    )


def contract(arrays: list[Any], labels: list[str], result: str) -> Any:
    """Multiply the arrays, whose axes have these labels, and sum over those not in `result`.

    Skipping known zeros makes a banded matrix cost only its band.
    """
    lengths: dict[str, int] = {}
    for array, label in zip(arrays, labels, strict=True):
        for letter, length in zip(label, shape_of(array), strict=True):
            lengths[letter] = np.broadcast_shapes((lengths.get(letter, 1),), (length,))[0]
    # Summed axes go first, so that successive terms go to different sums and need not wait.
    letters = [*(letter for letter in lengths if letter not in result), *result]
    space = [lengths[letter] for letter in letters]
    shape = tuple(lengths[letter] for letter in result)
    if math.prod(space) > flat.LONGEST:
        raise UntraceableError(f"it sums {math.prod(space):,} products for each walker")
    grid = dict(zip(letters, np.indices(space, sparse=True), strict=True))

    def positions(label: str, shape: tuple[int, ...]) -> Array:
        key = tuple(
            grid[letter] * (length > 1) for letter, length in zip(label, shape, strict=True)
        )
        return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape)[key], space).ravel()

    lines, groups = [flat_of(array) for array in arrays], positions(result, shape)
    indices = [
        positions(label, shape_of(array)) for array, label in zip(arrays, labels, strict=True)
    ]
    used = ~np.any(
        [_is_zero(line)[index] for line, index in zip(lines, indices, strict=True)], axis=0
    )
    pairs, count = list(zip(lines, indices, strict=True)), math.prod(shape)

    def multiply(*factors: Any) -> Any:
        return flat.number(reduce(RULES["multiply"], factors))

    if not any(map(flat.is_node, lines)) and used.sum() <= UNROLLED_TERMS:
        terms = flat.line(
            map(multiply, *(flat.scalars(line)[index[used]] for line, index in pairs))
        )
        sums = flat.reduce("add", terms, groups[used], count)
    elif used.all() and len(groups) <= 8 * count:
        parts = [
            flat.each(multiply, *(flat.take(line, index[k : k + count]) for line, index in pairs))
            for k in range(0, len(groups), count)
        ]
        sums = flat.fold(partial(flat.each, RULES["add"]), parts)
    else:
        terms = (
            flat.each(multiply, *(flat.take(line, index[used]) for line, index in pairs))
            if used.any()
            else np.zeros(0)
        )
        sums = flat.reduce("add", terms, groups[used], count)
    dtype = np.result_type(*(array.dtype if hasattr(array, "dtype") else array for array in arrays))
    return from_flat(graph_of(*arrays), sums, shape).astype(
        dtype if dtype.kind == "b" else int if dtype.kind in "iu" else float
    )


@routine("numpy.einsum")
def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    arrays = [as_array(operand) for operand in operands]
    inputs, arrow, result = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in LETTERS if letter not in subscripts)
    widths = [
        len(shape_of(a)) - len(label) + 3 if "..." in label else 0
        for a, label in zip(arrays, inputs.split(","), strict=True)
    ]
    dots = spare[: max(widths)]
    labels = [
        label.replace("...", dots[len(dots) - n :])
        for label, n in zip(inputs.split(","), widths, strict=True)
    ]
    if not arrow:
        result = "..." + "".join(sorted(letter for letter in LETTERS if inputs.count(letter) == 1))
    if len(arrays) == 1 and set(labels[0]) == set(result.replace("...", dots)):
        return arrays[0].view(np.einsum(subscripts, arrays[0].index))
    return contract(arrays, labels, result.replace("...", dots))


@routine("numpy.matmul", "numpy.linalg.matmul")
def matmul(left: Any, right: Any) -> Any:
    a, b = shape_of(left), shape_of(right)
    if not a or not b or a[-1] != b[max(len(b) - 2, 0)]:
        raise ValueError(f"matmul: the shapes {a} and {b} do not match")
    rows, columns = "i" * (len(a) > 1), "k" * (len(b) > 1)
    return _einsum(f"...{rows}j,...j{columns}->...{rows}{columns}", left, right)


@routine("numpy.tensordot")
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    left, right = LETTERS[: np.ndim(a)], list(LETTERS[26:][: np.ndim(b)])
    first, second = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.ravel, axes)
    for i, j in zip(first, second, strict=True):
        if shape_of(a)[i] != shape_of(b)[j]:
            raise ValueError(f"shapes {shape_of(a)} and {shape_of(b)} not aligned")
        right[j] = left[i]
    both = left + "".join(right)
    return contract(
        [as_array(a), as_array(b)],
        [left, "".join(right)],
        "".join(c for c in both if both.count(c) == 1),
    )


def _with_last(axis: Callable[[Any], int]) -> Callable[..., Any]:
    return lambda a, b: (
        _tensordot(a, b, (-1, axis(b))) if shape_of(a) and shape_of(b) else np.multiply(a, b)
    )


ROUTINES["numpy.dot"] = _with_last(lambda b: max(np.ndim(b) - 2, 0))
ROUTINES["numpy.inner"] = _with_last(lambda b: -1)
ROUTINES["numpy.vdot"] = lambda a, b: matmul(np.ravel(a), np.ravel(b))
ROUTINES["numpy.vecdot"] = lambda a, b: _einsum("...i,...i", a, b)
ROUTINES["numpy.matvec"] = lambda a, b: _einsum("...ij,...j", a, b)
ROUTINES["numpy.outer"] = lambda a, b: np.ravel(as_array(a))[:, None] * np.ravel(as_array(b))
ROUTINES["numpy.trace"] = lambda a, *args, **options: np.sum(
    np.diagonal(a, *args, **options), axis=-1
)
ROUTINES["numpy.linalg.multi_dot"] = lambda arrays: reduce(np.dot, arrays)


@routine("numpy.kron")
def _kron(a: Any, b: Any) -> Any:
    ndim = max(np.ndim(a), np.ndim(b))
    first, second = (np.array((1,) * (ndim - np.ndim(x)) + shape_of(x)) for x in (a, b))
    left = np.column_stack([first, first**0]).ravel()
    right = np.column_stack([second**0, second]).ravel()
    return np.reshape(np.reshape(a, left) * np.reshape(b, right), first * second)


@routine("numpy.cross", "numpy.linalg.cross")
def _cross(a: Any, b: Any, *, axis: int | None = None) -> Any:
    a, b = (np.moveaxis(as_array(x), -1 if axis is None else axis, -1) for x in (a, b))
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    if not a.shape[-1] == b.shape[-1] == 3:
        raise UntraceableError("it takes the cross product of vectors of unlike lengths")
    parts = [a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in ((1, 2), (2, 0), (0, 1))]
    return np.stack(parts, -1 if axis is None else axis)


@routine("numpy.linalg.norm")
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = as_array(x) * 1.0 if as_array(x).dtype.kind != "f" else as_array(x)
    of_matrix = np.ndim(x) == 2 if axis is None else np.size(axis) == 2
    if ord in (None, "fro") or (ord == 2 and not of_matrix):
        return np.sqrt(np.sum(x**2, axis, keepdims=keepdims))
    if of_matrix and ord in (1, math.inf) and axis is None and not keepdims:
        return np.max(np.sum(np.abs(x), axis=int(ord != 1)))
    if of_matrix:
        raise UntraceableError("the compiler does not know this norm")
    if abs(ord) == math.inf:
        return (np.max if ord > 0 else np.min)(np.abs(x), axis=axis, keepdims=keepdims)
    if ord == 0:
        return np.sum(x != 0, axis, float, keepdims=keepdims)
    return np.sum(np.abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _length(vector: Any) -> Any:
    """With no overflow or underflow of the squares, as in `math` and BLAS."""
    return np.hypot.reduce(np.abs(vector) * 1.0)


@routine("scipy.linalg.norm")
@of_finite
def _scipy_norm(a: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if np.ndim(a) == 1 and ord in (None, 2) and axis is None and not keepdims:
        return _length(as_array(a))
    return norm(a, ord, axis, keepdims)


ROUTINES["numpy.linalg.vector_norm"] = lambda x, *, axis=None, keepdims=False, ord=2: norm(
    np.ravel(x) if axis is None and not keepdims else x, ord, axis, keepdims
)


@routine("numpy.cov")
def _cov(
    m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: int | None = None
) -> Any:
    rows = np.vstack(
        [np.atleast_2d(a if rowvar else np.transpose(a)) for a in (m, y) if a is not None]
    )
    centred = rows - np.mean(rows, axis=1, keepdims=True)
    return np.squeeze(
        centred @ centred.T / (rows.shape[1] - (int(not bias) if ddof is None else ddof))
    )


@routine("numpy.corrcoef")
def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    covariance = _cov(x, y, rowvar)
    spreads = np.sqrt(np.diag(covariance))
    return np.clip(covariance / spreads / spreads[:, None], -1, 1)


METRICS: dict[str, Callable[..., Any]] = {
    "euclidean": lambda u, v: norm(u - v, axis=-1),
    "sqeuclidean": lambda u, v: np.sum((u - v) ** 2, axis=-1),
    "cityblock": lambda u, v: np.sum(np.abs(u - v), axis=-1),
    "minkowski": lambda u, v, p=2: norm(u - v, p, axis=-1),
    "hamming": lambda u, v: np.mean(u != v, axis=-1),
    "mahalanobis": lambda u, v, VI: np.sqrt(np.sum((u - v) @ VI * (u - v), axis=-1)),
}


def _distance(metric: Any, u: Any, v: Any, *args: Any, **options: Any) -> Any:
    if metric not in METRICS:
        raise UntraceableError(f"the compiler does not know the metric {metric!r}")
    return METRICS[metric](as_array(u), as_array(v), *args, **options)


ROUTINES.update({f"scipy.spatial.distance.{name}": partial(_distance, name) for name in METRICS})
ROUTINES["scipy.spatial.distance.euclidean"] = lambda u, v: _scipy_norm(as_array(u) - v)
ROUTINES["scipy.spatial.distance.minkowski"] = lambda u, v, p=2: _scipy_norm(as_array(u) - v, p)
ROUTINES["math.dist"] = lambda p, q: _length(as_array(p) - as_array(q))
ROUTINES["scipy.spatial.distance_matrix"] = lambda x, y, p=2: _distance(
    "minkowski", as_array(x)[:, None], y, p
)


@routine("scipy.spatial.distance.pdist")
def _pdist(points: Any, metric: Any = "euclidean", **options: Any) -> Any:
    points = as_array(points)
    return _distance(metric, *(points[k] for k in np.triu_indices(len(points), 1)), **options)


@routine("scipy.spatial.distance.cdist")
def _cdist(first: Any, second: Any, metric: Any = "euclidean", **options: Any) -> Any:
    return _distance(metric, as_array(first)[:, None], second, **options)


@routine("scipy.spatial.distance.squareform")
def _squareform(distances: Any, checks: bool = True) -> Any:
    from scipy.spatial.distance import squareform

    return rearranged(partial(squareform, checks=False), distances)
