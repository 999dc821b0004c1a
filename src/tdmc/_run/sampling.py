"""Add independent families, in stages, until a goal is met or the budget is spent."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._engine.problem import Problem
from tdmc._errors import InputError, positive, whole
from tdmc._run.batches import OutOfTimeError, journal_name, recall_families, run_families
from tdmc._run.budget import OutOfBudgetError
from tdmc._run.run import Run
from tdmc._statistics import MANY_FAMILIES, distrust, summarise

DEFAULT_RTOL = 0.05
DEFAULT_WALKER_STEPS = 10**11
LEAST_EFFECTIVE = MANY_FAMILIES  # with fewer, stopping on a small error bar would favour lucky runs
FIRST_STAGE = 128
MOST_SAMPLES = 50_000_000  # they are all kept
BARREN_SAMPLES, BARREN_STEPS = 10**7, 2 * 10**9  # give up after so many without a single score
UNDERFLOW = 1e-250

Precision = Callable[[Array], tuple[float, float]]  # samples -> relative error, effective families


def first_column(samples: Array) -> tuple[float, float]:
    summary = summarise(samples[:, :1])
    effective = float(summary.effective[0])
    return (float(summary.stderr[0] / abs(summary.mean[0])) if effective else math.inf), effective


@dataclass(frozen=True)
class Goal:
    """A number of families, or a relative standard error."""

    walkers: int | None = None
    rtol: float = DEFAULT_RTOL
    least_effective: float = LEAST_EFFECTIVE
    wary: bool = False  # whether to go on to half the rtol, for as long as the tail looks heavy

    @classmethod
    def of(cls, walkers: int | None, rtol: float | None) -> "Goal":
        if walkers is not None and rtol is not None:
            raise InputError("walkers and rtol both say how long to run. Give one of them.")
        if walkers is not None:
            return cls(whole("walkers", walkers))
        if rtol is not None and positive("rtol", rtol) >= 1:
            raise InputError(f"rtol is a fraction below 1, such as 0.05 for 5 %, not {rtol!r}.")
        return cls(rtol=DEFAULT_RTOL if rtol is None else float(rtol))

    def first(self, run: Run) -> "Goal":
        """The goal that the checkpoint began with. What was learned for it serves later ones."""
        entry = run.remember(
            "first_goal", lambda: {"walkers": self.walkers or 0, "rtol": self.rtol}
        )
        return Goal(int(entry["walkers"]) or None, float(entry["rtol"]))

    def settings(self) -> dict[str, Any]:
        return {"rtol": self.rtol} if self.walkers is None else {"walkers": self.walkers}

    def budget(self, max_walker_steps: float | None) -> float | None:
        """A run to a precision has a limit by default, since it might never get there."""
        unlimited = max_walker_steps is None and self.walkers is None
        return DEFAULT_WALKER_STEPS if unlimited else max_walker_steps

    def shortfall(self, count: int, error: float, effective: float) -> float:
        """By what factor `count` families fall short. At most 1 means that the goal is met."""
        if self.walkers is not None:
            return self.walkers / count
        return max((error / self.rtol) ** 2, self.least_effective / (effective or 1e-300))

    def next_stage(self, count: int, shortfall: float, affordable: float) -> int:
        """How many families to add to `count`."""
        wanted = min(max(1.05 * shortfall - 1, 0.1) * count, MOST_SAMPLES - count)
        wanted = wanted if self.walkers is None else self.walkers - count
        return int(min(wanted, 3 * count, affordable if affordable > count / 50 else 0))


@dataclass
class Sampled:
    """The families of `problem` that `key` gave. Their samples are in its units."""

    problem: Any
    key: Array
    samples: Array
    walker_steps: int = 0
    converged: bool = False

    def add(self, samples: Array, walker_steps: int) -> None:
        self.samples = np.concatenate([self.samples, samples]) if len(self.samples) else samples
        self.walker_steps += walker_steps


def sample(
    run: Run,
    problem: Problem,
    key: Array,
    goal: Goal,
    precision: Precision = first_column,
    allowance: float = math.inf,
    hopeful: Callable[[Sampled], bool] = lambda result: True,
) -> Sampled:
    """`allowance` is a limit on walker-steps, besides the run's own budget.

    It also stops short once it is no longer `hopeful`. The clock may end a stage, but never sets
    its size, so that a later call goes through the same stages and finds their work done.
    """
    result = Sampled(problem, key, np.empty((0, problem.compile())))
    size = FIRST_STAGE if goal.walkers is None else min(goal.walkers, FIRST_STAGE)
    if goal.walkers is not None and run.steps_left() == run.budget.seconds == math.inf:
        size = goal.walkers
    while size >= 1:
        count, before = len(result.samples), run.walker_steps
        run.bar.total = max(run.bar.total, count + size)
        try:
            fresh = run_families(run, problem, key, count, size, allowance - result.walker_steps)
            steps, out_of_time = run.walker_steps - before, False
        except OutOfTimeError as ended:
            fresh, steps, out_of_time = ended.samples, ended.steps, True
            if not len(fresh):
                break
        except OutOfBudgetError:
            break
        if 0 < fresh[:, 0].max() < UNDERFLOW and problem.least_weight and not result.samples.any():
            problem = result.problem = problem.rescaled(problem.log_scale + math.log(UNDERFLOW))
            continue  # with the same families, in units that a float can hold
        result.add(fresh, steps)
        count += len(fresh)
        error, effective = precision(result.samples)
        shortfall = goal.shortfall(count, error, effective)
        settled_at_start = not result.walker_steps and problem.model.start is None
        result.converged = shortfall <= 1 or (settled_at_start and goal.walkers is None)
        barren = count >= BARREN_SAMPLES or result.walker_steps >= BARREN_STEPS
        # An error bar that first dips below rtol has often just not met the rare large families.
        if result.converged and goal.wary and distrust(result.samples[:, 0], effective):
            shortfall *= 4
        met = result.converged and (shortfall <= 1 or settled_at_start)
        if met or (goal.walkers is None and not effective and barren):
            break
        if out_of_time or not hopeful(result):
            break
        run.bar.total = count * min(shortfall, 1e3)
        steps_left = min(run.steps_left(), allowance - result.walker_steps)
        size = goal.next_stage(
            count, shortfall, 0.7 * steps_left * count / max(result.walker_steps, 1)
        )
    _add_earlier_families(run, result, goal, precision)
    return result


def _add_earlier_families(run: Run, result: Sampled, goal: Goal, precision: Precision) -> None:
    """A call that asks for less than an earlier one still gets all that the checkpoint holds."""
    count = len(result.samples)
    most = run.budget.families(journal_name(result.problem, result.key), count)
    if (more := min(most, goal.walkers or most) - count) > 0:
        samples, steps = recall_families(run, result.problem, result.key, count, more)
        result.add(samples, steps)
        run.walker_steps += steps
        if count := len(result.samples):
            result.converged |= goal.shortfall(count, *precision(result.samples)) <= 1


def doubt_if_unconverged(run: Run, result: Sampled, goal: Goal) -> None:
    if not result.converged:
        aim = f"rtol={goal.rtol:g}" if goal.walkers is None else f"walkers={goal.walkers:,}"
        run.doubt(
            f"Unconverged: the run stopped short of {aim}, after {len(result.samples):,} families "
            f"and {run.walker_steps:.3g} walker-steps. Raise max_walker_steps or max_seconds, or "
            "help the steering with a coordinate that measures progress."
        )
