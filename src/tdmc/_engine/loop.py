"""The one loop for controlled populations.

    for each round:
        for each stage:         a selection, a move, a weighing, collectors
            stage(population)

It runs in machine code. It returns to Python for a stage that needs Python, and every few
milliseconds to report. It may be left between any two rounds, and taken up again from the
population's state.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tdmc._compiler.routines import call_apart, compiled
from tdmc._engine.fields import Fields
from tdmc._engine.pace import Control, Pace
from tdmc._engine.population import Population
from tdmc._engine.stages import Stage
from tdmc._engine.tally import (
    AGAIN,
    CULPRIT,
    DONE,
    EXTINCT,
    INVALID,
    NO_ROOM,
    REPEATS,
    ROUND,
    WALKER_STEPS,
    PopulationArrays,
)
from tdmc._types import Array, Shape

# The columns of the table that describes the stages to machine code.
ADDRESS, KERNEL, CONSTANTS, SETTINGS, SETTINGS_SIZE, RECORD, RECORD_END, NEXT_ROUND = range(8)
PAUSED, IN_PYTHON = -1, -2  # the loop's own answers, besides those of a stage
NOTHING_SHARED = np.zeros((1, 0))
MOST_ROUNDS = 2**16  # for a task to ask for at once, so that their records stay small
OVERHEAD = 20  # operations for each walker-step, besides its kernel's
Records = dict[str, Array]


@compiled
def _run_stages(
    table: Array,
    place: Array,
    arrays: PopulationArrays,
    shared: Array,
    records: Array,
    rounds: tuple[int, int],
    most_steps: int,
) -> int:
    """From the stage `place[0]` of the present round, until the end of `rounds` or a stop."""
    tally = arrays.tally
    while True:
        if place[0] == len(table):
            place[0] = 0
            tally[ROUND] += 1
        if tally[ROUND] == rounds[1] or tally[WALKER_STEPS] >= most_steps:
            return PAUSED
        stage = table[place[0]]
        status = DONE
        if tally[ROUND] >= stage[NEXT_ROUND]:
            if not stage[ADDRESS]:
                return IN_PYTHON
            line = int(tally[ROUND]) - rounds[0]
            kernel = stage[KERNEL], stage[CONSTANTS]
            settings = stage[SETTINGS], stage[SETTINGS_SIZE]  # as an array is passed
            numbers = shared[min(line, len(shared) - 1)]
            record = records[line, stage[RECORD] : stage[RECORD_END]]
            status = call_apart(stage[ADDRESS], kernel, arrays, settings, numbers, record)
        if status == DONE:
            place[0] += 1
            tally[REPEATS] = 0
        elif status != AGAIN:
            return status


@lru_cache(maxsize=64)
def _layout(records: tuple[tuple[str, Shape], ...]) -> Fields:
    return Fields(dict(records))


class Loop:
    """Takes one population through rounds of these stages."""

    def __init__(self, population: Population, stages: Sequence[Stage]) -> None:
        self.population = population
        self.stages = stages
        self._records = _layout(tuple(item for stage in stages for item in stage.records.items()))
        first_round = population.round
        self._table = np.array([self._described(stage, first_round) for stage in stages], np.int64)
        self._place = np.zeros(1, np.int64)
        operations = [stage.kernel.operations for stage in stages if stage.kernel is not None]
        self._pace = Pace.for_work_of(OVERHEAD + sum(operations))

    def _described(self, stage: Stage, first_round: int) -> list[int]:
        first = last = 0
        if stage.records:
            names = list(stage.records)
            first, last = self._records[names[0]].first, self._records[names[-1]].slots.stop
        return [*stage.addresses(), first, last, stage.next_round(first_round)]

    @property
    def stage(self) -> Stage:
        """The one in hand. After the population has died out, the one in which it did."""
        return self.stages[int(self._place[0])]

    def run(
        self, rounds: int, control: Control | None = None, shared: Array = NOTHING_SHARED
    ) -> Records:
        """Go through so many rounds, and give the records of each.

        `shared` has a line for each round, or one for all. There are fewer rounds if the
        population dies out, or if `control` asks for a pause.
        """
        population, control = self.population, control or Control()
        assert shared.dtype == float
        first, end = population.round, population.round + rounds
        records = np.zeros((rounds, self._records.size))
        while population.round < end and population.count:
            began, steps = population.round, population.walker_steps
            self._run_slice(shared, records, (first, end))
            control.report(population.round - began, population.walker_steps - steps)
            if control.should_pause():
                in_a_round = self._place[0] > 0 or population.tally[REPEATS] > 0
                end = min(end, max(population.round + bool(in_a_round), first + 1))
        done = population.round - first
        self._unfinished = records[done:][:1]
        return {
            name: records[:done, field.slots].reshape(done, *field.shape)
            for name, field in self._records.items()
        }

    def unfinished_records(self) -> Records:
        """After the population has died out: those of the earlier stages of that round."""
        names = [name for stage in self.stages[: self._place[0]] for name in stage.records]
        fields = {name: self._records[name] for name in names}
        return {k: self._unfinished[0, at.slots].reshape(at.shape) for k, at in fields.items()}

    def _run_slice(self, shared: Array, records: Array, rounds: tuple[int, int]) -> None:
        population = self.population
        most_steps = population.walker_steps + self._pace.allowance
        while True:
            arrays = self._table, self._place, population.arrays, shared, records
            status = _run_stages(*arrays, rounds, most_steps)
            if status == PAUSED:
                break
            line = population.round - rounds[0]
            numbers = shared[min(line, len(shared) - 1)]
            if status == IN_PYTHON:
                status = self._apply_in_python(numbers, records[line])
            if status == INVALID:
                culprit = int(population.tally[CULPRIT])
                raise self.stage.kernel.explain(population.block, culprit, numbers)
            if status == NO_ROOM:
                population.make_room(int(population.tally[CULPRIT]))
            if status == EXTINCT or self._pace.is_due:
                break
        self._pace.lap(used_up=population.walker_steps >= most_steps)

    def _apply_in_python(self, shared: Array, records: Array) -> int:
        population, stage, described = self.population, self.stage, self._table[self._place[0]]
        status = stage.apply(population, shared, records[described[RECORD] : described[RECORD_END]])
        if status not in (None, DONE):
            return int(status or DONE)
        described[NEXT_ROUND] = stage.next_round(population.round + 1)
        population.tally[REPEATS] = 0
        self._place[0] += 1
        return DONE


def apply_once(
    population: Population,
    stage: Stage,
    control: Control | None = None,
    shared: Array | None = None,
) -> None:
    """Outside the count of the rounds, or from within a stage in Python."""
    number = population.round
    Loop(population, [stage]).run(1, control, NOTHING_SHARED if shared is None else shared[None])
    population.tally[ROUND] = number
