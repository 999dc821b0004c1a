"""Run a graph on a block of walkers, stepping out to Python for what could not be traced."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tdmc._compiler.back.foreign import address_of
from tdmc._compiler.back.passes import build
from tdmc._compiler.back.program import TILE, Source
from tdmc._compiler.flat import Flat, as_node, join, line
from tdmc._compiler.graph import Array, Graph, Node, Value
from tdmc._compiler.loops import needed

ALL_VALID = -1
NOTHING_SHARED = np.zeros(0)


def new_block(walkers: int, rows: int) -> Array:
    """Zeroed room for `walkers`, aligned so that no vector straddles two cache lines."""
    shape = (-(-walkers // TILE), rows, TILE)
    memory = np.zeros(shape[0] * rows * TILE + 8)
    skip = -address_of(memory) % 64 // 8
    return memory[skip : skip + len(memory) - 8].reshape(shape)


def read(block: Array, rows: Any, count: int) -> Array:
    """A copy of some rows (a slice or a list) for the first `count` walkers, one walker a line."""
    part = block[: -(-count // TILE), rows]
    return np.array(part.transpose(0, 2, 1)).reshape(len(part) * TILE, part.shape[1])[:count]


def column(block: Array, row: int, count: int) -> Array:
    """A copy of one row."""
    return block[: -(-count // TILE), row].flatten()[:count]


def write(block: Array, rows: Any, values: Array) -> None:
    """The reverse of `read`. The rest of the last tile is zeroed."""
    tiles = -(-len(values) // TILE)
    padded = np.zeros((tiles * TILE, values.shape[1]))
    padded[: len(values)] = values
    block[:tiles, rows] = padded.reshape(tiles, TILE, values.shape[1]).transpose(0, 2, 1)


def row_input(graph: Graph, row: int, kind: str = "real", size: int = 1) -> Node:
    return graph.node("input", kind=kind, detail=row, size=size)


def shared_input(graph: Graph, position: int, size: int = 1) -> Node:
    """Numbers that are the same for all walkers, and given anew with each call."""
    return graph.node("shared", detail=position, size=size)


def parameter(graph: Graph, position: int, size: int = 1) -> Node:
    """Numbers that are the same for all walkers, and stay until `Kernel.set_parameters`."""
    return graph.node("parameter", detail=position, size=size)


def call_out(graph: Graph, function: Any, args: Sequence[Flat], results: int) -> Node:
    """The results of `function`, which maps a table (walkers, args) to one (walkers, results).

    If it has an `address`, the kernel calls that instead (see `Emitter._call`), and one more
    entry says whether it failed.
    """
    table = as_node(graph, join([*args, line([row_input(graph, 0)])]))  # so that it is never shared
    return graph.node("call", table, detail=function, size=results + 1)


class _Stage:
    def __init__(self, source: Source) -> None:
        self.code, constants, self._parameters = build(source)
        self._hold(constants)

    def _hold(self, constants: Array) -> None:
        self.constants, self.handle = constants, (self.code.address, address_of(constants))

    def with_parameters(self, values: Array) -> "_Stage":
        if not self._parameters:
            return self
        twin = object.__new__(_Stage)
        vars(twin).update(vars(self))
        twin._hold(self.constants.copy())
        for start, first, size in self._parameters:
            twin.constants[start : start + size] = values[first : first + size]
        return twin

    def __call__(self, block: Array, low: int, high: int, shared: Array) -> int:
        pointers = self.handle[1], address_of(shared)
        return int(self.code.function(address_of(block), block.shape[1], low, high, *pointers))


class Kernel:
    """Stores `outputs` from their rows on, for each walker that is `valid`.

    If `native`, compiled loops can call it through `handle` (see modules.py for the signature).
    `walkers` is how many to expect in a call, if they are few. It changes no result.
    """

    def __init__(
        self, rows: int, outputs: Mapping[int, Value], valid: Value = True, walkers: int = TILE
    ) -> None:
        self.rows = self._all_rows = rows
        self._stages: list[_Stage] = []
        self._calls: list[tuple[Callable[[Array], Array], slice, slice]] = []
        self._nodes = needed([*outputs.values(), valid])  # they keep foreign code alive
        self.operations = sum(node.size for node in self._nodes.values() if not node.shared)
        called: dict[int, int] = {}
        for key, call in sorted(self._nodes.items()):
            if call.op == "call" and not hasattr(call.detail, "address"):
                # The stage before a call works out its arguments afresh: cheap beside Python.
                first, table = self._all_rows, call.args[0]
                source = Source({first: table}, True, called, first + table.size, TILE)
                self._stages.append(_Stage(source))
                called[key], self._all_rows = first + table.size, first + table.size + call.size
                places = slice(first, called[key] - 1), slice(called[key], self._all_rows - 1)
                self._calls.append((call.detail, *places))
        self._stages.append(_Stage(Source(outputs, valid, called, self._all_rows, walkers)))
        self.native = not self._calls

    @property
    def handle(self) -> tuple[int, int]:
        return self._stages[-1].handle

    def set_parameters(self, values: Array) -> None:
        """Copies of this kernel keep theirs."""
        self._stages = [stage.with_parameters(values) for stage in self._stages]

    def __call__(self, block: Array, low: int, high: int, shared: Array = NOTHING_SHARED) -> int:
        """Run on walkers `low` to `high`. Gives ALL_VALID, or a walker that is not, untouched."""
        if self.native or high == low:
            return self._stages[-1](block, low, high, shared)
        count, tiles = high - low, block[low // TILE : -(-high // TILE)]
        work = new_block(count, self._all_rows)
        work[:, : self.rows] = tiles
        for stage, call in zip(self._stages, [*self._calls, None], strict=True):
            if (culprit := stage(work, 0, count, shared)) != ALL_VALID:
                return low + culprit
            if call is not None:
                function, args, results = call
                write(work, results, function(read(work, args, count)))
        tiles[...] = work[:, : self.rows]
        return ALL_VALID
