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
from tdmc._model.signature import Signature

Function = Callable[..., Any]
Functions = Mapping[str, Function] | None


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
        self.name = name
        self.parameters = parameters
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
        same_role = (self.name, self.index, self.needs) == (other.name, other.index, other.needs)
        return self.function is other.function and same_role

    @property
    def usage(self) -> str:
        return f"{self.name}({', '.join(self.parameters)})"

    def _bind(self, *, velocities: bool) -> None:
        """Work out which inputs go in by position, and which by name."""
        self._positional = list(self.parameters)
        self._named: list[str] = []
        problem = ""
        with contextlib.suppress(TypeError, ValueError):  # compiled functions may have no signature
            signature = Signature(self.function, self.parameters)
            self._positional, self._named, problem = signature.match(
                has_params=self.params is not None,
                has_dt=self.name == "step",
                has_velocities=velocities,
            )
        if problem:
            raise InputError(
                f"{self} cannot be called as {self.usage}: {problem}. Besides those, it may "
                "take the time as `t`, the velocities as `v`, and `params`."
            )
        self.needs = (*self._positional, *self._named)

    def __call__(self, inputs: Mapping[str, Any], stand_in: Any = None) -> Any:
        inputs = {"params": self.params, **inputs}
        args = [inputs[name] for name in self._positional]
        function = self.function if stand_in is None else stand_in
        result = function(*args, **{name: inputs[name] for name in self._named})
        if self.index is None or isinstance(result, str):
            return result
        return result[self.index]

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
    sizes = map(math.prod, shapes.values())
    bounds = itertools.pairwise(itertools.accumulate(sizes, initial=0))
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
    error.time = float(time)
    error.state = state
    return error
