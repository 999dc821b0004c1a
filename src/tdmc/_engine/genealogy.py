"""Follow one family again, a step at a time, and keep who came from whom.

A family depends only on its key and its number, so this meets the very walkers that a job counted.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tdmc._compiler import Array, read, write
from tdmc._engine.families import contributions, runaway
from tdmc._engine.problem import Problem
from tdmc._engine.rows import FAMILY, FATE, IMPORTANCE
from tdmc._engine.walkers import new_lists, reproduce, survey, with_room
from tdmc._statistics import Path


@dataclass
class _Generation:
    """A family's walkers after one step, before they branch."""

    times: Array
    states: Array
    parents: Array  # places in the generation before
    weights: Array  # what each adds to the job's first sum by finishing here


def _generations(problem: Problem, key: Array, family: int, limit: int) -> Iterator[_Generation]:
    block, count, step = problem.begin(1, key, family), 1, 0
    origin = read(block, [IMPORTANCE], 1)[0]
    while count:
        fates, parents = read(block, [FATE, FAMILY], count).T
        weights, ends = np.zeros(count), np.flatnonzero(fates < 0)
        if len(ends):
            finished = np.zeros_like(block)
            write(finished, slice(None), read(block, slice(None), count)[ends])
            finished[:, FAMILY] = 0
            scores = problem.scores(finished, len(ends))[:, 0]
            weights[ends] = contributions(problem, finished, len(ends), origin)[2] * scores
        times, states = problem.times(block, count), problem.positions(block, count)
        yield _Generation(times, states, parents.astype(np.int64), weights)
        write(block, [FAMILY], np.arange(count)[:, None])  # copies inherit it, and so their parent
        lists = new_lists(count)
        parent_count, leavers, births = survey(block, 0, count, lists)
        if count + births > limit:
            raise runaway(problem, block, lists[0, 0], limit)
        block = with_room(block, count + int(births))
        count, step = reproduce(block, count, lists, parent_count, leavers), step + 1
        problem.kernel_of(step).run(block, count)


def _path(problem: Problem, visits: list[tuple[float, Array]], weight: float) -> Path:
    times, states = map(np.array, zip(*visits, strict=True))
    return Path(times, problem.model.typed(states), float(weight))


def branches(problem: Problem, key: Array, limit: int) -> list[Path]:
    """Every walker of a family, from the state it was born in to the one where it ended."""
    lives: list[list[tuple[float, Array]]] = []
    weights: dict[int, float] = {}
    owners: list[int] = []
    for step, generation in enumerate(_generations(problem, key, 0, limit)):
        continued, next_owners = set(), []
        for time, state, parent, weight in zip(*vars(generation).values(), strict=True):
            born = step == 0 or parent in continued
            if born:
                lives.append([lives[owners[parent]][-2]] if step else [])
            next_owners.append(len(lives) - 1 if born else owners[parent])
            continued.add(parent)
            lives[next_owners[-1]].append((time, state))
            weights[next_owners[-1]] = weight
        owners = next_owners
    return [_path(problem, life, weights[k]) for k, life in enumerate(lives)]


def _prune(history: list[_Generation]) -> None:
    """Forget the walkers that have no descendant in the newest generation."""
    for later, earlier in zip(history[:0:-1], history[-2::-1], strict=True):
        kept, later.parents = np.unique(later.parents, return_inverse=True)
        earlier.times, earlier.states = earlier.times[kept], earlier.states[kept]
        earlier.parents = earlier.parents[kept]


def lineages(
    problem: Problem, key: Array, family: int, limit: int, draws: int, rng: np.random.Generator
) -> tuple[list[Path], float]:
    """Whole paths of finished walkers, drawn in proportion to what they add; and what all add."""
    history: list[_Generation] = []
    chosen: dict[int, Path] = {}
    total, held, prune_at = 0.0, 0, 10**6
    for generation in _generations(problem, key, family, limit):
        history.append(generation)
        arrived = generation.weights.sum()
        total += arrived
        for draw in np.flatnonzero(rng.random(draws) * total < arrived) if arrived else ():
            walker, visits = rng.choice(len(generation.weights), p=generation.weights / arrived), []
            for past in reversed(history):
                visits.append((past.times[walker], past.states[walker]))
                walker = past.parents[walker]
            chosen[int(draw)] = _path(problem, visits[::-1], 0.0)
        generation.weights = np.zeros(0)
        held += generation.states.size
        if held > prune_at:
            _prune(history)
            held = sum(past.states.size for past in history)
            prune_at = max(prune_at, 2 * held)
    return list(chosen.values()), total
