"""Walkers that move together, and whose number is controlled."""

import math
from collections.abc import Mapping

import numpy as np

from tdmc._compiler import TILE
from tdmc._engine import tally
from tdmc._engine.copying import draw, new_lists
from tdmc._engine.fields import Fields
from tdmc._engine.problem import Problem
from tdmc._engine.tally import PopulationArrays
from tdmc._engine.walkers import Walkers
from tdmc._errors import FileError
from tdmc._types import Array

# The figures that a checkpoint keeps, by name.
STORED = {
    "round": tally.ROUND,
    "walker_steps": tally.WALKER_STEPS,
    "log_scale": tally.LOG_SCALE,
    "highest": tally.LEVEL,
    "total": tally.TOTAL,
    "squares": tally.SQUARES,
    "branchings": tally.BRANCHINGS,
    "spread": tally.SPREAD,
}


def room_for(count: float) -> int:
    """A branching misses its target by about the root of the count. More is found if need be."""
    return int(count + 8 * math.sqrt(count)) + TILE


class Population(Walkers):
    """About `target` walkers. More than `limit` are a runaway."""

    def __init__(
        self, problem: Problem, walkers: Walkers, stream: Array, target: int, limit: int
    ) -> None:
        """The walkers count equally, and stand for a weight of 1 in all."""
        self.problem = problem
        self.stream = stream.copy()
        self.target = target
        self.limit = limit
        self.tally = np.zeros(tally.TALLY_SIZE)
        self.tally[tally.LOG_SCALE] = -math.log(target)
        self.fields = walkers.fields
        self.become(walkers)

    def become(self, walkers: Walkers) -> None:
        self.block = walkers.block
        self.count = walkers.count
        self.lists = new_lists(self.room)

    @classmethod
    def resume(cls, problem: Problem, state: Mapping[str, Array]) -> "Population":
        target = int(state["target"])
        table = _rearranged(state["walkers"], str(state["fields"]).split(), problem.fields)
        walkers = Walkers.of_table(problem.fields, table, room_for(max(target, len(table))))
        population = cls(problem, walkers, state["stream"], target, int(state["limit"]))
        for name, place in STORED.items():
            population.tally[place] = state[name]
        return population

    def state(self) -> dict[str, Array]:
        """All that is needed to carry on, between two rounds. Checkpoints hold it."""
        found = {name: self.tally[place] for name, place in STORED.items()}
        found |= {"walkers": self.table(), "fields": " ".join(self.fields)}
        found |= {"stream": self.stream.copy(), "target": self.target, "limit": self.limit}
        return {name: np.asarray(value) for name, value in found.items()}

    def copy(self) -> "Population":
        walkers = Walkers.blank(self.fields, self.count, self.room)
        walkers.tiles[...] = self.tiles
        twin = Population(self.problem, walkers, self.stream, self.target, self.limit)
        twin.tally[...] = self.tally
        return twin

    @property
    def count(self) -> int:
        return int(self.tally[tally.COUNT])

    @count.setter
    def count(self, count: int) -> None:
        self.tally[tally.COUNT] = count

    @property
    def round(self) -> int:
        """How many it has completed."""
        return int(self.tally[tally.ROUND])

    @property
    def walker_steps(self) -> int:
        return int(self.tally[tally.WALKER_STEPS])

    @property
    def branchings(self) -> int:
        return int(self.tally[tally.BRANCHINGS])

    @property
    def spread(self) -> float:
        """The weights' standard deviation over their mean, on average at a branching."""
        return float(self.tally[tally.SPREAD] / max(self.branchings, 1))

    @property
    def arrays(self) -> PopulationArrays:
        return PopulationArrays(self.block, self.lists, self.stream, self.tally)

    def weights(self) -> Array:
        """As they were last weighed. They add up to 1."""
        return np.asarray(self["weight"] / self.tally[tally.TOTAL])

    @property
    def effective_size(self) -> float:
        return float(self.tally[tally.TOTAL] ** 2 / self.tally[tally.SQUARES])

    def log_weights(self) -> Array:
        """What each walker counts for. Their sum estimates the mean weight of a path."""
        return np.asarray(self.tally[tally.LOG_SCALE] + self["log_weight"] - self["log_importance"])

    def generator(self) -> np.random.Generator:
        """For a stage in Python. Each is fresh, and follows from the population's own stream."""
        return np.random.default_rng([int(draw(self.stream) * 2**52) for _ in range(2)])

    def resample(self, parents: Array) -> None:
        """Replace the walkers by copies of those at the places `parents`, in that order."""
        self.require_within_limit(len(parents))
        self.become(self.offspring(parents, room_for(len(parents))))

    def require_within_limit(self, count: float) -> None:
        if count > max(self.limit, 4 * self.target):
            heaviest = int(np.argmax(self["copies"]))
            raise self.problem.runaway(self, heaviest, self.limit)

    def make_room(self, count: int) -> None:
        self.require_within_limit(count)
        super().make_room(room_for(1.25 * count))  # so that steady growth seldom needs a copy
        self.lists = new_lists(self.room)


def _rearranged(table: Array, names: list[str], fields: Fields) -> Array:
    """Stored walkers, whose fields had these `names`, as they are laid out now."""
    stored = Fields({name: fields[name].shape for name in names if name in fields})
    if stored.size != table.shape[1] or stored.keys() != fields.keys():
        raise FileError(f"The checkpoint's walkers do not carry just the fields {list(fields)}.")
    return np.hstack([table[:, stored[name].slots] for name in fields])
