"""Python's expressions. Most mean what they always do; conditions and subscripts may not."""

import ast
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np

from tdmc._compiler.front import indexing
from tdmc._compiler.front.arrays import SymbolicArray, Traced, is_symbolic
from tdmc._compiler.front.language import iteration
from tdmc._compiler.front.language.flow import Flow, Frame
from tdmc._compiler.front.language.values import ABSENT, Conflict, Maybe, is_number
from tdmc._compiler.front.selections import Selection
from tdmc._compiler.graph import CannotMergeError, Node, Value, both, either, flag, negation

OPERATORS: dict[Any, str] = {
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"},
    **{ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.MatMult: "matmul", ast.LShift: "lshift"},
    **{ast.RShift: "rshift", ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor"},
    **{ast.USub: "neg", ast.UAdd: "pos", ast.Invert: "invert", ast.Eq: "eq", ast.NotEq: "ne"},
    **{ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"},
}


@dataclass
class Scope:
    """Where names are looked up. A comprehension's are kept, under its `tag`, in the frame that
    runs it. `text` is that of the file, or empty for a library's."""

    frame: Frame
    outer: "Scope | Mapping[str, Any]"
    file: str
    text: str
    tag: Hashable = None
    nonlocals: set[str] = field(default_factory=set)

    def key(self, name: str) -> Hashable:
        return name if self.tag is None else (self.tag, name)

    def owner(self, name: str) -> "Scope | Mapping[str, Any]":
        if self.key(name) in self.frame.variables:
            return self
        return self.outer.owner(name) if isinstance(self.outer, Scope) else self.outer


class Blurred(str):
    """Text with a number in it that differs between walkers. It is only good for a message."""

    def __hash__(self) -> int:
        raise CannotMergeError("it makes text of the state")

    def __eq__(self, other: object) -> bool:
        raise CannotMergeError("it makes text of the state")


class Expressions(Flow):
    scope: Scope
    call: Callable[..., Any]

    def loosely(self, node: ast.expr) -> Any:
        """A value that is only passed on, and so may be None for some walkers."""
        return getattr(self, f"on_{type(node).__name__}")(node)

    def value(self, node: ast.expr) -> Any:
        found = self.loosely(node)
        if isinstance(found, Maybe | Conflict):
            return self.certain(found, f"`{ast.unparse(node)}`")
        return self.heap.seen(found)

    def values(self, nodes: Sequence[ast.expr]) -> list[Any]:
        found: list[Any] = []
        for node in nodes:
            starred = isinstance(node, ast.Starred)
            found += map(self.heap.seen, self.value(node.value)) if starred else [self.value(node)]  # type: ignore[attr-defined]
        return found

    def truth(self, value: Any) -> Value:
        if isinstance(value, Maybe) and value.nothing is None:
            return both(value.defined, self.truth(value.value))
        value = self.certain(value, "a condition")
        if isinstance(value, Selection) and value.listed:
            return self.truth(value.count() > 0)
        if isinstance(value, SymbolicArray) and value.size == 1:
            value = value.item()
        return flag(value) if isinstance(value, Node) and self.merges else bool(value)

    def test(self, node: ast.expr) -> Value:
        if isinstance(node, ast.BoolOp):
            return self._short_circuit(node, node.values, self.test)
        return self.truth(self.loosely(node))

    def exactly(self, operation: Callable[..., Any], *operands: Any) -> Any:
        """On plain values. If that fails, it does so only for the walkers that come here."""
        try:
            return operation(*operands)
        except (LookupError, ZeroDivisionError) as error:
            if self.graph.path is True and self.graph.loop is None and self.graph.decided is True:
                raise
            self.fail(
                indexing.OUT_OF_RANGE if isinstance(error, IndexError) else f"raised {error!r}",
                error,
            )

    def operate(self, name: str, *operands: Any) -> Any:
        operation = getattr(operator, f"__{name}__")
        if all(type(operand) in (Node, float, int) for operand in operands):
            return self.exactly(operation, *operands)
        if name == "mod" and isinstance(operands[0], str) and is_symbolic(operands[1]):
            return Blurred(operands[0])
        if name == "matmul" and is_symbolic(operands):  # its zeros are skipped anyway
            operands = tuple(o.toarray() if hasattr(type(o), "tocsr") else o for o in operands)
        operands = tuple(o if isinstance(o, list) else self.heap.seen_within(o) for o in operands)
        changed = operands[:1] if name.startswith("i") and name != "invert" else ()
        result = self.heap.guarded(partial(self.exactly, operation, *operands), changed)
        self.heap.note_if_new(result, operands)
        return result

    def item(self, container: Any, key: Any) -> Any:
        key = self.heap.seen_within(key)
        parts = key if isinstance(key, tuple) else (key,)
        varies = is_symbolic(
            [(p.start, p.stop, p.step) if isinstance(p, slice) else p for p in parts]
        )
        if varies and isinstance(container, np.ndarray):
            # A row of it is a view, so a store in either must show in the other.
            viewed = container.ndim > len(parts) or any(
                isinstance(p, slice) or p is ... for p in parts
            )
            opens = viewed and container.flags.writeable and container.dtype in (bool, int, float)
            return self.exactly(
                indexing.get, self.heap.shadow(container) if opens else container, key
            )
        if isinstance(container, Node | Traced):
            return self.exactly(indexing.get, container, key)
        if isinstance(key, Node) and isinstance(container, list | tuple | range):
            return iteration.item(self, container, key)
        if varies and isinstance(container, dict):
            matches = [self.equal(key, other) for other in container]
            self.graph.require(
                reduce(either, matches, False), "used a key that is missing", KeyError("that key")
            )
            options = list(zip(matches, container.values(), strict=True))
            return reduce(lambda rest, o: self.merge(o[0], o[1], rest), options, options[0][1])
        if varies and any(isinstance(p, slice) for p in parts) and self.graph.loop is not None:
            raise CannotMergeError("it slices a list at a place that changes in a loop")
        found = self.exactly(operator.getitem, container, key)
        if isinstance(container, np.ndarray) or isinstance(key, slice):
            self.heap.note_if_new(found, [container])
        return found

    def equal(self, a: Any, b: Any) -> Value:
        if isinstance(a, tuple | list) and type(a) is type(b):
            return len(a) == len(b) and reduce(both, map(self.equal, a, b), True)
        comparable = is_number(a) == is_number(b)
        return self.truth(a == b) if comparable else False

    def compare(self, op: ast.cmpop, left: Any, right: Any) -> Any:
        if isinstance(op, ast.Is | ast.IsNot):
            identical = self._identical(left, right)
            return identical if isinstance(op, ast.Is) else negation(identical)
        left, right = self.certain(left), self.certain(right)
        if isinstance(op, ast.In | ast.NotIn):
            if isinstance(right, np.ndarray | Traced):
                found = self.truth(np.any(right == left))
            elif is_symbolic([left, right]):
                found = reduce(either, (self.equal(left, other) for other in right), False)
            else:
                found = left in right
            return found if isinstance(op, ast.In) else negation(found)
        if (
            isinstance(op, ast.Eq | ast.NotEq)
            and isinstance(left, tuple | list)
            and type(left) is type(right)
            and is_symbolic([left, right])
        ):
            return (
                self.equal(left, right)
                if isinstance(op, ast.Eq)
                else negation(self.equal(left, right))
            )
        return self.operate(OPERATORS[type(op)], left, right)

    def _identical(self, left: Any, right: Any) -> Value:
        for a, b in (left, right), (right, left):
            if b is None:
                return (
                    negation(a.defined)
                    if isinstance(a, Maybe) and a.nothing is None
                    else self.certain(a) is None
                )
        if is_symbolic([left, right]) or any(
            isinstance(v, Maybe | Conflict) or id(v) in self.heap.frozen for v in (left, right)
        ):
            raise CannotMergeError("it tests the identity of a value that depends on the state")
        return left is right

    def _short_circuit(
        self, node: ast.BoolOp, rest: list[ast.expr], evaluate: Callable[..., Any]
    ) -> Any:
        first = evaluate(rest[0])
        if len(rest) == 1:
            return first
        actions = partial(self._short_circuit, node, rest[1:], evaluate), lambda: first
        return self.fork(
            self.truth(first), *(actions if isinstance(node.op, ast.And) else actions[::-1])
        )

    def on_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def on_Name(self, node: ast.Name) -> Any:
        owner = self.scope.owner(node.id)
        if not isinstance(owner, Scope):
            if node.id not in owner:
                raise NameError(f"name {node.id!r} is not defined")
            return owner[node.id]
        value = owner.frame.variables[owner.key(node.id)]
        if isinstance(value, Maybe) and value.nothing is ABSENT:
            self.certain(Maybe(None, value.defined, ABSENT), f"`{node.id}`")
            return value.value
        return value

    def on_Attribute(self, node: ast.Attribute) -> Any:
        return getattr(self.value(node.value), node.attr)

    def on_Subscript(self, node: ast.Subscript) -> Any:
        container, key = self.value(node.value), self.value(node.slice)
        return self.item(self.heap.seen(container), key)

    def on_Slice(self, node: ast.Slice) -> slice:
        return slice(*(part and self.value(part) for part in (node.lower, node.upper, node.step)))

    def on_Tuple(self, node: ast.Tuple) -> tuple[Any, ...]:
        return tuple(self.values(node.elts))

    def on_List(self, node: ast.List) -> list[Any]:
        return self.heap.born(self.values(node.elts))

    def on_Set(self, node: ast.Set) -> set[Any]:
        return self.heap.born(set(self.values(node.elts)))

    def on_Dict(self, node: ast.Dict) -> dict[Any, Any]:
        found: dict[Any, Any] = {}
        for key, value in zip(node.keys, node.values, strict=True):
            found |= (
                dict(self.value(value)) if key is None else {self.value(key): self.value(value)}
            )
        return self.heap.born(found)

    def on_BinOp(self, node: ast.BinOp) -> Any:
        left, right = self.value(node.left), self.value(node.right)
        return self.operate(OPERATORS[type(node.op)], left, right)

    def on_UnaryOp(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Not):
            return negation(self.test(node.operand))
        return self.operate(OPERATORS[type(node.op)], self.value(node.operand))

    def on_BoolOp(self, node: ast.BoolOp) -> Any:
        return self._short_circuit(node, node.values, self.loosely)

    def on_Compare(self, node: ast.Compare) -> Any:
        def chain(left: Any, k: int) -> Any:
            right = self.loosely(node.comparators[k])
            found = self.compare(node.ops[k], left, right)
            if k + 1 == len(node.ops):
                return found
            return self.fork(self.truth(found), partial(chain, right, k + 1), lambda: found)

        return chain(self.loosely(node.left), 0)

    def on_IfExp(self, node: ast.IfExp) -> Any:
        return self.fork(
            self.test(node.test),
            partial(self.loosely, node.body),
            partial(self.loosely, node.orelse),
        )

    def on_JoinedStr(self, node: ast.JoinedStr) -> str:
        parts = self.values(node.values)
        return (Blurred if any(isinstance(part, Blurred) for part in parts) else str)(
            "".join(parts)
        )

    def on_FormattedValue(self, node: ast.FormattedValue) -> str:
        value = self.value(node.value)
        if is_symbolic(value):
            return Blurred(f"{{{ast.unparse(node.value)}}}")
        convert = {115: str, 114: repr, 97: ascii}.get(node.conversion, lambda same: same)
        return format(convert(value), self.value(node.format_spec) if node.format_spec else "")

    def on_Call(self, node: ast.Call) -> Any:
        function, args, options = self.value(node.func), self.values(node.args), dict[str, Any]()
        for keyword in node.keywords:
            value = self.value(keyword.value)
            options |= dict(value) if keyword.arg is None else {keyword.arg: value}
        return self.call(function, args, options)
