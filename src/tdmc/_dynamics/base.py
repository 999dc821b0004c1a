"""What every dynamics provides, and a dynamics with its start."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from tdmc._compiler import Array, Node, Value
from tdmc._errors import InputError, attempt, positive
from tdmc._model import Model, ModelFunction, Params, Recording, State, changed_model

Bind = Callable[[ModelFunction], ModelFunction]  # gives a function the model's `params`


@lru_cache
def _as_fraction(dt: float) -> Fraction:
    return Fraction(dt).limit_denominator(10**7)


class Dynamics(ABC):
    """A Markov chain, written once for one walker."""

    _carries: tuple[str, ...] = ("x",)  # the arrays of a State that last from step to step

    _is_outside = False  # whether another program takes the steps

    _divisible = True  # whether a step may be shorter than dt

    _has_normal_steps = False  # whether all of a step's noise is one `Recording.kick` of the state

    # Whether steps take random times. Each walker then has a clock, `dt` is 1, and what is called
    # a number of steps is a time. The `end` of a step is then only the latest that it may end.
    _keeps_time = False

    def __init__(self, dt: float) -> None:
        self.dt = positive("dt", dt)

    def _settings(self) -> dict[str, Any]:
        """What identifies it in a checkpoint, besides the user's functions. It must suit JSON."""
        return {"dynamics": type(self).__name__, "dt": self.dt}

    def _answers(self, x: Array) -> Array:
        """What an outside engine gives at `x`, which shows whether a worker's is the same."""
        return np.zeros(0)

    def _begin(self, recording: Recording, state: State) -> State:
        """Add to a starting position whatever else the dynamics carries."""
        return state

    @abstractmethod
    def _advance(self, recording: Recording, state: State, dt: Value, end: Value) -> State:
        """The state at time `end`, one step of length `dt` later."""

    def _dtype(self, example: Array, bound: Bind) -> np.dtype[Any]:
        """The type of number that the model's functions see, given a starting state."""
        return np.dtype(float)

    def _steps_per_tick(self, model: Model) -> float:
        """About how many steps a walker at the start takes while its clock goes up by 1."""
        return 1.0

    def _whole(self, steps: float) -> float:
        """The least span that a walker can stop at, that has so many steps but for rounding."""
        return math.ceil(steps - 1e-9)

    def _time(self, steps: Value) -> Value:
        """The time after `steps` steps. Three steps of 0.1 give 0.3, not 0.30000000000000004."""
        ratio = _as_fraction(self.dt)
        if float(ratio) != self.dt:
            time = steps * self.dt
        else:
            time = steps * float(ratio.numerator) / float(ratio.denominator)
        if isinstance(time, Node):
            time.exact = True
        return time

    def _steps(self, name: str, span: float) -> float:
        """The number of steps in `span`, which must be whole but for rounding."""
        count = positive(name, span, or_zero=True) / self.dt
        if abs(count - round(count)) > 1e-12 * count:
            near = (self._time(float(np.floor(count) + k)) for k in (0, 1))
            raise InputError(
                f"{name}={span!r} is {count:.12g} steps of dt={self.dt!r}, not a whole number. "
                f"Use {name}={' or '.join(f'{time:.15g}' for time in near)}, or change dt."
            )
        return round(count)


class Process(Model):
    """A dynamics with its start."""

    def __init__(self, dynamics: Dynamics, start: Any, params: Params = None) -> None:
        if not isinstance(dynamics, Dynamics):
            raise InputError(
                f"dynamics must be an SDE, Langevin, Markov, Jumps or adapter, not {dynamics!r}. "
                "For a function step(x, rng), pass tdmc.Markov(step)."
            )
        super().__init__(start, params, dynamics._dtype)
        self.dynamics = copy.copy(dynamics)  # the user may change theirs
        self.usual_step = dynamics.dt
        self._settings: dict[str, Any] = {}

    def outside_answers(self) -> dict[str, Any]:
        forces = attempt(lambda: self.dynamics._answers(self.example).ravel().tolist())
        name = f"what {type(self.dynamics).__name__} gives near the start"
        return {name: repr(forces) if isinstance(forces, Exception) else forces}

    def seal(self, owner: str, unread: Iterable[ModelFunction] = ()) -> None:
        """For an object that answers for this model from now on. See `Readings`."""
        self.readings.seal(owner, unread)
        self._settings = self.dynamics._settings()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Wraps each use of a sealed model. An outside engine is shared with the user, who may
        have changed its settings."""
        if self._settings and self.dynamics._is_outside:
            now = self.dynamics._settings()
            changes = [f"{k} is different" for k, v in self._settings.items() if now[k] != v]
            if changes:
                raise changed_model(self.readings.owner, changes)
        try:
            with self.readings.in_use():
                yield
        finally:
            if self.dynamics._is_outside:
                self._settings.update(self.dynamics._settings())
