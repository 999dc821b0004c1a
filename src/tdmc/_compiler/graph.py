"""Symbolic numbers. Arithmetic on them records a graph, with repeats merged."""

from __future__ import annotations

import itertools
import math
import numbers
import threading
from collections.abc import Callable, Container, Hashable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tdmc._compiler.operations import OPERATIONS

# A Node, or a number that does not depend on the inputs. User code supplies these, so the type
# cannot be narrower without a cast at every operator.
Value: TypeAlias = Any
Array: TypeAlias = NDArray[Any]
Span: TypeAlias = tuple[float, float]

COMPARISONS = {"less", "less_equal", "equal", "not_equal"}
LOGIC = {"logical_and", "logical_or", "logical_not"}
ANY_INTEGER = (-math.inf, math.inf)

refusals = threading.local()
# What NumPy's operations mean for nodes. The front end fills them in.
RULES: dict[str, Callable[..., Value]] = {}
PROTOCOLS: dict[str, Callable[..., Any]] = {}


class UntraceableError(Exception):
    """The function does something that a graph cannot record."""

    def __init__(self, reason: str, cure: str = "") -> None:
        super().__init__(reason)
        self.cure, self.line = cure, ""
        refusals.latest = self  # kept, because a `try` in the user's function may swallow it


class TooLargeError(UntraceableError):
    """The function has more operations than are worth compiling."""


class CannotMergeError(UntraceableError):
    """Branches, or rounds of a loop, differ in more than their numbers."""


class OnlyPythonError(UntraceableError):
    """Numba would compile it too, but to something else than NumPy computes."""


class Requirement(NamedTuple):
    """A condition under which NumPy would not have raised an exception, such as `error`."""

    holds: Value
    problem: str
    error: BaseException | None


class Graph:
    """The nodes of one kernel, and the state of the trace that is adding to them."""

    def __init__(self) -> None:
        self.nodes: dict[Hashable, Node] = {}
        self.milestones: list[list[Value]] = []  # where a long kernel may be cut
        self.operations = 0  # asked for so far, repeats included
        self.most_operations = math.inf
        self.divisions = 0  # those of them that could raise an error, if done on Python's floats
        self.requirements: list[Requirement] = []
        self.path: Value = True  # for which walkers the line now running is reached
        self.line: Any = None  # that line
        self.loop: Any = None  # the innermost loop being recorded
        self.journal: list[tuple[Any, Any, Any]] = []  # what it wrote: container, key, old value
        self.alive: Value = True  # the walkers whose results will be used, and so keep loops going
        self.decide: Callable[[Node], bool] | None = None  # answers bool(); see front/trace.py
        self.decided: Value = True  # the walkers for which its answers hold
        self.integer_state = False
        self.generators: list[Any] = []  # the real ones that the traced code has used

    def node(
        self,
        op: str,
        *args: Value,
        kind: str = "real",
        detail: Hashable = None,
        size: int = 0,
        span: Span | None = None,
    ) -> Node:
        """With no `size`, it has that of its largest operand."""
        self.operations += 1
        self.divisions += op in ("divide", "fmod", "power", "half_power", "whole_power")
        if self.operations > self.most_operations:
            raise TooLargeError(
                "it has too many operations", "Work on whole arrays, or in loops over a range"
            )
        largest = 1
        names: list[int | str] = []
        for arg in args:
            if isinstance(arg, Node):
                largest = max(largest, arg.size)
                names.append(arg.id)
            else:  # as text, which tells 0.0 from -0.0, and finds one nan like another
                names.append(arg.hex() if isinstance(arg, float) else repr(arg))
        size = size or largest
        key = op, kind, detail, size, span, *names
        node = self.nodes.get(key)
        if node is None:
            node = self.nodes[key] = Node(self, op, args, kind, detail, size, span)
        return node

    def require(self, condition: Value, problem: str, error: BaseException | None = None) -> None:
        if isinstance(condition, Node) and condition.size > 1:
            detail = ("logical_and", None)
            condition = self.node("reduce", condition, kind="flag", detail=detail, size=1)
        holds = either(negation(both(self.path, self.decided)), condition)
        if holds is not True and not any(holds is known.holds for known in self.requirements[-50:]):
            where = f", at {self.line}," if self.line else ""
            self.requirements.append(Requirement(holds, problem + where, error))


