"""Run a graph on a block of walkers, stepping out to Python for what could not be traced."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._compiler.emit import TILE as TILE
from tdmc._compiler.graph import Graph, Node, Value, ancestry, real
from tdmc._compiler.native import machine_code
from tdmc._compiler.schedule import schedule

ALL_VALID = -1
NOTHING_SHARED = np.zeros(0)


def new_block(walkers: int, rows: int) -> Array:
    """Zeroed room for `walkers`, aligned so that no vector straddles two cache lines."""
    shape = (-(-walkers // TILE), rows, TILE)
    memory = np.zeros(shape[0] * rows * TILE + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + len(memory) - 8].reshape(shape)


def read(block: Array, rows: Any, count: int) -> Array:
    """A copy of some rows (a slice or a list) for the first `count` walkers, one walker a line."""
    part = block[: -(-count // TILE), rows]
    return np.array(part.transpose(0, 2, 1)).reshape(len(part) * TILE, part.shape[1])[:count]


def write(block: Array, rows: Any, values: Array) -> None:
    """The reverse of `read`. The rest of the last tile is zeroed."""
    tiles = -(-len(values) // TILE)
    padded = np.zeros((tiles * TILE, values.shape[1]))
    padded[: len(values)] = values
    block[:tiles, rows] = padded.reshape(tiles, TILE, values.shape[1]).transpose(0, 2, 1)


def row_input(graph: Graph, row: int, kind: str = "real") -> Node:
    return graph.node("input", kind=kind, detail=(row, kind))


def shared_input(graph: Graph, position: int) -> Node:
    """A number that is the same for all walkers, and given anew with each call."""
    return graph.node("shared", detail=position)


def call_out(
    graph: Graph, function: Callable[[Array], Array], args: Sequence[Value], results: int
) -> list[Node]:
    """Nodes for the results of `function`, which maps (walkers, args) to (walkers, results)."""
    call = graph.node("call", *map(real, args), kind="tuple", detail=(function, results))
    return [graph.node("result", call, detail=k) for k in range(results)]


def _source(value: Value, result_rows: Mapping[int, int]) -> int | None:
    """The row that holds `value` already, if there is one."""
    if not isinstance(value, Node):
        return None
    if value.op == "argument":
        return _source(value.args[0], result_rows)
    if value.op == "result":
        return int(result_rows[value.args[0].id] + value.detail)
    return value.detail[0] if value.op == "input" and value.kind == "real" else None


class _Stage:
    def __init__(
        self,
        outputs: Mapping[int, Value],
        valid: Value,
        result_rows: Mapping[int, int],
        walkers: int = TILE,
        from_python: bool = True,
    ) -> None:
        # LLVM takes minutes over thousands of plain copies, so a stage run from Python leaves
        # them to NumPy. Such a stage works on a spare block, which is dropped if it fails.
        sources = {row: _source(value, result_rows) for row, value in outputs.items()}
        copies = {row: old for row, old in sources.items() if old is not None and from_python}
        self._targets, self._sources = np.array([[*copies], [*copies.values()]], dtype=int)
        rest = {row: value for row, value in outputs.items() if row not in copies}
        program, self.constants = schedule(rest, valid, result_rows)
        self.code = machine_code(program, walkers)
        self.handle = (self.code.address, self.constants.ctypes.data)

    def __call__(self, block: Array, low: int, high: int, shared: Array) -> int:
        pointers = self.handle[1], shared.ctypes.data
        copied = block[:, self._sources] if len(self._sources) and high > low else None
        culprit = self.code.function(block.ctypes.data, block.shape[1], low, high, *pointers)
        if copied is not None:
            block[:, self._targets] = copied
        return int(culprit)


class Kernel:
    """Stores `outputs` in their rows, for each walker that is `valid`.

    If `native`, compiled loops can call it through `handle` (see emit.py for the signature).
    `walkers` is how many to expect in a call, if they are few. It changes no result.
    """

    def __init__(
        self, rows: int, outputs: Mapping[int, Value], valid: Value = True, walkers: int = TILE
    ) -> None:
        self._rows = self._all_rows = rows
        self._calls: list[tuple[_Stage, Callable[[Array], Array], slice, slice]] = []
        result_rows: dict[int, int] = {}
        for call in ancestry([*outputs.values(), valid]):
            if call.op == "call":
                # The stage before a call works out its arguments afresh: cheap beside Python.
                function, results = call.detail
                args = slice(self._all_rows, self._all_rows + len(call.args))
                stage = _Stage(dict(enumerate(call.args, args.start)), True, result_rows)
                result_rows[call.id], self._all_rows = args.stop, args.stop + results
                self._calls.append((stage, function, args, slice(args.stop, self._all_rows)))
        self._last = _Stage(outputs, valid, result_rows, walkers, from_python=bool(self._calls))
        self.native = not self._calls
        self.handle = self._last.handle

    def __call__(self, block: Array, low: int, high: int, shared: Array = NOTHING_SHARED) -> int:
        """Run on walkers `low` to `high`. Gives ALL_VALID, or a walker that is not, untouched."""
        if self.native or high == low:
            return self._last(block, low, high, shared)
        count, tiles = high - low, block[low // TILE : -(-high // TILE)]
        work = new_block(count, self._all_rows)
        work[:, : self._rows] = tiles
        for stage, function, args, results in self._calls:
            stage(work, 0, count, shared)
            write(work, results, function(read(work, args, count)))
        culprit = self._last(work, 0, count, shared)
        if culprit != ALL_VALID:
            return low + culprit
        tiles[...] = work[:, : self._rows]
        return ALL_VALID
