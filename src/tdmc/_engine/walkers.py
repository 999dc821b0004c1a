"""Some walkers in memory, with their fields by name."""

from typing import Any

import numpy as np

from tdmc._compiler import TILE, column, new_block, read, write
from tdmc._engine.copying import descend, seed_walkers
from tdmc._engine.fields import Fields
from tdmc._types import Array


class Walkers:
    """The first `count` walkers of a block. The rest of the block is room for more."""

    def __init__(self, fields: Fields, block: Array, count: int) -> None:
        self.fields = fields
        self.block = block
        self.count = count

    @classmethod
    def blank(cls, fields: Fields, count: int, room: int = 0) -> "Walkers":
        return Walkers(fields, new_block(max(count, room), fields.size), count)

    @classmethod
    def at(cls, fields: Fields, states: Array) -> "Walkers":
        """With these states, along the first axis, and zeros in their other fields."""
        walkers = Walkers.blank(fields, len(states))
        walkers["x"] = states
        return walkers

    @classmethod
    def of_table(cls, fields: Fields, table: Array, room: int = 0) -> "Walkers":
        walkers = Walkers.blank(fields, len(table), room)
        write(walkers.block, slice(None), table)
        return walkers

    def table(self) -> Array:
        """A copy, with a line for each walker and a column for each slot."""
        return read(self.block, slice(None), self.count)

    def __getitem__(self, name: str) -> Array:
        """A copy of one field, with the walkers along the first axis."""
        field = self.fields[name]
        if not field.shape:
            return column(self.block, field.first, self.count)
        return read(self.block, field.slots, self.count).reshape(self.count, *field.shape)

    def __setitem__(self, name: str, values: Any) -> None:
        """Give a value for each walker, or one for all."""
        field = self.fields[name]
        values = np.asarray(values)
        if values.shape in ((), field.shape):
            self.tiles[:, field.slots] = values.reshape(-1, 1)
        else:
            write(self.block, field.slots, values.reshape(self.count, field.size))

    @property
    def tiles(self) -> Array:
        """The part of the block that is in use."""
        return self.block[: -(-self.count // TILE)]

    @property
    def room(self) -> int:
        return len(self.block) * TILE

    def make_room(self, count: int) -> None:
        larger = new_block(count, self.fields.size)
        larger[: len(self.tiles)] = self.tiles
        self.block = larger

    def seed(self, key: Array, first: int = 0) -> None:
        """Mark the walkers, and give each a stream and a ticket that depend only on `key` and on
        its number, which counts from `first`."""
        seed_walkers(self.block, self.count, key, first)

    def mark(self) -> None:
        """From now on, `ancestors` refers to the walkers' present places."""
        self["ancestor"] = np.arange(self.count, dtype=float)

    def ancestors(self) -> Array:
        return self["ancestor"].astype(np.int64)

    def offspring(self, parents: Array, room: int = 0) -> "Walkers":
        """A copy of each of the `parents`, by place, with a stream and a ticket of its own."""
        children = Walkers.blank(self.fields, len(parents), room)
        descend(self.block, children.block, np.ascontiguousarray(parents, np.int64))
        return children
