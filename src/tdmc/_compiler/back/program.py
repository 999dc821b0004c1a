"""A graph as a list of instructions, with its numbers set apart.

The list says nothing of the numbers' values, so it names the machine code for a whole family of
models: a sweep over a parameter compiles once.
"""

from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler.graph import Array
from tdmc._compiler.tables import Table

TILE = 32  # walkers, whose entries of one row lie side by side in a block
# A row's entries are too far apart for a processor to foresee, so they are asked for in advance.
TILES_AHEAD = 4


class Instruction(NamedTuple):
    op: str
    args: tuple[int, ...]  # positions of earlier instructions
    detail: Any
    wide: bool  # whether it has a value for each lane, or one that all share


class Memory(NamedTuple):
    """A line of numbers. Its `space` is one of:

    walkers: rows of the block.
    scratch: room for each vector of walkers, which lasts through the passes over it.
    once: what is worked out once in a call, for all walkers.
    constants, shared: the kernel's two arrays of numbers.
    """

    space: str
    start: int
    size: int
    wide: bool


class Program(NamedTuple):
    instructions: tuple[Instruction, ...]
    scratch: int  # entries in use
    once: int


class Numbers:
    """The array that a program reads, in the making."""

    def __init__(self) -> None:
        self.parts: list[Array] = []
        self.size = 0
        self.parameters: list[tuple[int, int, int]] = []  # start here, start among them, size
        self._placed: dict[tuple[Table, str], int] = {}
        self._starts: list[tuple[Array, Table]] = []

    def add(self, values: Any) -> int:
        """Where they will start."""
        self.parts.append(np.atleast_1d(np.array(values, dtype=float)))
        self.size += len(self.parts[-1])
        return self.size - len(self.parts[-1])

    def address(self, *pointers: int) -> int:
        return self.add(np.array(pointers, np.uint64).view(float))

    def parameter(self, first: int, size: int) -> int:
        self.parameters.append((self.size, first, size))
        return self.add(np.zeros(size))

    def table(self, table: Table) -> int:
        """Positions are packed in 32 bits each."""
        values = table.values
        if (table, values.dtype.kind) not in self._placed:
            if values.dtype.kind == "i":
                values = np.append(values, [0] * (len(values) % 2)).astype(np.int32).view(float)
            self._placed[table, table.values.dtype.kind] = self.add(values)
        return self._placed[table, table.values.dtype.kind]

    def start_of(self, table: Table, shift: int) -> int:
        """The place of a number that says where `table` starts. Its size is then free to change."""
        place = self.add(shift)
        self._starts.append((self.parts[-1], table))
        return place

    def finish(self) -> Array:
        for number, table in self._starts:
            number += self.table(table)
        return np.concatenate([np.zeros(0), *self.parts])
