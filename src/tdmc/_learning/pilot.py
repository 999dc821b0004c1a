"""A pilot run: a weighted population of fixed size, kept spread out over the coordinates.

Its size cannot blow up, whatever guides it. It records where the weight of each walker goes over
one slice of time, which is all that a fit needs.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._compiler.kernel import read, write
from tdmc._engine.families import Stack
from tdmc._engine.importance import Importance
from tdmc._engine.problem import Problem, Readout
from tdmc._engine.threads import Pace, Report
from tdmc._engine.walkers import EXCESS, FAMILY, LOWEST_TICKET

WALKERS_PER_BIN = 24
MOST_BINS = 64  # along one coordinate
FLATTENING = 0.5  # 0 would follow the guide alone, and 1 would fill every bin alike
EXPLORING = 0.4  # the share of walkers that ignore the guide, so that it cannot hide its own errors
REPLACED = 0.4  # resample about as often as this share of the walkers needs replacing
RESAMPLINGS_PER_E_FOLD = 2
RESAMPLINGS_PER_SLICE = 4
MOST_SLICES = 256
LOWEST_LOG_WEIGHT = -680.0  # a lighter walker could add nothing that a double can hold


@dataclass
class Slice:
    """What became of each walker, over `steps` steps from `step`.

    A walker's copies each carry an equal share of it. A copy is followed until it ends, the slice
    does, or resampling removes it: its last place is then noted, which is far less noisy than
    scoring it 0 and another walker double.
    """

    step: int
    steps: int
    starts: Array  # the coordinates of each walker
    log_weights: Array
    scored: Array  # by its copies, each for its share
    # The rest have an entry for each copy that had not ended when last seen.
    ends: Array
    elapsed: Array  # as a fraction of the slice
    parents: Array
    shares: Array


@dataclass(frozen=True)
class Guide:
    """What one pilot hands on to the next."""

    importance: Importance
    log_scored: float
    least_interval: float


def _evened(bins: Array, logs: Array, flattening: float, least: float = -np.inf) -> Array:
    """Shares in proportion to exp(logs) within a bin, and evened out between the bins.

    A bin whose total is below exp(least) is not raised any further than one at that level.
    """
    peaks = np.full(bins.max() + 1, -np.inf)
    np.maximum.at(peaks, bins, logs)
    shares = np.exp(logs - peaks[bins])
    sums = np.maximum(np.bincount(bins, shares), 1)
    full = np.isfinite(peaks)
    peaks[full] -= flattening * np.maximum(peaks[full] + np.log(sums[full]), least)
    shares *= np.exp(peaks - peaks.max())[bins]
    return np.asarray(shares / shares.sum())


def _binnings(z: Array, size: int) -> list[Array]:
    """Coarse bins fill the space. Fine bins along its axes and diagonals push the extremes on."""
    unit, bins = _unit(z.T), max(size // WALKERS_PER_BIN, 2)
    coarse = min(max(round(bins ** (1 / len(unit))), 2), MOST_BINS)
    joint = np.ravel_multi_index(tuple((unit * coarse).astype(np.int64)), (coarse,) * len(unit))
    if len(unit) == 1:
        return [joint]
    signs = itertools.product([1], *[(1, -1)] * (len(unit) - 1))
    diagonals = _unit(np.array([sum(map(np.multiply, sign, unit)) for sign in signs]))
    return [joint, *(np.vstack([unit, diagonals]) * min(bins // 2, MOST_BINS)).astype(np.int64)]


def _unit(lines: Array) -> Array:
    """Each line, scaled to run from 0 to just under 1."""
    lines = np.ascontiguousarray(lines)
    low, span = lines.min(axis=1, keepdims=True), np.ptp(lines, axis=1, keepdims=True)
    return np.asarray((lines - low) * ((1 - 1e-9) / np.where(span > 0, span, 1.0)))


class Pilot:
    def __init__(
        self,
        problem: Problem,
        coordinates: Readout,
        guide: Guide | None,
        size: int,
        key: Array,
        report: Report,
    ) -> None:
        self.problem, self.coordinates, self.guide = problem, coordinates, guide
        self.size, self.report = size, report
        self.rng = np.random.default_rng(key[3:])
        self.stack = Stack(problem, key, 0, size, size, window=size)
        self.stack.settle()
        self.stack.take_finished()
        self.interval = self.least_interval = guide.least_interval if guide else 1.0
        self.step = self.resamplings = 0
        self.log_scored = -np.inf  # the pilot's own estimate of the probability, so far
        self.log_expected = guide.log_scored if guide else -np.inf
        self.slices: list[Slice] = []
        self._pace = Pace()
        self.z = coordinates(self.stack.block, self.stack.count)
        self._set(EXCESS, np.full(self.stack.count, -np.log(size)))

    def _get(self, row: int) -> Array:
        return read(self.stack.block, [row], self.stack.count)[:, 0]

    def _set(self, row: int, values: Array) -> None:
        write(self.stack.block, [row], values[:, None])

    def _resample(self) -> Array:
        """Gives the copies left of each walker. FAMILY then says which one a copy is of."""
        log_weights, binnings = self._get(EXCESS), _binnings(self.z, self.size)
        # No bin can add more than its weight, so those far below the answer are let go.
        least = max(self.log_scored, self.log_expected) - 3
        shares = np.mean([_evened(bins, log_weights, 1, least) for bins in binnings], axis=0)
        if self.guide is not None:
            time = self.problem.model.dynamics._time(self.step)
            logs = log_weights + self.guide.importance.at(*self.z.T, t=time)
            guided = _evened(binnings[0], logs, FLATTENING)
            shares = EXPLORING * shares + (1 - EXPLORING) * guided
        order = np.argsort(binnings[0].astype(np.int16), kind="stable")
        shares = np.minimum(shares, np.exp(np.minimum(log_weights - LOWEST_LOG_WEIGHT, 0)))
        passed = np.floor(np.cumsum(shares[order]) * (self.size - 1e-6) + self.rng.random())
        copies = np.empty(len(shares))
        copies[order] = np.diff(passed, prepend=0)
        self._set(EXCESS, log_weights - np.log(np.maximum(shares * self.size, 1e-300)))
        self._set(LOWEST_TICKET, np.zeros(len(shares)))
        self._set(FAMILY, np.arange(len(shares)))
        self.stack.replace(copies)
        self.interval = max(
            self.interval * (1.25 if np.mean(copies == 0) < REPLACED else 0.8), self.least_interval
        )
        self.resamplings += 1
        return copies

    def _move(self, steps: int) -> tuple[Array, Array]:
        """Gives the FAMILY and the score of each walker that finished."""
        stack, self.step = self.stack, self.step + steps
        while steps and stack.count:
            rounds, before = min(steps, self._pace.allowance), stack.walker_steps
            stack.walk(rounds)
            self._pace.lap(used_up=rounds == self._pace.allowance)
            self.report(0, stack.walker_steps - before)
            steps -= rounds
        stack.settle()
        finished = stack.take_finished()
        family, log_weights = read(stack.finished, [FAMILY, EXCESS], finished).T
        scores = self.problem.scores(stack.finished, finished)[:, 0]
        self.log_scored = np.logaddexp.reduce(log_weights[scores > 0], initial=self.log_scored)
        self.z = self.coordinates(stack.block, stack.count)
        return family.astype(np.int64), scores

    def run_slice(self, steps: int) -> None:
        first = self.step
        self._resample()
        starts, log_weights = self.z[self._families()], self._get(EXCESS)
        parents, shares = np.arange(len(starts)), np.ones(len(starts))
        scored, last_seen = np.zeros(len(starts)), []
        while True:
            left = first + steps - self.step
            self._set(FAMILY, np.arange(len(parents)))
            finished, scores = self._move(left // max(round(left / self.interval), 1))
            np.add.at(scored, parents[finished], shares[finished] * scores)
            going = self._families()
            parents, shares = parents[going], shares[going]
            over = self.step == first + steps or not len(going)
            copies = np.zeros(len(going)) if over else self._resample()
            gone = np.flatnonzero(copies == 0)
            elapsed = np.full(len(gone), (self.step - first) / steps)
            last_seen.append((self.z[gone], elapsed, parents[gone], shares[gone]))
            if over:
                break
            originals = self._families()
            parents, shares = parents[originals], shares[originals] / copies[originals]
        self.interval = min(self.interval, 2.0 * steps)
        ends = map(np.concatenate, zip(*last_seen, strict=True))
        self.slices.append(Slice(first, steps, starts, log_weights, scored, *ends))

    def _families(self) -> Array:
        return self._get(FAMILY).astype(np.int64)

    def run_to_horizon(self, bounds: Sequence[int], kept: int) -> None:
        """Run in slices between the steps in `bounds`, and keep those from step `kept` on."""
        assert self.problem.steps is not None
        for stop in bounds[1:]:
            if self.stack.count:
                self.run_slice(min(stop, self.problem.steps) - self.step)
                if self.step <= kept:
                    self.slices.pop()

    def _slices(self, most: int) -> Iterator[None]:
        """Run slices while asked. They lengthen as a run drags on, so `most` bounds only memory."""
        while self.stack.count and len(self.slices) < min(most, MOST_SLICES):
            self.run_slice(max(round(RESAMPLINGS_PER_SLICE * self.interval), self.step // 32))
            yield

    def run_out(self, most_slices: int) -> None:
        """Run until the last third of the time has added next to nothing."""
        history = [(0, -np.inf)]
        for _ in self._slices(most_slices):
            history.append((self.step, self.log_scored))
            earlier = max(log for step, log in history if 3 * step <= 2 * self.step)
            if self.log_scored < earlier + 0.1:
                return

    def run_steadily(self, duration: int, most_slices: int) -> int:
        """Run for `duration` steps; or if that is 0, for far longer than its first hit takes."""
        for _ in self._slices(most_slices):
            if not duration and self.log_scored > -np.inf:
                duration = 20 * self.step
            if 0 < duration <= self.step:
                break
        return duration

    def least_interval_under(self, importance: Importance) -> float:
        """Resampling need only keep pace with the climb to the event.

        A coordinate that jitters, as an energy does, would otherwise force it at every step. That
        is slow, and cuts walkers off before they have shown where they are going.
        """
        # The steps that paths to the event spend at each level.
        dwell = np.zeros(int(-self.log_scored) + 2)
        for piece in self.slices:
            logs = importance.at(*piece.starts.T, t=self.problem.model.dynamics._time(piece.step))
            traffic = piece.steps * np.exp(piece.log_weights + logs - self.log_scored)
            dwell += np.bincount(np.minimum(-logs, len(dwell) - 1).astype(int), traffic, len(dwell))
        pace = np.median(dwell[1:-3]) if len(dwell) > 6 else 0.0
        return float(max(pace / RESAMPLINGS_PER_E_FOLD, 1.0))
