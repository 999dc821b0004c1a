"""Ways to sort states into cells, and sums over the cells.

`cells` is always an array with each state's cell, and `points` has a line for each feature.
"""

import math

import numpy as np

from tdmc._compiler.routines import compiled
from tdmc._types import Array

CHUNK = 1024  # states at a time, which stay in the cache while every centre is tried


def levels(values: Array, count: int) -> Array:
    """Equal intervals of one number."""
    span = np.ptp(values)
    per_unit = (count - 1e-3) / span if span else 0.0  # so that the highest is in the last cell
    cells = np.asarray((values - values.min()) * per_unit, dtype=np.int64)
    return cells.clip(0, count - 1, out=cells)  # compiled loops index by these, even after a nan


def rarity(values: Array, log_weights: Array) -> Array:
    """Minus the log of the weight at or above each value: a scale that no units can alter."""
    order = np.argsort(values, kind="stable")
    tails = np.logaddexp.accumulate(log_weights[order[::-1]])[::-1]
    return np.asarray(-tails[np.searchsorted(values[order], values)])


def spreads(features: Array) -> Array:
    """Each line's standard deviation, or 1 if it is constant."""
    shifted = features - features[:, :1]  # or a large mean would cancel the variance's digits
    squares = np.einsum("ij,ij->i", shifted, shifted) / shifted.shape[1]
    variances = squares - shifted.mean(axis=1) ** 2
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def standardised(features: Array) -> Array:
    """With a mean of 0 and a spread of 1 in each line, and in single precision."""
    centred = features - features.mean(axis=1, keepdims=True)
    centred *= 1 / spreads(features)[:, None]
    return np.ascontiguousarray(centred, dtype=np.float32)


def _claim(
    points: Array, centre: int, label: int, low: int, squares: Array, nearest: Array, cells: Array
) -> None:
    """Give cell `label` the points from `low` on that lie nearer to `centre` than to theirs.

    `nearest` has their squared distances from their centres so far, and `squares` is scratch.
    """
    for k in range(len(squares)):
        squares[k] = 0
    for feature in range(len(points)):
        line = points[feature, low:]
        middle = points[feature, centre]
        for k in range(len(squares)):
            squares[k] += (line[k] - middle) ** 2
    for k in range(len(squares)):
        cells[k] = label if squares[k] < nearest[k] else cells[k]
        nearest[k] = min(squares[k], nearest[k])


@compiled
def _around(points: Array, centres: Array, squares: Array, nearest: Array, cells: Array) -> None:
    for low in range(0, len(cells), CHUNK):
        high = min(low + CHUNK, len(cells))
        for label in range(len(centres)):
            scratch = squares[: high - low]
            _claim(points, centres[label], label, low, scratch, nearest[low:high], cells[low:high])


@compiled
def _far_apart(
    points: Array, centre: int, count: int, squares: Array, nearest: Array, cells: Array
) -> None:
    for label in range(count):
        _claim(points, centre, label, 0, squares, nearest, cells)
        farthest = nearest[centre]
        for k in range(len(cells)):
            if nearest[k] > farthest:
                centre = k
                farthest = nearest[k]


def _unclaimed(count: int) -> tuple[Array, Array, Array]:
    """The last three arguments of `_claim`. Compiled functions cannot make arrays."""
    squares = np.empty(count, np.float32)
    nearest = np.full(count, np.inf, np.float32)
    return squares, nearest, np.zeros(count, np.int64)


def around(points: Array, centres: Array) -> Array:
    """The Voronoi cells of the points at the places `centres`."""
    squares, nearest, cells = _unclaimed(points.shape[1])
    _around(np.ascontiguousarray(points), centres, squares, nearest, cells)
    return cells


def far_apart(points: Array, first: int, count: int) -> Array:
    """Voronoi cells, each about the point farthest from the centres before (Gonzalez 1985).

    So an outlier gets a cell of its own.
    """
    squares, nearest, cells = _unclaimed(points.shape[1])
    _far_apart(np.ascontiguousarray(points), first, count, squares, nearest, cells)
    return cells


def numbered(keys: Array) -> tuple[Array, Array]:
    """The cells counted from 0 with no gaps, and the key of each."""
    used = np.bincount(keys) > 0
    return (np.cumsum(used) - 1)[keys], np.flatnonzero(used)


def log_sums(cells: Array, logs: Array, count: int = 0) -> Array:
    """The logarithm of the sum of exp(logs) over each cell, which is -inf for an empty one."""
    peaks = np.full(max(count, cells.max() + 1), -np.inf)
    np.maximum.at(peaks, cells, logs)
    sums = np.bincount(cells, np.exp(logs - peaks[cells]), len(peaks))
    return np.asarray(peaks + np.log(np.maximum(sums, 1.0)))


@compiled
def _even_out(
    cells: Array, logs: Array, evenness: float, least: float, scratch: Array, shares: Array
) -> None:
    peaks, sums, factors = scratch[0], scratch[1], scratch[2]
    # Each share in units of the largest in its cell, so that no cell underflows.
    for k in range(len(logs)):
        peaks[cells[k]] = max(peaks[cells[k]], logs[k])
    for k in range(len(logs)):
        shares[k] = math.exp(logs[k] - peaks[cells[k]])
        sums[cells[k]] += shares[k]
    # Divide each cell by its total to the power of the evenness.
    highest = -math.inf
    for cell in range(len(peaks)):
        if sums[cell]:
            log_total = peaks[cell] + math.log(sums[cell])
            peaks[cell] -= evenness * max(log_total, least)
            highest = max(highest, peaks[cell])
    for cell in range(len(peaks)):
        factors[cell] = math.exp(peaks[cell] - highest)
    for k in range(len(logs)):
        shares[k] *= factors[cells[k]]


def evened(cells: Array, logs: Array, evenness: float, least: float = -math.inf) -> Array:
    """Shares that add up to 1, and are in proportion to exp(logs) within a cell.

    With an `evenness` of 1, each cell gets the same; with 0, what it had. A cell whose total is
    below exp(least) is raised no more than one at that level.
    """
    scratch = np.zeros((3, cells.max() + 1))
    scratch[0] = -math.inf
    shares = np.empty(len(logs))
    _even_out(cells, np.ascontiguousarray(logs), float(evenness), float(least), scratch, shares)
    return np.asarray(shares / shares.sum())
