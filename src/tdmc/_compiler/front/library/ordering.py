"""Extremes, sorting and searching, with no branch on the values."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.front import indexing
from tdmc._compiler.front.arrays import (
    as_array,
    elementwise,
    flat_of,
    graph_of,
    is_symbolic,
    require,
    shape_of,
)
from tdmc._compiler.front.dispatch import ROUTINES, routine
from tdmc._compiler.front.ufuncs import unfused
from tdmc._compiler.graph import Array, UntraceableError, Value, apply, integer, where


def _arg_best(extreme: Any, a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    lines = np.ravel(as_array(a)) if axis is None else np.moveaxis(as_array(a), axis, -1)
    best = (lines == extreme(lines, -1, keepdims=True)) | np.isnan(lines)
    found = np.min(np.where(best, np.arange(lines.shape[-1]), lines.shape[-1] - 1), -1)
    return (
        np.expand_dims(found, tuple(range(np.ndim(a))) if axis is None else axis)
        if keepdims
        else found
    )


ROUTINES.update(
    {"numpy.argmax": partial(_arg_best, np.max), "numpy.argmin": partial(_arg_best, np.min)}
)


def _comparators(length: int) -> Iterator[tuple[Array, Array, Array, Array]]:
    """The rounds of Batcher's merge exchange (Knuth, section 5.2.2): the places to compare, those
    left alone, and the order that puts all three back."""
    top = 2 ** (length - 1).bit_length() // 2
    bit = top
    while bit:
        limit, wanted, gap = top, 0, bit
        while gap:
            low = np.flatnonzero(np.arange(length - gap) & bit == wanted)
            rest = np.setdiff1d(np.arange(length), [low, low + gap])
            yield low, low + gap, rest, np.argsort(np.concatenate([low, low + gap, rest]))
            limit, wanted, gap = limit // 2, bit, limit - bit
        bit //= 2


@routine("numpy.sort")
def _sort(a: Any, axis: int | None = -1, kind: Any = None) -> Any:
    lines = np.ravel(as_array(a)) if axis is None else np.moveaxis(as_array(a), axis, 0)
    for low, high, rest, back in _comparators(len(lines)):
        pair = lines[low], lines[high]
        lines = np.concatenate([np.fmin(*pair), np.maximum(*pair), lines[rest]])[back]
    return np.moveaxis(lines, 0, axis or 0).copy()


@routine("numpy.argsort")
def _argsort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Any:
    keys = np.ravel(as_array(a)) if axis is None else np.moveaxis(as_array(a), axis, 0)
    places = np.indices(keys.shape)[0]
    for low, high, rest, back in _comparators(len(keys)):
        a, b = keys[low], keys[high]
        tied = (a == b) | (np.isnan(a) & np.isnan(b))
        swap = np.where(tied, places[high] < places[low], (b < a) | np.isnan(a))
        keys, places = (
            np.concatenate(
                [np.where(swap, x[high], x[low]), np.where(swap, x[low], x[high]), x[rest]]
            )[back]
            for x in (keys, places)
        )
    return np.moveaxis(places, 0, axis or 0).copy()


# Sorted is one of the orders that these may give.
ROUTINES["numpy.partition"] = lambda a, kth, axis=-1: _sort(a, axis)
ROUTINES["numpy.argpartition"] = lambda a, kth, axis=-1: _argsort(a, axis)


def _sorted_first(a: Any, axis: int | None) -> Any:
    return _sort(a, None) if axis is None else np.moveaxis(_sort(a, axis), axis, 0)


@routine("numpy.quantile")
def _quantile(a: Any, q: Any, axis: int | None = None) -> Any:
    lines, q = _sorted_first(a, axis), as_array(q)
    error = ValueError("Quantiles must be in the range [0, 1]")
    require((q >= 0) & (q <= 1), "asked for a quantile outside 0 to 1", error)
    place = q * (len(lines) - 1)
    below = np.floor(place).astype(int)
    low = indexing.get(lines, below)
    high = indexing.get(lines, np.minimum(below + 1, len(lines) - 1))
    share = np.reshape(place - below, shape_of(place) + (1,) * (lines.ndim - 1))
    found = np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (1 - share))
    return np.where(np.isnan(lines[-1]), math.nan, found)


@routine("numpy.median")
def _median(a: Any, axis: int | None = None) -> Any:
    lines = _sorted_first(a, axis)
    middle = np.mean(lines[(len(lines) - 1) // 2 : len(lines) // 2 + 1], axis=0)
    return np.where(np.isnan(lines[-1]), math.nan, middle)


ROUTINES["numpy.percentile"] = lambda a, q, axis=None: _quantile(a, np.divide(q, 100), axis)


def _goes_before(side: str, may_be_nan: bool, point: Any, knot: Any) -> Any:
    """In NumPy's order, in which nan is last."""
    if side == "left":
        return (point <= knot) | np.isnan(knot) if may_be_nan else point <= knot
    return ~(point >= knot) & ~np.isnan(point) if may_be_nan else point < knot


