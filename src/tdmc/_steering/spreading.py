"""A weighted population of fixed size, kept spread out over the states.

It is a weighted ensemble (Huber and Kim 1996) whose bins are drawn afresh in each round. Its size
cannot blow up, whatever guides it, and its estimate of the probability is unbiased. Part of it
ignores the guide, so that it goes where a poor guide would let no family go.
"""

import math

import numpy as np

from tdmc._engine.collectors import InPython
from tdmc._engine.loop import Loop
from tdmc._engine.moves import Walk
from tdmc._engine.pace import Control
from tdmc._engine.paths import Paths
from tdmc._engine.population import Population
from tdmc._run import SharedOut
from tdmc._run.workers import Workers
from tdmc._steering import cells
from tdmc._steering.features import Observer
from tdmc._steering.moves import RISE, Guide, Moves
from tdmc._types import Array

WALKERS_PER_CELL = 8  # so that a cell seldom loses all of its walkers in one move
FEWEST_CELLS = 4  # along one ladder
MOST_CELLS = 48  # the cost of finding regions grows with them
GUIDED_EVENNESS = 0.5  # halfway between going by the flow and giving each level the same
NEGLIGIBLE = 3  # a cell this far below the log-probability cannot add 5 % to it, and is let go


def _walk(problem: Paths, steps: int) -> Walk:
    return Walk(problem.step_kernel, steps)


