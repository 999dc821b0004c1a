"""Write a program's instructions as LLVM, in parts that each make one pass over some walkers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tdmc._compiler.back import foreign, interrupts
from tdmc._compiler.back.program import TILE, TILES_AHEAD, Instruction, Memory, Program
from tdmc._compiler.lanes.vector import FLAG, REAL, WORD, Builder, Vector, multiply_add, select
from tdmc._compiler.operations import OPERATIONS

LINES_PER_FUNCTION = 3000  # LLVM's time grows faster than the length of a function
WAITS_FOR_MEMORY = 600  # instructions. A longer program has enough else to do
SELDOM = '!prof !{!"branch_weights", i32 1, i32 99999}'
LOADS = ("input", "number", "flag")  # cheaper to load again than to keep
CODE: dict[str, Callable[..., Any] | None] = {
    name: row.code for name, row in OPERATIONS.items()
} | {
    "same": lambda a: a,
    "reciprocal": lambda a: 1.0 / a,
    "at_most": lambda a, bound: select(bound < a, bound, a),
    "at_least": lambda a, bound: select(bound > a, bound, a),
}


@dataclass
class _OpenLoop:
    head: str
    after: str
    before: str  # the block that leads to it
    line: int  # kept for its phis
    counter: str
    first: list[Vector]
    carried: list[Vector]
    known: dict[str, str]


class Emitter:
    """Parts are linked through memory. The first `early` ones run once, with a single lane."""

    def __init__(self, program: Program, width: int) -> None:
        self.instructions, self.width = program.instructions, width
        self.declarations: set[str] = set()
        self.parts = [Builder(1, self.declarations)]
        self.early, self.depth = 0, 0
        self.used = {"scratch": program.scratch, "once": program.once}
        self.slots: dict[int, tuple[str, int]] = {}
        self.values: list[Any] = []
        self.ends: list[int] = []  # each instruction's last line
        for instruction in self.instructions:
            long = len(self.builder.lines) > LINES_PER_FUNCTION and not self.depth
            if instruction.op == "new_pass" or long:
                self.early = self.early or len(self.parts) * (instruction.op == "new_pass")
                self.parts.append(Builder(width if self.early else 1, self.declarations))
            self.builder.lanes = self.builder.width if instruction.wide else 1
            deferred = instruction.op in (*LOADS, "new_pass")
            self.values.append(None if deferred else self.run(instruction))
            self.ends.append(len(self.builder.lines) - 1)

    @property
    def builder(self) -> Builder:
        return self.parts[-1]

    def run(self, instruction: Instruction) -> Any:
        op, positions, detail, _ = instruction
        if code := CODE.get(op):
            return code(*map(self.fetch, positions))
        return getattr(self, f"_{op}")(detail, *positions)

    def fetch(self, position: int) -> Vector:
        """An instruction's value, in the function now being written, and in its present lanes."""
        value: Vector | None = self.values[position]
        builder = self.builder
        if value is None:
            loaded: Vector = self.run(self.instructions[position])
            return loaded
        if value.builder is builder:
            return builder.widened(value)
        if position not in self.slots:
            space = (
                "scratch"
                if value.builder in self.parts[self.early or len(self.parts) :]
                else "once"
            )
            self.slots[position] = space, self.used[space]
            self.used[space] += 1
            # Stored as soon as it is made, so that it does not hold a register meanwhile.
            source = self.instructions[position]
            end = self.ends[source.args[0] if source.op == "item" else position]
            store = f"\n%slot{position} = {self.place(*self.slots[position])}"
            value.builder.lines[end] += f"{store}\nstore {value}, ptr %slot{position}, align 8"
        pointer = builder.assign(self.place(*self.slots[position]))
        lanes, builder.lanes = builder.lanes, value.lanes
        value = builder.emit(value.kind, f"load {builder.type(value.kind)}, ptr {pointer}, align 8")
        builder.lanes = lanes
        return builder.widened(value)

    def stride(self, space: str) -> int:
        return {"walkers": TILE, "scratch": self.width}.get(space, 1)

    def place(self, space: str, start: int, index: str = "0") -> str:
        entry = f"[{self.stride(space)} x double]"
        if index == "0":
            return f"getelementptr {entry}, ptr %{space}, i64 {start}"
        first = self.builder.assign(self.place(space, start))
        return f"getelementptr {entry}, ptr {first}, i64 {index}"

    def number(self, space: str, place: int) -> str:
        return self.builder.assign(
            f"load double, ptr {self.builder.assign(self.place(space, place))}"
        )

    def _number(self, detail: tuple[str, int]) -> Vector:
        return self.builder.broadcast(REAL, self.number(*detail))

    def _flag(self, value: bool) -> Vector:
        return self.builder.literal(FLAG, value)

    def _input(self, detail: tuple[int, str]) -> Vector:
        builder = self.builder
        pointer = builder.assign(self.place("walkers", detail[0]))
        load = f"load {builder.type(REAL)}, ptr {pointer}, align 8"
        if len(self.instructions) < WAITS_FOR_MEMORY and load not in builder.known:
            self._prefetch(pointer)
        value = builder.emit(REAL, load)
        return value.as_word() if detail[1] == "word" else value

    def _prefetch(self, pointer: str) -> None:
        builder = self.builder
        builder.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        for lane in range(0, builder.lanes, 8):  # a cache line
            tiles = f"[{TILES_AHEAD * TILE} x double]"
            later = builder.assign(f"getelementptr {tiles}, ptr {pointer}, i64 %rows, i64 {lane}")
            builder.lines.append(f"call void @llvm.prefetch.p0(ptr {later}, i32 0, i32 3, i32 1)")

    def _item(self, place: int, source: int) -> Any:
        found = self.values[source]
        return found.carried[place] if isinstance(found, _OpenLoop) else found[place]

    def _multiply_add(self, negated: tuple[bool, bool], *positions: int) -> Vector:
        a, b, c = map(self.fetch, positions)
        return multiply_add(-a if negated[0] else a, b, -c if negated[1] else c)

    def _ufunc(self, detail: tuple[int, str, int, int], *positions: int) -> Vector:
        return foreign.call_ufunc(list(map(self.fetch, positions)), *detail)

    def _call(self, detail: tuple[Memory, Memory, int]) -> None:
        """function(arguments, results, stride of each, walkers)"""
        builder, tables = self.builder, detail[:2]
        args = [f"ptr {builder.assign(self.place(*table[:2]))}" for table in tables]
        args += [f"i64 {self.stride(table.space)}" for table in tables]
        function = foreign.pointer_at(builder, detail[2])
        builder.lines.append(f"call void {function}({', '.join(args)}, i64 %present)")

    def _clamped(self, index: Vector, last: Any) -> Vector:
        return select(index > 0.0, select(index < last, index, last), 0.0).convert("fptosi", "i32")

    def _position(self, size: int, index: int) -> Vector:
        """Whatever the index, it lies in the line."""
        return self._clamped(self.fetch(index), size - 1.0)

    def _position_if(self, size: int, position: int, mask: int) -> Vector:
        return select(self.fetch(mask), self.fetch(position), size)

    def _via(self, start: int, counter: int) -> str:
        builder = self.builder
        table = builder.assign(self.place("constants", start))
        place = builder.assign(f"getelementptr i32, ptr {table}, i64 {self.values[counter]}")
        return builder.assign(f"zext i32 {builder.assign(f'load i32, ptr {place}')} to i64")

    def _lane(self, positions: Vector, lane: int) -> str:
        place = self.builder.assign(f"extractelement {positions}, i32 {lane}")
        return self.builder.assign(f"zext i32 {place} to i64")

    def _gather(self, pointers: list[str]) -> Vector:
        """A gather instruction is no faster on most processors."""
        builder, result = self.builder, Vector(self.builder, REAL, "poison")
        for lane, pointer in enumerate(pointers):
            entry = builder.anew(f"load double, ptr {pointer}")
            result = builder.emit(REAL, f"insertelement {result}, double {entry}, i32 {lane}")
        return result

    def _lookup(self, start: int, index: int, last: int) -> Vector:
        """Lookups that differ only in their start share their positions."""
        builder, positions = self.builder, self._clamped(self.fetch(index), self.fetch(last))
        offset = builder.assign(f"fptosi double {self.number('constants', start)} to i64")
        table = builder.assign(self.place("constants", 0, offset))
        places = (self._lane(positions, lane) for lane in range(builder.lanes))
        return self._gather(
            [builder.assign(f"getelementptr double, ptr {table}, i64 {k}") for k in places]
        )

    def _pointers(self, memory: Memory, index: tuple[int, ...]) -> list[str]:
        """One, or if the lanes have positions of their own, one for each."""
        builder, position = self.builder, self.values[index[0]] if index else "0"
        if isinstance(position, str):
            return [builder.assign(self.place(*memory[:2], position))]
        positions, pointers = self.fetch(index[0]), []
        for lane in range(position.lanes):
            entry = builder.assign(self.place(*memory[:2], self._lane(positions, lane)))
            pointers.append(
                builder.assign(f"getelementptr double, ptr {entry}, i64 {lane * memory.wide}")
            )
        return pointers

    def _read(self, detail: tuple[Memory, str], *index: int) -> Vector:
        builder, pointers = self.builder, self._pointers(detail[0], index)
        if len(pointers) > 1:
            value = self._gather(pointers)
        else:
            value = Vector(
                builder,
                REAL,
                builder.anew(f"load {builder.type(REAL)}, ptr {pointers[0]}, align 8"),
            )
        return value.differs(0.0) if detail[1] == "flag" else value

    def _write(self, memory: Memory, position: int, *index: int) -> None:
        builder, value, pointers = self.builder, self.fetch(position), self._pointers(memory, index)
        value = select(value, 1.0, 0.0) if value.kind == FLAG else value.as_real()
        for lane, pointer in enumerate(pointers):
            entry = (
                f"double {builder.assign(f'extractelement {value}, i32 {lane}')}"
                if len(pointers) > 1
                else value
            )
            # Volatile, or LLVM makes a masked store of a choice, which many processors do slowly.
            builder.lines.append(f"store volatile {entry}, ptr {pointer}, align 8")

    def _as_it_is(self, position: int, like: int | Vector) -> Vector:
        wide = like.lanes > 1 if isinstance(like, Vector) else self.instructions[like].wide
        self.builder.lanes = self.builder.width if wide else 1
        return self.fetch(position)

    def _begin(self, _: None, *positions: int) -> _OpenLoop:
        builder, first, carried = self.builder, [], []
        for position in positions:
            first.append(self._as_it_is(position, position))
            carried.append(Vector(builder, first[-1].kind, f"%{builder.fresh()}"))
        head, after, before = builder.fresh(), builder.fresh(), builder.block
        builder.lines.append(f"br label %{head}")
        builder.begin(head)
        builder.lines.append("")
        self.depth += 1
        counter, line = f"%{builder.fresh()}", len(builder.lines) - 1
        return _OpenLoop(head, after, before, line, counter, first, carried, dict(builder.known))

    def _counter(self, _: None, begin: int) -> str:
        return str(self.values[begin].counter)

    def _count(self, _: None, begin: int) -> Vector:
        return self.builder.broadcast(
            REAL, self.builder.assign(f"sitofp i64 {self.values[begin].counter} to double")
        )

    def _below(self, size: int, begin: int) -> None:
        builder, loop, inside = self.builder, self.values[begin], self.builder.fresh()
        more = builder.assign(f"icmp ult i64 {loop.counter}, {size}")
        builder.lines.append(f"br i1 {more}, label %{inside}, label %{loop.after}")
        builder.begin(inside)

    def _present(self) -> Vector:
        """The lanes that hold walkers. What is in the others could keep a loop going for ever."""
        builder = self.builder
        return builder.emit(
            FLAG, f"icmp slt {builder.numbered(WORD)}, {builder.broadcast(WORD, '%present').name}"
        )

    def _while(self, _: bool | None, begin: int, going: int) -> None:
        builder, inside = self.builder, self.builder.fresh()
        lanes = self.fetch(going) & self._present() if builder.lanes > 1 else self.fetch(going)
        builder.branch_if_any(lanes, inside, self.values[begin].after)
        builder.begin(inside)

    def _poll(self, detail: tuple[int, int]) -> None:
        builder, (due, after) = self.builder, (self.builder.fresh() for _ in range(2))
        work = builder.assign(f"add i64 {builder.anew('load i64, ptr %once')}, {detail[0]}")
        enough = builder.assign(f"icmp ugt i64 {work}, {interrupts.WORK_BETWEEN_POLLS}")
        builder.lines.append(f"""store i64 {work}, ptr %once
            br i1 {enough}, label %{due}, label %{after}, {SELDOM}
        {due}:
            store i64 0, ptr %once
            %{due}.place = {self.place("constants", detail[1])}
            %{due}.site = load i64, ptr %{due}.place
            %{due}.next = getelementptr i64, ptr %{due}.place, i64 1
            %{due}.poll = load ptr, ptr %{due}.next
            %{due}.stop = call i64 %{due}.poll(i64 %{due}.site) cold
            %{due}.goes = icmp eq i64 %{due}.stop, 0
            br i1 %{due}.goes, label %{after}, label %stopped""")
        builder.begin(after)

    def _end(self, _: None, begin: int, *positions: int) -> list[Vector]:
        builder, loop = self.builder, self.values[begin]
        following = list(map(self._as_it_is, positions, loop.carried))
        count = builder.assign(f"add nuw i64 {loop.counter}, 1")
        phis = [f"{loop.counter} = phi i64 [0, %{loop.before}], [{count}, %{builder.block}]"]
        for now, start, later in zip(loop.carried, loop.first, following, strict=True):
            choices = f"[{start.name}, %{loop.before}], [{later.name}, %{builder.block}]"
            phis.append(f"{now.name} = phi <{now.lanes} x {now.kind}> {choices}")
        builder.lines[loop.line] = "\n".join(phis)
        builder.lines.append(f"br label %{loop.head}")
        builder.known = loop.known
        builder.begin(loop.after)
        self.depth -= 1
        return list(loop.carried)

    def _commit(self, rows: tuple[int, ...], valid: int, *positions: int) -> None:
        """Return the first walker that is not valid, or else store the results."""
        builder, lanes, values = self.builder, self.width, list(map(self.fetch, positions))
        invalid = builder.mask(~self.fetch(valid))
        builder.declarations.add(f"declare i{lanes} @llvm.cttz.i{lanes}(i{lanes}, i1)")
        builder.lines.append(f"""%any = icmp ne i{lanes} {invalid}, 0
            br i1 %any, label %suspect, label %store
        suspect:
            %lane = call i{lanes} @llvm.cttz.i{lanes}(i{lanes} {invalid}, i1 false)
            %wide = zext i{lanes} %lane to i64
            %culprit = add i64 %first, %wide
            %real = icmp slt i64 %culprit, %high
            br i1 %real, label %failed, label %store
        failed:
            ret i64 %culprit""")
        builder.begin("store")
        for row, value in zip(rows, values, strict=True):
            builder.lines.append(
                f"store {value}, ptr {builder.assign(self.place('walkers', row))}, align 8"
            )
        self.depth += 1  # no new part may begin after this
