"""A weighted population of fixed size, kept spread out over the states.

Its size cannot blow up, whatever guides it, and its estimate of the probability is unbiased. Part
of it ignores the guide, so that it goes where a poor guide would let no family go.
"""

import math
from dataclasses import dataclass

import numpy as np

from tdmc._compiler import Array, read, write
from tdmc._engine.families import Stack
from tdmc._engine.pace import Pace, Report
from tdmc._engine.problem import Problem, clock_row
from tdmc._engine.rows import FAMILY, LOWEST_TICKET
from tdmc._steering import cells
from tdmc._steering.features import Observer
from tdmc._steering.network import Network

WALKERS_PER_CELL, MOST_CELLS = 8, 48
RISE = 2.5  # the typical change in log h between two resamplings


@dataclass(frozen=True)
class Guide:
    """What one pilot hands on to the next."""

    network: Network
    log_probability: float  # -inf if that pilot only came near the event
    interval: int  # the steps between resamplings


@dataclass
class Moves:
    """What became of walkers between two resamplings, with an entry or a column for each."""

    starts: Array  # what the Observer saw
    ends: Array  # the same; for a walker that ended before the horizon, as at the start
    log_weights: Array
    steps: Array
    carried: Array  # 1 for a walker that went on, and 0 for one that ended
    finished: Array  # whether it ended in a way that might score
    scored: Array
    ticks: Array  # what passed on its clock, if it went on

    @classmethod
    def begin(cls, starts: Array, log_weights: Array, steps: int) -> "Moves":
        count = len(log_weights)
        (carried, ticks), (finished, scored) = np.zeros((2, count)), np.zeros((2, count), bool)
        lengths = np.full(count, steps)
        return cls(starts, starts.copy(), log_weights, lengths, carried, finished, scored, ticks)


