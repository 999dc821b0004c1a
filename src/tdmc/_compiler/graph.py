"""Symbolic scalars. Arithmetic on them records a straight-line graph, with repeats merged."""

from __future__ import annotations

import numbers
import threading
from collections.abc import Callable, Container, Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np

# A Node, or a number that does not depend on the inputs. User code supplies these, so the type
# cannot be narrower without a cast at every operator.
Value: TypeAlias = Any

COMPARISONS = {"less", "less_equal", "equal", "not_equal"}
LOGIC = {"logical_and", "logical_or", "logical_not"}
SPECIAL = {"erf", "erfc", "gamma", "gammaln"}
LARGEST_UNROLLED_POWER = 32  # beyond it, repeated products lose more digits than `power` does


refusals = threading.local()
# What NumPy's operations mean for nodes. The modules that are built on this one fill them in.
RULES: dict[str, Callable[..., Value]] = {}
PROTOCOLS: dict[str, Callable[..., Any]] = {}


class UntraceableError(Exception):
    """The function does something that a straight-line graph cannot record."""

    def __init__(self, reason: str, cure: str = "") -> None:
        super().__init__(reason)
        self.cure = cure
        refusals.latest = self  # kept, because a `try` in the user's function may swallow it


class TooLargeError(UntraceableError):
    """The function has more operations than are worth compiling."""


class Graph:
    """The nodes of one kernel, and the state of the trace that is adding to them."""

    def __init__(self) -> None:
        self.nodes: dict[Hashable, Node] = {}
        self.decide: Callable[[Node], bool] | None = None  # answers `if`; see trace.py
        self.path: Value = True  # where the line now running is reached
        self.requirements: list[tuple[Value, str]] = []
        self.milestones: list[list[Value]] = []  # where a long kernel may be cut; see schedule.py
        self.operations_left = np.inf

    def node(self, op: str, *args: Value, kind: str = "real", detail: Hashable = None) -> Node:
        key = (op, detail, *[a.id if isinstance(a, Node) else a.hex() for a in args])
        self.operations_left -= 1
        if self.operations_left < 0:
            raise TooLargeError(
                "it has too many operations, counting those on each way through its branches",
                "Use np.where for any `if` inside a loop",
            )
        node = self.nodes.get(key)
        if node is None:
            node = self.nodes[key] = Node(self, op, args, kind, detail)
        return node

    def require(self, condition: Value, problem: str) -> None:
        """Record a condition under which NumPy would not have raised an exception."""
        holds = apply("logical_or", apply("logical_not", self.path), condition)
        if holds is not True:
            self.requirements.append((holds, problem))


