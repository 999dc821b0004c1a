"""Write a Python function as LLVM, by running its syntax tree on `values`.

A routine may have assignments, `if`, `while`, `for`, `break`, `continue` and `return`, on numbers,
arrays and tuples. It cannot make arrays or raise. It differs from Python in these ways:

- A name that is assigned more than once holds a number, of the kind that it was first given.
- `and`, `or` and `a if c else b` work out both sides. The first two give True or False.
- A loop over anything but a `range` is unrolled, and cannot be left early.
- Only a constant step of a range may be negative.
- The package's functions are inlined, and take their arguments by position.
"""

import ast
import builtins
import inspect
import operator
from collections import Counter
from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple, TypeVar

from tdmc._compiler.back.cache import source_of
from tdmc._compiler.lanes.vector import Vector
from tdmc._compiler.routines.values import (
    FLAG,
    FUNCTIONS,
    INTEGER,
    KINDS,
    SINGLE,
    Code,
    Scalar,
    kind_of,
)

Function = TypeVar("Function", bound=Callable[..., Any])
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.And: operator.and_,
    ast.Or: operator.or_,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


def primitive(function: Callable[..., Any]) -> Callable[..., Any]:
    """It writes its own LLVM: a routine calls it as it is, on symbolic values."""
    FUNCTIONS[function] = lambda code, *args: function(*args)
    return function


