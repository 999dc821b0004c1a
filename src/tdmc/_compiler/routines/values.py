"""Numbers and arrays whose operators write LLVM, for one number at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from tdmc._compiler.lanes.vector import Builder, constant

FLAG, INTEGER, SINGLE, DOUBLE = KINDS = "i1", "i64", "float", "double"  # each fits in the next
LANES = 8  # of a `Vector` in a routine, on every processor, so that sums round alike on all


class Code(Builder):
    """The body of a routine."""

    def __init__(self) -> None:
        super().__init__(LANES, set())
        self.variables: list[str] = []  # their room, which must be claimed in the first block
        self.liberties = ""  # that LLVM may take with sums and products

    def begin(self, block: str) -> None:
        super().begin(block)
        self.known = {}  # what the last block worked out may not have been reached

    def jump(self, block: str) -> None:
        self.lines.append(f"br label %{block}")

    def scalar(self, kind: str, text: str) -> Scalar:
        return Scalar(self, kind, self.anew(text))

    def cast(self, value: Any, kind: str) -> Scalar:
        """As Python's bool, int or float would."""
        if not isinstance(value, Scalar):
            return Scalar(self, kind, constant(kind, bool(value) if kind == FLAG else value))
        if value.kind == kind:
            return value
        if kind == FLAG:
            return cast(Scalar, value != 0)
        if kind == INTEGER:
            instruction = "zext" if value.kind == FLAG else "fptosi"
        else:
            from_float = "fpext" if value.kind == SINGLE else "fptrunc"
            instruction = {FLAG: "uitofp", INTEGER: "sitofp"}.get(value.kind, from_float)
        return self.scalar(kind, f"{instruction} {value} to {kind}")

    def alike(self, *values: Any, at_least: str = FLAG) -> list[Scalar]:
        """In the one kind that holds them all. As in NumPy, a constant leaves a single a single."""
        kinds = [value.kind for value in values if isinstance(value, Scalar)]
        if SINGLE not in kinds:
            kinds += [*map(kind_of, values), at_least]
        return [self.cast(value, max(kinds, key=KINDS.index)) for value in values]

    def choose(self, condition: Any, yes: Any, no: Any) -> Any:
        if isinstance(yes, tuple):
            return tuple(self.choose(condition, *pair) for pair in zip(yes, no, strict=True))
        yes, no = self.alike(yes, no)
        chosen = self.scalar(yes.kind, f"select {self.cast(condition, FLAG)}, {yes}, {no}")
        # Or LLVM may make a masked store of it, which many processors do slowly.
        return self.scalar(yes.kind, f"freeze {chosen}")

    def call(self, kind: str, function: str, *args: Scalar) -> Scalar:
        """One of LLVM's functions, or of the C library's."""
        kinds = ", ".join(arg.kind for arg in args)
        self.declarations.add(f"declare {kind} @{function}({kinds})")
        return self.scalar(kind, f"call {kind} @{function}({', '.join(map(str, args))})")


def kind_of(value: Any) -> str:
    if isinstance(value, Scalar):
        return value.kind
    if isinstance(value, bool):
        return FLAG
    return INTEGER if isinstance(value, int | np.integer) else DOUBLE


def _operator(on_integers: str, on_floats: str = "", at_least: str = INTEGER) -> Any:
    def method(self: Scalar, other: Any) -> Scalar:
        a, b = self.code.alike(self, other, at_least=at_least)
        instruction = on_integers if a.kind in (FLAG, INTEGER) else on_floats
        if instruction in ("fadd", "fmul"):
            instruction += self.code.liberties
        kind = FLAG if "cmp" in instruction else a.kind
        return self.code.scalar(kind, f"{instruction} {a}, {b.name}")

    return method


def _reflected(method: Callable[[Scalar, Any], Scalar]) -> Any:
    return lambda self, other: method(*self.code.alike(other, self))


