"""How walkers are started, copied and removed. Both schedules share this.

Walkers fill the front of a block (see `_compiler/back/modules.py`). A kernel leaves each one's
fate in a row; `survey` and `reproduce` then carry the fates out.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from tdmc._compiler import TILE, Array, new_block
from tdmc._compiler.lanes import bits
from tdmc._engine.jit import compiled, inlined, lanes_other_than_one
from tdmc._engine.rows import FAMILY, FATE, LOWEST_TICKET, STREAM, TICKET

_advance, _mix, _GOLDEN = inlined(bits.advance), inlined(bits.mix), bits.GOLDEN


@inlined
def at(walker: int) -> tuple[np.uint64, np.uint64]:
    """A walker's tile and lane, unsigned so that Numba does not test for a negative index."""
    return np.uint64(walker) // np.uint64(TILE), np.uint64(walker) % np.uint64(TILE)


@inlined
def _uniform(word: np.uint64) -> float:
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def draw(stream: Array) -> float:
    """A uniform number from a stream that belongs to no walker."""
    word, stream[0], stream[1], stream[2], stream[3] = _advance(
        stream[0], stream[1], stream[2], stream[3]
    )
    return _uniform(word)


@inlined
def _word(stored: float) -> np.uint64:
    return np.float64(stored).view(np.uint64)


@inlined
def _seed(block: Array, walker: int, seed: Any, number: np.uint64, lowest: float) -> None:
    """Give a walker stream `number` of three seed words, and a ticket between `lowest` and 1."""
    tile, lane = at(walker)
    a, b, c = seed[0] + number * _GOLDEN, seed[1] + number * _GOLDEN, seed[2] + number * _GOLDEN
    words = _advance(_mix(a), _mix(b), _mix(c), np.uint64(1))
    for k in range(4):
        block[tile, STREAM[0] + k, lane] = np.uint64(words[k + 1]).view(np.float64)
    block[tile, TICKET, lane] = lowest + (1 - lowest) * _uniform(words[0])


@compiled
def start_families(block: Array, count: int, key: Array, first: int) -> None:
    """Start `count` families, with streams that depend only on `key` and their own numbers."""
    for walker in range(count):
        _seed(block, walker, key, np.uint64(first + walker + 1), 0.0)
        block[walker // TILE, FAMILY, walker % TILE] = walker


@inlined
def copy(source: Array, walker: int, target: Array, place: int, first_row: int) -> None:
    (tile, lane), (to_tile, to_lane) = at(walker), at(place)
    for row in range(np.uint64(first_row), np.uint64(source.shape[1])):
        target[to_tile, row, to_lane] = source[tile, row, lane]


@inlined
def _clone(block: Array, parent: int, child: int) -> None:
    """Make `child` a copy of `parent`, with a random stream and a ticket of its own."""
    copy(block, parent, block, child, FAMILY)
    tile, lane = at(parent)
    # The counter differs for each child, so siblings get unrelated seeds from one parent.
    counter = _word(block[tile, STREAM[3], lane]) + np.uint64(1)
    block[tile, STREAM[3], lane] = np.uint64(counter).view(np.float64)
    a, b = _word(block[tile, STREAM[0], lane]), _word(block[tile, STREAM[1], lane])
    seed = a, b, _word(block[tile, STREAM[2], lane])
    _seed(block, child, seed, counter, block[tile, LOWEST_TICKET, lane])


@compiled
def survey(block: Array, low: int, high: int, lists: Array) -> tuple[int, int, float]:
    """List the parents in `lists[0]` and the leavers in `lists[1]`. Count them, and the births."""
    parents = leavers = 0
    births = 0.0
    for first in range(low, high, TILE):
        tile = at(first)[0]
        events = lanes_other_than_one(block[tile, FATE]) & ((1 << min(high - first, TILE)) - 1)
        while events:
            lane = trailing_zeros(events)
            events &= events - 1
            fate = block[tile, FATE, np.uint64(lane)]
            # No branch on the fate, which is random and so would be mispredicted.
            lists[0, np.uint64(parents)] = lists[1, np.uint64(leavers)] = first + lane
            parents += fate > 1
            leavers += fate < 1
            births += max(fate - 1, 0.0)
    return parents, leavers, births


@compiled
def reproduce(block: Array, count: int, lists: Array, parents: int, leavers: int) -> int:
    """Carry out a survey, and give the new count. The block must have room for the births."""
    filled = 0
    for k in range(parents):
        parent = lists[0, k]
        tile, lane = at(parent)
        for _ in range(int(block[tile, FATE, lane]) - 1):
            vacant = filled < leavers
            _clone(block, parent, lists[1, filled] if vacant else count)
            filled += vacant
            count += not vacant
    for k in range(leavers - 1, filled - 1, -1):
        count -= 1
        copy(block, count, block, lists[1, k], STREAM[0])
    return count


def with_room(block: Array, walkers: int) -> Array:
    """`block`, or a copy of it that has room for `walkers`."""
    if walkers <= len(block) * TILE:
        return block
    larger = new_block(max(walkers, 2 * len(block) * TILE), block.shape[1])
    larger[: len(block)] = block
    return larger


def new_lists(walkers: int) -> Array:
    return np.zeros((2, walkers + 1), dtype=np.int64)
