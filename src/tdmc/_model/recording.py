"""One kernel in the making: its graph, its random stream and the checks on its results."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from tdmc._compiler import (
    Array,
    Generator,
    Graph,
    Stream,
    Value,
    apply,
    both,
    flag,
    is_flag,
    real,
    row_input,
)
from tdmc._model.call import Call
from tdmc._model.checks import NOT_FINITE, Check, CheckedKernel, all_finite
from tdmc._model.function import ModelFunction
from tdmc._model.model import Model, State
from tdmc._model.slow_path import Shape


class Recording:
    """Calls of the user's functions add nodes to `graph`, and `kernel` compiles the outcome.

    A call or a check that is not `wanted`, for some walker, cannot fail for that walker.
    """

    def __init__(self, model: Model, stream_rows: Sequence[int]) -> None:
        self.model = model
        self.graph = Graph()
        words = [row_input(self.graph, row, "word") for row in stream_rows]
        self.stream = Stream(self.graph, words)
        self.checks: list[Check] = []
        self.inputs: Any = None  # the known inputs of a filter, as nodes
        self.kick: Callable[..., Any] = self._kick  # a guided filter has its own
        self.tilt: Callable[..., list[Value]] | None = None  # changes the rates of jumps

    def _kick(self, mean: Any, spread: Any, *, mixed: bool) -> Any:
        """`mean` plus normal noise. `spread` scales each component's, or is a matrix if `mixed`."""
        if mixed:
            return mean + spread @ self.rng.standard_normal(np.shape(spread)[1])
        return mean + spread * self.rng.standard_normal(np.shape(mean))

    @property
    def rng(self) -> Generator:
        """Fresh draws. Ask again after each call of a user's function, which may have drawn too."""
        return self.stream.generator()

    def check(self, holds: Value, who: object, problem: str, state: State, cure: str) -> None:
        """Stop the run if this fails for a walker. `who`, `problem` and `cure` make the message."""
        self.checks.append(Check(flag(holds), who, problem, state, cure, enforced=True))

    def suspect(self, holds: Value, who: object, problem: str, state: State, cure: str) -> None:
        """Blame `who` if this fails, and so does a later check. It costs nothing."""
        self.checks.append(Check(flag(holds), who, problem, state, cure, enforced=False))

    def _prepare(
        self, function: ModelFunction, state: State, wanted: Value, more: Mapping[str, Any]
    ) -> Call:
        self.graph.requirements.clear()
        passed_so_far = (check.holds for check in self.checks if check.enforced)
        self.graph.alive = reduce(both, passed_so_far, flag(wanted))
        inputs = {"x": state.x, **more, "v": state.v, "t": state.t, "inputs": self.inputs}
        return Call(self.model, self.stream, function, inputs)

    def _require(self, call: Call, state: State, wanted: Value) -> None:
        """Check whatever would have made the call raise in Python."""
        cure = "Keep its arguments in their valid range"
        for holds, problem, error in self.graph.requirements:
            check = Check(
                _if_wanted(holds, wanted),
                call.function,
                problem,
                state,
                cure,
                enforced=True,
                error=error,
                rerun=call.rerun,
            )
            self.checks.append(check)

    def call(
        self,
        function: ModelFunction,
        state: State,
        shape: Shape | None = (),
        wanted: Value = True,
        **more: Any,
    ) -> Any:
        """The function's result at `state`: a scalar, or an array of `shape` (any, if None)."""
        call = self._prepare(function, state, wanted, more)
        result = call.value(shape, wanted)
        self._require(call, state, wanted)
        return result

    def finite(self, function: ModelFunction, state: State, shape: Shape | None = None) -> Any:
        """The function's result, which must be finite."""
        result = self.call(function, state, shape)
        self.require_finite(result, function, state, "Give it a finite value there")
        return result

    def derivatives(
        self, function: ModelFunction, state: State, scale: float, weights: Array | None = None
    ) -> Any:
        """The value, the gradient and, given `weights`, the weighted sum of second derivatives."""
        call = self._prepare(function, state, True, {})
        found = call.derivatives(scale, weights)
        self._require(call, state, True)
        return found

    def event(self, function: ModelFunction, state: State, **more: Any) -> Value:
        """Whether the state is in the set that `function` describes."""
        result = self.call(function, state, **more)
        if not is_flag(result):
            cure = "Return a comparison, such as x >= 1"
            problem = "returned something other than True or False"
            self.check((result == 0) | (result == 1), function, problem, state, cure)
        return flag(result)

    def logarithm(
        self, function: ModelFunction, state: State, wanted: Value = True, **more: Any
    ) -> Value:
        """A log-weight, which may be -inf but not +inf or nan."""
        result = real(self.call(function, state, (), wanted, **more))
        holds = _if_wanted(result < math.inf, wanted)
        cure = "Look for a log or root of a negative number, or 0 / 0. Return -inf to kill a walker"
        self.check(holds, function, "returned nan or +inf", state, cure)
        return result

    def require_finite(self, values: Any, function: object, state: State, cure: str) -> None:
        self.check(all_finite(values), function, NOT_FINITE, state, cure)

    def expect_finite(self, values: Any, function: object, state: State, cure: str) -> None:
        self.suspect(all_finite(values), function, NOT_FINITE, state, cure)

    def kernel(self, rows: int, outputs: Mapping[int, Value]) -> CheckedKernel:
        return CheckedKernel(self.model, self.checks, rows, outputs)


def _if_wanted(holds: Value, wanted: Value) -> Value:
    return apply("logical_or", holds, apply("logical_not", wanted))
