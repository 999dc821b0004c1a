"""Any Markov chain, given its step."""

from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array, Value, elementwise, floating
from tdmc._dynamics.base import Bind, Dynamics
from tdmc._model import Function, ModelFunction, Recording, State, attempt

TRIAL_STEPS = 32


class Markov(Dynamics):
    """The chain whose next state is `step(x, rng)`, each step taking a time `dt`.

    `rng` has the usual methods of `numpy.random.Generator`. A step with a parameter `dt`, and no
    default for it, is given its length. A filter can then cut it short at a row's time.
    """

    def __init__(self, step: Function, *, dt: float = 1) -> None:
        super().__init__(dt)
        self._step = ModelFunction("step", step, ("x", "rng"))
        self._divisible = "dt" in self._step.needs

    def _dtype(self, example: Array, bound: Bind) -> np.dtype[Any]:
        """Integers, if the start is and the step keeps it so. `start=0` does not imply it."""
        if example.dtype.kind == "f":
            return np.dtype(float)
        x, rng = example.astype(float), np.random.default_rng(0)
        step = bound(self._step)
        if example.dtype == bool:
            after = attempt(partial(self._try_step, step, example.copy(), 0.0, rng))
            if isinstance(after, np.ndarray) and after.dtype.kind == "b":
                return np.dtype(bool)
        for k in range(TRIAL_STEPS):
            after = attempt(partial(self._try_step, step, x.copy(), self._time(float(k)), rng))
            if isinstance(after, Exception) or after.size != x.size:
                break  # floats will not do as indices
            x = after.reshape(x.shape).astype(float)
            if (x != np.rint(x)).any():
                return np.dtype(float)
        return np.dtype(np.int64)

    def _try_step(self, step: ModelFunction, x: Array, t: float, rng: np.random.Generator) -> Array:
        index = np.newaxis if self._step.batched else ()
        inputs = {"x": x[index], "t": np.array(t)[index], "rng": rng, "inputs": np.zeros(())[index]}
        return np.asarray(
            np.multiply(step(inputs | {"dt": np.array(self.dt)[index]}), True)
        )  # fails unless it gave numbers

    def _advance(self, recording: Recording, state: State, dt: Value, end: Value) -> State:
        x = elementwise(floating, recording.call(self._step, state, recording.model.shape, dt=dt))
        cure = "Look for an overflow, a log or root of a negative number, or 0 / 0"
        recording.require_finite(x, self._step, state, cure)
        if recording.model.dtype.kind != "f":
            problem = "gave an integer above 2**53, past which counting is not exact,"
            cure = "Start from floats if rounding is harmless"
            recording.check(np.all(abs(x) <= 2.0**53), self._step, problem, state, cure)
        return State(end, x)
