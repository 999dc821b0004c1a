"""Add independent families, in stages, until a goal is met or the budget is spent."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._advice import about
from tdmc._engine.paths import Paths
from tdmc._errors import InputError, SampleSizeWarning, positive, whole
from tdmc._run.budget import OutOfBudgetError
from tdmc._run.families import Families, run_families, samples_of
from tdmc._run.pieces import Agenda
from tdmc._run.run import Run
from tdmc._statistics import MANY_FAMILIES, distrust, summarise
from tdmc._types import Array

DEFAULT_RTOL = 0.05
DEFAULT_WALKER_STEPS = 10**11  # some minutes of a simple model
LEAST_EFFECTIVE = MANY_FAMILIES  # with fewer, stopping on a small error bar would favour lucky runs
FIRST_STAGE = 128  # families: enough to plan the next stage by
MOST_GROWTH = 3  # times the families so far, in one stage, since the plan rests on those
AFFORDABLE_SHARE = 0.7  # of the steps left, for one stage. A stage that overruns them is lost
MOST_SAMPLES = 50_000_000  # they are all kept, in 400 MB
OVERSHOOT = 1.05  # times the families that seem needed, so as to need no further stage
LEAST_GROWTH = 0.1  # of the families so far, so that a run does not creep up on its goal
NEGLIGIBLE_STAGE = 50  # a stage so many times smaller than the run would not change the error bar
# On the work that an `rtol` is forecast to take. A short run tells its variance only roughly, and a
# larger budget is partly spent on more learning. What is left of a budget costs nothing.
FORECAST_MARGIN = 1.6
MOST_FORECAST = 1e3  # times the families so far, as the bar's total. A shortfall may be infinite
HEAVY_TAIL_FACTOR = 4  # times the families, which halves the error
# With no score at all after this many families, or this many walker-steps, sampling gives up.
BARREN_SAMPLES = 10**7
BARREN_STEPS = 2 * 10**9
UNDERFLOW = 1e-250  # below this, samples are taken again in smaller units

Precision = Callable[[Array], tuple[float, float]]  # samples -> relative error, effective families


def first_column(samples: Array) -> tuple[float, float]:
    """The `Precision` of the first score."""
    if not len(samples):
        return math.inf, 0.0
    summary = summarise(samples[:, :1])
    effective = float(summary.effective[0])
    if not effective:
        return math.inf, effective
    return float(summary.stderr[0] / abs(summary.mean[0])), effective


@dataclass(frozen=True)
class Goal:
    """A number of families, or a relative standard error."""

    walkers: int | None = None
    rtol: float = DEFAULT_RTOL
    least_effective: float = LEAST_EFFECTIVE
    # Whether to go on to half the rtol, for as long as the tail looks heavy. An error bar that
    # first dips below rtol has often just not met the rare large families.
    outlasts_heavy_tail: bool = False

    @classmethod
    def of(cls, walkers: int | None, rtol: float | None) -> "Goal":
        if walkers is not None and rtol is not None:
            raise InputError("walkers and rtol both say how long to run. Give one of them.")
        if walkers is not None:
            return cls(whole("walkers", walkers))
        if rtol is None:
            return cls(rtol=DEFAULT_RTOL)
        if positive("rtol", rtol) >= 1:
            raise InputError(f"rtol is a fraction below 1, such as 0.05 for 5 %, not {rtol!r}.")
        return cls(rtol=float(rtol))

    def first(self, run: Run, problem: Paths) -> "Goal":
        """The goal that the checkpoint began with. What was learned for it serves later ones."""
        own = {"walkers": self.walkers or 0, "rtol": self.rtol}
        try:
            first, _ = run.once(problem, "first_goal", lambda _: own)
        except OutOfBudgetError:
            return Goal(self.walkers, self.rtol)
        return Goal(int(first["walkers"]) or None, float(first["rtol"]))

    def settings(self) -> dict[str, Any]:
        return {"rtol": self.rtol} if self.walkers is None else {"walkers": self.walkers}

    def __str__(self) -> str:
        return f"rtol={self.rtol:g}" if self.walkers is None else f"walkers={self.walkers:,}"

    def more(self, count: int, factor: float, error: float) -> str:
        """How to ask for `factor` times as many families as the `count` that gave this `error`."""
        if self.walkers is not None:
            return f"use walkers={about(factor * count)}"
        return f"use rtol={min(error, self.rtol) / math.sqrt(factor):.1g}"

    def budget(self, max_walker_steps: float | None) -> float | None:
        """A run to a precision has a limit by default, since it might never get there."""
        unlimited = max_walker_steps is None and self.walkers is None
        return DEFAULT_WALKER_STEPS if unlimited else max_walker_steps

    def shortfall(self, count: int, error: float, effective: float) -> float:
        """By what factor `count` families fall short. At most 1 means that the goal is met."""
        if self.walkers is not None:
            return self.walkers / count
        for_the_error = (error / self.rtol) ** 2
        for_trust = self.least_effective / (effective or 1e-300)
        return max(for_the_error, for_trust)

    def next_stage(self, count: int, shortfall: float, affordable: float) -> int:
        """How many families to add to `count`."""
        if self.walkers is None:
            share = max(OVERSHOOT * shortfall - 1, LEAST_GROWTH)
            wanted = min(share * count, MOST_SAMPLES - count)
        else:
            wanted = self.walkers - count
        if affordable <= count / NEGLIGIBLE_STAGE:
            return 0
        return int(min(wanted, MOST_GROWTH * count, affordable))


@dataclass
class Sampled:
    """The families of `problem` that `key` gave. Their samples are in units of exp(`log_unit`).

    shortfall: by what factor they fall short of the goal. It is nan if none has scored.
    gave_up: whether sampling ended for want of any score or of memory, and not on the budget.
    """

    problem: Any
    key: Array
    samples: Array
    walker_steps: int = 0
    log_unit: float = 0.0
    converged: bool = False
    shortfall: float = math.nan
    gave_up: bool = False

    @classmethod
    def nothing(cls, problem: Paths, key: Array) -> "Sampled":
        return cls(problem, key, np.empty((0, problem.compile().scores.width)))

    @property
    def count(self) -> int:
        return len(self.samples)

    @property
    def settled_at_start(self) -> bool:
        """Whether every path ends before its first step, so that the answer is certain."""
        return bool(self.count) and not self.walker_steps and self.problem.model.start is None

    def add(self, samples: Array, walker_steps: int) -> None:
        self.samples = np.concatenate([self.samples, samples]) if self.count else samples
        self.walker_steps += walker_steps

    def judge(self, goal: Goal, precision: Precision) -> float:
        """Note how it stands to the goal. Gives the effective number of its families."""
        error, effective = precision(self.samples)
        shortfall = goal.shortfall(self.count, error, effective)
        self.shortfall = shortfall if effective or goal.walkers else math.nan
        is_certain = self.settled_at_start and goal.walkers is None
        self.converged = shortfall <= 1 or is_certain
        return effective


def sample(
    run: Run,
    problem: Paths,
    key: Array,
    goal: Goal,
    precision: Precision = first_column,
    allowance: float = math.inf,
    worth_going_on: Callable[[Sampled], bool] = lambda result: True,
) -> Sampled:
    """`allowance` is a limit on walker-steps, besides the run's own budget.

    The clock may end a stage, but never sets its size, so that a later call goes through the same
    stages and finds their work done.
    """
    result = Sampled.nothing(problem, key)
    size = _first_stage(run, goal)
    while size >= 1:
        numbers = range(result.count, result.count + size)
        run.bar.total = max(run.bar.total, numbers.stop)
        left = allowance - result.walker_steps
        try:
            fresh, work = run_families(run, problem, key, numbers, left, result.log_unit)
        except OutOfBudgetError:
            break
        if not work.count:
            break
        if _needs_smaller_units(result, fresh):
            result.log_unit += math.log(UNDERFLOW)
            continue  # with the same families, in units that a float can hold
        result.add(fresh, work.walker_steps)
        shortfall = _still_wanted(result, goal, precision)
        if shortfall <= 1 or not work.finished or not worth_going_on(result):
            break
        run.bar.total = result.count * min(shortfall, MOST_FORECAST)
        steps_left = min(run.steps_left(), allowance - result.walker_steps)
        steps_each = max(result.walker_steps, 1) / result.count
        affordable = AFFORDABLE_SHARE * steps_left / steps_each
        size = goal.next_stage(result.count, shortfall, affordable)
    _add_earlier_families(run, result, goal, precision)
    return result


def _needs_smaller_units(result: Sampled, fresh: Array) -> bool:
    """Whether these are the first families to score, and all are close to underflow."""
    if not result.problem.least_weight:
        return False
    return bool(0 < fresh[:, 0].max() < UNDERFLOW) and not result.samples.any()


def _first_stage(run: Run, goal: Goal) -> int:
    if goal.walkers is None:
        return FIRST_STAGE
    unlimited = run.steps_left() == run.budget.seconds == math.inf
    return goal.walkers if unlimited else min(goal.walkers, FIRST_STAGE)


def _still_wanted(result: Sampled, goal: Goal, precision: Precision) -> float:
    """By what factor the families should grow. At most 1 means that sampling is over."""
    effective = result.judge(goal, precision)
    if goal.walkers is not None:
        return result.shortfall
    if result.settled_at_start:
        return 1.0
    has_tried_long = result.count >= BARREN_SAMPLES or result.walker_steps >= BARREN_STEPS
    is_barren = has_tried_long and not effective
    is_full = result.count >= MOST_SAMPLES
    if not result.converged and (is_full or is_barren):
        result.gave_up = True
        return 1.0
    if not effective:
        return math.inf
    if result.converged and goal.outlasts_heavy_tail and distrust(result.samples[:, 0], effective):
        return HEAVY_TAIL_FACTOR * result.shortfall
    return result.shortfall


def _add_earlier_families(run: Run, result: Sampled, goal: Goal, precision: Precision) -> None:
    """A call that asks for less than an earlier one still gets all that the checkpoint holds."""
    problem = result.problem
    name = Families(result.key, range(0), run.limit, result.log_unit).name(problem)
    most = run.budget.families(name, result.count)
    numbers = range(result.count, min(most, goal.walkers or most))
    task = Families(result.key, numbers, run.limit, result.log_unit)
    work = Agenda(name, task, problem, run.checkpoint.ledger(name)).work()
    if work.count:
        converged = result.converged
        result.add(samples_of(problem, work), work.walker_steps)
        run.walker_steps += work.walker_steps
        result.judge(goal, precision)
        result.converged |= converged


def doubt_if_unconverged(run: Run, result: Sampled, goal: Goal, reached: str = "") -> None:
    """`reached` says what was seen, if that is more to the point than the families' number."""
    if result.converged:
        return
    reached = reached or f"short of {goal}, after {result.count:,} families"
    reached += f" and {run.walker_steps:.3g} walker-steps"
    if result.gave_up:
        message = (
            f"Unconverged: the run stopped {reached}, since it can keep no more families. It has "
            f"reached rtol={goal.rtol * math.sqrt(result.shortfall):.2g}."
        )
        run.doubt(message, SampleSizeWarning)
    else:
        in_all = run.walker_steps + (result.shortfall - 1) * result.walker_steps
        in_all *= 1 if goal.walkers else FORECAST_MARGIN
        run.doubt_the_budget(reached, in_all / max(run.walker_steps, 1))
