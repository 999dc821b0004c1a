"""Count the ancestors behind a smoothed estimate. If few are left, its spread is too small."""

import math
from collections.abc import Iterator

import numpy as np

from tdmc._engine.population import Population
from tdmc._engine.stages import Stage
from tdmc._types import Array


class Census(Stage):
    """Marks the walkers after the first row, a `lag` later, and then ever more seldom. A `lag`
    after each mark, it counts how many of the marked have descendants.

    `fewest` is the lowest effective number that it has seen, and the row that they belong to.
    """

    def __init__(self, lag: int) -> None:
        self.lag = lag
        self.fewest: tuple[float, ...] = math.inf, 0.0

    def _marks(self, last: int) -> Iterator[int]:
        """The rows, from 0, up to and including the first one beyond `last`."""
        row = 0
        yield row
        while row <= last:
            row = max(2 * row, self.lag)
            yield row

    def next_round(self, earliest: int) -> int:
        rows = (row for mark in self._marks(earliest) for row in (mark, mark + self.lag))
        return min(row for row in rows if row >= earliest)

    def apply(self, population: Population, shared: Array, record: Array) -> None:
        row = population.round
        marks = set(self._marks(row))
        if row - self.lag in marks:
            self.fewest = min(self.fewest, (_effective_ancestors(population), row - self.lag))
        if row in marks:
            population.mark()

    def fewest_so_far(self, population: Population) -> tuple[float, ...]:
        """With those of the latest mark, whose lag may not have passed."""
        last = population.round - 1
        if not self.lag or last < 0:
            return self.fewest
        mark = max(row for row in self._marks(last) if row <= last)
        if last - mark >= self.lag:
            return self.fewest
        return min(self.fewest, (_effective_ancestors(population), mark))


def _effective_ancestors(population: Population) -> float:
    shares = np.bincount(population.ancestors(), population.weights())
    return float(1 / (shares @ shares))
