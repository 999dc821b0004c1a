"""A controlled population as a task."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tdmc._engine.loop import MOST_ROUNDS, NOTHING_SHARED, Loop, Records
from tdmc._engine.pace import Control
from tdmc._engine.population import Population, room_for
from tdmc._engine.problem import Problem
from tdmc._engine.selection import new_population
from tdmc._engine.stages import Stage
from tdmc._errors import InputError, whole
from tdmc._run.memory import require_memory
from tdmc._run.task import Advanced, Task
from tdmc._storage import Entry
from tdmc._types import Array


@dataclass(frozen=True, kw_only=True)
class PopulationTask(Task):
    """About `target` walkers, through rounds of the stages that a subclass names."""

    key: Array
    target: int
    limit: int
    units: range

    def stages(self, problem: Any, population: Population) -> Sequence[Stage]:
        raise NotImplementedError

    def shared(self, problem: Any, rounds: range) -> Array:
        """What the walkers share: a line for each of these rounds, or one for all."""
        return NOTHING_SHARED

    def logs(self, problem: Any, population: Population, records: Records) -> dict[str, Array]:
        """What to keep of the records of the rounds that the population has just been through."""
        return {}

    def begin(self, problem: Problem, control: Control) -> Population:
        return new_population(problem, self.key, self.target, self.limit)

    def resume(self, problem: Problem, state: Entry) -> Population:
        return Population.resume(problem, state)

    def advance(
        self, problem: Problem, live: Population, units: range, control: Control
    ) -> Advanced:
        rounds = units[:MOST_ROUNDS]
        loop = Loop(live, self.stages(problem, live))
        records = loop.run(len(rounds), control, self.shared(problem, rounds))
        count = live.round - units.start if live.count else len(units)  # the dead have no more
        return Advanced(count, self.logs(problem, live, records))


def replica_sizes(
    problem: Problem, walkers: int, replicas: int | None, default: int, *, least: int
) -> list[int]:
    """Share the walkers out. Each replica needs at `least` so many."""
    count = default if replicas is None else whole("replicas", replicas)
    if least * count > walkers:
        raise InputError(f"{walkers} walkers cannot be split into {count} replicas.")
    require_memory(problem.fields.size * count * room_for(walkers / count), walkers=walkers)
    return [(walkers + k) // count for k in range(count)]
