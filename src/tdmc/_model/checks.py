"""Report a bad value, such as a drift that is nan, with its function, time and state."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._compiler import RULES, Array, Value, entries, fold, total
from tdmc._compiler.emit import TILE
from tdmc._compiler.kernel import Kernel, new_block, read
from tdmc._errors import ModelError
from tdmc._model.function import fault
from tdmc._model.model import Model, State

NOT_FINITE = "gave nan or an infinite value"


@dataclass(frozen=True)
class Check:
    holds: Value
    who: object
    problem: str
    state: State
    cure: str
    enforced: bool  # if not, it only explains why a later check failed


def all_finite(values: Any) -> Value:
    return abs(total(entries(values))) < math.inf


class CheckedKernel(Kernel):
    """A kernel that can say why a walker was not valid."""

    def __init__(
        self, model: Model, checks: list[Check], rows: int, outputs: Mapping[int, Value]
    ) -> None:
        self.checks, self.model = checks, model
        enforced = [check.holds for check in checks if check.enforced]
        super().__init__(
            rows, outputs, fold(RULES["logical_and"], [True, *enforced]), model.walkers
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
