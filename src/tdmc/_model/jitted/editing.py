"""Write calls and tests into a function whose types Numba has already found."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FunctionType
from typing import Any

import numba
from numba.core import ir, types

OPTIONS = {
    "boundscheck": True,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def hand_over(place: Any) -> Any:
    """The statement that leaves this call to Python."""
    return ir.StaticRaise(RuntimeError, None, place)


@cache
def _jitted(function: FunctionType) -> Any:
    return numba.njit(function, **OPTIONS)


def plain(kind: Any) -> Any:
    """A type, without a constant's value. One that may be None raises where it is."""
    if isinstance(kind, types.Omitted):
        return numba.typeof(kind.value)
    return types.unliteral(kind.type if isinstance(kind, types.Optional) else kind)


class Editor:
    """Builds the blocks anew, a statement at a time."""

    def __init__(self, state: Any) -> None:
        self.state = state
        self._blocks = state.func_ir.blocks
        self._scope = self._blocks[min(self._blocks)].scope
        self.place = state.func_ir.loc
        # Numba frees a function's arrays on the way to its own `raise`, but not to a callee's.
        self._exit = self._new_block()
        self._blocks[self._exit].append(hand_over(self.place))

    def _new_block(self) -> int:
        label: int = max(self._blocks) + 1
        self._blocks[label] = ir.Block(self._scope, self.place)
        return label

    def begin(self, label: int) -> None:
        self._body = self._blocks[label].body = []

    def keep(self, statement: Any) -> None:
        self._body.append(statement)

    def variable(self, kind: Any) -> Any:
        found = self._scope.redefine("$added", self.place)
        self.state.typemap[found.name] = kind
        return found

    def assign(self, value: Any, target: Any) -> Any:
        self.keep(ir.Assign(value, target, self.place))
        return target

    def constant(self, value: int) -> Any:
        return self.assign(ir.Const(value, self.place), self.variable(types.int64))

    def call(self, function: Callable[..., Any], *args: Any, target: Any = None) -> Any:
        function = _jitted(function) if isinstance(function, FunctionType) else function
        context = self.state.typingctx
        kind = context.resolve_value_type(function)
        kinds = tuple(plain(self.state.typemap[arg.name]) for arg in args)
        callee = self.assign(ir.Global("added", function, self.place), self.variable(kind))
        call = ir.Expr.call(callee, list(args), (), self.place)
        signature = self.state.calltypes[call] = context.resolve_function_type(kind, kinds, {})
        return self.assign(call, target or self.variable(signature.return_type))

    def require(self, condition: Any, *, to_be: bool = True) -> None:
        onward = self._new_block()
        ways = (onward, self._exit) if to_be else (self._exit, onward)
        self.keep(ir.Branch(condition, *ways, self.place))
        self.begin(onward)

    @contextmanager
    def only_if(self, condition: Any) -> Iterator[None]:
        inside = self._new_block()
        onward = self._new_block()
        self.keep(ir.Branch(condition, inside, onward, self.place))
        self.begin(inside)
        yield
        self.keep(ir.Jump(onward, self.place))
        self.begin(onward)

    def end_block(self) -> None:
        onward = self._new_block()
        self.keep(ir.Jump(onward, self.place))
        self.begin(onward)