def primitive_with_code(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same, but it is first given the `Code`, which a routine does not pass."""
    FUNCTIONS[function] = function
    return function


def reordered(function: Function) -> Function:
    """Its sums may be taken in any order, and so by vector instructions."""
    vars(function)["liberties"] = " reassoc contract"
    return function


def call(code: Code, function: Any, *args: Any) -> Any:
    """Add a call to `code`, and give its result."""
    function = inspect.unwrap(function)
    if function in FUNCTIONS:
        return FUNCTIONS[function](code, *args)
    if not inspect.isfunction(function):
        return function(*args)  # such as zip, or a named tuple
    outer = code.liberties
    code.liberties = getattr(function, "liberties", "")
    result = _Frame(code, function).run(args)
    code.liberties = outer
    return result


@cache
def _definitions(file: str) -> dict[str, ast.FunctionDef]:
    tree = ast.parse(source_of(file))
    return {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef)}


@cache
def _reassigned(definition: ast.FunctionDef) -> set[str]:
    """The names that need a place in memory. "return" stands for the result."""
    counts = Counter(parameter.arg for parameter in definition.args.args)
    for node in ast.walk(definition):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            counts[node.id] += 1
        counts["return"] += isinstance(node, ast.Return)
    return {name for name, count in counts.items() if count > 1}


class _Variable:
    """LLVM keeps it in a register."""

    def __init__(self, code: Code, first: Any) -> None:
        self.code = code
        self.is_vector = isinstance(first, Vector)
        self.kind = first.kind if self.is_vector else kind_of(first)
        self.type = code.type(self.kind) if self.is_vector else self.kind
        self.place = f"%{code.fresh()}"
        code.variables.append(f"{self.place} = alloca {self.type}")

    def store(self, value: Any) -> None:
        if not self.is_vector:
            if self.kind != SINGLE and KINDS.index(kind_of(value)) > KINDS.index(self.kind):
                raise TypeError(f"A variable of kind {self.kind} cannot hold a {kind_of(value)}.")
            value = self.code.cast(value, self.kind)
        self.code.lines.append(f"store {value}, ptr {self.place}")

    def load(self) -> Any:
        name = self.code.anew(f"load {self.type}, ptr {self.place}")
        return (Vector if self.is_vector else Scalar)(self.code, self.kind, name)


class _Range(NamedTuple):
    start: Any
    stop: Any
    step: int = 1


FUNCTIONS[range] = lambda code, *args: _Range(*args) if len(args) > 1 else _Range(0, *args)


class _Frame:
    """One call of one function. It has a method for each kind of syntax, named after that."""

    def __init__(self, code: Code, function: Any) -> None:
        self.code = code
        self.globals = function.__globals__
        self.definition = _definitions(function.__code__.co_filename)[function.__name__]
        self.reassigned = _reassigned(self.definition)
        self.names: dict[str, Any] = {}
        self.exit = code.fresh()
        self.loops: list[tuple[str, str]] = []  # where `continue` and `break` go, in each open one

    def run(self, args: tuple[Any, ...]) -> Any:
        for parameter, value in zip(self.definition.args.args, args, strict=True):
            self.bind(parameter.arg, value)
        self.do(self.definition.body)
        self.code.jump(self.exit)
        self.code.begin(self.exit)
        return self.read("return") if "return" in self.names else None

    def visit(self, node: Any) -> Any:
        return getattr(self, f"_{type(node).__name__}")(node)

    def do(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)

    def bind(self, name: str, value: Any) -> None:
        if name not in self.reassigned or name.strip("_") == "":
            self.names[name] = value
            return
        if name not in self.names:
            self.names[name] = _Variable(self.code, value)
        self.names[name].store(value)

    def read(self, name: str) -> Any:
        for scope in self.names, self.globals, vars(builtins):
            if name in scope:
                return scope[name].load() if isinstance(scope[name], _Variable) else scope[name]
        raise NameError(name)

    def assign(self, target: Any, value: Any) -> None:
        if isinstance(target, ast.Name):
            self.bind(target.id, value)
        elif isinstance(target, ast.Subscript):
            self.visit(target.value)[self.visit(target.slice)] = value
        else:
            for part, entry in zip(target.elts, value, strict=True):
                self.assign(part, entry)

    def branch(self, condition: Any, yes: str, no: str) -> None:
        self.code.lines.append(f"br {self.code.cast(condition, FLAG)}, label %{yes}, label %{no}")
        self.code.begin(yes)

    def leave_for(self, block: str) -> None:
        self.code.jump(block)
        self.code.begin(self.code.fresh())  # for whatever follows, which is never reached

    def repeat(self, goes_on: Callable[[], Any], body: Callable[[], None]) -> None:
        head, inside, after = (self.code.fresh() for _ in range(3))
        self.code.jump(head)
        self.code.begin(head)
        self.branch(goes_on(), inside, after)
        self.loops.append((head, after))
        body()
        self.loops.pop()
        self.code.jump(head)
        self.code.begin(after)

    # Statements.

    def _Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def _Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self.assign(target, value)

    def _AugAssign(self, node: ast.AugAssign) -> None:
        operation = OPERATORS[type(node.op)]
        self.assign(node.target, operation(self.visit(node.target), self.visit(node.value)))

    def _Return(self, node: ast.Return) -> None:
        self.bind("return", self.visit(node.value))
        self.leave_for(self.exit)

    def _Continue(self, node: ast.Continue) -> None:
        self.leave_for(self.loops[-1][0])

    def _Break(self, node: ast.Break) -> None:
        self.leave_for(self.loops[-1][1])

    def _If(self, node: ast.If) -> None:
        yes, no, after = (self.code.fresh() for _ in range(3))
        self.branch(self.visit(node.test), yes, no)
        self.do(node.body)
        self.code.jump(after)
        self.code.begin(no)
        self.do(node.orelse)
        self.code.jump(after)
        self.code.begin(after)

    def _While(self, node: ast.While) -> None:
        self.repeat(lambda: self.visit(node.test), lambda: self.do(node.body))

    def _For(self, node: ast.For) -> None:
        items = self.visit(node.iter)
        if not isinstance(items, _Range):
            for item in items:
                self.assign(node.target, item)
                self.do(node.body)
            return
        counter = _Variable(self.code, items.start)
        counter.store(items.start)

        def body() -> None:
            now = counter.load()
            step = self.code.cast(items.step, INTEGER)
            counter.store(self.code.scalar(INTEGER, f"add nsw {now}, {step.name}"))
            self.assign(node.target, now)
            self.do(node.body)

        short_of = operator.gt if isinstance(items.step, int) and items.step < 0 else operator.lt
        self.repeat(lambda: short_of(counter.load(), items.stop), body)

    # Expressions.

    def _Constant(self, node: ast.Constant) -> Any:
        return node.value

    def _Name(self, node: ast.Name) -> Any:
        return self.read(node.id)

    def _Attribute(self, node: ast.Attribute) -> Any:
        return getattr(self.visit(node.value), node.attr)

    def _Subscript(self, node: ast.Subscript) -> Any:
        return self.visit(node.value)[self.visit(node.slice)]

    def _Slice(self, node: ast.Slice) -> slice:
        return slice(*(part and self.visit(part) for part in (node.lower, node.upper, node.step)))

    def _Tuple(self, node: ast.Tuple) -> tuple[Any, ...]:
        return tuple(map(self.visit, node.elts))

    def _BinOp(self, node: ast.BinOp) -> Any:
        return OPERATORS[type(node.op)](self.visit(node.left), self.visit(node.right))

    def _UnaryOp(self, node: ast.UnaryOp) -> Any:
        value = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return self.code.cast(value, FLAG) ^ True
        return OPERATORS[type(node.op)](value)

    def _BoolOp(self, node: ast.BoolOp) -> Any:
        flags = [self.code.cast(self.visit(value), FLAG) for value in node.values]
        return reduce(OPERATORS[type(node.op)], flags)

    def _Compare(self, node: ast.Compare) -> Any:
        (comparison,), (other,) = node.ops, node.comparators
        return OPERATORS[type(comparison)](self.visit(node.left), self.visit(other))

    def _IfExp(self, node: ast.IfExp) -> Any:
        return self.code.choose(*map(self.visit, (node.test, node.body, node.orelse)))

    def _Call(self, node: ast.Call) -> Any:
        assert not node.keywords
        return call(self.code, self.visit(node.func), *map(self.visit, node.args))
