"""What every dynamics provides."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._compiler.graph import Node, Value
from tdmc._errors import InputError, positive

if TYPE_CHECKING:
    from tdmc._dynamics.recording import Recording


@dataclass(frozen=True)
class State:
    """One walker at one time, as nodes of a graph. The arrays all have the shape of `start`."""

    t: Value
    x: Any
    v: Any = None
    force: Any = None


class Dynamics(ABC):
    """A Markov chain, written once for one walker."""

    _carries: tuple[str, ...] = ("x",)  # the arrays of a State that last from step to step

    _divisible = True  # whether a step may be shorter than dt

    # Whether steps take random times. Each walker then has a clock, `dt` is 1, and what is called
    # a number of steps is a time. The `end` of a step is then only the latest that it may end.
    _keeps_time = False

    def __init__(self, dt: float) -> None:
        self.dt = positive("dt", dt)

    def _settings(self) -> dict[str, Any]:
        """What identifies it in a checkpoint, besides the user's functions. It must suit JSON."""
        return {"dynamics": type(self).__name__, "dt": self.dt}

    def _begin(self, recording: Recording, state: State) -> State:
        """Add to a starting position whatever else the dynamics carries."""
        return state

    @abstractmethod
    def _advance(self, recording: Recording, state: State, dt: Value, end: Value) -> State:
        """The state at time `end`, one step of length `dt` later."""

    def _dtype(self, example: Array) -> np.dtype[Any]:
        """The type of number that the model's functions see, given a starting state."""
        return np.dtype(float)

    def _steps_per_tick(self, x: Array) -> float:
        """About how many steps a walker at `x` takes while its clock goes up by 1."""
        return 1.0

    def _whole(self, steps: float) -> float:
        """The least span that a walker can stop at, and that has so many steps."""
        return steps if self._keeps_time else math.ceil(steps)

    def _time(self, steps: Value) -> Value:
        """The time after `steps` steps. Three steps of 0.1 give 0.3, not 0.30000000000000004."""
        ratio = Fraction(self.dt).limit_denominator(10**7)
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


def refuse_units(name: object, value: Any) -> None:
    """NumPy would strip the unit from a quantity, and say nothing."""
    if hasattr(value, "value_in_unit") or hasattr(value, "magnitude"):
        raise InputError(
            f"{name} carries a unit. Convert it to plain numbers in the model's units."
        )


def finite_array(name: str, value: Any) -> Array:
    """`value` as an array of finite real numbers, or an error that names it."""
    refuse_units(name, value)
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number or an array of them, not {value!r}.")
    return array


def per_row(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    """Spread one value for each row of the state, or one for each component, over the state."""
    padded = values.reshape(values.shape + (1,) * (len(shape) - values.ndim))
    try:
        return np.broadcast_to(padded if values.size > 1 else values.item(), shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {values.shape}, and the state has shape {shape}. "
            "Give one number, or one for each row of start."
        ) from None
