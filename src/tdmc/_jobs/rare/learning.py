"""Learn an importance function: the log of the committor h, which is the chance of the event.

1. Explore: run a pilot population that is kept spread out over the states (`_steering/pilot.py`).
2. Fit a network to what became of its walkers (`_steering/fitting.py`).
3. Err on the high side, which the fit does as well.
4. Try the fit on a few families. While learning is cheap beside the estimate, repeat with a larger
   pilot, which follows the fit in part.
5. Check the fit for holes, with a population that mostly ignores it (`_steering/checking.py`). If
   there is one, that population counts as a pilot, and learning goes on.

The fit is then frozen, and the estimate that uses it draws fresh numbers, so it stays unbiased.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tdmc._advice import any_of
from tdmc._engine.pace import Control
from tdmc._errors import MissedRouteWarning, PopulationError
from tdmc._jobs.rare.events import Event, Request
from tdmc._jobs.rare.explored import Explored
from tdmc._jobs.rare.pilot_sizes import GROWTH, USUAL_CHECK, PilotSizes, learning_share
from tdmc._model import digest
from tdmc._run import Goal, OutOfBudgetError, Purpose, Run, Sampled, first_column, sample
from tdmc._steering.checking import missed_share
from tdmc._steering.features import Observer
from tdmc._steering.moves import RISE, Guide
from tdmc._steering.pilot import Pilot
from tdmc._steering.spreading import SpreadPopulation
from tdmc._steering.table import Importance

# The share of a population that ignores the last fit. A pilot is there to refine that fit, and a
# check to find what it lacks.
PILOT_EXPLORES = 0.4
CHECK_EXPLORES = 0.7
CREDIBLE = 10  # effective families. With fewer, a trial cannot tell a fit's cost within a half
MOST_TRIAL_FAMILIES = 100  # effective ones, which tell that cost to some 20 %
TRIAL_PARTS = 6  # a trial may take one part in so many of the budget, as the estimate is to come
LEAST_TRIAL = 10**6  # walker-steps that any trial may take, since they are some milliseconds
STALLED = 0.7  # a fit that costs more than this share of the last one's has hardly improved on it
Result = TypeVar("Result")


@dataclass
class Learned:
    """What the estimate needs of learning. With no `importance`, it is not steered."""

    importance: Importance | None = None
    roughness: float = math.inf  # the mean square of its change in a step, which sets the stride
    trial: Sampled | None = None  # a small unbiased estimate, in case the budget allows no other
    duration: float = 0  # the ticks that the last steady pilot ran for
    missed: float = 0  # the share of the probability in a hole that could not be mended
    ended_on_budget: bool = False  # and so not on a check that was passed, or for lack of memory

    def steer(self, event: Event) -> Event:
        return event.steered_by(self.importance, self.roughness)

    def doubt_a_missed_route(self, run: Run, request: Request) -> None:
        if not self.missed:
            return
        remedies = any_of(run.budget.tenfold(), request.better_steering)
        run.doubt(
            f"A check found {self.missed:.0%} of the paths to the event on a route that the "
            "learned steering neglected, and learning ended before a fit had passed. The estimate "
            f"may be that much off. {remedies}",
            MissedRouteWarning,
        )


class _Plan(NamedTuple):
    """The next population to run."""

    size: int
    is_check: bool = False


@dataclass(frozen=True)
class _Tried:
    """A fit, and what its trial says that the estimate will take."""

    guide: Guide
    cost: float  # relative variance x walker-steps
    walker_steps: float
    families: float

    @property
    def relative_error(self) -> float:
        return math.sqrt(self.cost / self.walker_steps)


class Learner:
    """`steady` is for an event that must happen in the end: learn the chance that it is soon."""

    def __init__(self, run: Run, event: Event, request: Request, *, steady: bool = False) -> None:
        self.run = run
        self.event = event.compile()
        self.request = request
        self.steady = steady
        self.observer = Observer(event, event.sets, request.hint, steady)
        self.learned = Learned()
        self._sizes = PilotSizes(run, event)
        self._plans: list[_Plan] = []  # of the populations so far
        self._guide: Guide | None = None  # the fit that the next population follows
        self._tried: _Tried | None = None  # the latest fit whose trial was credible
        self._passed: Explored | None = None  # the check that the learned fit has passed

    def estimate(self, steered: Callable[[Learned, int], Result]) -> Result:
        """Learn, and call `steered` with the outcome and the number of earlier attempts.

        A false peak in a fit can make a family grow without bound. The estimate is then discarded,
        and learning goes on: a further pilot is drawn to the peak, and finds it false.
        """
        self._goal = self.request.goal.first(self.run, self.event)
        self._learn(lambda: _Plan(self._sizes.first()))
        attempt = 0
        while True:
            try:
                return steered(self.learned, attempt)
            except PopulationError as runaway:
                failed = self.learned.importance
                if self._passed is not None:
                    self._learn(partial(self._next_plan, self._passed))
                if self.learned.importance is failed:
                    remedies = any_of(self.run.budget.tenfold(), self.request.better_steering)
                    note = "This importance was learned, and further pilots did not mend it."
                    runaway.add_note(f"{note} {remedies}")
                    raise
            attempt += 1

    def _learn(self, first_plan: Callable[[], _Plan | None]) -> None:
        """Until a fit passes its check, or the budget allows no further population.

        Planning may itself run out of budget, so the first plan comes as a function.
        """
        self._passed = None
        try:
            plan = first_plan()
            while plan is not None:
                explored = self._explore_and_fit(plan)
                if not explored.walker_steps:
                    return  # the start settles the matter
                if explored.passed:
                    self._passed = explored
                    return
                plan = self._next_plan(explored)
            self.learned.ended_on_budget = self._sizes.is_held_by_budget
        except OutOfBudgetError:
            self.learned.ended_on_budget = True

    def _explore_and_fit(self, plan: _Plan) -> Explored:
        """Steps 1 to 3, or step 5. A checkpoint keeps what comes of them."""
        self._plans.append(plan)
        # Named by all the plans so far, since a call with a larger budget may take another course.
        name = f"population_{digest(np.ravel(self._plans))}"
        arrays, steps = self.run.once(self.event, name, partial(self._run_population, plan))
        explored = Explored.of(arrays, steps, self.observer)
        self.learned.duration = explored.duration
        if explored.missed is not None:
            self.learned.missed = explored.missed
            self._tried = None  # its check is over
        return explored

    def _run_population(self, plan: _Plan, control: Control) -> dict[str, Any]:
        run = self.run
        number = len(self._plans) - 1
        self._show(plan, number)
        population = SpreadPopulation(
            self.event,
            self.observer,
            self._guide,
            plan.size,
            CHECK_EXPLORES if plan.is_check else PILOT_EXPLORES,
            run.key(Purpose.PILOT, number),
            run.workers,
            _CountingSteps(control),
        )
        pilot = Pilot(population, self.learned.duration if self.steady else None)
        missed = None
        if plan.is_check and self._tried is not None:
            missed = missed_share(population, self._tried.families, self._tried.relative_error)
        return Explored.arrays(pilot, missed)

    def _show(self, plan: _Plan, number: int) -> None:
        label = "Checking the steering" if plan.is_check else f"Learning: pilot {number + 1}"
        ticks = self.learned.duration or self.event.ticks
        is_known = ticks and self.event.stepping.in_step
        self.run.bar.restart(label, plan.size * (ticks or 0) if is_known else math.inf)

    def _next_plan(self, explored: Explored) -> _Plan | None:
        """Step 4, and what follows from it: a check, a larger pilot, or the end."""
        number = len(self._plans) - 1
        if self._plans[-1].is_check:
            self._sizes.note_check(explored.size)
        most = self._sizes.most_after(explored, number)
        is_last_pilot = most < 2 * explored.size  # one that is hardly larger would add little

        is_ready = self._adopt_fit(explored, number, is_last_pilot=is_last_pilot)
        if is_ready and self._tried is not None and self._sizes.can_check(most):
            self._guide = self._tried.guide
            wanted = learning_share(self._guide) * self._tried.walker_steps
            return _Plan(self._sizes.of_check(explored, wanted, most), is_check=True)
        # To be here with a check that was passed means a runaway, which a small pilot may mend.
        may_mend_runaway = explored.passed and self._sizes.can_mend(most)
        if is_last_pilot and not may_mend_runaway:
            return None
        return _Plan(self._sizes.of_next_pilot(explored, most))

    def _adopt_fit(self, explored: Explored, number: int, *, is_last_pilot: bool) -> bool:
        """Make any new fit the guide, and try it if it is promising. Gives whether to check now."""
        if explored.guide is None:
            return False
        was_guided = self._guide is not None
        reached_event = explored.guide.log_probability > -math.inf
        self._guide = explored.guide
        if not is_last_pilot and not (was_guided and reached_event):
            return False
        before = self._tried
        tried = self._try(explored, number)
        if is_last_pilot:
            return True
        return tried is not None and self._has_learned_enough(explored, tried, before)

    def _try(self, explored: Explored, number: int) -> _Tried | None:
        """Follow some families under the new fit. None if too few of them scored to judge it."""
        assert self._guide is not None
        # The window of a passage time works out the importance at every step, however smooth it is.
        roughness = math.inf if self.steady else RISE**2 / self._guide.interval
        importance = explored.importance(self.event, self.request.hint)
        trial = self._trial(self.event.steered_by(importance, roughness), explored, number)
        error, effective = first_column(trial.samples)
        is_credible = effective >= CREDIBLE
        is_all_there_is = self._tried is None and trial.count > 0
        # The latest fit knows most. An earlier one may be cheaper only because it lacks a route.
        if is_credible or is_all_there_is:
            self.learned = replace(
                self.learned, importance=importance, roughness=roughness, trial=trial
            )
        if not is_credible:
            return None
        shortfall = self._goal.shortfall(trial.count, error, effective)
        self._tried = _Tried(
            self._guide,
            cost=trial.walker_steps / effective,
            walker_steps=trial.walker_steps * shortfall,
            families=trial.count * shortfall,
        )
        return self._tried

    def _has_learned_enough(self, explored: Explored, tried: _Tried, before: _Tried | None) -> bool:
        """Whether learning has cost its share of what the estimate will."""
        if self._may_miss_a_late_route(explored, tried):
            return False
        enough = learning_share(tried.guide) * tried.walker_steps
        if before is not None and tried.cost > STALLED * before.cost:
            enough /= GROWTH  # so stop one pilot sooner
        return self.run.walker_steps > enough

    def _may_miss_a_late_route(self, explored: Explored, tried: _Tried) -> bool:
        """Where only the last state counts, one component of several may get there in its last few
        steps. A small pilot seldom sees that, so it is not trusted while a larger one is cheap."""
        is_small = explored.size < USUAL_CHECK
        is_cheap = explored.walker_steps < tried.walker_steps / GROWTH
        has_several_components = len(self.observer.components) > 1
        return is_small and is_cheap and self.observer.at_horizon and has_several_components

    def _trial(self, steered: Event, explored: Explored, number: int) -> Sampled:
        run = self.run
        run.bar.restart(f"Learning: trial {number + 1}", 0)
        if self.steady:  # the families need a horizon, or all would score in the end
            ticks = steered.model.dynamics._whole(explored.duration)
            steered = replace(steered, ticks=ticks or None)
        # It may cost twice its pilot, but must leave most of the budget.
        left = run.budget.decide(f"trial {number}", run.steps_left())
        allowance = min(max(2 * explored.walker_steps, LEAST_TRIAL), left / TRIAL_PARTS)
        # A tenth of the families that the estimate will have, within reason.
        families = float(np.clip(0.1 / self._goal.rtol**2, 2 * CREDIBLE, MOST_TRIAL_FAMILIES))
        goal = Goal(rtol=1.0, least_effective=families)  # so only their number counts
        key = run.key(Purpose.TRIAL, number)
        began = run.walker_steps
        try:
            return sample(run, steered, key, goal, allowance=allowance)
        except PopulationError:
            run.walker_steps = began + int(allowance)  # the same whichever thread noticed first
            return Sampled.nothing(steered, key)


class _CountingSteps(Control):
    """A pilot's progress is shown in walker-steps."""

    def __init__(self, outer: Control) -> None:
        super().__init__()
        self._outer = outer

    def report(self, progress: float, walker_steps: int) -> None:
        self._outer.report(walker_steps, walker_steps)
