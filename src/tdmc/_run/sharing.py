"""Share one population's move out among the workers, as a pilot does when forces are costly."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tdmc._engine.loop import apply_once
from tdmc._engine.pace import Control
from tdmc._engine.population import Population
from tdmc._engine.problem import Problem
from tdmc._engine.stages import Stage
from tdmc._engine.tally import WALKER_STEPS
from tdmc._engine.walkers import Walkers
from tdmc._run.workers import Workers
from tdmc._types import Array

WORTH_SENDING = 0.02  # seconds of work for each worker, which is several times what sending costs
PARTS_PER_WORKER = 2  # so that a worker whose walkers end early has more to do
MakeMove = Callable[[Any, int], Stage]  # (the problem, the most steps) -> a move. It must pickle


class SharedOut(Stage):
    """A move of at most `steps`, which leaves every walker in its place.

    Each walker has its own stream, so the result is the same however they are split. The clock may
    therefore decide whether splitting pays.
    """

    def __init__(
        self, problem: Problem, make_move: MakeMove, workers: Workers, control: Control
    ) -> None:
        self.steps = 1
        self._problem = problem
        self._make_move = make_move
        self._workers = workers
        self._control = _Checking(control)
        # The draws of a batched step do depend on who is in the batch.
        self._count = 1 if problem.model.readings.share_draws else workers.count_for(problem)
        self._seconds_each = 0.0  # for a walker-step, as last measured

    def apply(self, population: Population, shared: Array, record: Array) -> None:
        expected = self._seconds_each * population.count * self.steps
        if self._count == 1 or expected < WORTH_SENDING * self._count:
            began, before = time.perf_counter(), population.walker_steps
            move = self._make_move(self._problem, self.steps)
            apply_once(population, move, self._control, shared)
            seconds = time.perf_counter() - began
            self._seconds_each = seconds / max(population.walker_steps - before, 1)
            return
        tables = np.array_split(population.table(), PARTS_PER_WORKER * self._count)
        parts = [
            _Part(table, self._make_move, self.steps, shared) for table in tables if len(table)
        ]
        moved, steps = zip(
            *self._workers.map(self._problem, _move, parts, self._control), strict=True
        )
        population.become(Walkers.of_table(population.fields, np.vstack(moved), population.room))
        population.tally[WALKER_STEPS] += sum(steps)


class _Checking(Control):
    """It lets the budget stop a move, whose steps the loop around it will report."""

    def __init__(self, outer: Control) -> None:
        super().__init__()
        self._outer = outer

    def report(self, progress: float, walker_steps: int) -> None:
        self._outer.report(0, 0)


class _Part(NamedTuple):
    table: Array
    make_move: MakeMove
    steps: int
    shared: Array


def _move(part: _Part, problem: Problem, control: Control) -> tuple[Array, int]:
    walkers = Walkers.of_table(problem.fields, part.table)
    population = Population(problem, walkers, np.zeros(4, np.uint64), walkers.count, walkers.count)
    apply_once(population, part.make_move(problem, part.steps), control.within(), part.shared)
    return population.table(), population.walker_steps
