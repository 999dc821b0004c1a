"""Cut a task into pieces for the workers, and do one piece."""

import math
import time
from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

from tdmc._engine.pace import Control
from tdmc._engine.problem import Problem
from tdmc._run.budget import OutOfBudgetError
from tdmc._run.ledger import Ledger
from tdmc._run.task import Piece, Task, Work
from tdmc._run.threads import Report

SHORTEST_SECONDS = 0.01  # a much shorter piece would go mostly on setting it up
PIECES_PER_WORKER = 3  # of what is left. So pieces shrink, and the workers finish together


class Limits(NamedTuple):
    """A piece has its own copy of the budget, since on an executor nothing else could stop it."""

    walker_steps: float
    seconds: float
    seconds_to_pause: float


class _Limited(Control):
    def __init__(self, limits: Limits, heard: Report) -> None:
        super().__init__()
        self._limits = limits
        self._heard = heard
        self._began = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def report(self, progress: float, walker_steps: int) -> None:
        super().report(progress, walker_steps)
        self._heard(progress, walker_steps)
        if self.walker_steps > self._limits.walker_steps or self.seconds > self._limits.seconds:
            raise OutOfBudgetError

    def should_pause(self) -> bool:
        return self.seconds > self._limits.seconds_to_pause


class Done(NamedTuple):
    name: str
    piece: Piece
    carried: Any
    seconds: float


@dataclass
class Order:
    """One piece, as a worker is given it."""

    name: str
    task: Task
    units: range
    carried: Any
    limits: Limits
    saves: bool  # whether the answer must be plain arrays

    def __call__(self, problem: Problem, heard: Report) -> Done:
        problem.compile()
        task, live, control = self.task, self.carried, _Limited(self.limits, heard)
        if live is None:
            live = task.begin(problem, control)
        elif isinstance(live, dict):
            live = task.resume(problem, live)
        count, logs = task.advance(problem, live, self.units, control)
        piece = Piece(self.units[:count], control.walker_steps, logs)
        carried = live.state() if self.saves and live is not None else live
        return Done(self.name, piece, carried, control.seconds)


class Agenda:
    """What is left to do of one task."""

    def __init__(self, name: str, task: Task, problem: Problem, ledger: Ledger) -> None:
        self.name = name
        self.task = task
        self.problem = problem
        self.ledger = ledger
        self.recalled = self._known()
        self._gaps = deque[range]()
        self._busy = False

    def _known(self) -> list[Piece]:
        return self.ledger.pieces(self.task.units if self.task.independent else None)

    @property
    def count(self) -> int:
        """Of the units that have been done."""
        return sum(len(piece.units) for piece in self._known())

    def work(self) -> Work:
        """Up to the first gap. Independent units beyond it would favour those that end soon."""
        pieces, reached = [], self.task.units.start
        for piece in self._known():
            if piece.units.start != reached:
                break
            pieces.append(piece)
            reached = piece.units.stop
        return Work(self.task, self.problem, pieces, self.ledger.carried)

    def aim_at(self, count: int) -> None:
        """Plan to have the first `count` units done."""
        units, self._gaps = self.task.units[:count], deque()
        reached = units.start
        for piece in self._known():
            if piece.units.start > reached:
                self._gaps.append(range(reached, piece.units.start))
            reached = piece.units.stop
        must_begin = not self.task.independent and not self.ledger  # even if it has no unit
        if reached < units.stop or must_begin:
            self._gaps.append(range(reached, units.stop))
        self._planned = self._left = sum(map(len, self._gaps))

    @property
    def is_ready(self) -> bool:
        return bool(self._gaps) and not self._busy

    def order(self, workers: int, limits: Limits, *, saves: bool) -> Order:
        units = gap = self._gaps.popleft()
        if self.task.independent:
            units = gap[: self._size(workers, limits.seconds_to_pause)]
            self._left -= len(units)
            if len(units) < len(gap):
                self._gaps.appendleft(gap[len(units) :])
        else:
            self._busy = True
            self._asked = units
        return Order(self.name, self.task.part(units), units, self.ledger.carried, limits, saves)

    def _size(self, workers: int, seconds: float) -> int:
        each = self.ledger.seconds_each
        size = self._left / (PIECES_PER_WORKER * workers) if workers > 1 else self._left
        size = max(size, SHORTEST_SECONDS / each)
        size = min(size, math.ceil(self._planned / workers))
        if seconds < math.inf:
            size = min(size, seconds / each)
        fewest, most = self.task.piece_sizes(self.problem)
        return int(max(min(size, most), fewest))

    def take(self, done: Done) -> None:
        self.ledger.add(done.piece, done.carried)
        count = len(done.piece.units)
        self.ledger.seconds_each = done.seconds / max(count, 1) + 1e-9
        if self._busy:
            self._busy = False
            if count < len(self._asked):
                self._gaps.append(self._asked[count:])