class Population:
    """`exploring` is the share of the walkers that ignore the guide."""

    def __init__(
        self,
        problem: Problem,
        observer: Observer,
        guide: Guide | None,
        size: int,
        exploring: float,
        key: Array,
        report: Report,
    ) -> None:
        self.problem, self.observer, self.guide = problem, observer, guide
        self.size, self.exploring, self.report, self._pace = size, exploring, report, Pace()
        self.rng = np.random.default_rng(key[3:])
        self.stack = Stack(problem, key, 0, size, size, window=size)
        self.stack.settle()
        self.stack.take_finished()
        self._set(FAMILY, np.arange(self.count))  # each walker's place, which its copies inherit
        self.step, self.interval, self.log_probability = 0, 1.0, -math.inf
        self.seen, self.log_weights = self._look(), np.full(self.count, -math.log(size))
        # Along each line of descent: the guide's log h at the start, and the log of the number of
        # families that would be as dense all the way as this population was. See checking.py.
        self.origins, self.needs = self.seen[-1], np.full(self.count, -math.inf)
        self.arrivals: list[Array] = []  # the log-weights and needs of the walkers that scored

    @property
    def count(self) -> int:
        return self.stack.count

    def _get(self, row: int) -> Array:
        return read(self.stack.block, [row], self.count)[:, 0]

    def _set(self, row: int, values: Array) -> None:
        write(self.stack.block, [row], values[:, None])

    def _look(self) -> Array:
        network = self.guide.network if self.guide else None
        return self.observer(self.stack.block, self.count, network)

    def _follow(self) -> Array:
        """Catch up with the walkers' new places. Gives the old ones."""
        old = self._get(FAMILY).astype(np.int64)
        self.log_weights, self.origins, self.needs = (
            line[old] for line in (self.log_weights, self.origins, self.needs)
        )
        self._set(FAMILY, np.arange(len(old)))
        return old

    def _ladders(self, found: bool) -> list[Array]:
        """The numbers along which to keep walkers at every level."""
        margin, weights = self.observer.margin, np.exp(self.log_weights - self.log_weights.max())
        upward = [self.seen[-1]] if self.guide else []
        upward += [] if margin is None else [self.seen[margin]]
        ladders = [np.maximum(line, np.average(line, weights=weights)) for line in upward]
        ladders += list(self.seen[self.observer.coordinates])
        if margin is not None and not found:  # even steps of it may never get there
            ladders.append(cells.rarity(self.seen[margin], self.log_weights))
        return ladders

    def _shares(self) -> tuple[Array, Array]:
        """Each walker's share of the population, and an order in which neighbours are alike."""
        count = int(np.clip(self.size // WALKERS_PER_CELL, 4, MOST_CELLS))
        # No cell can add more than its weight, so those far below the answer are let go.
        least = max(self.log_probability, self.guide.log_probability if self.guide else -np.inf) - 3
        levels = [cells.levels(line, count) for line in self._ladders(least > -np.inf)]
        first = int(self.rng.integers(self.count))
        regions = cells.far_apart(cells.standardised(self.seen[:-1]), first, count)
        spread = [cells.evened(bins, self.log_weights, 1, least) for bins in (*levels, regions)]
        shares = (np.mean(spread[:-1] or spread, axis=0) + spread[-1]) / 2
        if self.guide is not None:
            guided = cells.evened(levels[0], self.log_weights + self.seen[-1], 0.5)
            shares = self.exploring * shares + (1 - self.exploring) * guided
        keys = regions * count + (levels[0] if levels else 0)
        return shares, np.argsort(keys.astype(np.int16), kind="stable")

    def _resample(self) -> None:
        shares, order = self._shares()
        passed = np.floor(np.cumsum(shares[order]) * (self.size - 1e-6) + self.rng.random())
        copies = np.empty(len(shares))
        copies[order] = np.diff(passed, prepend=0)
        self.log_weights = self.log_weights - np.log(np.maximum(shares * self.size, 1e-300))
        self.needs = np.maximum(self.needs, self.origins - self.seen[-1] - self.log_weights)
        self._set(LOWEST_TICKET, np.zeros(len(shares)))
        self.stack.replace(copies)
        self.seen = self.seen.take(self._follow(), axis=1)

    def _move(self, steps: int) -> None:
        stack, self.step = self.stack, self.step + steps
        while steps and stack.count:
            rounds, before = min(steps, self._pace.allowance), stack.walker_steps
            stack.walk(rounds)
            self._pace.lap(used_up=rounds == self._pace.allowance)
            self.report(0, stack.walker_steps - before)
            steps -= rounds
        stack.settle()

    def _score(self, moves: Moves) -> None:
        block, count = self.stack.finished, self.stack.take_finished()
        if count:
            ended = read(block, [FAMILY], count)[:, 0].astype(np.int64)
            moves.finished[ended] = True
            moves.scored[ended] = self.problem.scores(block, count)[:, 0] > 0
            if self.observer.at_horizon:
                moves.ends[:, ended] = self.observer(block, count)
            logs = self.log_weights[moves.scored]
            self.arrivals.append(np.array([logs, self.needs[moves.scored]]))
            self.log_probability = np.logaddexp.reduce(logs, initial=self.log_probability)

    def advance(self, longest: float) -> Moves:
        """Resample, and move on by at most `longest` steps."""
        self._resample()
        self.interval = min(self.guide.interval if self.guide else self.interval, max(longest, 1))
        steps, clock = round(self.interval), clock_row(self.problem.model)
        moves, clocks = Moves.begin(self.seen, self.log_weights, steps), self._get(clock)
        self._move(steps)
        self._score(moves)
        going, self.seen = self._follow(), self._look()
        moves.carried[going], moves.ends[:, going] = 1.0, self.seen
        moves.ticks[going] = self._get(clock) - clocks[going]
        if self.guide is None:
            self._keep_pace(moves)
        return moves

    def _keep_pace(self, moves: Moves) -> None:
        """With no guide, take log h to rise evenly along the population, as its weights fall."""
        lines = self.observer.progress or self.observer.components
        starts, ends = moves.starts[lines], moves.ends[lines]
        spans = np.ptp(np.hstack([starts, ends]), axis=1) + 1e-300
        rises = np.ptp(moves.log_weights) * (ends - starts) / spans[:, None]
        slow = np.mean(rises**2) < RISE**2 / 2  # with room to spare, since this is only a guess
        self.interval = max(self.interval * (1.25 if slow else 0.8), 1)
