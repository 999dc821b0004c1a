"""Sums and extremes over one slot of all walkers, for routines.

Each of eight lanes has its own running result, and the lanes are then combined by halves. The order
of the additions is thus the same on every processor.
"""

import math
from typing import Any

from tdmc._compiler import TILE
from tdmc._compiler.back.program import TILES_AHEAD
from tdmc._compiler.routines import LANES, vectors
from tdmc._engine.fields import LOG_WEIGHT, WEIGHT
from tdmc._types import Array


def _group(block: Array, slot: int, first: int, count: int, absent: float) -> Any:
    """One slot of the walkers from `first` on, with `absent` in any lanes beyond the `count`."""
    tile, lane = first // TILE, first % TILE
    vectors.prefetch(block[tile + TILES_AHEAD, slot, lane:])
    values = vectors.load(block[tile, slot, lane:])
    if count - first < LANES:
        values = vectors.first_lanes(values, count - first, absent)
    return values


def highest(block: Array, slot: int, count: int) -> float:
    found = vectors.full(-math.inf)
    for first in range(0, count, LANES):
        found = vectors.higher(found, _group(block, slot, first, count, -math.inf))
    return float(vectors.across(vectors.higher, found))


def set_weights(block: Array, count: int, level: float) -> tuple[float, float, float]:
    """To exp(log_weight - level). Gives their total, that of their squares, and the least log."""
    total = squares = vectors.full(0.0)
    least = vectors.full(math.inf)
    for first in range(0, count, LANES):
        logs = _group(block, LOG_WEIGHT, first, count, level) - vectors.full(level)
        weights = vectors.exp(logs)
        if count - first < LANES:
            weights = vectors.first_lanes(weights, count - first, 0.0)
        vectors.store(block[first // TILE, WEIGHT, first % TILE :], weights)
        total += weights
        squares += weights * weights
        least = vectors.lower(least, logs)
    return vectors.total(total), vectors.total(squares), vectors.across(vectors.lower, least)


def moment_sums(block: Array, slot: int, centre: float, count: int) -> tuple[float, float]:
    """The weighted sum of the entries' distances from `centre`, and of their squares."""
    distances = squares = vectors.full(0.0)
    for first in range(0, count, LANES):
        distance = _group(block, slot, first, count, centre) - vectors.full(centre)
        weighted = _group(block, WEIGHT, first, count, 0.0) * distance
        distances += weighted
        squares += weighted * distance
    return vectors.total(distances), vectors.total(squares)


def cross_sum(
    block: Array, slots: tuple[int, int], centres: tuple[float, float], count: int
) -> Any:
    """The weighted sum of the products of two slots' distances from their centres."""
    products = vectors.full(0.0)
    for first in range(0, count, LANES):
        term = _group(block, WEIGHT, first, count, 0.0)
        for slot, centre in zip(slots, centres):  # noqa: B905
            term *= _group(block, slot, first, count, centre) - vectors.full(centre)
        products += term
    return vectors.total(products)
