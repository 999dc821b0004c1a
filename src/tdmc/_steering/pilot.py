"""A pilot: follow a spread population until it has shown the way, and keep some of its moves."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tdmc._steering.moves import Moves, TrainingSet
from tdmc._steering.spreading import SpreadPopulation

MOST_NUMBERS = 4 * 10**6  # 32 MB, for a population, and for the starts of the moves that are kept
FEWEST_RESAMPLINGS = 32  # on the way to a horizon: two for each of the fit's periods of time
GRADE = 8  # an interval is at most one part in so many of the time gone, or of the time left
NEAREST = 4  # the walkers that stand in for an event that none reached. One might be a fluke

# With no horizon, a pilot ends by how much its log-probability rose in its last third.
SETTLED_RISE = 0.1  # a tenth of the probability, which hardly matters to a fit of its logarithm
STEADY_RISE = 0.9  # about what hits give that have come at a steady rate for half of the time
LOG_LITTLE_WEIGHT = -3  # 5 % of the paths are still going
LOG_LITTLE_PROMISE = -2  # they are expected to add a seventh to the probability


class Pilot:
    """Runs `population` to its end.

    `duration` is None, except for an event that must happen in the end, as in a passage time. Its
    chance is then 1 from every state, so the pilot learns the chance that it happens soon. It runs
    for at least `duration` ticks, and leaves here the time that it did run for.
    """

    def __init__(self, population: SpreadPopulation, duration: float | None) -> None:
        self.population = population
        self.duration = duration
        self._kept: list[Moves] = []
        self._kept_count = 0
        self._kept_share = 1.0
        for moves in self._rounds():
            self._keep(moves)

    def _keep(self, moves: Moves) -> None:
        """Keep an even sample of all the moves so far, and halve it when it outgrows its room."""
        rng = self.population.rng
        if self._kept_share < 1:
            moves = moves.thinned(self._kept_share, rng)
        self._kept.append(moves)
        self._kept_count += len(moves)
        numbers_each = len(moves.starts)
        if self._kept_count * numbers_each > MOST_NUMBERS:
            self._kept = [part.thinned(0.5, rng) for part in self._kept]
            self._kept_count = sum(map(len, self._kept))
            self._kept_share /= 2

    def _rounds(self) -> Iterator[Moves]:
        """Until every walker has ended or, with no horizon, until more would teach little."""
        population = self.population
        has_horizon = population.problem.ticks is not None
        steps = [0]
        log_probabilities = [-math.inf]
        elapsed = 0.0
        while population.count:
            moves = population.advance(self._longest_interval())
            yield moves
            if has_horizon or not population.count:
                continue
            found = population.log_probability
            steps.append(population.step)
            log_probabilities.append(found)
            if found == -math.inf and len(steps) > 2 * population.size:
                return  # it may never arrive. A larger pilot will be given more rounds
            two_thirds = np.searchsorted(steps, population.step * 2 / 3, "right") - 1
            earlier = log_probabilities[two_thirds]
            if self.duration is None:
                if found < earlier + SETTLED_RISE and self._little_is_left():
                    return
                continue
            weights = np.exp(moves.log_weights - moves.log_weights.max())
            elapsed += np.average(moves.ticks, weights=weights)
            if elapsed >= self.duration and found < earlier + STEADY_RISE:
                self.duration = elapsed
                return

    def _little_is_left(self) -> bool:
        """Nearly all of the weight has ended, and the guide expects little of the rest."""
        population = self.population
        if np.logaddexp.reduce(population.log_weights) >= LOG_LITTLE_WEIGHT:
            return False
        if population.guide is None:
            return True
        promise = np.logaddexp.reduce(population.log_weights + population.log_committors)
        return bool(promise < population.log_probability + LOG_LITTLE_PROMISE)

    def _longest_interval(self) -> float:
        """The most steps until the next resampling."""
        population = self.population
        problem = population.problem
        if problem.ticks is None or not problem.stepping.in_step:
            return max(population.step / GRADE, 1)  # the time scale of the event is not yet known
        longest = problem.ticks / FEWEST_RESAMPLINGS
        if population.observer.at_horizon:  # where a walker ends hangs on its last few steps
            return min(longest, (problem.ticks - population.step) / GRADE)
        return longest

    def training_set(self) -> TrainingSet | None:
        """None if no walker reached the event, and nothing says which came nearest."""
        if not self._kept:
            return None
        moves = Moves.joined(self._kept)
        if self.duration:
            # "Soon" is by a discount, of e for each half of the pilot's duration.
            moves.carried = moves.carried * np.exp(-2 * moves.ticks / self.duration)
        if moves.scored.any():
            return TrainingSet(moves, self.population.log_probability)
        return self._with_nearest_as_scored(moves)

    def _with_nearest_as_scored(self, moves: Moves) -> TrainingSet | None:
        """A fit to these leads the next pilot as far as this one got, and so lets it go further."""
        observer = self.population.observer
        candidates = moves.finished if observer.at_horizon else moves.carried > 0
        if observer.margin is None or not candidates.any():
            return None
        margins = np.where(candidates, moves.ends[observer.margin], -np.inf)
        least_margin = np.sort(margins)[-NEAREST:][0]
        nearest = candidates & (margins >= least_margin)
        moves = replace(moves, scored=nearest, carried=moves.carried * ~nearest)
        log_probability = float(np.logaddexp.reduce(moves.log_weights[nearest]))
        return TrainingSet(moves, min(log_probability, 0.0))
