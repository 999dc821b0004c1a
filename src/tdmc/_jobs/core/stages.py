"""The stages from which a user makes a round. Each says what it does in the engine's terms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tdmc._compiler import Value, both, negation, where
from tdmc._dynamics.base import Dynamics
from tdmc._engine import moves, selection
from tdmc._engine.collectors import LogSize, Moments
from tdmc._engine.fields import Fields
from tdmc._engine.kernels import Walker
from tdmc._engine.rules import Branching, as_branching
from tdmc._engine.stages import Stage
from tdmc._errors import InputError, positive, whole
from tdmc._jobs.core.algorithm import DEADLINE, Algorithm, by_names
from tdmc._jobs.core.population import Population, Replica, Selecting
from tdmc._model import CheckedKernel, Function, ModelFunction, State

Kernels = list[CheckedKernel]


class UserStage:
    """`label` names a stage in messages and in checkpoints."""

    def _kernels(self, problem: Algorithm, label: str) -> Kernels:
        return []

    def _parts(self, kernels: Kernels, replica: Replica, label: str) -> list[Stage]:
        """The engine's stages, for one replica."""
        raise NotImplementedError

    def _settings(self) -> list[Any]:
        """What a checkpoint must agree in, besides its functions."""
        return [type(self).__name__]


class Move(UserStage):
    """Give each walker new values for the fields that `sets` names, so many `times` in a row.

    `function` is written for one walker. It takes `x`, `rng`, `t`, `v`, `params` and any fields and
    shared numbers by name. It returns the new value, or a tuple if it sets several.
    """

    def __init__(
        self, function: Function, *, sets: str | Sequence[str] = "x", times: int = 1
    ) -> None:
        self._function = function
        self._sets = [sets] if isinstance(sets, str) else list(sets)
        self._times = whole("times", times)
        if not self._sets or len(set(self._sets)) < len(self._sets):
            raise InputError(f"sets must name one field or several different ones, not {sets!r}.")

    def _changes(
        self, problem: Algorithm, label: str, walker: Walker, state: State, earlier: Any
    ) -> dict[str, Any]:
        """For a walker in this state, which has had the `earlier` changes in the same kernel."""
        for name in self._sets:
            if name not in problem.settable:
                known = ", ".join(problem.settable)
                raise InputError(f"{label} sets {name!r}, but the walkers' fields are {known}.")
        shapes = {name: problem.fields[name].shape for name in self._sets}
        function = by_names(problem.model, label, self._function, shapes)
        if len(shapes) == 1:
            (name,) = shapes
            changes = {name: problem.call(walker, function, state, shapes[name], earlier)}
        else:
            layout = Fields(shapes)
            line = problem.call(walker, function, state, (layout.size,), earlier)
            changes = {
                name: line[field.slots].reshape(field.shape) if field.shape else line[field.first]
                for name, field in layout.items()
            }
        for name in changes.keys() & {"x", "v"}:
            walker.recording.require_finite(changes[name], function, state, "Check its arithmetic")
        if "x" in changes:
            changes |= problem.fresh_force(walker, replace(state, x=changes["x"]))
        return changes

    def _kernels(self, problem: Algorithm, label: str) -> Kernels:
        walker = problem.walker()
        return [walker.kernel(self._changes(problem, label, walker, problem.state(walker), {}))]

    def _parts(self, kernels: Kernels, replica: Replica, label: str) -> list[Stage]:
        return [moves.Move(kernels[0], self._times)]

    def _settings(self) -> list[Any]:
        return ["Move", self._sets, self._times]


