"""One kernel in the making: its graph, its random stream and the checks on its results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array, entries, fold, plain, symbolic, total
from tdmc._compiler.draws import Generator, Stream
from tdmc._compiler.graph import Graph, Value, apply, flag, is_flag, real
from tdmc._compiler.kernel import TILE, Kernel, new_block, read, row_input
from tdmc._compiler.ufuncs import RULES
from tdmc._dynamics.base import State
from tdmc._dynamics.call import Call
from tdmc._dynamics.function import ModelFunction, fault
from tdmc._dynamics.model import Model
from tdmc._dynamics.slow_path import Shape
from tdmc._errors import ModelError

NOT_FINITE = "gave nan or an infinite value"


@dataclass(frozen=True)
class Check:
    holds: Value
    who: object
    problem: str
    state: State
    cure: str
    enforced: bool  # if not, it only explains why a later check failed, and costs nothing


def all_finite(values: Any) -> Value:
    return abs(total(entries(values))) < math.inf


class Recording:
    def __init__(self, model: Model, stream_rows: Sequence[int]) -> None:
        self.model, self.graph = model, Graph()
        self.stream = Stream([row_input(self.graph, row, "word") for row in stream_rows])
        self.checks: list[Check] = []
        self.inputs: Any = None  # the known inputs of a filter, as nodes

    @property
    def rng(self) -> Generator:
        """Fresh draws. Ask again after each call of a user's function, which may have drawn too."""
        return self.stream.generator()

    def check(
        self,
        holds: Value,
        who: object,
        problem: str,
        state: State,
        cure: str,
        enforced: bool = True,
    ) -> None:
        self.checks.append(Check(flag(holds), who, problem, state, cure, enforced))

    def _prepare(self, function: ModelFunction, state: State, more: Mapping[str, Any]) -> Call:
        self.graph.requirements.clear()
        inputs = {"x": state.x, **more, "v": state.v, "t": state.t, "inputs": self.inputs}
        return Call(self.model, self.stream, function, inputs)

    def _require(self, function: ModelFunction, state: State, wanted: Value) -> None:
        for holds, problem in self.graph.requirements:
            holds = apply("logical_or", holds, apply("logical_not", wanted))
            self.check(holds, function, problem, state, "Keep its arguments in their valid range")

    def call(
        self,
        function: ModelFunction,
        state: State,
        shape: Shape | None = (),
        *,
        more: Mapping[str, Any] | None = None,
        wanted: Value = True,
        exact: bool = False,
    ) -> Any:
        """The function's result at `state`: a scalar, or an array of `shape` (any, if None)."""
        result = self._prepare(function, state, more or {}).value(shape, wanted, exact=exact)
        self._require(function, state, wanted)
        return symbolic(result)

    def gradient(self, function: ModelFunction, state: State, scale: float) -> Any:
        result = self._prepare(function, state, {}).derivatives(scale, 1)[1]
        self._require(function, state, True)
        return symbolic(result)

    def derivatives(
        self, function: ModelFunction, state: State, scale: float
    ) -> tuple[Any, Any, Any]:
        """The value, the gradient and the diagonal of the Hessian."""
        value, first, second = self._prepare(function, state, {}).derivatives(scale, 2)
        self._require(function, state, True)
        return symbolic(plain(value)), symbolic(first), symbolic(second)

    def event(self, function: ModelFunction, state: State) -> Value:
        """Whether the state is in the set that `function` describes."""
        result = self.call(function, state)
        if not is_flag(result):
            cure = "Return a comparison, such as x >= 1"
            problem = "returned something other than True or False"
            self.check((result == 0) | (result == 1), function, problem, state, cure)
        return flag(result)

    def logarithm(
        self, function: ModelFunction, state: State, wanted: Value = True, **more: Any
    ) -> Value:
        """A log-weight, which may be -inf but not +inf or nan."""
        result = real(self.call(function, state, more=more, wanted=wanted))
        holds = apply("logical_or", result < math.inf, apply("logical_not", wanted))
        cure = "Look for a log or root of a negative number, or 0 / 0. Return -inf to kill a walker"
        self.check(holds, function, "returned nan or +inf", state, cure)
        return result

    def require_finite(self, values: Any, function: object, state: State, cure: str) -> None:
        self.check(all_finite(values), function, NOT_FINITE, state, cure)

    def expect_finite(self, values: Any, function: object, state: State, cure: str) -> None:
        """Blame `function` if these values break a later check."""
        self.check(all_finite(values), function, NOT_FINITE, state, cure, enforced=False)

    def kernel(self, rows: int, outputs: Mapping[int, Value]) -> "CheckedKernel":
        return CheckedKernel(self, rows, outputs)


class CheckedKernel(Kernel):
    """A kernel that can say why a walker was not valid."""

    def __init__(self, recording: Recording, rows: int, outputs: Mapping[int, Value]) -> None:
        self.checks, self.model = recording.checks, recording.model
        enforced = [check.holds for check in self.checks if check.enforced]
        super().__init__(
            rows, outputs, fold(RULES["logical_and"], [True, *enforced]), recording.model.walkers
        )

    def run(self, block: Array, count: int, *shared: Array) -> None:
        culprit = self(block, 0, count, *shared)
        if culprit >= 0:
            raise self.explain(block, culprit, *shared)

    def explain(self, block: Array, walker: int, *shared: Array) -> ModelError:
        """Replay one walker's step with every check in view, and report the first that fails."""
        rows = block.shape[1]

        def replay(values: Sequence[Value]) -> Array:
            alone = new_block(1, rows + len(values))
            alone[0, :rows, 0] = block[walker // TILE, :, walker % TILE]
            Kernel(alone.shape[1], dict(enumerate(values, rows)))(alone, 0, 1, *shared)
            return np.asarray(read(alone, slice(rows, None), 1)[0])

        verdicts = replay([check.holds for check in self.checks])
        if verdicts.all():
            return ModelError("A batched function gave nan or an infinite value, but not twice.")
        check = self.checks[int(np.argmin(verdicts))]
        if check.state.x is None:
            return fault(check.who, check.problem, 0.0, None, check.cure)
        time, *x = replay([check.state.t, *entries(check.state.x)])
        state = np.reshape(x, self.model.shape)
        return fault(check.who, check.problem, time, state, check.cure)
