"""How walkers are seeded, copied and removed in compiled code. Both schedules share this.

Walkers fill the front of a block (see `_compiler/back/modules.py`). A kernel says how many copies
each leaves, and `survey` and `reproduce` then carry that out.
"""

from typing import Any

import numpy as np

from tdmc._compiler import TILE
from tdmc._compiler.lanes.bits import GOLDEN, advance, mix
from tdmc._compiler.routines import compiled
from tdmc._compiler.routines.vectors import as_float, as_word, other_than_one, trailing_zeros
from tdmc._engine.fields import ANCESTOR, COPIES, LOWEST_TICKET, STREAM, TICKET
from tdmc._types import Array

COUNTER = STREAM + 3  # the word of SFC64 that only counts
PARENTS, LEAVERS = range(2)  # the lines of a survey's lists


def at(walker: int) -> tuple[int, int]:
    """A walker's tile and lane."""
    return walker // TILE, walker % TILE


def _uniform(word: int) -> float:
    return ((word >> 12) + 0.5) * 2.0**-52


@compiled
def draw(stream: Array) -> float:
    """A uniform number from a stream that belongs to no walker."""
    word, stream[0], stream[1], stream[2], stream[3] = advance(
        stream[0], stream[1], stream[2], stream[3]
    )
    return _uniform(word)


def _seed(block: Array, walker: int, seed: Any, number: int, lowest: float) -> None:
    """Give a walker stream `number` of three seed words, and a ticket between `lowest` and 1."""
    tile, lane = at(walker)
    offset = number * GOLDEN
    words = advance(mix(seed[0] + offset), mix(seed[1] + offset), mix(seed[2] + offset), 1)
    for k, word in enumerate(words[1:]):
        block[tile, STREAM + k, lane] = as_float(word)
    block[tile, TICKET, lane] = lowest + (1 - lowest) * _uniform(words[0])


@compiled
def seed_walkers(block: Array, count: int, key: Array, first: int) -> None:
    for walker in range(count):
        _seed(block, walker, key, first + walker + 1, 0.0)
        block[walker // TILE, ANCESTOR, walker % TILE] = walker


def copy(source: Array, walker: int, target: Array, place: int, first_slot: int) -> None:
    tile, lane = at(walker)
    to_tile, to_lane = at(place)
    for slot in range(first_slot, source.shape[1]):
        target[to_tile, slot, to_lane] = source[tile, slot, lane]


def swap(block: Array, walker: int, other: int) -> None:
    tile, lane = at(walker)
    other_tile, other_lane = at(other)
    for slot in range(block.shape[1]):
        kept = block[tile, slot, lane]
        block[tile, slot, lane] = block[other_tile, slot, other_lane]
        block[other_tile, slot, other_lane] = kept


def _clone(source: Array, parent: int, target: Array, child: int, lowest: float) -> None:
    """Make `child` a copy of `parent`, with a random stream and a ticket of its own."""
    copy(source, parent, target, child, ANCESTOR)
    tile, lane = at(parent)
    # The counter differs for each child, so siblings get unrelated seeds from one parent.
    counter = as_word(source[tile, COUNTER, lane]) + 1
    source[tile, COUNTER, lane] = as_float(counter)
    seed = (
        as_word(source[tile, STREAM, lane]),
        as_word(source[tile, STREAM + 1, lane]),
        as_word(source[tile, STREAM + 2, lane]),
    )
    _seed(target, child, seed, counter, lowest)


@compiled
def descend(source: Array, target: Array, parents: Array) -> None:
    for child in range(len(parents)):
        _clone(source, parents[child], target, child, 0.0)


@compiled
def survey(block: Array, low: int, high: int, lists: Array) -> tuple[int, int, float]:
    """List the parents, who leave more than one copy, and the leavers, who die or finish.

    Gives the number of each, and of the births.
    """
    parents = leavers = 0
    births = 0.0
    for first in range(low, high, TILE):
        tile = at(first)[0]
        present = (1 << min(high - first, TILE)) - 1
        events = other_than_one(block[tile, COPIES]) & present
        while events:
            lane = trailing_zeros(events)
            events &= events - 1
            copies = block[tile, COPIES, lane]
            # No branch on the number, which is random and so would be mispredicted.
            lists[PARENTS, parents] = first + lane
            lists[LEAVERS, leavers] = first + lane
            parents += copies > 1
            leavers += copies < 1
            births += max(copies - 1, 0.0)
    return parents, leavers, births


@compiled
def reproduce(block: Array, count: int, lists: Array, parents: int, leavers: int) -> int:
    """Carry out a survey, and give the new count. The block must have room for that many.

    The newborn take the leavers' places first. Any left vacant are filled from the end.
    """
    filled = 0
    for k in range(parents):
        parent = lists[PARENTS, k]
        tile, lane = at(parent)
        for _ in range(int(block[tile, COPIES, lane]) - 1):
            vacant = filled < leavers
            child = lists[LEAVERS, filled] if vacant else count
            _clone(block, parent, block, child, block[tile, LOWEST_TICKET, lane])
            filled += vacant
            count += not vacant
    for k in range(leavers - 1, filled - 1, -1):
        count -= 1
        copy(block, count, block, lists[LEAVERS, k], STREAM)
    return count


def new_lists(walkers: int) -> Array:
    """For a survey of so many."""
    return np.zeros((2, walkers + 1), dtype=np.int64)
