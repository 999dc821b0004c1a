"""Weighted paths of a dynamics, as a problem for either schedule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tdmc._compiler import Value, both, either, negation, pieces, where
from tdmc._dynamics.base import Process
from tdmc._engine.fields import Fields
from tdmc._engine.kernels import Readout, Walker
from tdmc._engine.problem import Problem, compiled_part
from tdmc._engine.rules import Branching
from tdmc._engine.stages import Stage
from tdmc._engine.steering import Steering
from tdmc._engine.stepping import Moved, Steps, stepping_of
from tdmc._engine.walkers import Walkers
from tdmc._model import CheckedKernel, ModelFunction, Recording, State, digest
from tdmc._types import Array, Shape

# The variance of a stride's log-weight: the share of it by which the estimate's rises, and the most
# that is allowed, since beyond that the weights grow a tail.
COASTING_COST, COASTING_VARIANCE = 0.5, 0.5
NEVER = 2**62  # steps. No run takes so many, and more would not fit a machine word
ROUND = Fields({"end": ()})  # what a controlled population shares: its clock at the round's end


class Outcome(NamedTuple):
    """A path that has finished scores, and one that is lost does not."""

    finished: Value
    lost: Value

    @property
    def goes_on(self) -> Value:
        return negation(either(self.finished, self.lost))


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths(Problem):
    """A Feynman-Kac problem: E[score(last state) exp(sum of the steps' log-weights)].

    A subclass says what a walker scores, and may say where its path ends and what a step weighs.
    A walker counts for exp(log_weight - log_importance), times its family's first importance.

    ticks: the horizon on the walkers' clock, if there is one.
    controlled: if so, kernels only weigh, and the population branches as a whole.
    roughness: the mean square of a step's change in the log-importance, if that is known.
    """

    model: Process
    ticks: float | None
    branching: Branching
    controlled: bool = False
    weight: ModelFunction | None = None
    importance: ModelFunction | Steering | None = None
    roughness: float = math.inf
    without_importance: "Paths | None" = None

    least_weight: ClassVar[float] = 0.0  # lighter walkers count as this, to tell underflow from 0

    def score(self, walker: Walker) -> list[Any]:
        """What a finished walker adds to each of the job's sums."""
        return []

    def outcome(self, recording: Recording, state: State, at_horizon: Value) -> Outcome:
        return Outcome(at_horizon, False)

    def check_wait(self, recording: Recording, moved: Moved) -> None:
        """Look at a walker just before its jump."""

    def log_weight(self, walker: Walker, moved: Moved) -> Value:
        if self.weight is None:
            return 0.0
        found = walker.recording.logarithm(
            self.weight, moved.before, moved.happened, y=moved.state.x
        )
        return where(moved.happened, found, 0.0)

    def log_importance(self, recording: Recording, state: State, wanted: Value) -> Value:
        if self.importance is None:
            return 0.0
        if isinstance(self.importance, Steering):
            return self.importance._record(recording, state, wanted)
        return recording.logarithm(self.importance, state, wanted)

    # The kernels.

    @compiled_part
    def stepping(self) -> Steps:
        return stepping_of(self.model)

    def own_fields(self) -> dict[str, Shape]:
        return self.stepping.fields()

    def walker(self) -> Walker:
        return Walker(self.model, self.fields, ROUND)

    def kernels(self) -> Sequence[CheckedKernel | Readout]:
        return [self.start_kernel, self.step_kernel, self.kernel_of(1), self.scores]

    @compiled_part
    def step_kernel(self) -> CheckedKernel:
        return self.record_step()

    @compiled_part
    def carrying_kernel(self) -> CheckedKernel:
        return self.record_step(branches=False)

    @compiled_part
    def scores(self) -> Readout:
        walker = self.walker()
        return Readout(walker, self.score(walker))

    @property
    def _horizon(self) -> float:
        return math.inf if self.ticks is None else float(self.ticks)

    def _outcome_at(self, recording: Recording, state: State, clock: Value) -> Outcome:
        # A clock of jumps reaches even an infinite horizon, when no rate is left.
        endless = self.ticks is None and self.stepping.in_step
        return self.outcome(recording, state, False if endless else clock == self._horizon)

    def record_start(self) -> CheckedKernel:
        walker = self.walker()
        recording, t = walker.recording, self.stepping.state(walker).t
        state = self.model.dynamics._begin(recording, State(t, self.starting_position(walker, t)))
        outcome = self._outcome_at(recording, state, walker[self.stepping.clock])
        importance = self.log_importance(recording, state, outcome.goes_on)
        importance = where(outcome.goes_on, importance, 0.0)
        if self.model.start is None:
            cure = "No walker could leave the start: give it a finite importance"
            recording.check(importance > -math.inf, self.importance, "is -inf", state, cure)
        lost = either(outcome.lost, importance == -math.inf)
        changes = self.stepping.stored(state) | {"log_importance": importance}
        if self.controlled:
            changes["log_weight"] = where(lost, -math.inf, importance)
        else:
            changes["copies"] = where(lost, 0.0, where(outcome.finished, -1.0, 1.0))
        return walker.kernel(changes)

    def record_step(self, *, branches: bool = True) -> CheckedKernel:
        """Move, weigh and, in a family, branch: one step of Hairer and Weare's algorithm."""
        walker = self.walker()
        recording = walker.recording
        moved = self.stepping.move(
            walker, walker.shared("end") if self.controlled else self._horizon
        )
        self.check_wait(recording, moved)
        changes = dict(moved.changes)

        gain = self.log_weight(walker, moved)
        outcome = self._outcome_at(recording, moved.state, moved.clock)
        steered = both(outcome.goes_on, gain > -math.inf)  # for the rest it would only add noise
        importance = self.log_importance(recording, moved.state, steered)
        if not isinstance(importance, float):
            changes["log_importance"] = where(steered, importance, walker["log_importance"])
            gain = gain + (changes["log_importance"] - walker["log_importance"])
        walker.graph.milestones += [pieces(moved.state.x), [gain]]

        if self.controlled:
            changes["log_weight"] = where(outcome.lost, -math.inf, walker["log_weight"] + gain)
            return walker.kernel(changes)
        if branches:
            copies = self.branch(walker, gain, outcome.finished, changes)
        else:
            copies = self.carry(walker, gain, changes)
        changes["copies"] = where(outcome.lost, 0.0, where(outcome.finished, -copies, copies))
        return walker.kernel(changes)

    def branch(self, walker: Walker, gain: Value, ends: Value, changes: dict[str, Any]) -> Value:
        """How many copies a walker leaves. Its new ticket and weight are added to `changes`."""
        if isinstance(gain, float) and gain == 0:
            return 1.0
        every = self.branching.every or 1
        log_weight = gain if every == 1 else walker["log_weight"] + gain
        # No ticket is below this function's floor of 1e-300, and no limit above its 1e18.
        growth = walker.graph.node("bounded_exp", log_weight)
        copies, ticket, lowest = self.branching._apply(
            growth, walker["ticket"], walker.recording.rng
        )
        changes["lowest_ticket"] = lowest
        if every == 1:
            changes["ticket"] = ticket
            return copies
        due = (changes["step"] % every == 0) | ends | (log_weight == -math.inf)
        changes["ticket"] = where(due, ticket, walker["ticket"])
        changes["log_weight"] = where(due, 0.0, log_weight)
        return where(due, copies, 1.0)

    def carry(self, walker: Walker, gain: Value, changes: dict[str, Any]) -> Value:
        """In place of `branch`, at the steps between: the walker keeps its weight for later."""
        changes["log_weight"] = walker["log_weight"] + gain
        return where(gain == -math.inf, 0.0, 1.0)

    # Steering.

    def steered_by(self, importance: Any, roughness: float = math.inf) -> Self:
        """The same problem under an importance function."""
        if importance is None:
            return self
        if not isinstance(importance, Steering):
            importance = ModelFunction("log_importance", importance)
        plain: Self = self.unsteered
        return replace(plain, importance=importance, roughness=roughness, without_importance=plain)

    @property
    def unsteered(self) -> Any:
        return self.without_importance or self

    @property
    def hand_steered(self) -> bool:
        """Whether the importance is the user's own function, and not one that was learned."""
        return isinstance(self.importance, ModelFunction)

    @property
    def may_run_away(self) -> bool:
        """Whether a vast family is a sign of a mistake. Under a learned importance it is not."""
        return not isinstance(self.importance, Steering)

    @compiled_part
    def stride(self) -> int:
        """Walkers are steered at one step in so many, and coast in between.

        That divides the cost of steering by the stride, and adds to the variance in proportion to
        it. The two are balanced by counting operations, since a clock would change the result.
        If `every` sets the stride, walkers are weighed at each step, and only branching waits.
        """
        if self.branching.every:
            return 1 if self.controlled else min(self.branching.every, NEVER)
        if self.roughness == math.inf or not self.step_kernel.native:
            return 1
        extra_cost = self.step_kernel.operations / self.unsteered.step_kernel.operations - 1
        best = math.sqrt(max(extra_cost, 0) / (COASTING_COST * self.roughness))
        longest = COASTING_VARIANCE / self.roughness
        return max(int(min(best, longest)), 1)

    def kernel_of(self, step: int) -> CheckedKernel:
        """The one that takes a walker's `step`th step."""
        if step % self.stride == 0:
            return self.step_kernel
        plain: Paths = self.unsteered
        return self.carrying_kernel if self.branching.every else plain.step_kernel

    # For the schedules and for checkpoints.

    def move_of_a_round(self) -> Stage:
        clock = self.fields[self.stepping.clock].first
        return self.stepping.stage(self.step_kernel, clock, ROUND["end"].first)

    def ends_of_rounds(self, rounds: range, in_all: int) -> Array:
        """What a controlled population shares in each of some rounds, of so many to the horizon."""
        numbers = np.arange(rounds.start + 1.0, rounds.stop + 1)
        ends = np.where(numbers < in_all, numbers * (self._horizon / max(in_all, 1)), self._horizon)
        return ends[:, None]

    def times(self, walkers: Walkers) -> Array:
        return np.asarray(self.model.dynamics._time(walkers[self.stepping.clock]))

    def settings(self) -> dict[str, Any]:
        found = self.model.dynamics._settings() | self.branching._settings()
        if isinstance(self.importance, Steering):
            found["log_importance"] = {"digest": digest(*self.importance._numbers())}
        return found

    def identity(self) -> list[Any]:
        """The numbers that tell this problem from the others of one run."""
        table = self.importance._numbers()[0] if isinstance(self.importance, Steering) else 0
        return [-1 if self.ticks is None else self.ticks, table]

    def runaway_advice(self) -> tuple[str, str]:
        causes = [str(each) for each in (self.weight, self.importance) if each is not None]
        remedies = ["use a gentler log_importance"] if self.hand_steered else []
        if self.weight is not None:
            remedies.append("subtract a constant from log_weight")
        remedy = ", or ".join(remedies) or "try another seed"
        return " and ".join(causes) or "its weights", remedy.capitalize()
