"""An event as a problem for the engine, and what the user asks about it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from tdmc._compiler import Value, both, either, elementwise, negation, real, where
from tdmc._engine.kernels import Walker
from tdmc._engine.paths import Outcome, Paths
from tdmc._engine.steering import Steering
from tdmc._engine.stepping import Moved
from tdmc._errors import InputError, whole
from tdmc._model import Function, ModelFunction, Recording, State
from tdmc._run import Goal
from tdmc._types import Shape


def named_sets(**functions: Function | None) -> dict[str, ModelFunction]:
    return {name: ModelFunction(name, f) for name, f in functions.items() if f is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class Event(Paths):
    """Scores 1 for the event, and then each observable, times that.

    sets: of "hits", "ends_in" and "avoids", those that were given.
    horizon: as the user gave it.
    """

    sets: Mapping[str, ModelFunction]
    observables: Mapping[str, ModelFunction] = field(default_factory=dict)
    horizon: float | None = None

    least_weight: ClassVar[float] = 1e-300

    def steered_by(self, importance: Any, roughness: float = math.inf) -> Self:
        if isinstance(importance, Steering):
            importance = importance._for(self.model, self.sets)
        return super().steered_by(importance, roughness)

    def outcome(self, recording: Recording, state: State, at_horizon: Value) -> Outcome:
        avoids = self.sets.get("avoids")
        lost = False if avoids is None else recording.event(avoids, state)
        if "hits" not in self.sets:
            return Outcome(at_horizon, lost)
        hit = recording.event(self.sets["hits"], state)
        who, cure = f"{self.sets['hits']} and {avoids}", "Make the two sets disjoint"
        recording.check(negation(both(hit, lost)), who, "overlap: both are true", state, cure)
        too_late = both(at_horizon, negation(hit))
        return Outcome(hit, either(lost, too_late))

    def check_wait(self, recording: Recording, moved: Moved) -> None:
        if moved.waited is None:
            return
        for name, function in self.sets.items():
            if name != "ends_in" and "t" in function.needs:
                entered = both(moved.happened, recording.event(function, moved.waited))
                problem = "became true between two jumps, where Jumps does not test it,"
                cure = "Set the time by the horizon, as with ends_in, or use Markov with a small dt"
                recording.check(negation(entered), function, problem, moved.waited, cure)

    def score(self, walker: Walker) -> list[Any]:
        recording, state = walker.recording, self.stepping.state(walker)
        ends_in = self.sets.get("ends_in")
        happened = True if ends_in is None else recording.event(ends_in, state)
        scores = [real(happened)]
        for function in self.observables.values():
            values = recording.call(function, state, None, wanted=happened)
            scores.append(elementwise(where, happened, values, 0.0))
            recording.require_finite(scores[-1], function, state, "Give it a finite value there")
        return scores

    @property
    def shapes(self) -> dict[str, Shape]:
        """Of the observables."""
        return dict(zip(self.observables, self.scores.shapes[1:], strict=True))


@dataclass(frozen=True)
class Request:
    """`learns` says that learning was asked for outright, and `hint` is any coordinate for it."""

    goal: Goal
    paths: int
    learns: bool
    hint: Function | None
    has_importance: bool

    @classmethod
    def of(
        cls, goal: Goal, log_importance: object, coordinate: Function | str | None, paths: int = 0
    ) -> "Request":
        if log_importance is not None and coordinate is not None:
            raise InputError(
                "Give log_importance, or a coordinate from which to learn it, but not both."
            )
        if isinstance(coordinate, str) and coordinate != "auto":
            raise InputError(
                f"coordinate must be a function coordinate(x) or 'auto', not {coordinate!r}."
            )
        hint = None if isinstance(coordinate, str) else coordinate
        paths = whole("paths", paths, least=0)
        return cls(goal, paths, coordinate is not None, hint, log_importance is not None)

    @property
    def better_steering(self) -> str:
        """A remedy, which names no option that has been given."""
        rises = "that rises along every route to the event"
        if self.has_importance or self.hint is not None:
            return f"steer by a function {rises}"
        if self.learns:
            return f"replace 'auto' by a function {rises}"
        return f"give a coordinate {rises}"
