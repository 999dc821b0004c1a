"""The one kind of work that a run does. A task can be begun, advanced, saved and sent away."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tdmc._engine.pace import Control
from tdmc._storage import Entry
from tdmc._types import Array


class Advanced(NamedTuple):
    """How many units a task has just done, and what it logged of them."""

    units_done: int
    logs: Mapping[str, Array] = {}


class Task:
    """Numbered `units` of work, such as rounds, families or runs of a filter.

    A task never changes, and must pickle unless it is `local`. What it has come to is an object
    that `begin` makes and `advance` changes. That object's `state()` gives a dict of arrays, from
    which `resume` makes it again. The logs of successive advances are joined along their first
    axis. Neither they nor the state may depend on where the work was cut into pieces.

    The units of an `independent` task have no such object, and log one line each. So they may be
    done in any order, on several workers at once.
    """

    units: range
    independent: ClassVar[bool] = False
    local: ClassVar[bool] = False  # it runs on the caller, and shares out its own work

    def begin(self, problem: Any, control: Control) -> Any:
        return None

    def resume(self, problem: Any, state: Entry) -> Any:
        raise NotImplementedError

    def advance(self, problem: Any, live: Any, units: range, control: Control) -> Advanced:
        """Do these units, and report them to `control`. A task that is not independent may stop
        after any unit, and should once `control` asks for a pause."""
        raise NotImplementedError

    def piece_sizes(self, problem: Any) -> tuple[int, float]:
        """The fewest and the most independent units to do at once."""
        return 1, np.inf

    def part(self, units: range) -> "Task":
        """What a worker needs of it for these units."""
        return self


@dataclass(frozen=True)
class EachItem(Task):
    """Logs the line `work(item, problem, control)` for each item, numbered from `first`."""

    work: Callable[[Any, Any, Control], Array]
    items: Sequence[Any]
    first: int = 0
    independent = True

    @property
    def units(self) -> range:  # type: ignore[override]
        return range(self.first, self.first + len(self.items))

    def part(self, units: range) -> "EachItem":
        start = units.start - self.first
        return replace(self, items=self.items[start : start + len(units)], first=units.start)

    def advance(self, problem: Any, live: None, units: range, control: Control) -> Advanced:
        lines = []
        for item in self.part(units).items:
            lines.append(self.work(item, problem, control.within()))
            control.report(1, 0)
        return Advanced(len(lines), {"lines": np.array(lines)})


@dataclass(frozen=True)
class Once(Task):
    """Logs the arrays that `work(control)` gives, on the caller."""

    work: Callable[[Control], Mapping[str, Any]]
    units = range(1)
    independent = True
    local = True

    def advance(self, problem: Any, live: None, units: range, control: Control) -> Advanced:
        return Advanced(1, {name: np.asarray(value) for name, value in self.work(control).items()})


class Piece(NamedTuple):
    """One advance of a task, as a ledger keeps it."""

    units: range
    walker_steps: int
    logs: Mapping[str, Array]

    def within(self, units: range) -> "Piece":
        """Some of its independent units. They count their share of the walker-steps."""
        if units == self.units:
            return self
        lines = slice(units.start - self.units.start, units.stop - self.units.start)
        steps = self.walker_steps * len(units) // len(self.units)
        return Piece(units, steps, {name: log[lines] for name, log in self.logs.items()})


def joined_logs(pieces: Sequence[Piece]) -> dict[str, Array]:
    if len(pieces) == 1:
        return dict(pieces[0].logs)
    names = pieces[0].logs if pieces else ()
    return {name: np.concatenate([piece.logs[name] for piece in pieces]) for name in names}


@dataclass
class Work:
    """What has been done of a task, from its first unit up to the first that is missing."""

    task: Task
    problem: Any
    pieces: Sequence[Piece]
    carried: Any  # what the task has come to, or the state of that

    @property
    def count(self) -> int:
        return sum(len(piece.units) for piece in self.pieces)

    @property
    def finished(self) -> bool:
        return self.count == len(self.task.units) and (self.task.independent or bool(self.pieces))

    @property
    def walker_steps(self) -> int:
        return sum(piece.walker_steps for piece in self.pieces)

    @cached_property
    def logs(self) -> dict[str, Array]:
        return joined_logs(self.pieces)

    @cached_property
    def live(self) -> Any:
        """What the task has come to. None if it has not begun."""
        is_state = isinstance(self.carried, dict)
        return self.task.resume(self.problem, self.carried) if is_state else self.carried
