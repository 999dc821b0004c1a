"""Ways to sort states into cells, and sums over the cells."""

import math

import numpy as np

from tdmc._compiler import Array
from tdmc._engine.jit import compiled

CHUNK = 1024  # states at a time, which stay in the cache while every centre is tried


def levels(values: Array, count: int) -> Array:
    """Equal intervals of one number."""
    low, span = values.min(), np.ptp(values)
    cells = np.asarray((values - low) * ((count - 1e-3) / span if span else 0.0), dtype=np.int64)
    return cells.clip(0, count - 1, out=cells)  # compiled loops index by these, even after a nan


def rarity(values: Array, log_weights: Array) -> Array:
    """Minus the log of the weight at or above each value: a scale that no units can alter."""
    order = np.argsort(values, kind="stable")
    tails = np.logaddexp.accumulate(log_weights[order[::-1]])[::-1]
    return np.asarray(-tails[np.searchsorted(values[order], values)])


def spreads(features: Array) -> Array:
    """Each line's standard deviation, or 1 if it is constant."""
    shifted = features - features[:, :1]
    squares = np.einsum("ij,ij->i", shifted, shifted) / shifted.shape[1]
    variances = squares - shifted.mean(axis=1) ** 2
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def standardised(features: Array) -> Array:
    centred = features - features.mean(axis=1, keepdims=True)
    centred *= 1 / spreads(features)[:, None]
    return np.ascontiguousarray(centred, dtype=np.float32)


@compiled
def _claim(
    points: Array, centre: int, label: int, low: int, squares: Array, nearest: Array, cells: Array
) -> None:
    """Give cell `label` the points from `low` on that lie nearer to `centre` than to theirs."""
    squares[:] = 0
    for feature in range(len(points)):
        line, middle = points[feature, low:], points[feature, centre]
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
            part = squares[: high - low], nearest[low:high], cells[low:high]
            _claim(points, centres[label], label, low, *part)


@compiled
def _far_apart(
    points: Array, centre: int, count: int, squares: Array, nearest: Array, cells: Array
) -> None:
    for label in range(count):
        _claim(points, centre, label, 0, squares, nearest, cells)
        farthest = nearest[centre]
        for k in range(len(cells)):
            if nearest[k] > farthest:
                centre, farthest = k, nearest[k]


def _room(count: int) -> tuple[Array, Array, Array]:
    return (
        np.empty(count, np.float32),
        np.full(count, np.inf, np.float32),
        np.zeros(count, np.int64),
    )


def around(points: Array, centres: Array) -> Array:
    """The Voronoi cells of the points at the places `centres`."""
    room = _room(points.shape[1])
    _around(points, centres, *room)
    return room[2]


def far_apart(points: Array, first: int, count: int) -> Array:
    """Voronoi cells, each about the point farthest from the centres before: outliers get one."""
    room = _room(points.shape[1])
    _far_apart(points, first, count, *room)
    return room[2]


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
    cells: Array, logs: Array, evenness: float, least: float, totals: Array, shares: Array
) -> None:
    peaks, sums = totals[0], totals[1]
    for k in range(len(logs)):
        peaks[cells[k]] = max(peaks[cells[k]], logs[k])
    for k in range(len(logs)):
        shares[k] = math.exp(logs[k] - peaks[cells[k]])
        sums[cells[k]] += shares[k]
    highest = -math.inf
    for cell in range(len(peaks)):
        if sums[cell]:
            peaks[cell] -= evenness * max(peaks[cell] + math.log(sums[cell]), least)
            highest = max(highest, peaks[cell])
    for cell in range(len(peaks)):
        peaks[cell] = math.exp(peaks[cell] - highest)
    for k in range(len(logs)):
        shares[k] *= peaks[cells[k]]


def evened(cells: Array, logs: Array, evenness: float, least: float = -math.inf) -> Array:
    """Shares in proportion to exp(logs) within a cell. With an `evenness` of 1, each cell gets
    the same; with 0, what it had. One below exp(least) is raised no more than one at that level."""
    totals, shares = np.zeros((2, cells.max() + 1)), np.empty(len(logs))
    totals[0] = -math.inf
    _even_out(cells, logs, float(evenness), least, totals, shares)
    return np.asarray(shares / shares.sum())
