"""A user's function, with what its signature asks for."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import numpy as np

from tdmc._errors import InputError, ModelError

OPTIONAL = ("t", "v")  # given to a function that names them


class Batched:
    """What `batched` returns."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function, updated=())
        self.function = function

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self.function(*args, **named)


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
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
        self.name, self.parameters = name, parameters
        self.batched = isinstance(function, Batched)
        self.function = function.function if self.batched else function
        if not callable(function):
            raise InputError(f"{name} must be a function {self.usage}, not {function!r}.")
        self._positional, self._named = self._bind()
        self.needs = (*self._positional, *self._named)

    @property
    def usage(self) -> str:
        return f"{self.name}({', '.join(self.parameters)})"

    def _bind(self) -> tuple[list[str], list[str]]:
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError):  # compiled functions often have none
            return list(self.parameters), []
        everything = signature.parameters.values()
        slots = [
            p.name for p in everything if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        extras = [name for name in OPTIONAL if name in signature.parameters]
        variadic = any(p.kind == p.VAR_POSITIONAL for p in everything)
        for name in reversed(OPTIONAL):  # `lambda v: -v` calls its state v
            if (
                name in slots
                and len(set(slots) - set(extras)) < len(self.parameters)
                and not variadic
            ):
                extras.remove(name)
        positional, waiting = [], list(self.parameters)
        for slot in slots:
            if slot not in extras and not waiting:
                break
            positional.append(slot if slot in extras else waiting.pop(0))
        positional += waiting
        named = [name for name in extras if name not in positional]
        try:
            signature.bind(*positional, **dict.fromkeys(named))
        except TypeError as error:
            raise InputError(
                f"{self} cannot be called as {self.usage}: {error}. Besides those, it may take "
                "the time as `t` and the velocities as `v`."
            ) from None
        return positional, named

    def __call__(self, inputs: Mapping[str, Any], stand_in: Any = None) -> Any:
        args = [inputs[name] for name in self._positional]
        function = self.function if stand_in is None else stand_in
        return function(*args, **{name: inputs[name] for name in self._named})

    def __str__(self) -> str:
        inner = self.function.func if isinstance(self.function, partial) else self.function
        code = getattr(inner, "__code__", None)
        if code is None:
            return self.name
        return f"{self.name} ({Path(code.co_filename).name}, line {code.co_firstlineno})"


def named_functions(observables: Mapping[str, Any] | None) -> dict[str, ModelFunction]:
    if observables is not None and not isinstance(observables, Mapping):
        raise InputError(f"observables must map names to functions, not be {observables!r}.")
    return {
        str(name): ModelFunction(f"observables[{name!r}]", function)
        for name, function in (observables or {}).items()
    }


def place(time: Any, state: Any) -> str:
    """Where something happened, for a message."""
    when = f"at time {float(time):.10g}"
    if state is None:
        return when
    text = np.array2string(np.asarray(state), threshold=60, max_line_width=10**6, separator=", ")
    return f"{when} in state {' '.join(text.split())}"


def fault(who: object, problem: str, time: Any, state: Any, cure: str) -> ModelError:
    error = ModelError(f"{who} {problem} {place(time, state)}. {cure}.")
    error.time, error.state = float(time), state
    return error
