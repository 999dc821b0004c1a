"""Turn a program into an LLVM function that runs it on a block of walkers, one per lane.

A block is an array of shape (tiles, rows, TILE): entry [k // TILE, row, k % TILE] is that row of
walker k. The function's signature is

    kernel(block, rows, low, high, constants, shared) -> -1, or the first walker that is not valid

`low` is a multiple of TILE. An invalid walker is left as it was.
"""

import operator
from collections.abc import Callable
from typing import Any

from tdmc._compiler import maths, samplers
from tdmc._compiler.schedule import Instruction, Program
from tdmc._compiler.vector import FLAG, REAL, Builder, Vector, multiply_add, select

TILE = 32
LINES_PER_FUNCTION = 3000  # LLVM's time grows faster than the length of a function
SCRATCH_BYTES = 12_000  # for the values between passes, which should stay in the first-level cache
LOADS = ("input", "constant", "shared", "flag")  # cheaper to load again than to keep
SERIES = {*maths.FUNCTIONS, *samplers.FUNCTIONS} - {"advance", "uniform"}  # each sums a polynomial


def _intrinsic(name: str) -> Callable[..., Vector]:
    return lambda *operands: operands[0].builder.intrinsic(name, *operands)


def _lookup(index: Vector, last: Vector, start: str) -> Vector:
    """Entries from the pointer `start`. Lookups that differ only in that share their indices."""
    builder = index.builder
    inside = select(index > 0.0, select(index < last, index, last), 0.0)
    places = inside.convert("fptosi", "i32")
    result = Vector(builder, REAL, "poison")
    for lane in range(builder.lanes):  # a gather instruction is no faster on most processors
        place = builder.assign(f"extractelement {places}, i32 {lane}")
        place = builder.assign(f"zext i32 {place} to i64")
        pointer = builder.assign(f"getelementptr double, ptr {start}, i64 {place}")
        entry = builder.assign(f"load double, ptr {pointer}")
        result = builder.emit(REAL, f"insertelement {result}, double {entry}, i32 {lane}")
    return result


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "reciprocal": lambda a: 1.0 / a,
    "negative": operator.neg,
    "absolute": abs,
    "minimum": lambda a, b: select((a < b) | a.differs(a), a, b),
    "maximum": lambda a, b: select((a > b) | a.differs(a), a, b),
    "at_most": lambda a, bound: select(bound < a, bound, a),
    "at_least": lambda a, bound: select(bound > a, bound, a),
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": Vector.equals,
    "not_equal": Vector.differs,
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_not": operator.invert,
    "where": select,
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign")},
    **maths.FUNCTIONS,
    **samplers.FUNCTIONS,
}


class _Emitter:
    """Writes a program as passes over a group of walkers, linked through `%scratch`."""

    def __init__(self, program: Program, lanes: int) -> None:
        self.instructions, self.lanes = program.instructions, lanes
        self.declarations: set[str] = set()
        self.builders = [Builder(lanes, self.declarations)]
        self.slots: dict[Vector, int] = {}
        self.values: list[Any] = []
        self.ends: list[int] = []  # each instruction's last line
        for instruction in self.instructions:
            if instruction.op == "new_pass" or len(self.builders[-1].lines) > LINES_PER_FUNCTION:
                self.builders.append(Builder(lanes, self.declarations))
            deferred = instruction.op in (*LOADS, "new_pass")
            self.values.append(None if deferred else self.run(instruction))
            self.ends.append(len(self.builders[-1].lines) - 1)

    def run(self, instruction: Instruction) -> Any:
        op, positions, detail = instruction
        builder = self.builders[-1]
        if op == "item":
            return self.values[positions[0]][detail]
        if op == "flag":
            return builder.literal(FLAG, detail)
        if op == "input":
            row, kind = detail
            value = builder.emit(REAL, f"load {builder.type(REAL)}, ptr {self.row(row)}, align 8")
            return value.as_word() if kind == "word" else value
        if op in LOADS:
            array = "%shared" if op == "shared" else "%constants"
            pointer = builder.assign(f"getelementptr double, ptr {array}, i64 {detail}")
            return builder.broadcast(REAL, builder.assign(f"load double, ptr {pointer}"))
        args = [self.fetch(position) for position in positions]
        if op == "lookup":
            offset = builder.assign(f"extractelement {args[2]}, i32 0")
            offset = builder.assign(f"fptosi double {offset} to i64")
            start = builder.assign(f"getelementptr double, ptr %constants, i64 {offset}")
            return _lookup(args[0], args[1], start)
        if op == "multiply_add":
            a, b, c = args
            return multiply_add(-a if detail[0] else a, b, -c if detail[1] else c)
        return OPERATIONS[op](*args)

    def row(self, row: int) -> str:
        return self.builders[-1].assign(f"getelementptr double, ptr %walkers, i64 {row * TILE}")

    def fetch(self, position: int) -> Vector:
        """An instruction's value, in the function now being written."""
        value: Vector | None = self.values[position]
        if value is None:
            loaded: Vector = self.run(self.instructions[position])
            return loaded
        builder = self.builders[-1]
        if value.builder is builder:
            return value
        first_use = value not in self.slots
        slot = self.slots.setdefault(value, len(self.slots))
        place = f"getelementptr {builder.type(REAL)}, ptr %scratch, i64 {slot}"
        if first_use:
            # Stored as soon as it is made, so that it does not hold a register meanwhile.
            source = self.instructions[position]
            end = self.ends[source.args[0] if source.op == "item" else position]
            store = f"\n%slot{slot} = {place}\nstore {value}, ptr %slot{slot}, align 8"
            value.builder.lines[end] += store
        load = f"load {builder.type(value.kind)}, ptr {builder.assign(place)}, align 8"
        return builder.emit(value.kind, load)


