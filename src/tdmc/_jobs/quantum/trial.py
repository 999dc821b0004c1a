"""A trial function, given as itself or as its logarithm."""

import math
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler import Value, apply, real, where
from tdmc._errors import InputError, attempt
from tdmc._model import Function, Model, ModelFunction, Recording, State
from tdmc._types import Array


class Local(NamedTuple):
    """At one state. `level` is psi or log |psi|, as it was given. The others are over psi."""

    level: Value
    sign: Value  # 0 where psi is
    slopes: Any = None
    kinetic: Value = None


class Trial:
    def __init__(self, model: Model, trial: Function | None, log_trial: Function | None) -> None:
        if (trial is None) == (log_trial is None):
            raise InputError("Give one of trial and log_trial, which is its logarithm.")
        self.is_log = trial is None
        self._sign: ModelFunction | None = None
        self.function = ModelFunction("log_trial" if self.is_log else "trial", log_trial or trial)
        if self.is_log and _gives_a_pair(model, self.function):
            self._sign = self.function.part(0)
            self.function = self.function.part(1)

    def __str__(self) -> str:
        return str(self.function)

    @property
    def is_signed(self) -> bool:
        return not self.is_log or self._sign is not None

    def value(self, recording: Recording, state: State) -> Local:
        return self._signed(recording, state, real(recording.call(self.function, state)))

    def _signed(self, recording: Recording, state: State, level: Value) -> Local:
        if not self.is_log:
            cure = "It must be finite, and 0 behind a wall. If it overflows, use log_trial"
            recording.require_finite(level, self.function, state, cure)
            return Local(level, real(np.sign(level)))
        cure = "It must be finite, or -inf where the function is 0"
        recording.check(level < math.inf, self.function, "returned nan or +inf", state, cure)
        sign = 1.0 if self._sign is None else real(np.sign(recording.call(self._sign, state)))
        return Local(level, where(level > -math.inf, sign, 0.0))

    def local(self, recording: Recording, state: State, masses: Array, length: float) -> Local:
        """With its derivatives. It is smooth over `length`."""
        level, slopes, bends = recording.derivatives(self.function, state, length, -0.5 / masses)
        found = self._signed(recording, state, level)
        if self.is_log:
            # psi'' / psi = (log psi)'' + (log psi)' ** 2
            kinetic = bends - np.sum(0.5 / masses * slopes**2)
            return found._replace(slopes=slopes, kinetic=kinetic)
        inverse = apply("divide", 1.0, level)
        return found._replace(slopes=slopes * inverse, kinetic=bends * inverse)

    def logarithm(self, level: Any) -> Any:
        return level if self.is_log else np.log(np.abs(level))


def _gives_a_pair(model: Model, function: ModelFunction) -> bool:
    """Whether it gives (sign, log). It is tried beside the start, which may be singular."""
    uneven = np.sin(np.arange(model.size) + 1.0).reshape(model.shape) ** 2
    x = model.example + 0.01 * uneven
    inputs = {"x": x[None], "t": np.zeros(1)} if function.batched else {"x": x[()], "t": 0.0}
    bound = model.bound(function)
    found = attempt(lambda: bound(inputs))
    return isinstance(found, tuple | list) and len(found) == 2
