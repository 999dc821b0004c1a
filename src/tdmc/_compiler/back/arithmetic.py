"""Choose the instructions for operations on single numbers."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from tdmc._compiler.back.foreign import ufunc_loop
from tdmc._compiler.back.order import bare
from tdmc._compiler.back.program import Draft, Instruction, Numbers
from tdmc._compiler.graph import Node, Value
from tdmc._compiler.tables import Table

BOUNDS = {"minimum": "at_most", "maximum": "at_least"}  # cheaper, when the bound cannot be nan
MOST_FUSED_USES = 2  # of one product, since each of them multiplies anew


class Writer:
    def __init__(self, nodes: Iterable[Node]) -> None:
        self.instructions: list[Instruction] = []
        self.numbers = Numbers()
        self.positions: dict[Instruction, int] = {}  # of those that may be used again from here
        self.of_node: dict[int, int] = {}
        self._lasts: dict[Table, int] = {}  # the instruction that gives each one's last index
        self.fusable: set[int] = set()
        self._divisors = Counter(map(_divisor, nodes))

    def append(self, op: str, *args: int, detail: Any = None, wide: bool | None = None) -> int:
        wide = any(self.instructions[arg].wide for arg in args) if wide is None else wide
        self.instructions.append(Instruction(op, args, detail, wide))
        return len(self.instructions) - 1

    def add(self, op: str, *args: int, detail: Any = None, wide: bool | None = None) -> int:
        """The same, unless that has been done already."""
        position = self.append(op, *args, detail=detail, wide=wide)
        if (known := self.positions.setdefault(self.instructions[-1], position)) != position:
            self.instructions.pop()
        return known

    def constant(self, place: int) -> int:
        return self.add("number", detail=("constants", place))

    def operand(self, value: Value) -> int:
        value = bare(value)
        if isinstance(value, Node):
            return self.of_node[value.id]
        if isinstance(value, bool):
            return self.add("flag", detail=value)
        return self.constant(self.numbers.add(value))

    def _power(self, base: int, exponent: int) -> int:
        if exponent == 1:
            return base
        half = exponent // 2
        return self.add("multiply", self._power(base, half), self._power(base, exponent - half))

    def _divide(self, node: Node) -> int:
        """Division is slow, so multiply by a reciprocal wherever that can be shared."""
        top, bottom = node.args
        if not node.exact and isinstance(bottom, Node) and self._divisors[bottom.id] > 1:
            inverse = self.add("reciprocal", self.operand(bottom))
            return self.add("multiply", self.operand(top), inverse)
        if not node.exact and not isinstance(bottom, Node) and 1e-300 < abs(bottom) < 1e300:
            return self.add("multiply", self.operand(top), self.operand(1 / bottom))
        return self.add("divide", self.operand(top), self.operand(bottom))

    def _scale(self, node: Node) -> int:
        """A chain of known factors, such as a derivative leaves, costs one multiplication."""
        factor, rest = _factored(node)
        while True:
            more, inner = _factored(rest)
            at_hand = getattr(bare(inner), "id", None) in self.of_node
            if inner is rest or not at_hand or not 1e-150 < abs(factor * more) < 1e150:
                return self.add("multiply", self.operand(factor), self.operand(rest))
            factor, rest = factor * more, inner

    def _lookup(self, table: Table, index: int, shift: int) -> int:
        if table not in self._lasts:
            self._lasts[table] = self.operand(len(table.values) - 1.0 - table.reach)
        return self.add(
            "lookup", index, self._lasts[table], detail=self.numbers.start_of(table, shift)
        )

    def translate(self, node: Node) -> int:
        if node.op == "divide":
            return self._divide(node)
        if node.op == "multiply" and not node.exact and _factored(node)[1] is not node:
            return self._scale(node)
        args = [self.operand(arg) for arg in node.args]
        if node.op in ("same", "argument"):
            return args[0]
        if node.op in BOUNDS and isinstance(node.args[1], float) and not np.isnan(node.args[1]):
            return self.add(BOUNDS[node.op], *args)
        if node.op == "lookup":
            return self._lookup(node.detail[0], args[0], node.detail[1])
        if node.op == "ufunc":
            ufunc, number, types = node.detail
            place = self.numbers.address(*ufunc_loop(ufunc, types) or ())
            return self.add("ufunc", *args, detail=(place, types, ufunc.nout, number))
        if node.op == "half_power" and node.detail > 0:
            root, whole = self.add("sqrt", args[0]), int(node.detail)
            return self.add("multiply", self._power(args[0], whole), root) if whole else root
        if node.op == "half_power":
            inverse_root = self.add("reciprocal", self.add("sqrt", args[0]))
            unsigned = self.add("absolute", inverse_root)  # the root of -0.0 is -0.0
            return self._power(unsigned, int(-2 * node.detail))
        if node.op == "whole_power" and node.detail > 0:
            return self._power(args[0], node.detail)
        if node.op == "whole_power" and node.exact:
            return self.add("reciprocal", self._power(args[0], -node.detail))
        if node.op == "whole_power":
            return self._power(self.add("reciprocal", args[0]), -node.detail)
        position = self.add(node.op, *args, detail=node.detail)
        if node.op in ("add", "subtract") and not node.exact:
            self.fusable.add(position)
        return position


def fuse(draft: Draft) -> Draft:
    """Turn `a * b + c` into one instruction, unless the product is needed anyway."""
    instructions = list(draft.program.instructions)
    uses: Counter[int] = Counter()
    for position, instruction in enumerate(instructions):
        for arg in instruction.args:
            uses[arg] += 1 if position in draft.fusable else MOST_FUSED_USES + 1
    for position in draft.fusable:
        op, args, _, wide = instructions[position]
        for side in (1, 0):
            product = instructions[args[side]]
            if product.op == "multiply" and uses[args[side]] <= MOST_FUSED_USES:
                negated = (op == "subtract" and side == 1, op == "subtract" and side == 0)
                fused = (*product.args, args[1 - side])
                instructions[position] = Instruction("multiply_add", fused, negated, wide)
                break
    return draft._replace(program=draft.program._replace(instructions=tuple(instructions)))


def _factored(node: Node) -> tuple[float, Node]:
    """A known number, and the node that it multiplies: `node` itself if there is no such number."""
    if node.op == "negative" and isinstance(node.args[0], Node):
        return -1.0, node.args[0]
    for factor, rest in (node.args, node.args[::-1]) if node.op == "multiply" else ():
        if not isinstance(factor, Node) and isinstance(rest, Node):
            return factor, rest
    return 1.0, node


def _divisor(node: Node) -> int | None:
    inverts = node.op == "divide" or (node.op == "whole_power" and node.detail < 0)
    return getattr(node.args[-1], "id", None) if inverts else None
