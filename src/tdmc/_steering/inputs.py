"""Choose which of a walker's features a network reads, and on what scale."""

import math
from collections.abc import Sequence

import numpy as np

from tdmc._compiler import Array
from tdmc._steering import cells


def choose_inputs(features: Array, names: Sequence[str]) -> tuple[list[int], list[float]]:
    """The lines of `features` to read, and their poles. Some are read both with one and without.

    The first half of each line is from the starts of moves, and the second from their ends.
    """
    starts, ends = (half[:, :: len(half.T) // 10_000 + 1] for half in np.split(features, 2, axis=1))
    kept = _independent(cells.standardised(np.hstack([starts, ends]))) or [0]
    poles = {
        k: _pole(starts[k], abs(ends[k] - starts[k]), features[k].min(), features[k].max())
        for k in kept
        if "time" not in names[k]
    }
    twice = {k: pole for k, pole in poles.items() if not math.isnan(pole)}
    return [*kept, *twice], [*[math.nan] * len(kept), *twice.values()]


def _pole(values: Array, strides: Array, low: float, high: float) -> float:
    """Where a feature's steps would vanish, if they grow tenfold along its range, as a price's do.

    Its logarithm, from there, then moves at an even pace. Otherwise this is nan.
    """
    order, count = np.argsort(values, kind="stable"), len(values) // 20 + 1
    extremes = ((strides[k].mean(), values[k].mean()) for k in (order[:count], order[-count:]))
    (small, near), (large, far) = sorted(extremes)
    if not large > 10 * small > 0:
        return math.nan
    edge, outwards = (low, -1) if near < far else (high, 1)
    beyond = abs(far - near) * small / (large - small) - abs(near - edge)
    return float(
        edge + outwards * max(beyond, abs(near - edge) / 10, 1e-12 * (high - low + abs(edge)))
    )


def _independent(points: Array) -> list[int]:
    """The features that are not a linear function of those before them."""
    rest, kept = np.cov(points, bias=True).reshape(len(points), -1), []
    for k in range(len(points)):
        if rest[k, k] > 1e-8:
            kept.append(k)
            rest = rest - np.outer(rest[k], rest[k]) / rest[k, k]
    return kept
