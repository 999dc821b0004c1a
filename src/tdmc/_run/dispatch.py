"""The one place that runs tasks: on the workers, within the budget, and into the checkpoint."""

import math
import threading
from collections import deque
from collections.abc import Iterator, Sequence

from tdmc._engine.problem import Problem
from tdmc._run.budget import Budget, OutOfBudgetError
from tdmc._run.checkpoint import Checkpoint
from tdmc._run.pieces import Agenda, Done, Limits, Order
from tdmc._run.progress import Progress
from tdmc._run.task import Work
from tdmc._run.workers import Workers

PIECE_SECONDS = 1.0  # what a crash can lose on each worker
PIECES_PER_SECOND = 100  # that one process hands out with ease. More workers get longer pieces
PIECES_PER_CALL = 50  # at least, within max_seconds, since those under way at the end are lost
LEG_GROWTH = 8  # the most that a leg may exceed the one whose pace it is planned by


class Dispatch:
    """Advances some tasks of one problem. It may spend an `allowance` of walker-steps, which counts
    the work that is recalled from a checkpoint too."""

    def __init__(
        self,
        problem: Problem,
        agendas: Sequence[Agenda],
        allowance: float,
        run: tuple[Workers, Budget, Checkpoint, Progress],
    ) -> None:
        self.problem = problem
        self.agendas = {agenda.name: agenda for agenda in agendas}
        self.allowance = allowance
        self.workers, self.budget, self.checkpoint, self.bar = run
        recalled = [piece for agenda in agendas for piece in agenda.recalled]
        self.walker_steps = sum(piece.walker_steps for piece in recalled)
        self.bar.advance(sum(len(piece.units) for piece in recalled))
        self._lock = threading.Lock()

    def in_turn(self) -> list[Work]:
        """Finish the earlier tasks first. If time runs out, the later ones have less, or none."""
        self._advance(1.0, in_rotation=False)
        return self._work()

    def abreast(self) -> list[Work]:
        """If time runs out, every task has done the same share of its units.

        So they go in legs. Each leg aims at half of the time that is left, by the pace of the last.
        """
        if self.budget.seconds == math.inf:
            self._advance(1.0, in_rotation=True)
            return self._work()
        agendas = self.agendas.values()
        shortest_leg = 1 / max(len(agenda.task.units) for agenda in agendas)
        share = max(agenda.count / len(agenda.task.units) for agenda in agendas)
        found = [Work(agenda.task, self.problem, [], None) for agenda in agendas]
        share, leg = max(share, shortest_leg), shortest_leg
        while True:
            before = self.budget.seconds_left()
            if not self._advance(share, in_rotation=True):
                return found
            found, left = self._work(), self.budget.seconds_left()
            if share == 1:
                return found
            growth = min(left / 2 / max(before - left, 1e-6), LEG_GROWTH)
            leg = max(leg * growth, shortest_leg)
            share = min(share + leg, 1.0)

    def _work(self) -> list[Work]:
        return [agenda.work() for agenda in self.agendas.values()]

    def _advance(self, share: float, *, in_rotation: bool) -> bool:
        """Take each task to this share of its units. Gives whether there was time."""
        for agenda in self.agendas.values():
            agenda.aim_at(math.ceil(share * len(agenda.task.units) * (1 - 1e-15)))
        if self.walker_steps > self.allowance:
            raise OutOfBudgetError
        if not any(agenda.is_ready for agenda in self.agendas.values()):
            return True
        self.budget.begin_new_work()
        try:
            self._report(0, 0)
            self._hand_out(in_rotation)
        except OutOfBudgetError:
            if self.budget.seconds_left() >= 0:
                raise
            return False
        return True

    def _hand_out(self, in_rotation: bool) -> None:
        tasks = [agenda.task for agenda in self.agendas.values()]
        workers = self.workers.alone() if tasks[0].local else self.workers
        most = math.inf if tasks[0].independent else len(tasks)
        count = int(min(workers.count_for(self.problem), most))
        orders = self._orders(count, in_rotation, sent_away=workers.executor is not None)
        done: Done
        with workers.results(self.problem, orders, self._report, count) as results:
            for done in results:
                self.agendas[done.name].take(done)
                self.checkpoint.has_news = True
                if workers.executor is not None:  # from where it could not report
                    self._report(len(done.piece.units), done.piece.walker_steps)

    def _orders(self, workers: int, in_rotation: bool, sent_away: bool) -> Iterator[Order | None]:
        """None means that there is nothing to do until some piece has ended."""
        kept = sent_away or self.checkpoint.path is not None
        seconds = self.budget.seconds / PIECES_PER_CALL
        if kept:
            seconds = max(min(PIECE_SECONDS, seconds), workers / PIECES_PER_SECOND)
        saves = kept or self.budget.seconds < math.inf  # an abandoned piece spoils a live object
        queue = deque(self.agendas.values())
        while True:
            agenda = next((each for each in queue if each.is_ready), None)
            if agenda is not None and in_rotation:
                queue.remove(agenda)
                queue.append(agenda)
            limits = Limits(self.allowance, self.budget.seconds_left(), seconds)
            yield None if agenda is None else agenda.order(workers, limits, saves=saves)

    def _report(self, progress: float, walker_steps: int) -> None:
        with self._lock:
            self.walker_steps += walker_steps
        self.bar.advance(progress)
        if self.walker_steps > self.allowance or self.budget.seconds_left() < 0:
            raise OutOfBudgetError
