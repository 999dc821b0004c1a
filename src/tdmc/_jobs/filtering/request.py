"""What the user said of a filter, read once."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdmc._dynamics.base import Process
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import InputError, whole
from tdmc._jobs.filtering.clock import Clock
from tdmc._jobs.filtering.observations import Gaussian, Observation
from tdmc._jobs.filtering.rows import Rows, numeric
from tdmc._model import Functions, Shape, named_functions

Counters = Sequence[int | str]
Names = Sequence[str] | None


def component_names(shape: Shape) -> list[str]:
    return ["x" + "_".join(map(str, place)) for place in np.ndindex(shape)]


class Request:
    def __init__(
        self,
        model: Process,
        observation: Observation,
        clock: Clock,
        walkers: int,
        branching: str | Branching,
        *,
        counters: Counters,
        names: Names,
        lag: int = 0,
        quantiles: Sequence[float] = (),
        observables: Functions = None,
        guided: bool = False,
        jitter: bool = False,
    ) -> None:
        self.model, self.levels = model, numeric("quantiles", quantiles).ravel()
        if not ((self.levels > 0) & (self.levels < 1)).all():
            raise InputError(f"quantiles must lie between 0 and 1, not {quantiles!r}.")
        self.observation, self.clock = observation, clock
        model.walkers = self.walkers = whole("walkers", walkers)
        self.lag = whole("lag", lag, least=0)
        self.branching = as_branching(branching, controlled=True)
        self.names = _names(names, model.size)
        self.counters = sorted(
            {self._component(counter) for counter in np.ravel(np.array(counters, object))}
        )
        self.observables = named_functions(observables)
        self.guided, self.jitter = bool(guided), bool(jitter)
        self._refuse_what_cannot_be_done()

    def of_model(self, model: Process) -> "Request":
        twin = copy.copy(self)
        twin.model = model
        return twin

    @property
    def fixed(self) -> dict[str, Any]:
        """What a checkpoint must agree in. Those of format 1 lack the options that are off."""
        found = {"t0": self.clock.t0, "walkers": self.walkers, "lag": self.lag}
        found |= {"quantiles": self.levels.tolist(), **self.observation._settings()}
        more = {"counters": self.counters, "observables": list(self.observables)}
        more |= {"guided": self.guided, "jitter": self.jitter}
        return found | {name: value for name, value in more.items() if value}

    def _component(self, counter: Any) -> int:
        size = self.model.size
        if isinstance(counter, str) and counter in self.names:
            return self.names.index(counter)
        if (
            isinstance(counter, int | np.integer)
            and not isinstance(counter, bool)
            and -size <= counter < size
        ):
            return int(counter) % size
        choices = f"0 to {size - 1}" + f", or one of {list(self.names)}" * bool(self.names)
        raise InputError(f"counters has {counter!r}, but the state's components are {choices}.")

    def _refuse_what_cannot_be_done(self) -> None:
        dynamics = self.model.dynamics
        kind = (
            f"{type(dynamics).__name__} with velocities"
            if "v" in dynamics._carries
            else type(dynamics).__name__
        )
        if self.guided and not dynamics._has_normal_steps:
            raise InputError(
                f"guided=True needs steps whose noise is known to be normal, and {kind} has none. "
                "Write the model as an SDE, or use more walkers."
            )
        if self.guided and not isinstance(self.observation, Gaussian):
            raise InputError(
                "guided=True needs observe=Gaussian(...), whose mean and spread it steers by, and "
                "not Increments or a function. Use that, or more walkers."
            )
        if self.jitter and (self.model.dtype.kind != "f" or "v" in dynamics._carries):
            reason = "a state of whole numbers" if self.model.dtype.kind != "f" else kind
            raise InputError(f"jitter=True cannot spread out {reason}. Give the model some noise.")

    def doubts(self, rows: Rows, t0: float) -> list[str]:
        """Signs that the data or `observe` were not meant as they will be read."""
        found = [rows.late_start(t0), self.observation._doubt()]
        if self.counters:
            empty = not self.model.example.flat[self.counters].any()
            found += [rows.nothing_counted(t0) * empty, rows.skipped()]
        return [doubt for doubt in found if doubt]

    def rows(self, observations: Any, times: Any, inputs: Any) -> Rows:
        """A whole series, checked."""
        dynamics, clock, values = (
            self.model.dynamics,
            self.clock,
            numeric("observations", observations),
        )
        if not values.ndim or not values.size:
            raise InputError("observations must have a row for each time, and at least one row.")
        index = observations.index if hasattr(observations, "iloc") else None
        labels = index if times is None and _holds_times(index) else times
        if labels is None:
            labels = times = clock.start + dynamics._time(np.arange(1.0, len(values) + 1))
        elif np.ndim(labels) != 1:
            raise InputError(f"times must be a list of times, one for each row, not {labels!r}.")
        else:
            labels = labels.array if hasattr(labels, "iloc") else labels
            times = clock.read(labels)
        rows = Rows(labels, times, values, inputs, 0)
        rows.check(dynamics, clock.start, self.observation)
        rows.lend_examples(self.model)
        return rows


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
