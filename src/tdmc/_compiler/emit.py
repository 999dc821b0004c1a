"""Turn a program into an LLVM function that runs it on a block of walkers, one per lane.

A block is an array of shape (tiles, rows, TILE): entry [k // TILE, row, k % TILE] is that row of
walker k. The function's signature is

    kernel(block, rows, low, high, constants, shared) -> -1, or the first walker that is not valid

`low` is a multiple of TILE. An invalid walker, and all after it, are left as they were.
"""

import operator
from collections.abc import Callable
from typing import Any

from tdmc._compiler import maths, samplers
from tdmc._compiler.schedule import Instruction, Program
from tdmc._compiler.vector import FLAG, REAL, WORD, Builder, Vector, multiply_add, select

TILE = 16
LINES_PER_FUNCTION = 4000  # LLVM's time grows faster than the length of a function
LOADS = ("input", "constant", "shared")  # cheaper to load again than to keep


def _intrinsic(name: str) -> Callable[..., Vector]:
    return lambda *operands: operands[0].builder.intrinsic(name, *operands)


def _lookup(index: Vector, offset: Vector, last: Vector) -> Vector:
    builder = index.builder
    inside = select(index > 0.0, select(index < last, index, last), 0.0)
    places = (inside + offset).convert("fptosi", "i32")
    result = Vector(builder, REAL, "poison")
    for lane in range(builder.lanes):  # a gather instruction is no faster on most processors
        place = builder.assign(f"extractelement {places}, i32 {lane}")
        pointer = builder.assign(f"getelementptr double, ptr %constants, i32 {place}")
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
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": Vector.equals,
    "not_equal": Vector.differs,
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_not": operator.invert,
    "where": select,
    "lookup": _lookup,
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign")},
    **maths.FUNCTIONS,
    **samplers.FUNCTIONS,
}


class _Emitter:
    """Writes a program as a chain of functions, which pass values on through `%scratch`."""

    def __init__(self, program: Program, lanes: int) -> None:
        self.instructions, self.lanes = program.instructions, lanes
        self.declarations: set[str] = set()
        self.builders = [Builder(lanes, self.declarations)]
        self.slots: dict[Vector, int] = {}
        self.values: list[Any] = []
        for instruction in self.instructions:
            if len(self.builders[-1].lines) > LINES_PER_FUNCTION:
                self.builders.append(Builder(lanes, self.declarations))
            self.values.append(None if instruction.op in LOADS else self.run(instruction))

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
            value.builder.lines.append(f"store {value}, ptr {value.builder.assign(place)}, align 8")
        load = f"load {builder.type(value.kind)}, ptr {builder.assign(place)}, align 8"
        return builder.emit(value.kind, load)


def emit(program: Program, lanes: int) -> str:
    emitter = _Emitter(program, lanes)
    *parts, last = emitter.builders
    results = [(emitter.row(row), emitter.fetch(position)) for row, position in program.stores]
    numbers = Vector(last, WORD, f"<{', '.join(f'i64 {lane}' for lane in range(lanes))}>")
    present = last.emit(FLAG, f"icmp slt {numbers}, {last.broadcast(WORD, '%left').name}")
    failed = present & ~emitter.fetch(program.valid)
    last.branch_if_any(failed, "failed", "store")

    pointers = "ptr %walkers, ptr %constants, ptr %shared, ptr %scratch, ptr %spare"
    newline = "\n"
    definitions = (
        f"define internal void @part{k}({pointers}) noinline #0 {{\n"
        f"body:\n{newline.join(part.lines)}\nret void }}"
        for k, part in enumerate(parts)
    )
    return f"""
    {newline.join(sorted(emitter.declarations))}
    {newline.join(definitions)}
    declare i{lanes} @llvm.cttz.i{lanes}(i{lanes}, i1)
    define i64 @kernel(
        ptr %block, i64 %rows, i64 %low, i64 %high, ptr %constants, ptr %shared
    ) #0 {{
    entry:
        %scratch = alloca {last.type(REAL)}, i64 {len(emitter.slots) + 1}, align 64
        %spare = alloca {last.type(REAL)}, i64 4, align 64
        br label %head
    head:
        %first = phi i64 [%low, %entry], [%next, %store]
        %left = sub i64 %high, %first
        %more = icmp sgt i64 %left, 0
        br i1 %more, label %body, label %done
    body:
        %in_tile = and i64 %first, {TILE - 1}
        %before = sub i64 %first, %in_tile
        %tile = mul i64 %before, %rows
        %offset = add i64 %tile, %in_tile
        %walkers = getelementptr double, ptr %block, i64 %offset
        {newline.join(f"call void @part{k}({pointers})" for k in range(len(parts)))}
        {newline.join(last.lines)}
    store:
        {newline.join(f"store {value}, ptr {pointer}, align 8" for pointer, value in results)}
        %next = add i64 %first, {lanes}
        br label %head
    failed:
        %lane = call i{lanes} @llvm.cttz.i{lanes}(i{lanes} {last.mask(failed)}, i1 true)
        %wide = zext i{lanes} %lane to i64
        %culprit = add i64 %first, %wide
        ret i64 %culprit
    done:
        ret i64 -1
    }}
    attributes #0 = {{ nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }}
    """
