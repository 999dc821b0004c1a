"""Learn an importance function: run a pilot, fit, try the fit, and repeat on a larger scale.

The result is frozen, and the estimate that uses it draws fresh numbers, so it stays unbiased.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdmc._dynamics.function import ModelFunction
from tdmc._engine.importance import Importance, record_coordinates
from tdmc._engine.problem import Problem, Readout
from tdmc._errors import PopulationError
from tdmc._jobs.run import OutOfBudgetError, Run
from tdmc._jobs.sampling import Goal, Sampled, first_column, sample
from tdmc._learning.pilot import Guide, Pilot

FIRST_SIZE, GROWTH, LARGEST_SIZE = 2000, 3, 200_000
PILOT_NUMBERS = 2 * 10**7  # bounds a pilot's memory: walkers times slices, or times rows
FEWEST_SLICES, MOST_SLICES = 64, 256
SHARE = 0.2  # of the projected cost of the estimate, that learning may take
TRIAL = Goal(rtol=1.0, least_effective=100)
LEAST_TRIAL_STEPS, CREDIBLE = 10**6, 10
PILOTS, TRIALS = 1, 2  # purposes of random keys


@dataclass
class Learned:
    importance: Importance | None = None
    trial: Sampled | None = None  # a small unbiased estimate, in case the budget allows no other
    estimates: list[float] = field(default_factory=list)  # each pilot's own, of the probability
    duration: int = 0  # the steps that a pilot with no horizon was given


def learn(
    run: Run, problem: Problem, coordinate: Callable[..., Any], goal: Goal, *, steady: bool = False
) -> Learned:
    """`steady` is for an event that must happen in the end: learn the chance that it is soon."""
    learned = Learned()
    with contextlib.suppress(OutOfBudgetError):
        _Learner(run, problem, coordinate, steady, learned).improve(goal)
    return learned


class _Learner:
    def __init__(
        self, run: Run, problem: Problem, coordinate: Any, steady: bool, learned: Learned
    ) -> None:
        self.run, self.problem, self.coordinate = run, problem, coordinate
        self.steady, self.learned = steady, learned
        function = ModelFunction("coordinate", coordinate)
        problem.compile()
        self.readout = Readout(
            problem, lambda w: record_coordinates(w.recording, function, w.state)
        )
        self.guide: Guide | None = None
        self.interval = math.inf  # the steps between resamplings, in the last pilot

    def improve(self, goal: Goal) -> None:
        run, size, best_cost = self.run, FIRST_SIZE, math.inf
        largest = max(min(LARGEST_SIZE, PILOT_NUMBERS // self.problem.rows), FIRST_SIZE)
        for number in range(100):
            began, guided = run.walker_steps, self.guide is not None
            run.bar.restart(f"Pilot {number + 1}", size * (self.problem.steps or math.inf))
            fitted = self._pilot(size, number)
            steps = run.walker_steps - began
            if not steps:
                return  # the start settles the matter
            if (
                fitted
                and self.guide
                and (guided or size >= largest or run.affordable() < 20 * steps)
            ):
                trial = self._try(self.guide.importance, number, max(steps, LEAST_TRIAL_STEPS))
                count, (error, effective) = len(trial.samples), self._precision(trial)
                # The pilot explores everywhere. If it found much more, the fit has a blind spot.
                found = trial.samples[:, 0].mean() if effective else 0.0
                sound = effective >= CREDIBLE and (
                    self.steady or 3 * found > self.learned.estimates[-1]
                )
                cost = trial.walker_steps / effective if sound else math.inf
                if cost <= 2 * best_cost:  # trials are noisy, and the larger pilot knows more
                    self.learned.importance, self.learned.trial = self.guide.importance, trial
                if sound:
                    projected = trial.walker_steps * goal.shortfall(count, error, effective)
                    if run.walker_steps > SHARE * projected or cost > 0.7 * best_cost:
                        return
                best_cost = min(best_cost, cost)
            if size >= largest or run.affordable() < 4 * GROWTH * steps:
                return
            size = min(size * (2 if fitted and not guided else GROWTH), largest)

    def _pilot(self, size: int, number: int) -> bool:
        """Run a pilot, and make its fit the guide. False if it never saw the event."""
        from tdmc._learning import fit  # it brings in SciPy

        problem, learned = self.problem, self.learned
        key = self.run.key(PILOTS, number)
        trip = Pilot(problem, self.readout, self.guide, size, key, self.run.spend)
        if problem.steps is not None:
            length, first = self._slicing(problem.steps, size)
            trip.run_to_horizon(length, first)
            self.interval = trip.step / trip.resamplings if trip.resamplings else math.inf
        elif self.steady:
            learned.duration = trip.run_steadily(learned.duration, PILOT_NUMBERS // size)
        else:
            trip.run_out(PILOT_NUMBERS // size)
        if trip.log_scored == -math.inf or not trip.slices:
            return False
        learned.estimates.append(math.exp(trip.log_scored))
        if problem.steps is None:
            grid, values = fit.timeless(trip, learned.duration / 2 if self.steady else math.inf)
            importance = Importance(self.coordinate, values, axes=grid.axes)
        else:
            grid, values = fit.with_horizon(trip, math.ceil((problem.steps - first) / length))
            times = problem.model.dynamics.time(first + np.arange(len(values)) * float(length))
            importance = Importance(self.coordinate, values, axes=grid.axes, times=times)
        self.guide = trip.guide_from(importance)
        self.interval = max(self.interval, self.guide.least_interval)
        return True

    def _slicing(self, steps: int, size: int) -> tuple[int, int]:
        """The length of a slice, and the step from which the table starts.

        A slice must be short enough for walkers to remember where they began it. If the horizon
        holds too many such, the table covers its end, and its first line serves for earlier times.
        """
        most = min(MOST_SLICES * (4 if self.problem.model.timed else 1), PILOT_NUMBERS // size)
        length = math.ceil(min(steps / FEWEST_SLICES, 2 * self.interval))
        if self.problem.model.timed or steps / most < 8 * self.interval:
            length = max(length, math.ceil(steps / most))
        return length, max(math.ceil(steps / length) - most, 0) * length

    def _try(self, importance: Importance, number: int, allowance: float) -> Sampled:
        steered, run = self.problem.steered_by(importance), self.run
        if self.steady:
            steered.steps = self.learned.duration
        run.bar.restart(f"Trial {number + 1}", 0)
        began = run.walker_steps
        try:
            return sample(run, steered, run.key(TRIALS, number), TRIAL, allowance=allowance)
        except PopulationError:
            run.walker_steps = began + int(allowance)  # the same whichever thread noticed first
            return Sampled(np.empty((0, steered.compile())), 0, False)

    @staticmethod
    def _precision(trial: Sampled) -> tuple[float, float]:
        return first_column(trial.samples) if len(trial.samples) else (math.inf, 0.0)
