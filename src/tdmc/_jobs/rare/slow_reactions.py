"""Look for a route that begins with a reaction too slow for a steered run to have seen.

Splitting cannot make one unlikely draw more likely. But `Jumps` knows its rates, so some plain
walkers can be made to fire each slow reaction, and show whether the event then follows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdmc._advice import any_of
from tdmc._compiler import Value, where
from tdmc._dynamics.jumps import Jumps
from tdmc._engine.kernels import Readout, Walker
from tdmc._engine.loop import apply_once
from tdmc._engine.moves import Walk
from tdmc._engine.population import Population
from tdmc._errors import MissedRouteWarning
from tdmc._jobs.rare.events import Event
from tdmc._model import State
from tdmc._run import Goal, Purpose, Run
from tdmc._types import Array

SCOUTS = 128  # walkers: enough to see an event that follows one firing in thirty
# Bounds on their steps. Between these they take a hundredth of the run's.
SHORTEST = 16
LONGEST = 4096
SEEN = 30  # firings in a run, after which its own error bar covers the route
FEWEST_HITS = 4  # among the scouts. Fewer may have come by the usual route


@dataclass(frozen=True, eq=False, kw_only=True)
class Forced(Event):
    """The event, with steps that fire one `reaction` wherever it can fire."""

    reaction: int

    def walker(self) -> Walker:
        walker = super().walker()
        walker.recording.tilt = self._forcing
        return walker

    def _forcing(self, state: State, rates: list[Value], changes: Array) -> list[Value]:
        k = self.reaction
        return [*rates[:k], where(rates[k] > 0, 1e9 * sum(rates), 0.0), *rates[k + 1 :]]


class _Scouts:
    """Plain walkers, which leave the population as they end."""

    def __init__(self, run: Run, event: Event) -> None:
        self.run = run
        self.event = event
        key = run.key(Purpose.SLOW_REACTIONS)
        self.population = Population(
            event, event.new_walkers(SCOUTS, key), key[3:7], SCOUTS, SCOUTS
        )
        self.walk(0)

    def walk(self, steps: int, problem: Event | None = None) -> float:
        """Gives how many of them met the event."""
        population = self.population
        before = population.walker_steps
        apply_once(population, Walk((problem or self.event).step_kernel, steps))
        self.run.walker_steps += population.walker_steps - before
        copies = population["copies"]
        hits = self.event.scores(population.offspring(np.flatnonzero(copies < 0)))[:, 0].sum()
        population.resample(np.flatnonzero(copies == 1))
        population["copies"] = 1.0
        return float(hits)


class _Habits(NamedTuple):
    """Of plain walkers."""

    shares: Array  # of their jumps, for each reaction
    wait: float  # between jumps, on average
    steps: int  # in a path, as far as they were followed


def check_slow_reactions(
    run: Run, event: Event, goal: Goal, span: float, tolerated: float, *, timed: bool
) -> None:
    """`span` is the length of the run's paths, without their copies, and `tolerated` the chance of
    the event in each unit of it that the error bar covers. The unit is a step, unless `timed`."""
    jumps = event.model.dynamics
    if not isinstance(jumps, Jumps):
        return
    habits = _habits(run, event, jumps)
    rates = habits.shares / habits.wait if timed and habits.wait else habits.shares
    is_seldom_seen = rates * span < SEEN
    could_matter = rates > tolerated
    for k in np.flatnonzero(is_seldom_seen & could_matter).tolist():
        if rates[k] * _chance_after(run, event, k, habits.steps) > tolerated:
            firings = rates[k] * span
            more = goal.more(goal.walkers or 0, SEEN / firings, goal.rtol)
            run.doubt(
                f"Reaction {k} (which adds {jumps.changes[k].tolist()}) often leads to the event, "
                f"but is so slow that it was due to fire only {firings:.2g} times. Steering cannot "
                "hasten one reaction, so the event may be far more likely than found. "
                + any_of(more, "simulate without steering"),
                MissedRouteWarning,
            )


def _habits(run: Run, event: Event, jumps: Jumps) -> _Habits:
    walker = event.walker()
    rates_of = Readout(walker, jumps._checked_rates(walker.recording, event.stepping.state(walker)))
    length = np.clip(run.walker_steps / (100 * SCOUTS), SHORTEST, LONGEST)
    scouts = _Scouts(run, event)
    firings = np.zeros(len(jumps.changes))
    waits = 0.0
    done = 0
    while scouts.population.count and done < length:
        rates = rates_of(scouts.population)
        rates = rates[rates.any(axis=1)]
        totals = rates.sum(axis=1)
        stride = max(done // 4, 1)  # each look stands for so many jumps
        firings += stride * (rates / totals[:, None]).sum(axis=0)
        waits += stride * (1 / totals).sum()
        scouts.walk(stride)
        done += stride
    count = max(firings.sum(), 1)
    return _Habits(firings / count, waits / count, max(scouts.population.walker_steps // SCOUTS, 1))


def _chance_after(run: Run, event: Event, reaction: int, usual_steps: int) -> float:
    """Of the event soon after the reaction has fired, part of the way along a path."""
    said = {"model": event.model, "ticks": event.ticks, "branching": event.branching}
    forced = Forced(**said, sets=event.sets, reaction=reaction)  # type: ignore[arg-type]
    scouts = _Scouts(run, event)
    scouts.walk(usual_steps // 4)
    going = scouts.population.count
    hits = scouts.walk(1, forced) + scouts.walk(max(4 * usual_steps, 4 * SHORTEST))
    return hits / going if hits >= FEWEST_HITS else 0.0
