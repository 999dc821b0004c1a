"""A user's algorithm as a problem: its fields, its shared numbers, and functions of them."""

import inspect
import keyword
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdmc._compiler import elementwise, floating
from tdmc._dynamics.base import Process
from tdmc._engine.fields import COMMON, Fields
from tdmc._engine.kernels import Walker
from tdmc._engine.problem import Problem, compiled_part
from tdmc._engine.stepping import Steps, stepping_of
from tdmc._engine.walkers import Walkers
from tdmc._errors import InputError
from tdmc._model import Batched, CheckedKernel, Function, Model, ModelFunction, State, digest
from tdmc._model.joined import JoinedFunction
from tdmc._model.probe import Probe
from tdmc._types import Array, Shape

# Functions are given these by the library, or else the walkers carry them already.
RESERVED = {"x", "v", "t", "dt", "rng", "params", "inputs", "alive", "force", "clock", "replica"}
RESERVED |= set(COMMON)
DEADLINE = "_deadline"  # the field for the tick at which a walker's present Step ends


def require_free_name(name: Any, taken: Mapping[str, Any]) -> None:
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(f"{name!r} cannot be the name of a function's parameter. Use a word.")
    if name in RESERVED or name.startswith("_"):
        raise InputError(f"The library has its own use for the name {name!r}. Use another.")
    if name in taken:
        raise InputError(f"Two fields, shared numbers or collectors are named {name!r}.")


def _declared(function: Function) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled functions may have no signature
        return inspect.signature(lambda x: x).parameters


def by_names(
    model: Model, label: str, function: Function, results: Mapping[str, Shape] | None = None
) -> ModelFunction:
    """The function, to be given whichever fields and shared numbers its parameters name. With
    several `results`, it returns a tuple."""
    if not callable(function):
        raise InputError(f"{label} must be a function, not {function!r}.")
    offered = ("x", "rng", *model.example_data)
    plain = function.function if isinstance(function, Batched) else function
    declared = _declared(plain)
    for name, parameter in declared.items():
        is_open = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        is_needed = parameter.default is parameter.empty and not is_open
        if is_needed and name not in (*offered, "t", "v", "params"):
            raise InputError(
                f"{label} has a parameter named {name}, which is no field or shared number. It may "
                f"take {', '.join(offered)}, t, v and params."
            )
    if "t" in declared and not isinstance(model, Process):
        raise InputError(
            f"{label} takes the time t, which only a Step advances, and there is none. Count in a "
            "field, or let a Select put population.round in a shared number."
        )
    bound = getattr(plain, "keywords", ())  # by functools.partial
    names = tuple(name for name in declared if name in offered and name not in bound)
    if results is None or len(results) == 1:
        return ModelFunction(label, function, names)
    return JoinedFunction(label, function, names, results)


def example_result(model: Model, function: ModelFunction) -> Array:
    """What it gives at the start, which shows the shape of its results."""
    shapes = {"t": (), "x": model.shape, "v": model.shape}
    shapes |= {name: value.shape for name, value in model.example_data.items()}
    bound = model.bound(function, velocities=True)
    return Probe(bound, shapes, model.examples).result().astype(float)


