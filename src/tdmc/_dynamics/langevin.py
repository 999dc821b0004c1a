"""Langevin dynamics in a potential: overdamped by Euler steps, or inertial by BAOAB."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdmc._compiler import Value
from tdmc._dynamics.base import Dynamics
from tdmc._dynamics.sde import SMALLER_STEP
from tdmc._errors import InputError, positive
from tdmc._model import Function, ModelFunction, Recording, State, all_finite, finite_array, per_row


class Langevin(Dynamics):
    """Motion in `potential` at `temperature` (in units of energy).

    Without `friction` it is overdamped: `dX = force dt + sqrt(2 temperature) dW`. With `friction`,
    a rate, it is inertial and starts from Maxwell velocities; `masses` has one entry for each row
    of the state. The force is minus the gradient of the potential, unless `force` gives it.
    """

    def __init__(
        self,
        potential: Function | None = None,
        *,
        temperature: float,
        dt: float,
        force: Function | None = None,
        friction: float | None = None,
        masses: ArrayLike | None = None,
    ) -> None:
        super().__init__(dt)
        self.temperature = positive("temperature", temperature, or_zero=True)
        self._derived, self._has_normal_steps = force is None, friction is None
        name, source = ("potential", potential) if force is None else ("force", force)
        self._source = ModelFunction(name, source)
        if friction is None and masses is not None:
            raise InputError("Overdamped dynamics has no masses. Give a friction as well.")
        self.friction = None if friction is None else positive("friction", friction, or_zero=True)
        self.masses = finite_array("masses", 1.0 if masses is None else masses).astype(float)
        if (self.masses <= 0).any():
            raise InputError(f"masses must be positive, not {masses!r}.")
        if friction is not None:
            # The force that ends one step begins the next, if it depends on the position alone.
            reusable = set(self._source.with_velocities().needs) - {"params"} == {"x"}
            self._carries = ("x", "v", "force") if reusable else ("x", "v")

    def _settings(self) -> dict[str, Any]:
        own = {"temperature": self.temperature, "friction": self.friction}
        return super()._settings() | own | {"masses": self.masses.tolist()}

    def _force(self, recording: Recording, state: State) -> Any:
        if self._derived:
            force = -recording.derivatives(self._source, state, self._smooth_length(recording))[1]
        else:
            force = recording.call(self._source, state, recording.model.shape)
        who = f"The gradient of {self._source}" if self._derived else self._source
        recording.expect_finite(force, who, state, SMALLER_STEP)
        return force

    def _smooth_length(self, recording: Recording) -> float:
        """A step that resolves the potential is a small part of the length it varies over."""
        if self.friction is None:
            step = math.sqrt(2 * self.temperature * self.dt)
        else:
            step = math.sqrt(self.temperature / self.masses.min()) * self.dt
        return 10 * step or float(np.abs(recording.model.example).max()) or 1.0

    def _maxwell(self, recording: Recording, scale: Value = 1.0) -> Any:
        shape = recording.model.shape
        spread = np.sqrt(self.temperature / per_row("masses", self.masses, shape))
        return spread * scale * recording.rng.standard_normal(shape)

    def _begin(self, recording: Recording, state: State) -> State:
        if "v" in self._carries:
            state = replace(state, v=self._maxwell(recording))
        if "force" in self._carries:
            state = replace(state, force=self._force(recording, state))
            self._check(recording, state, state.force)
        return state

    def _advance(self, recording: Recording, state: State, dt: Value, end: Value) -> State:
        shape = recording.model.shape
        force = self._force(recording, state) if state.force is None else state.force
        if self.friction is None:
            x = recording.kick(
                state.x + dt * force, np.sqrt(2 * self.temperature * dt), mixed=False
            )
            self._check(recording, state, x)
            return State(end, x)
        kick = dt / (2 * per_row("masses", self.masses, shape))
        v = state.v + kick * force
        x = state.x + dt / 2 * v
        refreshed = np.sqrt(-np.expm1(-2 * self.friction * dt))
        v = np.exp(-self.friction * dt) * v + self._maxwell(recording, refreshed)
        x = x + dt / 2 * v
        self._check(recording, state, x)
        force = self._force(recording, State(state.t, x, v))
        v = v + kick * force
        self._check(recording, state, v)
        return State(end, x, v, force if "force" in self._carries else None)

    def _check(self, recording: Recording, state: State, values: Any) -> None:
        problem = "made the state overflow"
        recording.check(all_finite(values), self._source, problem, state, SMALLER_STEP)