class Scalar:
    """Integers have 64 bits and wrap round. `>>` treats them as unsigned, for random words."""

    __array_ufunc__ = None  # so that a constant of NumPy's leaves an operator to this class

    def __init__(self, code: Code, kind: str, name: str) -> None:
        self.code = code
        self.kind = kind
        self.name = name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("This value is not known until the routine runs.")

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__ = _operator("sub", "fsub")
    __rsub__ = _reflected(__sub__)
    __truediv__ = _operator("", "fdiv", DOUBLE)
    __rtruediv__ = _reflected(__truediv__)
    __and__ = __rand__ = _operator("and", at_least=FLAG)
    __or__ = __ror__ = _operator("or", at_least=FLAG)
    __xor__ = _operator("xor", at_least=FLAG)
    __lshift__ = _operator("shl")
    __rlshift__ = _reflected(__lshift__)
    __rshift__ = _operator("lshr")
    __lt__ = _operator("icmp slt", "fcmp olt")
    __le__ = _operator("icmp sle", "fcmp ole")
    __gt__ = _operator("icmp sgt", "fcmp ogt")
    __ge__ = _operator("icmp sge", "fcmp oge")
    __eq__ = _operator("icmp eq", "fcmp oeq")
    __ne__: Callable[[Any], Scalar] = _operator("icmp ne", "fcmp une")  # type: ignore[assignment]
    _signed_shift = _operator("ashr")
    _quotient = _operator("sdiv")

    def __neg__(self) -> Any:
        return self * -1

    def __floordiv__(self, divisor: Any) -> Any:
        """Of integers, by a positive one."""
        if isinstance(divisor, int) and divisor.bit_count() == 1:
            return self._signed_shift(divisor.bit_length() - 1)
        towards_zero = self._quotient(divisor)
        return towards_zero - (towards_zero * divisor > self)

    def __mod__(self, divisor: Any) -> Any:
        return self - self // divisor * divisor

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, int) and exponent == 2:
            return self * self
        return self.code.call(DOUBLE, "pow", *(self.code.cast(a, DOUBLE) for a in (self, exponent)))

    __rpow__ = _reflected(__pow__)


@dataclass(frozen=True)
class View:
    """An array in C order, or a part of one. No index is checked, and only a constant one may
    count from the end."""

    data: Scalar  # a pointer
    kind: str
    shape: tuple[Any, ...]

    def _place(self, axis: int, index: Any) -> Any:
        return self.shape[axis] + index if isinstance(index, int) and index < 0 else index

    def _moved(self, offset: Any, shape: tuple[Any, ...]) -> View:
        code = self.data.code
        step = code.cast(offset, INTEGER)
        data = code.scalar("ptr", f"getelementptr inbounds {self.kind}, {self.data}, {step}")
        return View(data, self.kind, shape)

    def part(self, index: Any) -> View:
        """By whole numbers, of which the last may be a slice. It has no axis if it is one entry."""
        first, *rest = index if isinstance(index, tuple) else (index,)
        stride = math.prod(self.shape[1:])
        if isinstance(first, slice):
            start = 0 if first.start is None else self._place(0, first.start)
            stop = self.shape[0] if first.stop is None else self._place(0, first.stop)
            return self._moved(start * stride, (stop - start, *self.shape[1:]))
        line = self._moved(self._place(0, first) * stride, self.shape[1:])
        return line.part(tuple(rest)) if rest else line

    def __getitem__(self, index: Any) -> Any:
        found = self.part(index)
        if found.shape:
            return found
        return self.data.code.scalar(self.kind, f"load {self.kind}, {found.data}")

    def __setitem__(self, index: Any, value: Any) -> None:
        entry, code = self.part(index), self.data.code
        assert not entry.shape, "a routine stores one number at a time"
        code.lines.append(f"store {code.cast(value, self.kind)}, {entry.data}")


def _extreme(beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda code, a, b: code.choose(beats(b, a), b, a)


def _of_a_float(name: str) -> Callable[..., Scalar]:
    def function(code: Code, value: Any) -> Scalar:
        (value,) = code.alike(value, at_least=DOUBLE)
        bits = 32 if value.kind == SINGLE else 64
        return code.call(value.kind, f"llvm.{name}.f{bits}", value)

    return function


def _cast_to(kind: str) -> Callable[..., Scalar]:
    return lambda code, value: code.cast(value, kind)


# What the functions of Python mean in a routine. Those of `math` never raise.
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    len: lambda code, sized: sized.shape[0] if isinstance(sized, View) else len(sized),
    min: _extreme(lambda a, b: a < b),
    max: _extreme(lambda a, b: a > b),
    bool: _cast_to(FLAG),
    int: _cast_to(INTEGER),
    float: _cast_to(DOUBLE),
    np.float32: _cast_to(SINGLE),
    abs: _of_a_float("fabs"),
    np.floor: _of_a_float("floor"),
    math.sqrt: _of_a_float("sqrt"),
    math.exp: _of_a_float("exp"),
    math.log: _of_a_float("log"),
    math.ldexp: lambda code, x, n: code.call(DOUBLE, "llvm.ldexp.f64.i32", x, _short(n)),
}


def _short(integer: Scalar) -> Scalar:
    return integer.code.scalar("i32", f"trunc {integer} to i32")
