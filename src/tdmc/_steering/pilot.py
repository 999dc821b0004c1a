"""A pilot: follow a spread population until it has shown the way, and keep some of its moves."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tdmc._compiler import Array
from tdmc._steering.moves import Moves
from tdmc._steering.spreading import SpreadPopulation

MOST_NUMBERS = 4 * 10**6  # in a population, and in the starts of the moves that are kept
FEWEST_RESAMPLINGS = 32  # on the way to a horizon
GRADE = 8  # an interval is at most one part in so many of the time gone, or of the time left
NEAREST = 4  # the walkers that stand in for an event that none reached


class Pilot:
    """`duration` is for an event that must happen in the end: the pilot learns the chance that it
    is soon. It is None for any other, and otherwise the least time to run for."""

    def __init__(self, population: SpreadPopulation, duration: float | None) -> None:
        self.population, self.duration = population, duration
        self._pieces: list[Moves] = []
        share, held, rng = 1.0, 0, population.rng
        for moves in self._rounds():
            self._pieces.append(moves if share == 1 else moves.thinned(share, rng))
            held += len(self._pieces[-1].scored)
            if held * len(moves.starts) > MOST_NUMBERS:
                self._pieces = [piece.thinned(0.5, rng) for piece in self._pieces]
                share, held = share / 2, sum(len(piece.scored) for piece in self._pieces)

    def _rounds(self) -> Iterator[Moves]:
        population = self.population
        steps, found, clock = [0], [-math.inf], 0.0
        while population.count:
            moves = population.advance(self._longest_interval())
            yield moves
            steps.append(population.step)
            found.append(population.log_probability)
            if population.problem.ticks is not None or not population.count:
                continue
            if found[-1] == -math.inf and len(steps) > 2 * population.size:
                return
            earlier = found[np.searchsorted(steps, steps[-1] * 2 / 3, "right") - 1]
            if self.duration is not None:
                weights = np.exp(moves.log_weights - moves.log_weights.max())
                clock += np.average(moves.ticks, weights=weights)
                # The sum grows no faster than if hits had come steadily for half the time.
                if clock >= self.duration and found[-1] < earlier + 0.9:
                    self.duration = clock
                    return
            elif found[-1] < earlier + 0.1 and self._little_is_left():
                return

    def _little_is_left(self) -> bool:
        """Nearly all of the weight has ended, and the guide expects little of the rest."""
        population = self.population
        alive = np.logaddexp.reduce(population.log_weights)
        expected = np.logaddexp.reduce(population.log_weights + population.seen[-1])
        return bool(
            alive < -3 and (not population.guide or expected < population.log_probability - 2)
        )

    def _longest_interval(self) -> float:
        population, problem = self.population, self.population.problem
        if problem.ticks is None or not problem.stepping.in_step:
            return max(population.step / GRADE, 1)
        # Where a walker ends hangs on its last few steps.
        left = problem.ticks - population.step if population.observer.at_horizon else math.inf
        return min(problem.ticks / FEWEST_RESAMPLINGS, left / GRADE)

    def lessons(self) -> tuple[Moves, float] | None:
        """The moves, and the log-probability of the event or, failing that, of coming nearest."""
        if not self._pieces:
            return None
        moves = Moves.joined(self._pieces)
        if self.duration:
            moves.carried = moves.carried * np.exp(-2 * moves.ticks / self.duration)
        if moves.scored.any():
            return moves, self.population.log_probability
        observer = self.population.observer
        tried = moves.finished if observer.at_horizon else moves.carried > 0
        if observer.margin is None or not tried.any():
            return None
        margins: Array = np.where(tried, moves.ends[observer.margin], -np.inf)
        near = tried & (margins >= np.sort(margins)[-NEAREST:][0])
        moves = replace(moves, scored=near, carried=moves.carried * ~near)
        return moves, min(float(np.logaddexp.reduce(moves.log_weights[near])), 0.0)