class Step(UserStage):
    """Let each walker follow `dynamics` for a time `duration`, or `until` a condition holds.

    A walker that meets the condition at the outset stays where it is. `then` is a `Move` to make
    after every step, such as one that keeps a running maximum.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        duration: float | None = None,
        *,
        until: Function | None = None,
        then: Move | None = None,
    ) -> None:
        if duration is None and until is None:
            raise InputError("A Step needs a duration, or a condition `until`, or both.")
        if then is not None and not (isinstance(then, Move) and then._times == 1):
            raise InputError(f"then must be a Move that is made once, not {then!r}.")
        self._dynamics = dynamics
        self._duration = None if duration is None else positive("duration", duration)
        self._until = until
        self._then = then

    def _ticks(self, problem: Algorithm) -> float:
        assert problem.stepping is not None
        if self._duration is None:
            return math.inf
        return problem.stepping.dynamics._steps("duration", self._duration)

    def _goes_on(
        self, problem: Algorithm, label: str, walker: Walker, state: State, changes: Any
    ) -> Value:
        if self._until is None:
            return True
        until = by_names(problem.model, f"{label}.until", self._until)
        if "t" in until.needs and problem.stepping and not problem.stepping.in_step:
            raise InputError(
                f"{until} takes the time, but is looked at only after each jump, so walkers would "
                "overshoot. Give the Step a duration."
            )
        return negation(walker.recording.event(until, state, **problem.named(walker, changes)))

    def _kernels(self, problem: Algorithm, label: str) -> Kernels:
        return [self._set_out(problem, label), self._step(problem, label)]

    def _set_out(self, problem: Algorithm, label: str) -> CheckedKernel:
        assert problem.stepping is not None
        walker = problem.walker()
        clock = walker[problem.stepping.clock]
        goes_on = self._goes_on(problem, label, walker, problem.state(walker), {})
        copies = where(goes_on, 1.0, 0.0)
        return walker.kernel({"copies": copies, DEADLINE: clock + float(self._ticks(problem))})

    def _step(self, problem: Algorithm, label: str) -> CheckedKernel:
        assert problem.stepping is not None
        walker = problem.walker()
        moved = problem.stepping.move(walker, walker[DEADLINE])
        changes, state = dict(moved.changes), moved.state
        if not problem.stepping.in_step:
            # A walker with no rate left would wait for ever, but a later stage may move it.
            changes["clock"] = where(moved.clock < math.inf, moved.clock, walker["clock"])
        if self._then is not None:
            made = self._then._changes(problem, f"{label}.then", walker, state, changes)
            for name, value in made.items():  # a wait that was cut short is no step
                old = changes[name] if name in changes else walker[name]
                changes[name] = (
                    value if moved.happened is True else _pick(moved.happened, value, old)
                )
            state = replace(state, x=changes["x"], v=changes.get("v"))
        goes_on = self._goes_on(problem, label, walker, state, changes)
        changes["copies"] = where(both(goes_on, moved.clock < walker[DEADLINE]), 1.0, 0.0)
        return walker.kernel(changes)

    def _parts(self, kernels: Kernels, replica: Replica, label: str) -> list[Stage]:
        problem = replica.problem
        set_out, step = kernels
        if self._until is None and problem.stepping and problem.stepping.in_step:
            return [moves.Move(step, int(self._ticks(problem)))]
        return [moves.Move(set_out, step=False), moves.Walk(step)]

    def _settings(self) -> list[Any]:
        return ["Step", self._duration, self._until is not None, self._then and self._then._sets]


def _pick(condition: Value, value: Any, other: Any) -> Any:
    return np.where(condition, value, other) if np.shape(value) else where(condition, value, other)


class Weigh(UserStage):
    """Multiply each walker's weight by `exp(log_weight(...))`. A log of -inf removes the walker."""

    def __init__(self, log_weight: Function) -> None:
        self._log_weight = log_weight

    def _kernels(self, problem: Algorithm, label: str) -> Kernels:
        walker = problem.walker()
        function = by_names(problem.model, label, self._log_weight)
        named = problem.named(walker, {})
        gain = walker.recording.logarithm(function, problem.state(walker), **named)
        return [walker.kernel({"log_weight": walker["log_weight"] + gain})]

    def _parts(self, kernels: Kernels, replica: Replica, label: str) -> list[Stage]:
        return [moves.Move(kernels[0], step=False), selection.Weigh()]


class Branch(UserStage):
    """Turn uneven weights into copies, by one of the library's rules, when that is due."""

    def __init__(self, branching: str | Branching = "ticketed") -> None:
        self._branching = as_branching(branching, controlled=True)

    def _parts(self, kernels: Kernels, replica: Replica, label: str) -> list[Stage]:
        return [selection.Branch(self._branching, replica.walkers.target)]

    def _settings(self) -> list[Any]:
        return ["Branch", *map(list, self._branching._settings().items())]


class Select(UserStage):
    """Call `function(population)` in plain Python, with the whole `Population` of one replica.

    It may resample the walkers, change their weights, their fields and the shared numbers, or end
    the replica. It must keep no state of its own, and draw only from `population.rng`.
    """

    def __init__(self, function: Callable[[Population], None]) -> None:
        self._function = function

    def _bound(self, problem: Algorithm, label: str) -> ModelFunction:
        return problem.model.bound(ModelFunction(label, self._function, ("population",)))

    def _kernels(self, problem: Algorithm, label: str) -> Kernels:
        problem.model.readings.watch(self._bound(problem, label))
        walker = problem.walker()
        force = problem.fresh_force(walker, problem.state(walker))
        return [walker.kernel(force)] if force else []

    def _parts(self, kernels: Kernels, replica: Replica, label: str) -> list[Stage]:
        refresh = [moves.Move(kernel, step=False) for kernel in kernels]
        selecting = Selecting(self._bound(replica.problem, label), replica, refresh)
        return [selecting, selection.Weigh()]


class Collect(UserStage):
    """In each round, record the weighted mean of `function` over the walkers, under `name`."""

    def __init__(self, name: str, function: Function) -> None:
        self._name = name
        self._function = function

    def _kernels(self, problem: Algorithm, label: str) -> Kernels:
        walker = problem.walker()
        function, state = by_names(problem.model, label, self._function), problem.state(walker)
        value = problem.call(walker, function, state, problem.collected[self._name], {})
        walker.recording.require_finite(value, function, state, "Give it a finite value there")
        return [walker.kernel({self._name: value})]

    def _parts(self, kernels: Kernels, replica: Replica, label: str) -> list[Stage]:
        field = replica.problem.fields[self._name]
        mean = Moments(range(field.first, field.first + field.size))
        mean.records = {f"mean.{self._name}": field.shape, f"std.{self._name}": field.shape}
        size = LogSize()
        size.records = {f"log_weight.{self._name}": ()}
        weigh = selection.Weigh()  # a branching leaves the weights stale
        return [weigh, moves.Move(kernels[0], step=False), mean, size]

    def _settings(self) -> list[Any]:
        return ["Collect", self._name]
