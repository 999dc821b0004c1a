"""A user's function, with what its signature asks for."""

import contextlib
import copy
import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import numpy as np

from tdmc._errors import InputError, ModelError

Function = Callable[..., Any]
Functions = Mapping[str, Function] | None
OPTIONAL = ("t", "v", "inputs")  # given to a function that names them
YIELDING = ("params", "dt")  # the same, but a default stands unless there is something to give


class Batched:
    """What `batched` returns."""

    def __init__(self, function: Function) -> None:
        update_wrapper(self, function, updated=())
        self.function = function

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self.function(*args, **named)


def batched(function: Function) -> Function:
    """Mark a function that takes many walkers at once, along the first axis.

    It is called as it is, from one thread, and never traced: the way in for Fortran, PyTorch or
    JAX. Its `t` and `v`, if it has them, also hold one entry per walker.
    """
    if not callable(function):
        raise InputError(f"batched needs a function, not {function!r}.")
    return function if isinstance(function, Batched) else Batched(function)


class ModelFunction:
    """Calls `function` with `parameters` in order, and with `t` and `v` if it names them."""

    def __init__(self, name: str, function: Any, parameters: tuple[str, ...] = ("x",)) -> None:
        self.params: Mapping[str, Any] | None = None  # for a call whose inputs have none
        self.name, self.parameters, self._problem = name, parameters, ""
        self.index: int | None = None
        self.gives_state = "rng" in parameters  # as a step or a start does
        self.batched = isinstance(function, Batched)
        self.function = function.function if self.batched else function
        if not callable(function):
            raise InputError(f"{name} must be a function {self.usage}, not {function!r}.")
        self._bind(velocities=False)

    def given(
        self, params: Mapping[str, Any] | None, *, velocities: bool = False
    ) -> "ModelFunction":
        twin = copy.copy(self)
        twin.params = params
        if velocities or params is not None:
            twin._bind(velocities=velocities)
        if "params" in twin.needs and params is None:
            raise InputError(
                f"{self} has a parameter named params, but none were given. Pass params={{...}}."
            )
        return twin

    def part(self, index: int) -> "ModelFunction":
        """One entry of the tuple that it returns."""
        twin = copy.copy(self)
        twin.index = index
        return twin

    def with_velocities(self) -> "ModelFunction":
        twin = copy.copy(self)
        twin._bind(velocities=True)
        return twin

    def is_like(self, other: "ModelFunction") -> bool:
        """Whether the two call the same function in the same way."""
        role = self.name, self.index, self.needs
        return self.function is other.function and role == (other.name, other.index, other.needs)

    @property
    def usage(self) -> str:
        return f"{self.name}({', '.join(self.parameters)})"

    def _bind(self, *, velocities: bool) -> None:
        self._positional = list(self.parameters)
        self._named: list[str] = []
        with contextlib.suppress(TypeError, ValueError):  # compiled functions may have no signature
            signature = inspect.signature(self.function)
            self._match(signature.parameters, velocities)
            try:
                signature.bind(*self._positional, **dict.fromkeys(self._named))
            except TypeError as error:
                self._problem = str(error)
        if self._problem:
            raise InputError(
                f"{self} cannot be called as {self.usage}: {self._problem}. Besides those, it may "
                "take the time as `t`, the velocities as `v`, and `params`."
            )
        self.needs = (*self._positional, *self._named)

    def _match(self, declared: Mapping[str, inspect.Parameter], velocities: bool) -> None:
        slots = [name for name, p in declared.items() if p.kind <= p.POSITIONAL_OR_KEYWORD]
        variadic = any(p.kind == p.VAR_POSITIONAL for p in declared.values())
        fixed = getattr(self.function, "keywords", ())  # by functools.partial
        extras = [name for name in OPTIONAL if name in declared and name not in fixed]
        bare = {
            name
            for name, p in declared.items()
            if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        }
        offered = {
            "params": "params" in bare or self.params is not None,
            "dt": "dt" in bare and self.name == "step",
        }
        extras += [
            name for name in YIELDING if name in declared and offered[name] and name not in fixed
        ]
        for name in YIELDING:  # `lambda params: -params` calls its state so
            if (
                name in extras
                and name in slots
                and len(set(slots) - set(extras)) < len(self.parameters)
            ):
                stands_in = (
                    "t" not in slots and not variadic and (name == "dt" or self.params is None)
                )
                extras = [extra for extra in extras if extra != name or not stands_in]
        short = len(set(slots) - set(extras)) < len(self.parameters) and not variadic
        if short and "inputs" in slots and "inputs" in extras:
            extras.remove("inputs")  # as a network's `forward(inputs)` calls its state
        elif short and "v" in slots and "v" in extras and not velocities:
            extras.remove("v")  # `lambda v: -v` calls its state v
        self._positional, waiting = [], list(self.parameters)
        for slot in slots:
            if slot in extras:
                self._positional.append(slot)
            elif waiting and (
                slot in waiting
                or len(waiting) == len(self.parameters)
                or declared[slot].default is declared[slot].empty
            ):
                by_name = short and slot in waiting
                self._positional.append(waiting.pop(waiting.index(slot) if by_name else 0))
            else:
                break
        # A function of the time or the velocities need not take the rest.
        if waiting and variadic:
            self._positional += waiting
        elif waiting and not extras:
            self._problem = f"it has no place for {waiting[0]}"
        self._named = [name for name in extras if name not in self._positional]

    def __call__(self, inputs: Mapping[str, Any], stand_in: Any = None) -> Any:
        inputs = {"params": self.params, **inputs}
        args = [inputs[name] for name in self._positional]
        function = self.function if stand_in is None else stand_in
        result = function(*args, **{name: inputs[name] for name in self._named})
        return result if self.index is None or isinstance(result, str) else result[self.index]

    def __str__(self) -> str:
        inner = self.function.func if isinstance(self.function, partial) else self.function
        code = getattr(inspect.unwrap(inner), "__code__", None)
        if code is None:
            return self.name
        return f"{self.name} ({Path(code.co_filename).name}, line {code.co_firstlineno})"


def named_functions(observables: Functions) -> dict[str, ModelFunction]:
    if observables is not None and not isinstance(observables, Mapping):
        raise InputError(f"observables must map names to functions, not be {observables!r}.")
    return {
        str(name): ModelFunction(f"observables[{name!r}]", function)
        for name, function in (observables or {}).items()
    }


def columns(shapes: Mapping[Any, tuple[int, ...]]) -> dict[Any, slice]:
    """Where each named result lies, when all are flattened and set side by side."""
    bounds = itertools.pairwise(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
    return {name: slice(*ends) for name, ends in zip(shapes, bounds, strict=True)}


def place(time: Any, state: Any) -> str:
    """Where something happened, for a message."""
    when = f"at time {float(time):.10g}"
    if state is None:
        return when
    text = np.array2string(np.asarray(state), threshold=60, max_line_width=10**6, separator=", ")
    return f"{when} in state {' '.join(text.split())}"


class OutOfRangeError(ModelError, IndexError):
    """An index that a walker worked out lies outside its array."""


def fault(who: object, problem: str, time: Any, state: Any, cure: str) -> ModelError:
    kind = OutOfRangeError if problem.startswith("used an index") else ModelError
    error = kind(f"{who} {problem} {place(time, state)}. {cure}.")
    error.time, error.state = float(time), state
    return error