@routine("numpy.searchsorted")
def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    a = indexing.known(as_array(a))
    if not is_symbolic(a) and not np.all(a[:-1] <= a[1:]):
        raise UntraceableError("it searches a table that is not sorted", "Sort the table")
    before = partial(_goes_before, side, is_symbolic(a))
    count, graph = len(a), graph_of(a, as_array(v))
    assert graph is not None or not is_symbolic([a, v])
    if count <= flat.FEW or graph is None:
        return np.sum(~before(np.expand_dims(as_array(v), -1), a), axis=-1)
    knot = flat.loader(flat_of(a), graph)
    even = (
        not is_symbolic(a)
        and np.abs(a - np.linspace(a[0], a[-1], count)).max() < (a[-1] - a[0]) / count / 4
    )

    def rule(point: Value) -> Value:
        if even:  # the nearest knot, or the one after it
            nearest = np.fmin(
                np.maximum(np.rint((point - a[0]) * ((count - 1) / (a[-1] - a[0]))), 0.0),
                count - 1.0,
            )
            return integer(nearest + ~before(point, knot(nearest)), (0, count))
        passed: Value = 0
        for bit in reversed(range(count.bit_length())):
            more = np.minimum(passed + 2**bit, count)
            passed = where(before(point, knot(more - 1)), passed, more)
        return integer(passed, (0, count))

    return elementwise(rule, v)


@routine("numpy.digitize")
def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    if is_symbolic(bins):
        raise UntraceableError("np.digitize's bins depend on the state", "Use np.searchsorted")
    return searchsorted(bins, x, "left" if right else "right")


ROUTINES["bisect.bisect_left"] = searchsorted
ROUTINES["bisect.bisect_right"] = partial(searchsorted, side="right")
ROUTINES["numpy.isin"] = lambda a, options: np.any(
    np.expand_dims(a, -1) == np.ravel(options), axis=-1
)


def interval(knots: Any, x: Any) -> Any:
    """The number of the interval that holds `x`. The first and the last go on for ever."""
    return np.clip(searchsorted(knots, x, "right") - 1, 0, len(knots) - 2)


@routine("numpy.interp")
def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, xp, fp = as_array(x), as_array(xp) * 1.0, as_array(fp) * 1.0
    if period is not None:
        order = np.argsort(xp % period)[[-1, *range(len(xp)), 0]]
        x = x % period
        xp = (xp % period)[order] + period * np.r_[-1, np.zeros(len(xp)), 1]
        fp = fp[order]
    if xp.shape != fp.shape:
        raise ValueError("fp and xp are not of the same length.")
    below, above = fp[0] if left is None else left, fp[-1] if right is None else right
    graph = graph_of(x, xp, fp, below, above)
    if graph is None:
        return np.interp(x, xp, fp, below, above)
    slopes = np.diff(fp) / np.diff(xp) if len(xp) > 1 else np.zeros(1)
    slope, knot, height = (flat.loader(flat_of(a), graph) for a in (slopes, xp, fp))
    first, last, final, pieces = xp[0], xp[-1], fp[-1], len(slopes)
    all_finite = not is_symbolic([xp, fp]) and np.isfinite(np.hstack([xp, fp, slopes])).all()

    def beside_infinity(point: Value, k: Value) -> Value:
        """What NumPy tries, in turn, where the line from the left knot gives nan."""
        from_right = height(k + 1) + slope(k) * (point - knot(k + 1))
        level = np.isnan(from_right) & (height(k) == height(k + 1)) & (point == point)
        return where((point == knot(k)) | level, height(k), from_right)

    def rule(point: Value, passed: Value) -> Value:
        k = integer(apply("minimum", apply("maximum", passed - 1, 0), pieces - 1), (0, pieces - 1))
        inside = unfused(height(k) + slope(k) * (point - knot(k)))
        if len(xp) == 1:
            inside = final
        elif not all_finite:
            inside = where(np.isnan(inside), beside_infinity(point, k), inside)
        inside = where(point >= last, final, inside)
        return where(point < first, below, where(point > last, above, inside))

    return elementwise(rule, x, searchsorted(xp, x, "right"))
