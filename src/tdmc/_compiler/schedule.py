"""Flatten a graph into a list of instructions, with its numbers set apart.

The list says nothing of the numbers' values, so it names the machine code for a whole family of
models: a sweep over a parameter compiles once.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdmc._compiler.graph import Node, Table, Value, ancestry, real

DRAWS = {"uniform", "exponential", "normal_pair"}
SHORT = 400  # nodes. A graph this small is given several registers a value instead of passes
BOUNDS = {"minimum": "at_most", "maximum": "at_least"}  # cheaper, when the bound cannot be nan


class Instruction(NamedTuple):
    op: str
    args: tuple[int, ...]  # positions of earlier instructions
    detail: Any = None


class Program(NamedTuple):
    instructions: tuple[Instruction, ...]
    stores: tuple[tuple[int, int], ...]  # (row, instruction)
    valid: int  # the instruction whose flag must hold, or nothing is stored


class _Scheduler:
    def __init__(self, passes: list[list[Node]], result_rows: Mapping[int, int]) -> None:
        self.result_rows = result_rows
        self.positions: dict[Instruction, int] = {}
        self.of_node: dict[int, int] = {}
        self.constants: list[float] = []
        self.tables: dict[Table, int] = {}  # the instruction that gives each one's last index
        self.starts: list[tuple[int, Table]] = []
        self.fusable: set[int] = set()
        self.divisors = Counter(_divisor(node) for node in passes[-1])
        for number, nodes in enumerate(passes):
            fresh = [node for node in nodes if node.op != "call" and node.id not in self.of_node]
            if fresh and self.of_node:
                self.add("new_pass", detail=number)
            for node in fresh:
                self.of_node[node.id] = self.translate(node)

    def add(self, op: str, *args: int, detail: Any = None) -> int:
        return self.positions.setdefault(Instruction(op, args, detail), len(self.positions))

    def operand(self, value: Value) -> int:
        if isinstance(value, Node):
            return self.of_node[value.id]
        self.constants.append(value)
        return self.add("constant", detail=len(self.constants) - 1)

    def power(self, base: int, exponent: int) -> int:
        if exponent == 1:
            return base
        half = exponent // 2
        return self.add("multiply", self.power(base, half), self.power(base, exponent - half))

    def divide(self, node: Node) -> int:
        """Division is slow, so multiply by a reciprocal wherever that can be shared."""
        top, bottom = node.args
        if not node.exact and isinstance(bottom, Node) and self.divisors[bottom.id] > 1:
            inverse = self.add("reciprocal", self.operand(bottom))
            return self.add("multiply", self.operand(top), inverse)
        if not node.exact and not isinstance(bottom, Node) and 1e-300 < abs(bottom) < 1e300:
            return self.add("multiply", self.operand(top), self.operand(1 / bottom))
        return self.add("divide", self.operand(top), self.operand(bottom))

    def scale(self, node: Node) -> int:
        """A chain of known factors, such as a derivative leaves, costs one multiplication."""
        factor, rest = _factored(node)
        while True:
            more, inner = _factored(rest)
            if inner is rest or not 1e-150 < abs(factor * more) < 1e150:
                return self.add("multiply", self.operand(factor), self.operand(rest))
            factor, rest = factor * more, inner

    def lookup(self, table: Table, index: int, shift: int) -> int:
        if table not in self.tables:
            self.tables[table] = self.operand(len(table.values) - 1.0 - table.reach)
        start = self.operand(float(shift))
        self.starts.append((len(self.constants) - 1, table))  # its place is known only at the end
        return self.add("lookup", index, self.tables[table], start)

    def translate(self, node: Node) -> int:
        if node.op == "divide":
            return self.divide(node)
        if node.op == "multiply" and not node.exact and _factored(node)[1] is not node:
            return self.scale(node)
        if node.op == "result":
            row = self.result_rows[node.args[0].id] + node.detail
            return self.add("input", detail=(row, "real"))
        args = [self.operand(arg) for arg in node.args]
        if node.op == "argument":
            return args[0]
        if node.op in BOUNDS and isinstance(node.args[1], float) and not np.isnan(node.args[1]):
            return self.add(BOUNDS[node.op], *args)
        if node.op == "lookup":
            return self.lookup(node.detail[0], args[0], node.detail[1])
        if node.op == "half_power" and node.detail > 0:
            root, whole = self.add("sqrt", args[0]), int(node.detail)
            return self.add("multiply", self.power(args[0], whole), root) if whole else root
        if node.op == "half_power":
            inverse_root = self.add("reciprocal", self.add("sqrt", args[0]))
            return self.power(inverse_root, int(-2 * node.detail))
        if node.op == "whole_power" and node.detail > 0:
            return self.power(args[0], node.detail)
        if node.op == "whole_power" and node.exact:
            return self.add("reciprocal", self.power(args[0], -node.detail))
        if node.op == "whole_power":
            return self.power(self.add("reciprocal", args[0]), -node.detail)
        position = self.add(node.op, *args, detail=node.detail)
        if node.op in ("add", "subtract") and not node.exact:
            self.fusable.add(position)
        return position


def _passes(nodes: list[Node], result_rows: Mapping[int, int]) -> list[list[Node]]:
    """The nodes that are done by the end of each pass over the walkers.

    A processor overlaps the waits of successive walkers only if the loop over them is short. So
    the draws get a pass of their own, or if there are several, one for each of their stages. In a
    long graph so does each of its `milestones`.
    """
    goals, needed = [[node for node in nodes if node.op in DRAWS]], {node.id for node in nodes}
    logarithms = [node for node in nodes if node.op == "exponential"]
    if len(logarithms) > 1:
        goals[:0] = [node for node in nodes if node.kind == "word"], logarithms
    for values in nodes[0].graph.milestones if len(nodes) > SHORT else ():
        goals.append([value for value in values if isinstance(value, Node) and value.id in needed])
    return [*(ancestry(goal, result_rows) for goal in goals), nodes]


def _factored(node: Node) -> tuple[float, Node]:
    """A known number, and the node that it multiplies: `node` itself if there is no such number."""
    if node.op == "negative":
        return -1.0, node.args[0]
    for factor, rest in (node.args, node.args[::-1]) if node.op == "multiply" else ():
        if not isinstance(factor, Node):
            return factor, rest
    return 1.0, node


def _divisor(node: Node) -> int | None:
    if node.op == "divide" and isinstance(node.args[1], Node):
        return node.args[1].id
    return node.args[0].id if node.op == "whole_power" and node.detail < 0 else None


def _fuse(instructions: list[Instruction], fusable: set[int]) -> None:
    """Turn `a * b + c` into one instruction, unless the product is needed anyway."""
    uses: Counter[int] = Counter()
    for position, instruction in enumerate(instructions):
        for arg in instruction.args:
            uses[arg] += 1 if position in fusable else 3
    for position in fusable:
        op, args, _ = instructions[position]
        for side in (1, 0):
            product = instructions[args[side]]
            if product.op == "multiply" and uses[args[side]] <= 2:
                negated = (op == "subtract" and side == 1, op == "subtract" and side == 0)
                fused = (*product.args, args[1 - side])
                instructions[position] = Instruction("multiply_add", fused, negated)
                break


def schedule(
    outputs: Mapping[int, Value], valid: Value, result_rows: Mapping[int, int]
) -> tuple[Program, NDArray[np.float64]]:
    """The program that stores `outputs` in their rows, and the numbers that it reads.

    `result_rows` says where each call to Python, by its node's id, has left its results.
    """
    values = [real(value) for value in outputs.values()]
    nodes = ancestry([*values, valid], result_rows)
    scheduler = _Scheduler(_passes(nodes, result_rows), result_rows)
    stores = tuple(zip(outputs, map(scheduler.operand, values), strict=True))
    check = (
        scheduler.operand(valid) if isinstance(valid, Node) else scheduler.add("flag", detail=valid)
    )
    instructions = list(scheduler.positions)
    _fuse(instructions, scheduler.fusable)
    sizes = [len(scheduler.constants), *(len(table.values) for table in scheduler.tables)]
    offsets = dict(zip(scheduler.tables, np.cumsum(sizes), strict=False))
    for place, table in scheduler.starts:
        scheduler.constants[place] += offsets[table]
    constants = np.concatenate([scheduler.constants, *(table.values for table in scheduler.tables)])
    return Program(tuple(instructions), stores, check), constants
