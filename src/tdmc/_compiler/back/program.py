"""A graph as a list of instructions, with its numbers set apart.

The list says nothing of the numbers' values, so it names the machine code for a whole family of
models: a sweep over a parameter compiles once.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler.graph import Array, Graph, Node, Value
from tdmc._compiler.recent import is_small
from tdmc._compiler.tables import Table

TILE = 32  # walkers, whose entries of one row lie side by side in a block
# A row's entries are too far apart for a processor to foresee, so they are asked for in advance.
TILES_AHEAD = 4


class Source(NamedTuple):
    """What to compile: store `outputs` from their rows on, for each walker that is `valid`."""

    outputs: Mapping[int, Value]
    valid: Value
    called: Mapping[int, int]  # for each call to Python, by its node's id: the row of its results
    rows: int  # of the block
    walkers: int  # to expect in a call
    nodes: Mapping[int, Node] = {}  # by id, those that are needed

    def key(self, width: int) -> Hashable | None:
        """All that its program and its numbers depend on. None if it calls other code, or if its
        graph is too large to keep."""
        values = [self.valid, *self.outputs.values()]
        graph = next((value.graph for value in values if isinstance(value, Node)), Graph())
        nodes = graph.nodes.values()
        if any(node.op == "call" for node in nodes) or not is_small([n.detail for n in nodes]):
            return None

        def named(values: Iterable[Value]) -> tuple[Any, ...]:
            return tuple([each.id if isinstance(each, Node) else repr(each) for each in values])

        marks = bytes([node.exact + 2 * node.shared for node in nodes])
        loops = [node.detail for node in nodes if node.op == "loop"]
        rounds = [(loop.site, named([loop.active, *loop.following])) for loop in loops]
        stores = tuple(self.outputs), named(values), self.rows, self.walkers, width
        return tuple(graph.nodes), marks, stores, *rounds, *map(named, graph.milestones)

    def __str__(self) -> str:
        def name(value: Value) -> str:
            return f"n{value.id}" if isinstance(value, Node) else str(value)

        lines = []
        for key, node in sorted(self.nodes.items()):
            call = _call(node.op, [name(arg) for arg in node.args], node.detail)
            lines.append(f"n{key}: {node.kind}[{node.size}] = {call}")
        lines += [f"row {row} = {name(value)}" for row, value in self.outputs.items()]
        return "\n".join([*lines, f"valid = {name(self.valid)}"])


def _call(op: str, args: list[str], detail: Any) -> str:
    text = f"{op}({', '.join(args)})"
    return text if detail is None else f"{text} {detail}"


class Instruction(NamedTuple):
    op: str
    args: tuple[int, ...]  # positions of earlier instructions
    detail: Any
    wide: bool  # whether it has a value for each lane, or one that all share

    def __str__(self) -> str:
        return _call(self.op, [f"%{arg}" for arg in self.args], self.detail)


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

    def __repr__(self) -> str:
        """It must tell every field, since the cache names a program by its repr."""
        return f"{'wide ' if self.wide else ''}{self.space}[{self.start}:{self.start + self.size}]"


class Program(NamedTuple):
    instructions: tuple[Instruction, ...]
    scratch: int  # entries in use
    once: int
    width: int = 1  # doubles in a register
    lanes: int = 1  # walkers that move at once

    def __str__(self) -> str:
        lines = [f"scratch {self.scratch}, once {self.once}, lanes {self.lanes}"]
        depth = 0
        for number, instruction in enumerate(self.instructions):
            if instruction.op == "end":
                depth -= 1
            width = "wide" if instruction.wide else ""
            lines.append(f"{width:4} {f'%{number}':>6} = {'    ' * depth}{instruction}")
            if instruction.op == "begin":
                depth += 1
        return "\n".join(lines)


class Draft(NamedTuple):
    """A program, and all that goes with it but does not name its machine code."""

    source: Source
    program: Program
    constants: Array
    parameters: list[tuple[int, int, int]]  # see `Numbers`
    fusable: set[int]  # the sums and differences that need not round as NumPy does

    def __str__(self) -> str:
        return f"constants {self.constants}\n{self.program}"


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