@dataclass(frozen=True, eq=False, kw_only=True)
class Algorithm(Problem):
    """stages: those of `stages.py`, by their labels.
    initial: for each of the user's fields, its first value or a function that gives it.
    shared: the first values of the numbers that a replica's walkers share.
    collected: the shape of what each collector averages.
    """

    stages: Mapping[str, Any]
    initial: Mapping[str, Array | ModelFunction]
    shared: Mapping[str, Array]
    collected: Mapping[str, Shape]

    @compiled_part
    def stepping(self) -> Steps | None:
        return stepping_of(self.model) if isinstance(self.model, Process) else None

    @compiled_part
    def shared_layout(self) -> Fields:
        return Fields({name: value.shape for name, value in self.shared.items()})

    def first_shared(self) -> Array:
        return np.concatenate([np.zeros(0), *(value.ravel() for value in self.shared.values())])

    def own_fields(self) -> dict[str, Shape]:
        state = self.stepping.fields() | {DEADLINE: ()} if self.stepping else super().own_fields()
        named = {name: self.model.example_data[name].shape for name in self.initial}
        return state | named | dict(self.collected)

    @property
    def settable(self) -> list[str]:
        return [name for name in ("x", "v", *self.initial) if name in self.fields]

    def walker(self) -> Walker:
        return Walker(self.model, self.fields, self.shared_layout)

    def state(self, walker: Walker) -> State:
        return self.stepping.state(walker) if self.stepping else walker.state(0.0 * walker["step"])

    def named(self, walker: Walker, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The user's fields, after these changes, and the shared numbers."""
        own = {name: changes[name] if name in changes else walker[name] for name in self.initial}
        return own | {name: walker.shared(name) for name in self.shared}

    def call(
        self, walker: Walker, function: ModelFunction, state: State, shape: Shape, changes: Any
    ) -> Any:
        """Its result, which may be infinite, as the log of a likelihood of 0 is."""
        recording = walker.recording
        result = recording.call(function, state, shape, **self.named(walker, changes))
        result = elementwise(floating, result)
        cure = "Look for a log or root of a negative number, or 0 / 0"
        recording.check(np.all(result >= -math.inf), function, "returned nan", state, cure)
        return result

    def record_start(self) -> CheckedKernel:
        walker = self.walker()
        t = self.state(walker).t
        state = State(t, self.starting_position(walker, t))
        changes = {"x": state.x}
        if self.stepping:
            state = self.stepping.dynamics._begin(walker.recording, state)
            changes = self.stepping.stored(state)
        for name, first in self.initial.items():
            if isinstance(first, ModelFunction):
                changes[name] = self.call(walker, first, state, self.fields[name].shape, changes)
            else:
                changes[name] = first if first.ndim else float(first)
        return walker.kernel(changes)

    def fresh_force(self, walker: Walker, state: State) -> dict[str, Any]:
        """A dynamics may keep the force from its last step, which is stale once `x` is set."""
        if not self.stepping or "force" not in self.fields:
            return {}
        begun = self.stepping.dynamics._begin(walker.recording, replace(state, force=None))
        return {"force": begun.force}

    @compiled_part
    def stage_kernels(self) -> dict[str, list[CheckedKernel]]:
        return {label: stage._kernels(self, label) for label, stage in self.stages.items()}

    def kernels(self) -> Sequence[CheckedKernel]:
        return [self.start_kernel, *(k for each in self.stage_kernels.values() for k in each)]

    def require_no_unseen_names(self) -> None:
        """A default in a dynamics would stand, though a field or a shared number has its name."""
        for reading in self.compile().model.readings:
            function = reading.function
            unseen = _declared(function.function).keys() & self.model.example_data.keys()
            unseen -= {*function.needs, *getattr(function.function, "keywords", ())}
            if unseen and not function.name.startswith("fields"):  # those see only earlier ones
                raise InputError(
                    f"{function} has a parameter named {min(unseen)}, but only the stages' own "
                    "functions see fields and shared numbers. Write the step as a Move, or use "
                    "another name."
                )

    def times(self, walkers: Walkers) -> Array:
        if self.stepping is None:
            return np.zeros(walkers.count)
        return np.asarray(self.stepping.dynamics._time(walkers[self.stepping.clock]))

    def settings(self) -> dict[str, Any]:
        found = self.stepping.dynamics._settings() if self.stepping else {}
        found |= {label: stage._settings() for label, stage in self.stages.items()}
        for kind, values in (("fields", self.initial), ("shared", self.shared)):
            found[kind] = [[name, _described(value)] for name, value in values.items()]
        return found


def _described(value: Array | ModelFunction) -> str:
    """A function has its own entry in a checkpoint."""
    if isinstance(value, ModelFunction):
        return "a function"
    return repr(float(value)) if value.ndim == 0 else f"{value.shape} {digest(value)}"
