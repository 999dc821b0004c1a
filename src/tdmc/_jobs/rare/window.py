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
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._compiler import Value, apply, both, negation, where
from tdmc._engine.kernels import Walker
from tdmc._engine.paths import Outcome, Paths
from tdmc._engine.problem import compiled_part
from tdmc._engine.stepping import Moved
from tdmc._jobs.rare.events import Event
from tdmc._model import CheckedKernel, Recording, State
from tdmc._statistics import summarise
from tdmc._types import Array, Shape

# The scores. Time and hits in an early and in a late part of the window follow.
BEFORE, OPENS, TIME, HITS = range(4)
DIED, CLOSED, HIT = 0.0, 1.0, 2.0  # how a walker has ended
# The earliest times, in lengths of the window, at which it opens and closes; and the ends of its
# two parts, which leave out the time just after the opening, when no walker can hit.
OPENING, CLOSING = 0.5, 1.5
PARTS = 0.7, 1.1, CLOSING
LOWEST = -1e300  # a log-importance below any other, which is still finite


@dataclass(frozen=True, eq=False, kw_only=True)
class Basin(Event):
    """Scores 1, and the importance, for each unsteered walker that outlasts the burn-in."""

    steered: Event

    @classmethod
    def of(cls, steered: Event, ticks: float) -> "Basin":
        said: dict[str, Any] = {"model": steered.model, "branching": steered.branching}
        return cls(**said, ticks=ticks, sets={"avoids": steered.sets["hits"]}, steered=steered)

    def score(self, walker: Walker) -> list[Any]:
        importance = self.steered.log_importance(
            walker.recording, self.stepping.state(walker), True
        )
        return [1.0, apply("maximum", importance, LOWEST)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Window(Paths):
    """The basin is where the importance is at most `level`."""

    steered: Event
    length: float
    level: float

    @classmethod
    def of(cls, steered: Event, length: float, level: float) -> "Window":
        said: dict[str, Any] = {"model": steered.model, "branching": steered.branching}
        said |= {"importance": steered.importance, "ticks": None}
        return cls(**said, steered=steered, length=length, level=level)

    def own_fields(self) -> dict[str, Shape]:
        """When its window opened, or 0; its weighted time after the closing time; its ending."""
        return super().own_fields() | {"opened": (), "overtime": (), "ending": ()}

    def identity(self) -> list[Any]:
        return [*super().identity(), OPENING * self.length, self.level]

    @property
    def may_run_away(self) -> bool:
        return False

    def log_importance(self, recording: Recording, state: State, wanted: Value) -> Value:
        return 0.0  # at the start; the step kernel steers

    def outcome(self, recording: Recording, state: State, at_horizon: Value) -> Outcome:
        return self.steered.outcome(recording, state, False)

    def check_wait(self, recording: Recording, moved: Moved) -> None:
        if moved.waited is not None:
            problem = "is never reached, so the mean time is infinite: no rate is left"
            cure = "Use probability with a horizon, or keep walkers out of such states"
            recording.check(moved.happened, self.steered.sets["hits"], problem, moved.before, cure)
        self.steered.check_wait(recording, moved)

    @compiled_part
    def stride(self) -> int:
        return 1  # the window may open or close at any step

    def record_step(self, *, branches: bool = True) -> CheckedKernel:
        walker = self.walker()
        recording = walker.recording
        moved = self.stepping.move(walker)
        self.check_wait(recording, moved)
        opening, closing = OPENING * self.length, CLOSING * self.length
        hit = self.outcome(recording, moved.state, False).finished
        goes_on = negation(hit)
        height = self.steered.log_importance(recording, moved.state, goes_on) - self.level
        in_basin = both(goes_on, height <= 0)
        is_open = walker["opened"] > 0
        opens = ~is_open & in_basin & (moved.clock >= opening)
        ends = (is_open & in_basin & (moved.clock >= closing)) | hit

        changes = dict(moved.changes)
        before = walker["log_importance"]
        changes["log_importance"] = where(is_open & goes_on, apply("maximum", height, 0.0), before)
        copies = self.branch(walker, changes["log_importance"] - before, ends, changes)
        dies = copies == 0

        # Until the closing time the weights add up to 1, so the time in the window is known. Then
        # each walker clocks its own, shares it among its copies, and reports it even if it dies.
        weight = walker.graph.node("bounded_exp", walker["log_weight"] - before)
        late = np.maximum(moved.clock - np.maximum(walker[self.stepping.clock], closing), 0.0)
        overtime = walker["overtime"] + where(is_open, weight * late, 0.0)
        if_it_dies = where(overtime > 0, -1.0, 0.0)
        changes["copies"] = where(dies, if_it_dies, where(ends, -copies, copies))
        changes["opened"] = where(opens, moved.clock, walker["opened"])
        changes["overtime"] = overtime / np.maximum(copies, 1.0)
        changes["ending"] = where(dies, DIED, where(hit, HIT, CLOSED))
        return walker.kernel(changes)

    def score(self, walker: Walker) -> list[Any]:
        clock = walker[self.stepping.clock]
        opened = walker["opened"]
        lived = (opened > 0) & (walker["ending"] > DIED)
        hit = (opened > 0) & (walker["ending"] == HIT)
        overtime = walker["overtime"] * np.exp(walker["log_importance"] - walker["log_weight"])

        def time_until(limit: float) -> Value:
            return where(lived, np.maximum(np.minimum(clock, limit) - opened, 0.0), 0.0)

        before = where(opened > 0, where(lived, opened, 0.0), clock)
        scores = [before, lived, time_until(CLOSING * self.length) + overtime, hit]
        for first, last in itertools.pairwise(self.length * np.array(PARTS)):
            scores.append(time_until(last) - time_until(first))
            scores.append(hit & (clock > first) & (clock <= last))
        return scores


class MeanTime:
    """The formula above, in ticks, with each family's first-order effect on it.

    is_rare: whether the window counts for much, so that its hits carry the estimate.
    carriers: the samples that do carry it.
    """

    def __init__(self, samples: Array) -> None:
        self.samples = samples
        before, opens, time, hits = samples[:, : HITS + 1].mean(axis=0)
        self.mean = before
        effects = samples[:, BEFORE]
        if opens and not hits:
            self.mean = math.inf
        elif opens:
            rest = opens * time / hits
            relative = samples[:, [OPENS, TIME, HITS]] / [opens, time, -hits]
            self.mean = before + rest
            effects = effects + rest * relative.sum(axis=1)
        self.is_rare = before < 0.95 * self.mean
        self.carriers = samples[:, HITS if self.is_rare else BEFORE]
        self.carried = summarise(self.carriers[:, None])
        self.spread = summarise(effects[:, None])
        self.stderr = float(self.spread.stderr[0]) if self.mean < math.inf else math.inf

    def precision(self) -> tuple[float, float]:
        error = self.stderr / self.mean if 0 < self.mean < math.inf else math.inf
        return error, float(self.carried.effective[0])

    def drifts(self) -> bool:
        """Whether the rate of hits differs between the two parts of the window, by three errors."""
        early_time, early_hits, late_time, late_hits = self.samples[:, HITS + 1 :].T
        time = early_time + late_time
        hits = early_hits + late_hits
        if not self.is_rare or not hits.any():
            return False
        surplus = early_hits - hits * early_time.sum() / time.sum()
        scale = np.abs(surplus).max()  # their squares may underflow
        if not scale:
            return False
        error = scale * np.std(surplus / scale) * math.sqrt(len(hits))
        return bool(abs(surplus.sum()) > 3 * error)
