"""Follow one family again, a step at a time, and keep who came from whom.

A family depends only on its key and its number, so this meets the very walkers that a job counted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdmc._engine.copying import PARENTS, new_lists, reproduce, survey
from tdmc._engine.families import contributions
from tdmc._engine.paths import Paths
from tdmc._engine.walkers import Walkers
from tdmc._statistics import Path
from tdmc._types import Array

MOST_NUMBERS = 10**6  # in the states that are held, before the lines that died out are dropped
Visit = tuple[float, Array]  # a time and a state


class Family(NamedTuple):
    """Which one to follow, as `families.follow` was told."""

    problem: Paths
    key: Array
    number: int
    limit: int
    log_unit: float = 0.0


@dataclass
class _Generation:
    """A family's walkers after one step, before they branch."""

    times: Array
    states: Array
    parents: Array  # places in the generation before
    weights: Array  # what each adds to the job's first sum by finishing here


def _generations(family: Family) -> Iterator[_Generation]:
    problem = family.problem
    walkers = problem.new_walkers(1, family.key, family.number)
    origin = walkers["log_importance"][0]
    step = 0
    while walkers.count:
        weights = np.zeros(walkers.count)
        ends = np.flatnonzero(walkers["copies"] < 0)
        if len(ends):
            finished = Walkers.of_table(walkers.fields, walkers.table()[ends])
            weights[ends] = contributions(problem, finished, origin, family.log_unit)[:, 0]
        yield _Generation(problem.times(walkers), walkers["x"], walkers.ancestors(), weights)
        walkers.mark()
        _leave_copies(family, walkers)
        step += 1
        problem.kernel_of(step).run(walkers.block, walkers.count)


def _leave_copies(family: Family, walkers: Walkers) -> None:
    lists = new_lists(walkers.count)
    parents, leavers, births = survey(walkers.block, 0, walkers.count, lists)
    wanted = walkers.count + births
    if wanted > family.limit:
        raise family.problem.runaway(walkers, lists[PARENTS, 0], family.limit)
    if wanted > walkers.room:
        walkers.make_room(2 * int(wanted))
    walkers.count = reproduce(walkers.block, walkers.count, lists, parents, leavers)


def _path(problem: Paths, visits: list[Visit], weight: float) -> Path:
    times, states = map(np.array, zip(*visits, strict=True))
    return Path(times, problem.model.typed(states), float(weight))


def branches(family: Family) -> list[Path]:
    """Every walker of a family, from the state it was born in to the one where it ended."""
    lives: list[list[Visit]] = []
    weights: dict[int, float] = {}
    previous: list[int] = []  # for each walker of the last generation, the number of its life
    for generation in _generations(family):
        current, continued = [], set()
        for place, parent in enumerate(generation.parents):
            if previous and parent not in continued:  # a parent's first copy carries its life on
                life = previous[parent]
            else:
                life = len(lives)
                lives.append([lives[previous[parent]][-2]] if previous else [])
            lives[life].append((generation.times[place], generation.states[place]))
            weights[life] = generation.weights[place]
            continued.add(parent)
            current.append(life)
        previous = current
    return [_path(family.problem, visits, weights[k]) for k, visits in enumerate(lives)]


def lineages(family: Family, draws: int, rng: np.random.Generator) -> tuple[list[Path], float]:
    """Whole paths of finished walkers, drawn in proportion to what they add; and what all add.

    Each draw is replaced by a newcomer with the chance of that one's share of the total so far,
    as in reservoir sampling.
    """
    history: list[_Generation] = []
    chosen: dict[int, Path] = {}
    total = 0.0
    held, most_held = 0, MOST_NUMBERS
    for generation in _generations(family):
        history.append(generation)
        arrived = generation.weights.sum()
        total += arrived
        replaced = np.flatnonzero(rng.random(draws) * total < arrived) if arrived else ()
        for draw in replaced:
            walker = rng.choice(len(generation.weights), p=generation.weights / arrived)
            chosen[int(draw)] = _path(family.problem, _ancestry(history, walker), 0.0)
        generation.weights = np.zeros(0)
        held += generation.states.size
        if held > most_held:
            _prune(history)
            held = sum(past.states.size for past in history)
            most_held = max(most_held, 2 * held)
    return list(chosen.values()), total


def _ancestry(history: list[_Generation], walker: int) -> list[Visit]:
    visits = []
    for past in reversed(history):
        visits.append((past.times[walker], past.states[walker]))
        walker = past.parents[walker]
    return visits[::-1]


def _prune(history: list[_Generation]) -> None:
    """Forget the walkers that have no descendant in the newest generation."""
    for later, earlier in zip(history[:0:-1], history[-2::-1], strict=True):
        kept, later.parents = np.unique(later.parents, return_inverse=True)
        earlier.times = earlier.times[kept]
        earlier.states = earlier.states[kept]
        earlier.parents = earlier.parents[kept]
