"""What the user said of a filter, read once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import InputError, whole
from tdmc._jobs.filtering.clock import Clock
from tdmc._jobs.filtering.observations import Gaussian, Observation
from tdmc._jobs.filtering.rows import Rows, numeric
from tdmc._model import Functions, ModelFunction, named_functions
from tdmc._types import Array, Shape

Counters = Sequence[int | str]
Names = Sequence[str] | None


def component_names(shape: Shape) -> list[str]:
    return ["x" + "_".join(map(str, place)) for place in np.ndindex(shape)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """`counters` are places in the flattened state, and `levels` those of the quantiles."""

    observation: Observation
    clock: Clock
    walkers: int
    branching: Branching
    counters: list[int]
    names: tuple[str, ...]
    lag: int
    levels: Array
    observables: Mapping[str, ModelFunction]
    guided: bool
    jitter: bool

    @classmethod
    def of(
        cls,
        model: Process,
        observation: Observation,
        clock: Clock,
        *,
        walkers: int,
        branching: str | Branching,
        counters: Counters,
        names: Names,
        lag: int = 0,
        quantiles: Sequence[float] = (),
        observables: Functions = None,
        guided: bool = False,
        jitter: bool = False,
    ) -> "Request":
        levels = numeric("quantiles", quantiles).ravel()
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"quantiles must lie between 0 and 1, not {quantiles!r}.")
        model.walkers = whole("walkers", walkers)
        labels = _names(names, model.size)
        given = np.ravel(np.array(counters, object))
        if guided and (obstacle := _obstacle_to_guiding(model.dynamics, observation)):
            raise InputError(obstacle)
        if jitter and (obstacle := _obstacle_to_jitter(model)):
            raise InputError(obstacle)
        return cls(
            observation=observation,
            clock=clock,
            walkers=model.walkers,
            branching=as_branching(branching, controlled=True),
            counters=sorted({_component(counter, labels, model.size) for counter in given}),
            names=labels,
            lag=whole("lag", lag, least=0),
            levels=levels,
            observables=named_functions(observables),
            guided=bool(guided),
            jitter=bool(jitter),
        )

    def unobserved(self) -> "Request":
        return replace(self, observation=Observation(), guided=False)

    def could_guide(self, model: Any) -> bool:
        return not self.guided and not _obstacle_to_guiding(model.dynamics, self.observation)

    def could_jitter(self, model: Any) -> bool:
        return not self.jitter and not _obstacle_to_jitter(model)

    @property
    def fixed(self) -> dict[str, Any]:
        """What a checkpoint must agree in. Those of format 1 lack the options that are off."""
        found = {"t0": self.clock.t0, "walkers": self.walkers, "lag": self.lag}
        found |= {"quantiles": self.levels.tolist(), **self.observation._settings()}
        more = {"counters": self.counters, "observables": list(self.observables)}
        more |= {"guided": self.guided, "jitter": self.jitter}
        return found | {name: value for name, value in more.items() if value}

    def doubts(self, model: Process, rows: Rows, t0: float) -> list[str]:
        """Signs that the data or `observe` were not meant as they will be read."""
        found = [rows.late_start(t0), self.observation._doubt()]
        if self.counters and not model.example.flat[self.counters].any():
            found.append(rows.nothing_counted(t0))
        if self.counters:
            found.append(rows.skipped())
        return [doubt for doubt in found if doubt]

    def rows(self, dynamics: Dynamics, observations: Any, times: Any, inputs: Any) -> Rows:
        """A whole series, checked."""
        values = numeric("observations", observations)
        if not values.ndim or not values.size:
            raise InputError("observations must have a row for each time, and at least one row.")
        index = observations.index if hasattr(observations, "iloc") else None
        labels = index if times is None and _holds_times(index) else times
        if labels is None:
            labels = times = self.clock.start + dynamics._time(np.arange(1.0, len(values) + 1))
        elif np.ndim(labels) != 1:
            raise InputError(f"times must be a list of times, one for each row, not {labels!r}.")
        else:
            labels = labels.array if hasattr(labels, "iloc") else labels
            times = self.clock.read(labels)
        rows = Rows(labels, times, values, inputs, 0)
        rows.check(dynamics, self.clock.start, self.observation)
        return rows


def _kind(dynamics: Dynamics) -> str:
    name = type(dynamics).__name__
    return f"{name} with velocities" if "v" in dynamics._carries else name


def _obstacle_to_guiding(dynamics: Dynamics, observation: Observation) -> str:
    if not dynamics._has_normal_steps:
        return (
            f"guided=True needs steps whose noise is known to be normal, and {_kind(dynamics)} has "
            "none. Write the model as an SDE, or use more walkers."
        )
    if not isinstance(observation, Gaussian):
        return (
            "guided=True needs observe=Gaussian(...), whose mean and spread it steers by, and "
            "not Increments or a function. Use that, or more walkers."
        )
    return ""


def _obstacle_to_jitter(model: Process) -> str:
    if model.dtype.kind == "f" and "v" not in model.dynamics._carries:
        return ""
    what = _kind(model.dynamics) if model.dtype.kind == "f" else "a state of whole numbers"
    return f"jitter=True cannot spread out {what}. Give the model some noise."


def _component(counter: Any, names: tuple[str, ...], size: int) -> int:
    if isinstance(counter, str) and counter in names:
        return names.index(counter)
    is_place = isinstance(counter, int | np.integer) and not isinstance(counter, bool)
    if is_place and -size <= counter < size:
        return int(counter) % size
    choices = f"0 to {size - 1}, or one of {list(names)}" if names else f"0 to {size - 1}"
    raise InputError(f"counters has {counter!r}, but the state's components are {choices}.")


def _names(given: Names, size: int) -> tuple[str, ...]:
    names = () if given is None else tuple(str(name) for name in np.ravel(given))
    if given is not None and not len(set(names)) == len(names) == size:
        raise InputError(
            f"names must give each of the {size} components its own name, not {given!r}."
        )
    return names


def _holds_times(index: Any) -> bool:
    """pandas' default index, a range from 0 with no name, only numbers the rows."""
    if index is None or index.nlevels > 1:
        return False
    is_range = (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1)
    return index.name is not None or not is_range
