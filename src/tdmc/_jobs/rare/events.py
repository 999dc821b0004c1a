"""An event as a problem for the engine, and what the user asks about it."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from tdmc._compiler import Value, apply, elementwise, pieces, real, where
from tdmc._dynamics.base import Process
from tdmc._engine.problem import Problem, Walker
from tdmc._engine.rules import Branching
from tdmc._engine.steering import Steering
from tdmc._errors import InputError, whole
from tdmc._model import Function, ModelFunction, Recording, State
from tdmc._run import Goal


class Event(Problem):
    """Scores 1 for the event, and then each observable, times that."""

    least_weight = 1e-300
    horizon: float | None = None  # as the user gave it

    def __init__(
        self, model: Process, steps: float | None, branching: Branching, sets: Mapping[str, Any]
    ) -> None:
        super().__init__(model, steps, branching)
        self.sets = {name: ModelFunction(name, f) for name, f in sets.items() if f is not None}
        self.observables: dict[str, ModelFunction] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}

    def steered_by(self, given: Any) -> Self:
        ready = given._for(self.model, self.sets) if isinstance(given, Steering) else given
        return super().steered_by(ready)

    def outcome(self, recording: Recording, state: State, last: Value) -> tuple[Value, Value]:
        avoids = self.sets.get("avoids")
        lost = False if avoids is None else recording.event(avoids, state)
        if "hits" not in self.sets:
            return last, lost
        hit = recording.event(self.sets["hits"], state)
        apart = apply("logical_not", apply("logical_and", hit, lost))
        who = f"{self.sets['hits']} and {avoids}"
        recording.check(apart, who, "overlap: both are true", state, "Make the two sets disjoint")
        too_late = apply("logical_and", last, apply("logical_not", hit))
        return hit, apply("logical_or", lost, too_late)

    def check_wait(self, recording: Recording, waited: State, jumped: Value) -> None:
        for name, function in self.sets.items():
            if name != "ends_in" and "t" in function.needs:
                entered = apply("logical_and", jumped, recording.event(function, waited))
                problem = "became true between two jumps, where Jumps does not test it,"
                cure = "Set the time by the horizon, as with ends_in, or use Markov with a small dt"
                recording.check(apply("logical_not", entered), function, problem, waited, cure)

    def score(self, walker: Walker) -> list[Value]:
        recording, state, ends_in = walker.recording, walker.state, self.sets.get("ends_in")
        happened = True if ends_in is None else recording.event(ends_in, state)
        scores = [real(happened)]
        for name, function in self.observables.items():
            values = recording.call(function, state, None, wanted=happened)
            self.shapes[name] = np.shape(values)
            values = elementwise(where, happened, values, 0.0)
            recording.require_finite(values, function, state, "Give it a finite value there")
            scores += pieces(values, recording.graph)
        return scores


class Request:
    """`learns` says that learning was asked for outright, and `hint` is any coordinate for it."""

    def __init__(
        self, goal: Goal, log_importance: object, coordinate: Function | str | None, paths: int = 0
    ) -> None:
        if log_importance is not None and coordinate is not None:
            raise InputError(
                "Give log_importance, or a coordinate from which to learn it, but not both."
            )
        if isinstance(coordinate, str) and coordinate != "auto":
            raise InputError(
                f"coordinate must be a function coordinate(x) or 'auto', not {coordinate!r}."
            )
        self.goal, self.paths = goal, whole("paths", paths, least=0)
        self.learns = coordinate is not None
        self.hint = None if isinstance(coordinate, str) else coordinate
