"""Look for a route that begins with a reaction too slow for a steered run to have seen.

Splitting cannot make one unlikely draw more likely. But `Jumps` knows its rates, so some plain
walkers can be made to fire each slow reaction, and show whether the event then follows.
"""

import numpy as np

from tdmc._compiler import Array, Value, where
from tdmc._dynamics.jumps import Jumps
from tdmc._engine.families import Stack
from tdmc._engine.problem import Readout, Walker
from tdmc._jobs.rare.events import Event
from tdmc._run import Run

SCOUTS, LONGEST = 128, 4096  # walkers, and their steps
SEEN = 30  # firings in a run, after which its own error bar covers the route
SLOW = 8  # the purpose of a random key


class Forced(Event):
    """The event, with steps that fire one `reaction` wherever it can fire."""

    def __init__(self, event: Event, reaction: int) -> None:
        super().__init__(event.model, event.steps, event.branching, {})
        self.sets, self.reaction = event.sets, reaction

    def walker(self) -> Walker:
        walker = super().walker()
        walker.recording.tilt = lambda _, rates, __: self._forcing(rates)
        return walker

    def _forcing(self, rates: list[Value]) -> list[Value]:
        k = self.reaction
        return [*rates[:k], where(rates[k] > 0, 1e9 * sum(rates), 0.0), *rates[k + 1 :]]


def check_slow_reactions(
    run: Run, event: Event, span: float, tolerated: float, *, timed: bool
) -> None:
    """`span` is the length of the run's paths, without their copies, and `tolerated` the chance of
    the event in each unit of it that the error bar covers. The unit is a step, unless `timed`."""
    jumps = event.model.dynamics
    if not isinstance(jumps, Jumps):
        return
    length = int(np.clip(run.walker_steps / (100 * SCOUTS), 16, LONGEST))
    shares, wait, lasted = _shares(run, event, jumps, length)
    rates = shares / wait if timed and wait else shares
    for k in np.flatnonzero((rates * span < SEEN) & (rates > tolerated)).tolist():
        if rates[k] * _chance_after(run, event, k, lasted) > tolerated:
            run.doubt(
                f"Reaction {k} (which adds {jumps.changes[k].tolist()}) often leads to the event, "
                f"but is so slow that it was due to fire only {rates[k] * span:.2g} times. "
                "Steering cannot hasten one reaction, so the event may be far more likely than "
                "found. Use a smaller rtol, or simulate without steering."
            )


def _scouts(run: Run, event: Event) -> Stack:
    stack = Stack(event, run.key(SLOW), 0, SCOUTS, SCOUTS, window=SCOUTS)
    stack.settle()
    return stack


def _walk(run: Run, stack: Stack, steps: int) -> None:
    before = stack.walker_steps
    stack.walk(steps)
    stack.settle()
    run.walker_steps += stack.walker_steps - before


def _shares(run: Run, event: Event, jumps: Jumps, length: int) -> tuple[Array, float, int]:
    """Each reaction's share of the jumps of plain walkers, their mean wait, and a path's steps."""
    rates = Readout(event, lambda walker: jumps._checked_rates(walker.recording, walker.state))
    stack, sums, done = _scouts(run, event), np.zeros(len(jumps.changes) + 1), 0
    while stack.count and done < length:
        found, stride = rates(stack.block, stack.count), max(done // 4, 1)
        found = np.column_stack([found, np.ones(len(found))])[found.any(axis=1)]
        sums += stride * (found / found[:, :-1].sum(axis=1, keepdims=True)).sum(axis=0)
        _walk(run, stack, stride)
        done += stride
    sums /= max(sums[:-1].sum(), 1)
    return sums[:-1], float(sums[-1]), max(stack.walker_steps // SCOUTS, 1)


def _chance_after(run: Run, event: Event, reaction: int, lasted: int) -> float:
    """Of the event soon after the reaction has fired, part of the way along a path."""
    stack = _scouts(run, event)
    _walk(run, stack, lasted // 4)
    stack.take_finished()
    going, stack.problem = stack.count, Forced(event, reaction)
    _walk(run, stack, 1)
    stack.problem = event
    _walk(run, stack, max(4 * lasted, 64))
    hits = event.scores(stack.finished, stack.take_finished())[:, 0].sum()
    return float(hits / going) if hits > 3 else 0.0
