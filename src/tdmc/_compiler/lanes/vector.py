"""LLVM vector values with Python's operators, so that maths and samplers read as formulas."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from typing import Any

REAL, WORD, FLAG = "double", "i64", "i1"
SINGLE, HALF_WORD = "float", "i32"
_WIDE = {SINGLE: REAL, HALF_WORD: WORD}  # the kinds whose instructions they share


def constant(kind: str, value: Any) -> str:
    """As LLVM spells it."""
    if kind == SINGLE:
        (value,) = struct.unpack("f", struct.pack("f", value))
    return f"0x{struct.pack('>d', value).hex()}" if kind in (REAL, SINGLE) else str(int(value))


class Builder:
    """Writes the body of one LLVM function. No instruction carries a fast-math flag.

    `lanes` is 1 while it writes something that all walkers share, and otherwise `width`.
    """

    def __init__(self, width: int, declarations: set[str]) -> None:
        self.width, self.lanes, self.declarations = width, width, declarations
        self.lines: list[str] = []
        self.known: dict[str, str] = {}  # merges repeats, such as sin and cos of one angle
        self.block = "body"
        self.count = 0

    def type(self, kind: str) -> str:
        return f"<{self.lanes} x {kind}>"

    def fresh(self) -> str:
        self.count += 1
        return f"v{self.count}"

    def assign(self, text: str) -> str:
        if text not in self.known:
            self.known[text] = f"%{self.fresh()}"
            self.lines.append(f"{self.known[text]} = {text}")
        return self.known[text]

    def anew(self, text: str) -> str:
        """For an instruction that may give another result each time, as a load may."""
        self.known.pop(text, None)
        return self.assign(text)

    def emit(self, kind: str, text: str) -> Vector:
        return Vector(self, kind, self.assign(text))

    def literal(self, kind: str, value: Any) -> Vector:
        if isinstance(value, Vector):
            return value
        return Vector(self, kind, f"splat ({kind} {constant(kind, value)})")

    def broadcast(self, kind: str, scalar: str) -> Vector:
        one = self.emit(kind, f"insertelement {self.type(kind)} poison, {kind} {scalar}, i32 0")
        order = f"{self.type('i32')} zeroinitializer"
        return self.emit(kind, f"shufflevector {one}, {self.type(kind)} poison, {order}")

    def widened(self, value: Vector) -> Vector:
        if value.lanes == self.lanes:
            return value
        return self.broadcast(value.kind, self.assign(f"extractelement {value}, i32 0"))

    def numbered(self, kind: str) -> Vector:
        """0, 1, 2 and so on, in whole numbers."""
        return Vector(self, kind, f"<{', '.join(f'{kind} {k}' for k in range(self.lanes))}>")

    def shuffle(self, first: Vector, second: Vector, order: Sequence[int]) -> Vector:
        """Some lanes of the two, counted through both. What follows is written with that many."""
        self.lanes = len(order)
        picks = ", ".join(f"i32 {k}" for k in order)
        return self.emit(
            first.kind, f"shufflevector {first}, {second}, {self.type('i32')} <{picks}>"
        )

    def intrinsic(self, name: str, *operands: Any) -> Vector:
        kind = next(operand.kind for operand in operands if isinstance(operand, Vector))
        reals = self.type(kind)
        function = f"@llvm.{name}.v{self.lanes}f{32 if kind == SINGLE else 64}"
        self.declarations.add(f"declare {reals} {function}({', '.join([reals] * len(operands))})")
        args = ", ".join(str(self.literal(kind, operand)) for operand in operands)
        return self.emit(kind, f"call {reals} {function}({args})")

    def begin(self, block: str) -> None:
        self.block = block
        self.lines.append(f"{block}:")

    def mask(self, flags: Vector) -> str:
        return self.assign(f"bitcast {flags} to i{self.lanes}")

    def branch_if_any(self, flags: Vector, yes: str, no: str) -> None:
        any_lane = self.assign(f"icmp ne i{self.lanes} {self.mask(flags)}, 0")
        self.lines.append(f"br i1 {any_lane}, label %{yes}, label %{no}")


def _binary(**instructions: str) -> Callable[[Vector, Any], Vector]:
    def method(self: Vector, other: Any) -> Vector:
        instruction = instructions[_WIDE.get(self.kind, self.kind)]
        kind = FLAG if "cmp" in instruction else self.kind
        other = self.builder.literal(self.kind, other)
        return self.builder.emit(kind, f"{instruction} {self}, {other.name}")

    return method


class Vector:
    """One value for each lane."""

    def __init__(self, builder: Builder, kind: str, name: str) -> None:
        self.builder, self.kind, self.name, self.lanes = builder, kind, name, builder.lanes

    def __str__(self) -> str:
        return f"<{self.lanes} x {self.kind}> {self.name}"

    __add__ = __radd__ = _binary(double="fadd", i64="add")
    __mul__ = __rmul__ = _binary(double="fmul", i64="mul")
    __sub__, __truediv__ = _binary(double="fsub", i64="sub"), _binary(double="fdiv")
    __and__, __or__ = _binary(i64="and", i1="and"), _binary(i64="or", i1="or")
    __xor__ = _binary(i64="xor", i1="xor")
    __lshift__, __rshift__ = _binary(i64="shl"), _binary(i64="lshr")
    signed_shift = _binary(i64="ashr")
    __lt__, __le__ = _binary(double="fcmp olt"), _binary(double="fcmp ole")
    __gt__, __ge__ = _binary(double="fcmp ogt"), _binary(double="fcmp oge")
    equals = _binary(double="fcmp oeq", i64="icmp eq")
    differs = _binary(double="fcmp une", i64="icmp ne")

    def __rsub__(self, other: float) -> Vector:
        return self.builder.literal(self.kind, other) - self

    def __rtruediv__(self, other: float) -> Vector:
        return self.builder.literal(self.kind, other) / self

    def __neg__(self) -> Vector:
        return self.builder.emit(REAL, f"fneg {self}")

    def __invert__(self) -> Vector:
        return self ^ 1

    def __abs__(self) -> Vector:
        return self.builder.intrinsic("fabs", self)

    def convert(self, instruction: str, kind: str) -> Vector:
        return self.builder.emit(kind, f"{instruction} {self} to {self.builder.type(kind)}")

    def as_word(self) -> Vector:
        return self if self.kind == WORD else self.convert("bitcast", WORD)

    def as_real(self) -> Vector:
        return self if self.kind == REAL else self.convert("bitcast", REAL)


def select(condition: Vector, yes: Any, no: Any) -> Vector:
    builder = condition.builder
    kind = next((value.kind for value in (yes, no) if isinstance(value, Vector)), REAL)
    yes, no = builder.literal(kind, yes), builder.literal(kind, no)
    return builder.emit(kind, f"select {condition}, {yes}, {no}")


def intrinsic(name: str) -> Callable[..., Vector]:
    return lambda *operands: operands[0].builder.intrinsic(name, *operands)


def bitwise(operation: Callable[..., Vector]) -> Callable[..., Vector]:
    def on_reals(*operands: Vector) -> Vector:
        words = [a.convert("fptosi", WORD) for a in operands]
        frozen = [word.builder.emit(WORD, f"freeze {word}") for word in words]
        return operation(*frozen).convert("sitofp", REAL)

    return on_reals


def multiply_add(a: Vector, b: Any, c: Any) -> Vector:
    """`a * b + c`, fused if the processor can."""
    return a.builder.intrinsic("fmuladd", a, b, c)


def fma(a: Vector, b: Any, c: Any) -> Vector:
    """`a * b + c` with one rounding, whatever it costs."""
    return a.builder.intrinsic("fma", a, b, c)


def sqrt(a: Vector) -> Vector:
    return a.builder.intrinsic("sqrt", a)


def floor(a: Vector) -> Vector:
    return a.builder.intrinsic("floor", a)


def copysign(size: Any, sign: Vector) -> Vector:
    return sign.builder.intrinsic("copysign", size, sign)


def polynomial(x: Vector, coefficients: Sequence[Any]) -> Vector:
    """Estrin's scheme, whose chains of dependent operations are far shorter than Horner's."""
    if len(coefficients) == 1:
        return x.builder.literal(x.kind, coefficients[0])
    pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
    folded = [multiply_add(x, high, low) for low, high in pairs]
    return polynomial(x * x, [*folded, *coefficients[2 * len(folded) :]])


def unless(usual: Vector, value: Vector, name: str, *operands: Vector) -> Vector:
    """`value` in the lanes that are `usual`, and in the others what the C library's `name` gives.

    The choice is per lane, so that a walker's result never depends on its neighbours.
    """
    builder, before = value.builder, value.builder.block
    rare, after = builder.fresh(), builder.fresh()
    builder.branch_if_any(~usual, rare, after)
    known = dict(builder.known)
    builder.begin(rare)
    # Going through memory and a shared helper keeps the cold path out of the hot code's registers.
    helper = _lane_by_lane(builder, name, len(operands))
    builder.declarations.add(f"declare double @{name}({', '.join([REAL] * len(operands))})")
    for k, operand in enumerate((value, *operands)):
        place = builder.assign(f"getelementptr {builder.type(REAL)}, ptr %spare, i64 {k}")
        builder.lines.append(f"store {operand}, ptr {place}, align 8")
    marks = builder.assign(f"zext i{builder.lanes} {builder.mask(~usual)} to i64")
    builder.lines.append(f"call void {helper}(ptr %spare, i64 {marks}) cold")
    mended = f"%{builder.fresh()}"
    builder.lines += [f"{mended} = load {builder.type(REAL)}, ptr %spare, align 8"]
    builder.lines.append(f"br label %{after}")
    builder.known = known
    builder.begin(after)
    choices = f"[{value.name}, %{before}], [{mended}, %{rare}]"
    return builder.emit(REAL, f"phi {builder.type(REAL)} {choices}")


def _lane_by_lane(builder: Builder, name: str, count: int) -> str:
    """Define a function that mends the marked lanes of (value, operands...) in memory."""
    loads = "\n".join(
        f"%p{k} = getelementptr double, ptr %value, i64 {(k + 1) * builder.lanes}\n"
        f"%a{k} = load double, ptr %p{k}"
        for k in range(count)
    )
    builder.declarations.add("declare i64 @llvm.cttz.i64(i64, i1)")
    helper = f"@each.{name}.{builder.lanes}"
    builder.declarations.add(f"""define internal void {helper}(ptr %lanes, i64 %marks) noinline {{
        entry: br label %lane
        lane: %left = phi i64 [%marks, %entry], [%later, %lane]
            %k = call i64 @llvm.cttz.i64(i64 %left, i1 true)
            %value = getelementptr double, ptr %lanes, i64 %k
            {loads}
            %result = call double @{name}({", ".join(f"double %a{k}" for k in range(count))})
            store double %result, ptr %value
            %less = sub i64 %left, 1
            %later = and i64 %left, %less
            %more = icmp ne i64 %later, 0
            br i1 %more, label %lane, label %done
        done: ret void }}""")
    return helper


def repeat(
    active: Vector, values: Sequence[Vector], body: Callable[..., tuple[Vector, Sequence[Vector]]]
) -> list[Vector]:
    """In each lane, `while active: active, values = body(*values)`."""
    builder, before = active.builder, active.builder.block
    head, inside, after = builder.fresh(), builder.fresh(), builder.fresh()
    builder.lines.append(f"br label %{head}")
    builder.begin(head)
    first = [active, *values]
    current = [Vector(builder, value.kind, f"%{builder.fresh()}") for value in first]
    place_of_phis = len(builder.lines)
    builder.branch_if_any(current[0], inside, after)
    known = dict(builder.known)
    builder.begin(inside)
    again, results = body(*current[1:])
    # A lane that has finished keeps its values while its neighbours go round again.
    kept = [select(current[0], new, old) for new, old in zip(results, current[1:], strict=True)]
    following = [current[0] & again, *kept]
    builder.lines.append(f"br label %{head}")
    builder.lines[place_of_phis:place_of_phis] = [
        f"{now.name} = phi {builder.type(now.kind)} "
        f"[{start.name}, %{before}], [{later.name}, %{builder.block}]"
        for now, start, later in zip(current, first, following, strict=True)
    ]
    builder.known = known
    builder.begin(after)
    return current[1:]
