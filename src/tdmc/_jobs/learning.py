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
from tdmc._engine.problem import Readout
from tdmc._errors import PopulationError
from tdmc._jobs.events import Event
from tdmc._jobs.run import OutOfBudgetError, Run
from tdmc._jobs.sampling import Goal, Sampled, first_column, sample
from tdmc._learning.pilot import Guide, Pilot

FIRST_SIZE, GROWTH, LARGEST_SIZE = 2000, 3, 200_000
PILOT_NUMBERS = 2 * 10**7  # bounds a pilot's memory: walkers times slices, or times rows
FEWEST_SLICES, MOST_SLICES = 64, 256
GRADE = 8  # near the horizon, a slice is about one part in so many of the time left
SHARE = 0.2  # of the projected cost of the estimate, that learning may take
TRIAL = Goal(rtol=1.0, least_effective=100)
# Short paths make rare moves. Too small a pilot can miss them all along one route, and so lose it.
LEAST_PILOT_STEPS = 400_000
LEAST_SCORERS = 100  # the walkers of a pilot that reach the event
RARE, LEAST_SIZE_IF_ROOMY = 1e-3, 10_000  # several coordinates leave room for several long routes
LEAST_TRIAL_STEPS, CREDIBLE = 10**6, 10
PILOTS, TRIALS = 1, 2  # purposes of random keys


@dataclass
class Learned:
    importance: Importance | None = None
    trial: Sampled | None = None  # a small unbiased estimate, in case the budget allows no other
    estimates: list[float] = field(default_factory=list)  # each pilot's own, of the probability
    duration: int = 0  # the steps that a pilot with no horizon was given


