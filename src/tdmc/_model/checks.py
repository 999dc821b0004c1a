"""Report a bad value, such as a drift that is nan, with its function, time and state."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import (
    TILE,
    Array,
    Kernel,
    Node,
    Value,
    as_array,
    both,
    flat,
    new_block,
    pieces,
    read,
    real,
)
from tdmc._compiler.back import interrupts
from tdmc._errors import ModelError
from tdmc._model.function import fault, place
from tdmc._model.model import Model, State

NOT_FINITE = "gave nan or an infinite value"


@dataclass(frozen=True)
class Check:
    """A condition on each walker. If it fails, the message is: who, problem, where, and cure."""

    holds: Value
    who: object
    problem: str
    state: State
    cure: str
    enforced: bool  # if not, it only explains why a later check failed
    error: BaseException | None = None  # what Python would have raised
    rerun: tuple[Callable[[Array], Any], list[Any]] | None = None  # what raises it in earnest


def all_finite(values: Any) -> Value:
    """One test serves for all, since a sum with nan or an infinite term is not finite."""
    is_one = isinstance(values, Node) and values.size == 1
    return abs(real(values) if is_one else np.sum(as_array(values))) < math.inf


def _size(value: Value) -> int:
    return int(getattr(value, "size", 1))


def at_rows(first: int, values: Iterable[Value]) -> dict[int, Value]:
    """Some pieces, by the row at which each begins."""
    values = list(values)
    rows = itertools.accumulate(map(_size, values), initial=first)
    return dict(zip(rows, values, strict=False))


class CheckedKernel(Kernel):
    """A kernel that can say why a walker was not valid."""

    def __init__(
        self, model: Model, checks: list[Check], rows: int, outputs: Mapping[int, Value]
    ) -> None:
        self.checks = checks
        self.model = model
        enforced = [check.holds for check in checks if check.enforced]
        valid = flat.fold(both, [True, *enforced])
        super().__init__(rows, outputs, valid, model.walkers)
        self.use(model)

    def use(self, model: Model) -> None:
        self.model = model
        if model.parameters is not None:
            self.set_parameters(model.parameters.line)

    def for_model(self, model: Model) -> "CheckedKernel":
        """A copy, for the same functions with other values of `params`."""
        twin = object.__new__(CheckedKernel)
        vars(twin).update(vars(self))
        twin.use(model)
        return twin

    def run(self, block: Array, count: int, *shared: Array) -> None:
        culprit = self(block, 0, count, *shared)
        if culprit >= 0:
            raise self.explain(block, culprit, *shared)

    def explain(self, block: Array, walker: int, *shared: Array) -> BaseException:
        """Replay one walker's step with every check in view, and report the first that fails."""
        interrupts.raise_any()
        replay = partial(self._replay, block[walker // TILE, :, walker % TILE], shared)
        verdicts = replay([check.holds for check in self.checks])
        if verdicts.all():
            return ModelError("A batched function gave nan or an infinite value, but not twice.")
        check = self.checks[int(np.argmin(verdicts))]
        time = 0.0
        state = None
        if check.state.x is not None:
            found = replay([check.state.t, *pieces(check.state.x)])
            time = found[0]
            state = found[1:].reshape(self.model.shape)
        if check.problem.startswith("raised") and check.rerun is not None:
            function, table = check.rerun
            arguments = replay([part if flat.is_node(part) else part[0] for part in table])
            function(arguments[None])  # which raises the user's own exception, with its traceback
        if check.error is None or isinstance(check.error, IndexError | ArithmeticError):
            return fault(check.who, check.problem, time, state, check.cure)
        error = copy.copy(check.error)
        error.add_note(f"{check.who} {check.problem} {place(time, state)}.")
        return error

    def _replay(self, walker: Array, shared: Sequence[Array], values: Sequence[Value]) -> Array:
        """What some of the kernel's values come to, for a walker that carries these numbers."""
        rows = len(walker)
        all_rows = rows + sum(map(_size, values))
        alone = new_block(1, all_rows)
        alone[0, :rows, 0] = walker
        unchecked = CheckedKernel(self.model, [], all_rows, at_rows(rows, values))
        if unchecked(alone, 0, 1, *shared) >= 0:
            interrupts.raise_any()
            raise MemoryError("There is no room for the arrays of the model's functions.")
        return np.asarray(read(alone, slice(rows, None), 1)[0])
