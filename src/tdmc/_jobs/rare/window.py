"""A mean passage time, from a window of time in which walkers branch.

A walker first runs unsteered for a burn-in, and on to its next visit to the starting basin. There a
window opens, in which it branches. The window closes at the first visit to the basin after a set
time. Both ends then have the same law, so the mean time left at the opening is the mean time spent
in the window over the chance of a hit in it. Hence

    mean passage time = E[time before the window] + P(it opens) E[time in it] / P(hit in it).

Only the last chance is rare. For a common event the window never opens: that is brute force.
"""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np

from tdmc._compiler import Array, Value, apply, where
from tdmc._engine.problem import Problem, Walker
from tdmc._engine.rows import FATE, IMPORTANCE, STEP
from tdmc._jobs.rare.events import Event
from tdmc._model import CheckedKernel, Recording, State
from tdmc._statistics import summarise

# The scores. Time and hits in an early and in a late part of the window follow.
BEFORE, OPENS, TIME, HITS = range(4)


class Basin(Event):
    """Scores 1, and the importance, for each walker that outlasts the burn-in."""

    def __init__(self, steered: Event, steps: float) -> None:
        super().__init__(steered.model, steps, steered.branching, {})
        self.steered, self.sets = steered, {"avoids": steered.sets["hits"]}

    def score(self, walker: Walker) -> list[Value]:
        importance = self.steered.log_importance(walker.recording, walker.state, True)
        return [1.0, apply("maximum", importance, -1e300)]


class Window(Problem):
    """The basin is where the importance is at most `level`."""

    def __init__(self, steered: Event, length: float, level: float) -> None:
        super().__init__(steered.model, None, steered.branching)
        self.steered, self.importance, self.level = steered, steered.importance, level
        self.opens, self.closes = length / 2, 1.5 * length
        self.parts = length * np.array([0.7, 1.1, 1.5])  # no walker can hit just after the opening
        self.opened, self.overtime, self.ending = range(self.rows, self.rows + 3)
        self.rows += 3

    def identity(self) -> list[Any]:
        return [*super().identity(), self.opens, self.level]

    @property
    def may_run_away(self) -> bool:
        return False

    def log_importance(self, recording: Recording, state: State, wanted: Value) -> Value:
        return 0.0  # at the start; the step kernel steers

    def outcome(self, recording: Recording, state: State, last: Value) -> tuple[Value, Value]:
        return self.steered.outcome(recording, state, False)

    @cached_property
    def step_kernel(self) -> CheckedKernel:
        walker = Walker(self.model)
        recording, step, opened = walker.recording, walker.step + 1, walker.row(self.opened)
        state, clock = walker.move()
        if self.model.dynamics._keeps_time:
            problem = "is never reached, so the mean time is infinite: no rate is left"
            cure = "Use probability with a horizon, or keep walkers out of such states"
            recording.check(
                clock < math.inf, self.steered.sets["hits"], problem, walker.state, cure
            )
            self.steered.check_wait(recording, State(state.t, walker.state.x), True)
        hit = self.outcome(recording, state, False)[0]
        going = apply("logical_not", hit)
        height = self.steered.log_importance(recording, state, going) - self.level
        is_open, in_basin = opened > 0, apply("logical_and", going, height <= 0)
        ends = (is_open & in_basin & (clock >= self.closes)) | hit
        importance = where(is_open & going, apply("maximum", height, 0.0), walker.importance)
        copies, changes = self._branch(walker, importance - walker.importance, step, ends)
        # Until the closing time the weights add up to 1, so the time in the window is known. Then
        # each walker clocks its own, shares it among its copies, and reports it even if it dies.
        weight = recording.graph.node("bounded_exp", walker.excess - walker.importance)
        late = np.maximum(clock - np.maximum(walker.clock, self.closes), 0.0)
        overtime = walker.row(self.overtime) + where(is_open, weight * late, 0.0)
        dies = copies == 0
        outputs = {
            STEP: step,
            IMPORTANCE: importance,
            FATE: where(dies, where(overtime > 0, -1.0, 0.0), where(ends, -copies, copies)),
            self.opened: where(~is_open & in_basin & (clock >= self.opens), clock, opened),
            self.overtime: overtime / np.maximum(copies, 1.0),
            self.ending: where(dies, 0.0, where(hit, 2.0, 1.0)),
        }
        return walker.kernel(self.rows, state, outputs | changes)

    def score(self, walker: Walker) -> list[Value]:
        clock, opened, ending = walker.clock, walker.row(self.opened), walker.row(self.ending)
        lived, hit = (opened > 0) & (ending > 0), (opened > 0) & (ending == 2)
        overtime = walker.row(self.overtime) * np.exp(walker.importance - walker.excess)

        def time_until(limit: float) -> Value:
            return where(lived, np.maximum(np.minimum(clock, limit) - opened, 0.0), 0.0)

        before = where(opened > 0, where(lived, opened, 0.0), clock)
        scores = [before, lived, time_until(self.closes) + overtime, hit]
        for first, last in itertools.pairwise(self.parts):
            scores += [
                time_until(last) - time_until(first),
                hit & (clock > first) & (clock <= last),
            ]
        return scores


class MeanTime:
    """The formula above, in steps, with each family's first-order effect on it."""

    def __init__(self, samples: Array) -> None:
        before, opens, time, hits = samples[:, : HITS + 1].mean(axis=0)
        self.samples, self.mean, effects = samples, before, samples[:, BEFORE]
        if opens and not hits:
            self.mean = math.inf
        elif opens:
            rest = opens * time / hits
            relative = samples[:, [OPENS, TIME, HITS]] / [opens, time, -hits]
            self.mean, effects = before + rest, effects + rest * relative.sum(axis=1)
        self.rare = before < 0.95 * self.mean  # whether the window counts for much
        self.carriers = samples[:, HITS if self.rare else BEFORE]
        self.spread, self.carried = summarise(effects[:, None]), summarise(self.carriers[:, None])
        self.stderr = float(self.spread.stderr[0]) if self.mean < math.inf else math.inf

    def precision(self) -> tuple[float, float]:
        error = self.stderr / self.mean if 0 < self.mean < math.inf else math.inf
        return error, float(self.carried.effective[0])

    def drifts(self) -> bool:
        """Whether the rate of hits differs between the two parts of the window."""
        early_time, early_hits, late_time, late_hits = self.samples[:, HITS + 1 :].T
        time, hits = early_time + late_time, early_hits + late_hits
        if not self.rare or not hits.any():
            return False
        surplus = early_hits - hits * early_time.sum() / time.sum()
        scale = np.abs(surplus).max()
        return bool(
            scale and abs(surplus.sum()) > 3 * scale * np.std(surplus / scale) * len(hits) ** 0.5
        )
