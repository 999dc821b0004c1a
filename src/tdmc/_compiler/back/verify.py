"""Check that a pass has left a program that means something. A fault is a bug in the compiler."""

import inspect
import math
from typing import Any

import numpy as np

from tdmc._compiler.back.emit import LOADS
from tdmc._compiler.back.program import TILE, Draft, Instruction, Memory, Source
from tdmc._compiler.graph import Node
from tdmc._compiler.loops import sources
from tdmc._compiler.operations import OPERATIONS

# The kinds of the operands, and then that of the result. A `position` is a place in a line for each
# lane, and an `index` is one for all. Any other operation takes reals.
SIGNATURES = {
    "number": "-> real",
    "flag": "-> flag",
    "logical_not": "flag -> flag",
    "logical_and": "flag flag -> flag",
    "logical_or": "flag flag -> flag",
    "reciprocal": "real -> real",
    "at_most": "real real -> real",
    "at_least": "real real -> real",
    "multiply_add": "real real real -> real",
    "lookup": "real real -> real",
    "advance": "word word word word -> words",
    "uniform": "word -> real",
    "exponential": "word -> real",
    "gamma_draw": "real word word word word -> real",
    "poisson_draw": "real word word word -> real",
    "binomial_draw": "real real word word word -> real",
    "position": "real -> position",
    "position_if": "position flag -> position",
    "via": "index -> index",
    "counter": "loop -> index",
    "count": "loop -> real",
    "below": "loop -> nothing",
    "while": "loop flag -> nothing",
    "poll": "-> nothing",
    "call": "-> nothing",
    "new_pass": "-> nothing",
}
NUMBERS = ("real", "flag", "word")


class InvalidProgramError(AssertionError):
    """A pass made a program that breaks a rule."""


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise InvalidProgramError(rule)


def verify(program: object, after: str) -> None:
    try:
        if isinstance(program, Source):
            _verify_source(program)
        elif isinstance(program, Draft):
            _Verifier(program).run()
    except InvalidProgramError as error:
        raise InvalidProgramError(f"After the pass {after!r}: {error}") from None


def _verify_source(source: Source) -> None:
    wanted = [source.valid, *source.outputs.values()]
    for key, node in source.nodes.items():
        if key not in source.called:
            wanted += sources(node)
    for value in wanted:
        if isinstance(value, Node):
            _require(source.nodes.get(value.id) is value, f"node {value.id} is needed but not kept")