class SpreadPopulation:
    """`size` walkers of an unsteered `problem`, of which the share `exploring` ignores the guide.

    These arrays have an entry or a column for each walker that goes on:

    seen: its features, and last the guide's log h.
    log_weights: they add up to the chance that a path is still going.
    origins: the guide's log h where its line of descent began.
    log_families_needed: of the number that would be as dense as this population was, all along
        its line of descent. See `checking.py`.
    """

    def __init__(
        self,
        problem: Paths,
        observer: Observer,
        guide: Guide | None,
        size: int,
        exploring: float,
        key: Array,
        workers: Workers,
        control: Control,
    ) -> None:
        self.problem = problem
        self.observer = observer
        self.guide = guide
        self.size = size
        self.exploring = exploring
        self.rng = np.random.default_rng(key[3:])
        self.step = 0
        self.log_probability = -math.inf  # of the event, by the walkers that have scored so far
        self.arrivals: list[Array] = []  # their log-weights and log_families_needed

        self._population = Population(problem, problem.new_walkers(size, key), key[3:7], size, size)
        self._population.resample(np.flatnonzero(self._population["copies"] == 1))
        self.seen = self._look()
        self.log_weights = np.full(self.count, -math.log(size))
        self.origins = self.log_committors
        self.log_families_needed = np.full(self.count, -math.inf)

        self._interval = 1.0
        self._control = control
        self._move = SharedOut(problem, _walk, workers, control)
        stages = [InPython(self._resample), self._move, InPython(self._collect)]
        self._loop = Loop(self._population, stages)

    @property
    def count(self) -> int:
        return self._population.count

    @property
    def log_committors(self) -> Array:
        """The guide's log h for each walker, or 0 if there is no guide."""
        return np.asarray(self.seen[-1])

    def advance(self, longest: float) -> Moves:
        """One round: resample, move on by at most `longest` steps, and see what came of it."""
        wanted = self.guide.interval if self.guide else self._interval
        self._interval = min(wanted, max(longest, 1))
        self._move.steps = round(self._interval)
        self._loop.run(1, self._control)
        self.step += self._move.steps
        if self.guide is None:
            self._adjust_interval(self._moves)
        return self._moves

    def _look(self) -> Array:
        return self.observer(self._population, self.guide.network if self.guide else None)

    def _follow(self, parents: Array) -> None:
        """Replace the walkers by copies of those at these places."""
        self._population.resample(parents)
        self.log_weights = self.log_weights[parents]
        self.origins = self.origins[parents]
        self.log_families_needed = self.log_families_needed[parents]

    # The selection.

    def _resample(self) -> None:
        """Systematically, in an order that puts like walkers side by side."""
        shares, order = self._shares()
        teeth = self.size - 1e-6  # so that rounding cannot add a walker
        copies_so_far = np.floor(np.cumsum(shares[order]) * teeth + self.rng.random())
        parents = np.repeat(order, np.diff(copies_so_far, prepend=0).astype(int))
        self.log_weights = self.log_weights - np.log(np.maximum(shares * self.size, 1e-300))
        needed_here = self.origins - self.log_committors - self.log_weights
        self.log_families_needed = np.maximum(self.log_families_needed, needed_here)
        self._follow(parents)
        self.seen = self.seen.take(parents, axis=1)
        self._population["copies"] = 1.0
        self._clocks = self._population[self.problem.stepping.clock]

    def _shares(self) -> tuple[Array, Array]:
        """Each walker's share of the population, and an order in which neighbours are alike.

        Of the walkers that explore, half are spread evenly over the levels of the ladders, and half
        over regions of the whole state. The others follow the guide.
        """
        count = int(np.clip(self.size // WALKERS_PER_CELL, FEWEST_CELLS, MOST_CELLS))
        guessed = self.guide.log_probability if self.guide else -math.inf
        least = max(self.log_probability, guessed) - NEGLIGIBLE
        has_arrived = least > -math.inf
        levels = [cells.levels(ladder, count) for ladder in self._ladders(has_arrived)]
        first_centre = int(self.rng.integers(self.count))
        regions = cells.far_apart(cells.standardised(self.seen[:-1]), first_centre, count)

        by_region = cells.evened(regions, self.log_weights, 1, least)
        by_level = [cells.evened(bins, self.log_weights, 1, least) for bins in levels]
        shares = (np.mean(by_level, axis=0) + by_region) / 2 if levels else by_region
        if self.guide is not None:
            guided = cells.evened(
                levels[0], self.log_weights + self.log_committors, GUIDED_EVENNESS
            )
            shares = self.exploring * shares + (1 - self.exploring) * guided
        keys = regions * count + (levels[0] if levels else 0)
        return shares, np.argsort(keys.astype(np.int16), kind="stable")

    def _ladders(self, has_arrived: bool) -> list[Array]:
        """A ladder is a number for each walker, at every level of which some are to be kept."""
        margin = self.observer.margin
        rising = [self.log_committors] if self.guide else []
        if margin is not None:
            rising.append(self.seen[margin])
        weights = np.exp(self.log_weights - self.log_weights.max())
        # Levels below the usual lead nowhere, so they count as one.
        ladders = [np.maximum(line, np.average(line, weights=weights)) for line in rising]
        ladders += list(self.seen[self.observer.coordinates])
        if margin is not None and not has_arrived:  # even steps of the margin may never get there
            ladders.append(cells.rarity(self.seen[margin], self.log_weights))
        return ladders

    # The collector.

    def _collect(self) -> None:
        """Record the moves, score the walkers that have finished, and drop all that have ended."""
        population = self._population
        copies = population["copies"]
        goes_on = copies == 1
        self._moves = moves = Moves(
            starts=self.seen,
            ends=self.seen.copy(),
            log_weights=self.log_weights,
            steps=np.full(self.count, self._move.steps),
            carried=goes_on.astype(float),
            finished=copies < 0,
            scored=np.zeros(self.count, bool),
            ticks=np.where(goes_on, population[self.problem.stepping.clock] - self._clocks, 0.0),
        )
        if moves.finished.any():
            self._score(moves)
        if not goes_on.all():
            self._follow(np.flatnonzero(goes_on))
        self.seen = self._look()
        moves.ends[:, goes_on] = self.seen

    def _score(self, moves: Moves) -> None:
        finished = self._population.offspring(np.flatnonzero(moves.finished))
        moves.scored[moves.finished] = self.problem.scores(finished)[:, 0] > 0
        if self.observer.at_horizon:
            moves.ends[:, moves.finished] = self.observer(finished)
        logs = self.log_weights[moves.scored]
        self.arrivals.append(np.array([logs, self.log_families_needed[moves.scored]]))
        self.log_probability = np.logaddexp.reduce(logs, initial=self.log_probability)

    def _adjust_interval(self, moves: Moves) -> None:
        """With no guide, take log h to rise evenly along the population, as its weights fall.

        Then lengthen the interval if that log h changed by less than RISE, or else shorten it.
        """
        lines = self.observer.progress or self.observer.components
        starts, ends = moves.starts[lines], moves.ends[lines]
        spans = np.ptp(np.hstack([starts, ends]), axis=1) + 1e-300
        rises = np.ptp(moves.log_weights) * (ends - starts) / spans[:, None]
        is_slow = np.mean(rises**2) < RISE**2 / 2  # with room to spare, since this is only a guess
        self._interval = max(self._interval * (1.25 if is_slow else 0.8), 1)