def _operator(name: str, *, reflected: bool = False) -> Callable[[Node, Any], Any]:
    def method(self: Node, other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        if isinstance(other, Node | float | int):
            return RULES[name](*operands)
        return getattr(np, name)(*operands)

    return method


class Node:
    """One operation. Its kind is "real", "flag", "word" (64 bits) or "tuple".

    It stands for `size` numbers in a line, and an operand of size 1 goes with each. Integers are
    reals with a `span`, their least and greatest values. `==` records a comparison, so collections
    hold a node's `id`.
    """

    __slots__ = (
        *("args", "detail", "exact", "graph", "id", "kind", "loop", "op", "shared", "size", "span"),
    )

    def __init__(
        self,
        graph: Graph,
        op: str,
        args: tuple[Value, ...],
        kind: str,
        detail: Any,
        size: int,
        span: Span | None,
    ) -> None:
        self.graph, self.op, self.args, self.kind, self.detail = graph, op, args, kind, detail
        self.id, self.size, self.span = len(graph.nodes), size, span
        self.exact = False  # must round as NumPy does; see `keep_ties`
        self.shared = op not in ("input", "call")  # whether it is the same for all walkers
        self.loop: Any = None  # the innermost loop whose rounds change it
        for arg in args:
            if isinstance(arg, Node):
                self.shared &= arg.shared
                if arg.loop is not None and not arg.loop.open:
                    raise CannotMergeError("it keeps a value from a loop in some other object")
                if arg.loop is not None and (self.loop is None or arg.loop.depth > self.loop.depth):
                    self.loop = arg.loop

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", reflected=True)
    __lshift__, __rlshift__ = _operator("left_shift"), _operator("left_shift", reflected=True)
    __rshift__, __rrshift__ = _operator("right_shift"), _operator("right_shift", reflected=True)
    __floordiv__ = _operator("floor_divide")
    __rfloordiv__ = _operator("floor_divide", reflected=True)
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __xor__ = __rxor__ = _operator("bitwise_xor")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")

    def __neg__(self) -> Value:
        return apply("negative", self)

    def __pos__(self) -> Value:
        return self

    def __abs__(self) -> Value:
        return RULES["absolute"](self)

    def __invert__(self) -> Value:
        return RULES["invert"](self)

    def __floor__(self) -> Value:
        return integer(apply("floor", self))

    def __ceil__(self) -> Value:
        return integer(apply("ceil", self))

    def __round__(self) -> Value:
        return integer(apply("rint", self))

    def __bool__(self) -> bool:
        assert self.graph.decide is not None, "only a model's own code may branch on a node"
        return self.graph.decide(flag(self))

    def __index__(self) -> int:
        low, high = span(self) or ANY_INTEGER
        if not high - low < 256:
            raise UntraceableError(
                "it hands the state to code that needs a plain number",
                "Use NumPy's function for it",
            )
        return next((k for k in range(int(low), int(high)) if self == k), int(high))

    def __float__(self) -> float:
        return float(self.__index__())

    def __hash__(self) -> int:
        raise UntraceableError("it uses the state as a key", "Index an array instead")

    def __copy__(self) -> Node:
        return self

    def __deepcopy__(self, memo: object) -> Node:
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return PROTOCOLS["ufunc"](ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return PROTOCOLS["function"](function, args, options)

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.exp calls each element's `.exp()`.
        if name in RULES and name != "clip":
            return lambda *others: RULES[name](self, *others)
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(PROTOCOLS["array"](self), name)


numbers.Number.register(Node)  # for np.isscalar


def is_flag(value: Value) -> bool:
    return value.kind == "flag" if isinstance(value, Node) else isinstance(value, bool | np.bool_)


def span(value: Value) -> Span | None:
    """The range of an integer or a flag. None for a float."""
    if isinstance(value, Node):
        return (0, 1) if value.kind == "flag" else value.span
    return (int(value), int(value)) if isinstance(value, int | np.integer | np.bool_) else None


def hull(*values: Value) -> Span | None:
    spans = [found for value in values if (found := span(value)) is not None]
    if len(spans) < len(values):
        return None
    return min(low for low, _ in spans), max(high for _, high in spans)


def real(value: Value) -> Value:
    if isinstance(value, Node):
        is_number = value.kind != "flag"
        return value if is_number else value.graph.node("where", value, 1.0, 0.0, span=(0, 1))
    if isinstance(value, float | numbers.Real | np.bool_):
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return real(value.item())
    raise UntraceableError(f"it computes with a value of type {type(value).__name__}")


def flag(value: Value) -> Value:
    if isinstance(value, Node):
        return value if value.kind == "flag" else apply("not_equal", value, 0.0)
    return bool(value)


def floating(value: Value) -> Value:
    """`value`, no longer counted as an integer."""
    value = real(value)
    return value.graph.node("same", value) if isinstance(value, Node) and value.span else value


def integer(value: Value, within: Span = ANY_INTEGER) -> Value:
    """`value`, which is known to be whole, counted as an integer."""
    if not isinstance(value, Node):
        return int(value) if math.isfinite(value) else value
    return value.graph.node("same", real(value), span=within)


def same(a: Value, b: Value) -> bool:
    return a is b or (not isinstance(a, Node) and type(a) is type(b) and repr(a) == repr(b))


def apply(op: str, *operands: Value) -> Value:
    """Record the operation that NumPy calls `op`, or do it now if its result is known."""
    meaning, _, _, kind, whole = OPERATIONS[op]
    assert meaning is not None
    args = [flag(a) if op in LOGIC else real(a) for a in operands]
    nodes = [a for a in args if isinstance(a, Node)]
    spans: Any = [span(a) for a in operands] if whole or op in COMPARISONS else [None]
    if not nodes:
        with np.errstate(all="ignore"):
            result = meaning(*args).item()
        return integer(result) if whole and None not in spans else result
    if op in LOGIC and len(nodes) < len(args):
        known = args[0] if args[1] is nodes[0] else args[1]
        return known if known == (op == "logical_or") else nodes[0]
    if op == "logical_not" and nodes[0].op == op:
        return nodes[0].args[0]
    if op == "subtract" and args[0] is args[1]:
        return 0.0 if None in spans else 0  # a distance matrix's diagonal must reach no derivative
    if None in spans:
        return nodes[0].graph.node(op, *args, kind=kind)
    if op in COMPARISONS:
        (least, most), (low, high) = spans
        apart = most < low or high < least
        if apart or (op in ("less", "less_equal") and meaning(most, low) == meaning(least, high)):
            return bool(meaning(least, high))
        return nodes[0].graph.node(op, *args, kind=kind)
    ends = [(float(low), float(high), float(min(max(0, low), high))) for low, high in spans]
    with np.errstate(all="ignore"):
        corners = meaning(*np.transpose(list(itertools.product(*ends))))
    within = (
        ANY_INTEGER if np.isnan(corners).any() else (corners.min().item(), corners.max().item())
    )
    return nodes[0].graph.node(op, *args, span=within)


def both(a: Value, b: Value) -> Value:
    return flag(b) if a is True or a is b else flag(a) if b is True else apply("logical_and", a, b)


def either(a: Value, b: Value) -> Value:
    return flag(b) if a is False or a is b else apply("logical_or", a, b)


def negation(a: Value) -> Value:
    return apply("logical_not", a) if isinstance(a, Node) else not a


def where(condition: Value, yes: Value, no: Value) -> Value:
    condition = flag(condition)
    if not isinstance(condition, Node):
        return yes if condition else no
    if same(yes, no):
        return yes
    if is_flag(yes) and is_flag(no):
        yes, no = True if yes is condition else flag(yes), False if no is condition else flag(no)
        if yes is True:
            return either(condition, no)
        if no is True:
            return either(negation(condition), yes)
        return either(both(condition, yes), both(negation(condition), no))
    kind = "word" if isinstance(yes, Node) and yes.kind == "word" else "real"
    operands = condition, real(yes), real(no)
    return condition.graph.node("where", *operands, kind=kind, span=hull(yes, no))


def ancestry(outputs: Iterable[Value], stop: Container[int] = ()) -> list[Node]:
    """The nodes that `outputs` need, operands first, looking no further than the ids in `stop`.

    A loop counts as one node.
    """
    order: list[Node] = []
    seen: set[int] = set()
    stack = [(value, False) for value in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif isinstance(node, Node) and node.id not in seen:
            seen.add(node.id)
            stack.append((node, True))
            if node.id not in stop:
                stack += [(arg, False) for arg in reversed(node.args)]
    return order