def _operator(name: str, *, reflected: bool = False) -> Callable[[Node, Any], Any]:
    def method(self: Node, other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        if isinstance(other, Node | float | int):
            return RULES[name](*operands)
        return getattr(np, name)(*operands)

    return method


class Node:
    """One scalar operation. Its kind is "real", "flag", "word" (64 bits) or "tuple".

    Whole numbers are reals. `==` records a comparison, so collections hold a node's `id`.
    """

    __slots__ = ("args", "choices", "detail", "exact", "graph", "id", "kind", "op")

    def __init__(
        self, graph: Graph, op: str, args: tuple[Value, ...], kind: str, detail: Any
    ) -> None:
        self.graph, self.op, self.args, self.kind, self.detail = graph, op, args, kind, detail
        self.id = len(graph.nodes)
        self.exact = False  # must round as NumPy does; see `keep_ties`
        self.choices: range | None = None  # the values it can take, where they are few

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", reflected=True)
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
        return apply("absolute", self)

    def __invert__(self) -> Value:
        return RULES["invert"](self)

    def __floor__(self) -> Value:
        return apply("floor", self)

    def __ceil__(self) -> Value:
        return apply("ceil", self)

    def __round__(self) -> Value:
        return apply("rint", self)

    def __bool__(self) -> bool:
        assert self.graph.decide is not None, "only a model's own code may branch on a node"
        return self.graph.decide(flag(self))

    def __index__(self) -> int:
        if self.kind == "flag":
            return int(bool(self))
        if self.choices is None:
            raise UntraceableError(
                "it uses the state as a Python int, or to index a fixed array",
                "Use np.floor for int(), and np.choose(index, table) for table[index]",
            )
        return next((k for k in self.choices[:-1] if self == k), self.choices[-1])

    def __float__(self) -> float:
        if self.kind != "flag" and self.choices is None:
            raise UntraceableError(
                "it turns the state into a Python float",
                "Use np.exp and its like for math.exp, leave out float(), and store into an array "
                "from np.zeros_like(x)",
            )
        return float(self.__index__())

    def __hash__(self) -> int:
        raise UntraceableError("it looks the state up in a set or dict", "Compare with == instead")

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
        if name in RULES:
            return lambda *others: RULES[name](self, *others)
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(PROTOCOLS["array"](self), name)


numbers.Number.register(Node)  # for np.isscalar


def is_flag(value: Value) -> bool:
    return value.kind == "flag" if isinstance(value, Node) else isinstance(value, bool | np.bool_)


def real(value: Value) -> Value:
    if isinstance(value, Node):
        return value.graph.node("where", value, 1.0, 0.0) if value.kind == "flag" else value
    if isinstance(value, float | numbers.Real | np.bool_):
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return real(value.item())
    raise UntraceableError(f"it computes with a value of type {type(value).__name__}")


def flag(value: Value) -> Value:
    if isinstance(value, Node):
        return value if value.kind == "flag" else apply("not_equal", value, 0.0)
    return bool(value)


def numpy_function(op: str) -> Any:
    """The NumPy or SciPy function that defines what `op` means."""
    if op in SPECIAL:
        import scipy.special

        return getattr(scipy.special, op)
    return getattr(np, op)


def apply(op: str, *operands: Value) -> Value:
    """Record the operation that NumPy calls `op`, or do it now if its operands are known."""
    args = [flag(a) if op in LOGIC else real(a) for a in operands]
    nodes = [a for a in args if isinstance(a, Node)]
    if not nodes:
        with np.errstate(all="ignore"):
            return numpy_function(op)(*args).item()
    if op in LOGIC and len(nodes) < len(args):
        known = args[0] if args[1] is nodes[0] else args[1]
        return known if known == (op == "logical_or") else nodes[0]
    if op == "subtract" and args[0] is args[1]:
        return 0.0  # the diagonal of a distance matrix must not reach a derivative
    kind = "flag" if op in LOGIC or op in COMPARISONS else "real"
    return nodes[0].graph.node(op, *args, kind=kind)


def where(condition: Value, yes: Value, no: Value) -> Value:
    condition = flag(condition)
    if not isinstance(condition, Node):
        return yes if condition else no
    if yes is no:
        return yes
    if is_flag(yes) and is_flag(no):
        return (condition & yes) | (~condition & no)
    return condition.graph.node("where", condition, real(yes), real(no))


def power(base: Value, exponent: Value) -> Value:
    base, exponent = real(base), real(exponent)
    if not isinstance(base, Node) or isinstance(exponent, Node):
        return apply("power", base, exponent)
    if not (2 * exponent).is_integer() or abs(exponent) > LARGEST_UNROLLED_POWER:
        return apply("power", base, exponent)
    if not exponent.is_integer():
        return base.graph.node("half_power", base, detail=exponent)
    if exponent in (0, 1):
        return base if exponent else 1.0
    if exponent % 2 == 0 and base.op == "sqrt" and _is_sum_of_squares(base.args[0]):
        return power(base.args[0], exponent / 2)  # an even power of a distance needs no root
    if exponent % 2 == 0 and base.op == "subtract":
        first, second = base.args
        if isinstance(first, Node) and isinstance(second, Node) and first.id > second.id:
            base = second - first  # both halves of a distance matrix then share their work
    return base.graph.node("whole_power", base, detail=int(exponent))


def _is_sum_of_squares(value: Value) -> bool:
    while isinstance(value, Node) and value.op == "add" and _is_sum_of_squares(value.args[1]):
        value = value.args[0]
    if not isinstance(value, Node):
        return bool(value >= 0)
    return (value.op == "whole_power" and value.detail % 2 == 0) or (
        value.op == "multiply" and value.args[0] is value.args[1]
    )


class Table:
    """Numbers that a kernel reads by position. They can change without a new compilation.

    `reach` is the largest shift that `near` will be given.
    """

    def __init__(self, values: Any, reach: int = 0) -> None:
        self.reach = reach
        self.values = np.array(values, dtype=float).ravel()
        self._hash = hash(self.values.tobytes())

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Table) and self.reach == other.reach
        return same and self.values.tobytes() == other.values.tobytes()  # type: ignore[attr-defined]

    def near(self, index: Value, shift: int = 0) -> Value:
        """The entry at `index + shift`. An index out of range is moved in, so no read can stray."""
        if isinstance(index, Node):
            return index.graph.node("lookup", real(index), detail=(self, shift))
        last = len(self.values) - 1 - self.reach
        return float(self.values[int(np.clip(np.nan_to_num(index), 0, last)) + shift])

    __getitem__ = near


def ancestry(outputs: Iterable[Value], stop: Container[int] = ()) -> list[Node]:
    """The nodes that `outputs` need, operands first, looking no further than the ids in `stop`."""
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