_ATTRIBUTES = (
    'attributes #0 = { nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }'
)
_POINTERS = "ptr %block, i64 %rows, i64 %low, i64 %high, ptr %constants, ptr %shared"


def _loop(name: str, builder: Builder, slots: int, ending: str = "") -> str:
    """A function that runs a builder's lines on each vector of walkers. `%next` goes on."""
    lines = "\n".join(builder.lines)
    return f"""
    define i64 @{name}({_POINTERS}, ptr %memory) noinline #0 {{
    entry:
        %spare = alloca {builder.type(REAL)}, i64 4, align 64
        br label %head
    head:
        %first = phi i64 [%low, %entry], [%following, %next]
        %scratch = phi ptr [%memory, %entry], [%further, %next]
        %left = sub i64 %high, %first
        %more = icmp sgt i64 %left, 0
        br i1 %more, label %body, label %done
    body:
        %in_tile = and i64 %first, {TILE - 1}
        %before = sub i64 %first, %in_tile
        %tile = mul i64 %before, %rows
        %offset = add i64 %tile, %in_tile
        %walkers = getelementptr double, ptr %block, i64 %offset
        {lines}
        {ending or "br label %next"}
    next:
        %following = add i64 %first, {builder.lanes}
        %further = getelementptr {builder.type(REAL)}, ptr %scratch, i64 {slots}
        br label %head
    done:
        ret i64 -1
    }}"""


def _ending(emitter: _Emitter, program: Program) -> str:
    """Store the results if every walker is valid, and else return the first that is not."""
    last, lanes = emitter.builders[-1], emitter.lanes
    results = [(emitter.row(row), emitter.fetch(position)) for row, position in program.stores]
    stores = "\n".join(f"store {value}, ptr {pointer}, align 8" for pointer, value in results)
    invalid = last.mask(~emitter.fetch(program.valid))
    last.declarations.add(f"declare i{lanes} @llvm.cttz.i{lanes}(i{lanes}, i1)")
    return f"""
        %lane = call i{lanes} @llvm.cttz.i{lanes}(i{lanes} {invalid}, i1 false)
        %wide = zext i{lanes} %lane to i64
        %culprit = add i64 %first, %wide
        %any = icmp ne i{lanes} {invalid}, 0
        br i1 %any, label %suspect, label %store
    suspect:
        %present = icmp slt i64 %culprit, %high
        br i1 %present, label %failed, label %store
    failed:
        ret i64 %culprit
    store:
        {stores}
        br label %next"""


def emit(program: Program, lanes: int) -> list[str]:
    """Modules to be linked together. Each compiles in well under a second, so Ctrl-C gets in."""
    emitter = _Emitter(program, lanes)
    endings = [*[""] * (len(emitter.builders) - 1), _ending(emitter, program)]
    slots = len(emitter.slots)
    group = max(SCRATCH_BYTES // (8 * lanes * max(slots, 1)), 1) * lanes
    args = _POINTERS.replace("%low", "%first").replace("%high", "%stop") + ", ptr %memory"
    loops = [_loop(f"part{k}", emitter.builders[k], slots, end) for k, end in enumerate(endings)]
    calls = "\n".join(f"%r{k} = call i64 @part{k}({args})" for k in range(len(endings)))
    result = f"%r{len(endings) - 1}"
    apart = range(len(loops) - 2)  # a small program stays in one module
    driver = "\n".join(f"declare i64 @part{k}({_POINTERS}, ptr)" for k in apart)
    driver += f"""
    define i64 @kernel({_POINTERS}) #0 {{
    entry:
        %memory = alloca double, i64 {group * slots + 1}, align 64
        br label %group
    group:
        %first = phi i64 [%low, %entry], [%following, %group]
        %following = add i64 %first, {group}
        %more = icmp slt i64 %following, %high
        %stop = select i1 %more, i64 %following, i64 %high
        {calls}
        %valid = icmp slt i64 {result}, 0
        %again = and i1 %more, %valid
        br i1 %again, label %group, label %done
    done:
        ret i64 {result}
    }}"""
    bodies = [*loops[: len(apart)], "\n".join([*loops[len(apart) :], driver])]
    return ["\n".join([*sorted(emitter.declarations), body, _ATTRIBUTES]) for body in bodies]