class _Verifier:
    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.instructions = draft.program.instructions
        self.kinds: list[str] = []
        self.homes: list[int | None] = []  # the innermost loop around each instruction
        self.open_loops: list[int] = []
        self.rounds: dict[int, int] = {}  # of each loop along a line
        self.room = {
            "walkers": draft.source.rows,
            "scratch": draft.program.scratch,
            "once": draft.program.once,
            "constants": len(draft.constants),
            "shared": math.inf,  # its length is known only at a call
        }

    def run(self) -> None:
        for number, instruction in enumerate(self.instructions):
            try:
                self.check_operands(number, instruction)
                self.check_loops(number, instruction)
                self.kinds.append(self.kind(instruction))
                self.check_width(instruction)
                self.check_memory(instruction)
            except InvalidProgramError as error:
                raise InvalidProgramError(f"{error}, in %{number} = {instruction}") from None
        ops = [instruction.op for instruction in self.instructions]
        _require(not self.open_loops, "a loop never ends")
        _require(ops.count("commit") == 1, "there must be one commit")
        _require(TILE % self.draft.program.lanes == 0, "the lanes do not divide a tile")

    def check_operands(self, number: int, instruction: Instruction) -> None:
        for arg in instruction.args:
            _require(0 <= arg < number, f"%{arg} is used before it is defined")
            in_scope = self.homes[arg] in (None, *self.open_loops)
            loaded_at_each_use = self.instructions[arg].op in LOADS
            _require(in_scope or loaded_at_each_use, f"%{arg} is used outside its loop")

    def check_loops(self, number: int, instruction: Instruction) -> None:
        op, args, detail, _ = instruction
        if op in ("below", "while", "end"):
            _require(args and self.open_loops[-1:] == [args[0]], "its loop is not the innermost")
        if op == "begin":
            self.open_loops.append(number)
        elif op == "below":
            self.rounds[args[0]] = detail
        elif op == "end":
            self.open_loops.pop()
        elif op in ("new_pass", "commit"):
            _require(not self.open_loops, "it lies inside a loop")
        self.homes.append(self.open_loops[-1] if self.open_loops else None)

    def carried(self, loop: int) -> tuple[int, ...]:
        """The first values of what a loop carries, given its `begin` or its `end`."""
        op, args, _, _ = self.instructions[loop]
        return self.carried(args[0]) if op == "end" else args

    def kind(self, instruction: Instruction) -> str:
        op, args, detail, _ = instruction
        given = [self.kinds[arg] for arg in args]
        if op in SIGNATURES:
            *wanted, _, result = SIGNATURES[op].split()
            _require(given == wanted, f"its operands are {given}, not {wanted}")
            return result
        match op, given:
            case "input", []:
                return str(detail[1])
            case "same", [kind] if kind in NUMBERS:
                return kind
            case "where", ["flag", yes, no] if yes == no and yes in NUMBERS:
                return yes
            case "read", [] | ["index" | "position"]:
                return str(detail[1])
            case "write", [kind] | [kind, "index" | "position"] if kind in NUMBERS:
                return "nothing"
            case "commit", ["flag", *stored] if len(stored) == len(detail):
                _require(set(stored) <= {"real", "word"}, f"it stores {stored}")
                return "nothing"
            case "begin", _ if set(given).issubset(NUMBERS):
                return "loop"
            case "end", ["loop", *following]:
                first = [self.kinds[arg] for arg in self.carried(args[0])]
                _require(following == first, f"the loop carries {first}, not {following}")
                return "results"
            case "normals", ["word"] | ["word", "word"]:
                return "normals"
            case "item", ["normals"] if detail < 2 * len(self.instructions[args[0]].args):
                return "real"
            case "item", ["words"] if detail < 5:  # a word, and the generator's next state
                return "word"
            case "item", ["loop" | "results"] if detail < len(self.carried(args[0])):
                return str(self.kinds[self.carried(args[0])[detail]])
            case _ if op in OPERATIONS and op != "where" and set(given) == {"real"}:
                _require(_takes(OPERATIONS[op].code, given), "it has the wrong number of operands")
                return OPERATIONS[op].kind
        raise InvalidProgramError(f"there is no such operation on {given}")

    def check_width(self, instruction: Instruction) -> None:
        op, args, detail, wide = instruction
        widths = [self.instructions[arg].wide for arg in args]
        if op == "end":
            for first, following in zip(self.carried(args[0]), widths[1:], strict=True):
                _require(self.instructions[first].wide >= following, "a shared value becomes wide")
        elif op == "item" and self.kinds[args[0]] not in ("words", "normals"):
            first = self.carried(args[0])[detail]
            _require(wide == self.instructions[first].wide, "the loop carries another width")
        elif op != "begin":
            _require(wide or not any(widths), "it is shared, but an operand is wide")
        if op == "write":
            _require(wide == detail.wide, "its memory has another width")
        elif op == "read":
            _require(wide == (detail[0].wide or any(widths)), "its memory has another width")

    def check_memory(self, instruction: Instruction) -> None:
        op, args, detail, _ = instruction
        if op == "number":
            self.within(detail[0], detail[1], 1)
        elif op == "input":
            self.within("walkers", detail[0], 1)
        elif op == "commit":
            for row in detail:
                self.within("walkers", row, 1)
        elif op == "call":
            for memory in detail[:2]:
                self.within(memory.space, memory.start, memory.size)
        elif op == "read":
            self.access(detail[0], *args)
        elif op == "write":
            _require(detail.space not in ("constants", "shared"), f"{detail.space} is read-only")
            self.access(detail, *args[1:])

    def within(self, space: str, start: int, count: int) -> None:
        fits = 0 <= start <= self.room.get(space, 0) - count
        _require(fits, f"{space}[{start}:{start + count}] lies outside its space")

    def access(self, memory: Memory, index: int | None = None) -> None:
        count = 1 if index is None else self.reach(index)
        _require(count <= memory.size, "its index can pass the end of the line")
        if index is not None and self.instructions[index].op == "position_if":
            count = self.instructions[index].detail + 1  # masked lanes store just past the end
        self.within(memory.space, memory.start, count)

    def reach(self, index: int) -> int:
        """One more than the largest value that an index or a position can take."""
        op, args, detail, _ = self.instructions[index]
        if op == "counter":
            _require(args[0] in self.rounds, "its loop has no bound")
            return self.rounds[args[0]]
        if op == "via":
            count = self.reach(args[0])
            self.within("constants", detail, math.ceil(count / 2))
            return int(self.draft.constants[detail:].view(np.uint32)[:count].max()) + 1
        return int(detail)


def _takes(code: Any, operands: list[str]) -> bool:
    try:
        inspect.signature(code or (lambda *_: None)).bind(*operands)
    except TypeError:
        return False
    return True