class Learner:
    """`steady` is for an event that must happen in the end: learn the chance that it is soon."""

    def __init__(
        self, run: Run, problem: Event, coordinate: Callable[..., Any], *, steady: bool = False
    ) -> None:
        self.run, self.problem, self.coordinate = run, problem, coordinate
        self.steady, self.learned = steady, Learned()
        function = ModelFunction("coordinate", coordinate)
        problem.compile()
        self.readout = Readout(
            problem, lambda w: record_coordinates(w.recording, function, w.state)
        )
        self.guide: Guide | None = None
        self.interval = math.inf  # the steps between resamplings, in the last pilot
        self.scorers = 0

    def learn(self, goal: Goal) -> Learned:
        with contextlib.suppress(OutOfBudgetError):
            self._improve(goal.first(self.run))
        return self.learned

    def _improve(self, goal: Goal) -> None:
        run, size, best_cost = self.run, FIRST_SIZE, math.inf
        largest = max(min(LARGEST_SIZE, PILOT_NUMBERS // self.problem.rows), FIRST_SIZE)
        for number in range(100):
            began, guided = run.walker_steps, self.guide is not None
            run.bar.restart(f"Pilot {number + 1}", size * (self.problem.steps or math.inf))
            fitted = self._pilot(size, number)
            steps = run.walker_steps - began
            if not steps:
                return  # the start settles the matter
            last_chance = size >= largest or run.affordable() < 20 * steps
            if self.guide and fitted and ((guided and self._thorough(size)) or last_chance):
                importance, learned = self.guide.importance, self.learned
                trial = self._try(importance, number, max(steps, LEAST_TRIAL_STEPS))
                cost, projected = self._costs(trial, goal)
                if cost <= 2 * best_cost:  # trials are noisy, and the larger pilot knows more
                    learned.importance, learned.trial = importance, trial
                if run.walker_steps > SHARE * projected or math.inf > cost > 0.7 * best_cost:
                    return
                best_cost = min(best_cost, cost)
            if size >= largest or run.affordable() < 4 * GROWTH * steps:
                return
            growth = max(2 if fitted and not guided else GROWTH, LEAST_PILOT_STEPS // steps)
            size = min(size * growth, largest)

    def _thorough(self, size: int) -> bool:
        """Whether the last pilot is unlikely to have lost a route, which its trial cannot show."""
        roomy = self.readout.width > 1 and self.learned.estimates[-1] < RARE
        return self.scorers >= LEAST_SCORERS and (size >= LEAST_SIZE_IF_ROOMY or not roomy)

    def _pilot(self, size: int, number: int) -> bool:
        """Run a pilot, and make its fit the guide. False if it never saw the event."""
        found = self.run.remember(f"pilot_{number}", lambda: self._fly(size, number))
        self.interval, self.learned.duration = float(found["interval"]), int(found["duration"])
        if "values" not in found:
            return False
        axes = [found[f"axis{k}"] for k in range(self.readout.width)]
        importance = Importance(
            self.coordinate, found["values"], axes=axes, times=found.get("times")
        )
        self.guide = Guide(importance, float(found["log_scored"]), float(found["least_interval"]))
        self.scorers = int(found["scorers"])
        self.interval = max(self.interval, self.guide.least_interval)
        self.learned.estimates.append(math.exp(self.guide.log_scored))
        return True

    def _fly(self, size: int, number: int) -> dict[str, Any]:
        from tdmc._learning import fit  # it brings in SciPy

        problem, key = self.problem, self.run.key(PILOTS, number)
        trip = Pilot(problem, self.readout, self.guide, size, key, self.run.spend)
        found: dict[str, Any] = {"interval": math.inf, "duration": 0}
        if problem.steps is not None:
            bounds, first = self._slicing(problem.steps, size)
            trip.run_to_horizon(bounds, bounds[first])
            found["interval"] = trip.step / max(trip.resamplings, 1)
        elif self.steady:
            found["duration"] = trip.run_steadily(self.learned.duration, PILOT_NUMBERS // size)
        else:
            trip.run_out(PILOT_NUMBERS // size)
        if trip.log_scored == -math.inf or not trip.slices:
            return found
        if problem.steps is None:
            grid, values = fit.timeless(trip, found["duration"] / 2 or math.inf)
        else:
            grid, values = fit.with_horizon(trip, len(bounds) - 1 - first)
            found["times"] = problem.model.dynamics._time(np.array(bounds[first:], dtype=float))
        importance = Importance(self.coordinate, values, axes=grid.axes, times=found.get("times"))
        found |= {f"axis{k}": axis for k, axis in enumerate(grid.axes)}
        pace = {"least_interval": trip.least_interval_under(importance)}
        found["scorers"] = sum(np.count_nonzero(piece.scored) for piece in trip.slices)
        return found | pace | {"values": values, "log_scored": trip.log_scored}

    def _slicing(self, steps: int, size: int) -> tuple[list[int], int]:
        """The steps that bound the slices, and the first of those that the table covers.

        A slice must be short enough for walkers to remember where they began it. If the horizon
        holds too many such, the table covers its end, and its first line serves for earlier times.
        """
        most = min(MOST_SLICES * (4 if self.problem.model.timed else 1), PILOT_NUMBERS // size)
        length = math.ceil(min(steps / FEWEST_SLICES, 2 * self.interval))
        if self.problem.model.timed or steps / most < 8 * self.interval:
            length = max(length, math.ceil(steps / most))
        if "ends_in" not in self.problem.sets:
            bounds = list(range(0, steps + length, length))
            return bounds, max(len(bounds) - 1 - most, 0)
        # Where a walker ends hangs on its last few steps, so slices shorten towards the horizon.
        bounds, short = [steps], 1
        while bounds[-1]:
            bounds.append(max(bounds[-1] - min(short, length), 0))
            short *= 2 if steps - bounds[-1] >= GRADE * short else 1
        return bounds[::-1], max(math.ceil(steps / length) - most, 0)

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

    def _costs(self, trial: Sampled, goal: Goal) -> tuple[float, float]:
        """In walker-steps: of one effective family, and of the goal. Infinite if unsound."""
        error, effective = first_column(trial.samples) if len(trial.samples) else (math.inf, 0.0)
        if effective < CREDIBLE:
            return math.inf, math.inf
        # The pilot explores everywhere. If it found much more, the fit has a blind spot.
        if not self.steady and 3 * trial.samples[:, 0].mean() <= self.learned.estimates[-1]:
            return math.inf, math.inf
        shortfall = goal.shortfall(len(trial.samples), error, effective)
        return trial.walker_steps / effective, trial.walker_steps * shortfall
