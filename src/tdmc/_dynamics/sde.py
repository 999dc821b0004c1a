"""Stochastic differential equations, by the Euler-Maruyama scheme."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdmc._compiler import Value
from tdmc._dynamics.base import Dynamics
from tdmc._model import Function, ModelFunction, Recording, State, all_finite, fault, finite_array

SMALLER_STEP = "Use a smaller dt if the steps are unstable, or check it for a singularity there"


class SDE(Dynamics):
    """`dX = drift(X) dt + diffusion dW`, by Euler-Maruyama steps of length `dt`.

    `diffusion` is a number, one number per component, a matrix (for a 1-D state), or a function of
    the state that returns one of these. `drift` may be a constant too.
    """

    _has_normal_steps = True

    def __init__(
        self, drift: Function | ArrayLike, diffusion: Function | ArrayLike, *, dt: float
    ) -> None:
        super().__init__(dt)
        self._drift, self._diffusion = _function("drift", drift), _function("diffusion", diffusion)

    def _advance(self, recording: Recording, state: State, dt: Value, end: Value) -> State:
        drift = recording.call(self._drift, state, recording.model.shape)
        recording.expect_finite(drift, self._drift, state, SMALLER_STEP)
        diffusion = recording.call(self._diffusion, state, None)
        recording.expect_finite(diffusion, self._diffusion, state, SMALLER_STEP)
        x = self._kicked(recording, state.x + dt * drift, diffusion, np.sqrt(dt))
        recording.check(all_finite(x), self._drift, "made the state overflow", state, SMALLER_STEP)
        return State(end, x)

    def _kicked(self, recording: Recording, mean: Any, diffusion: Any, root_dt: Value) -> Any:
        shape, found = recording.model.shape, np.shape(diffusion)
        if len(shape) == 1 and len(found) == 2 and found[0] == shape[0]:
            return recording.kick(mean, diffusion * root_dt, mixed=True)
        if np.size(diffusion) == 1:
            diffusion = np.ravel(diffusion)[0]
        elif len(found) != len(shape) or any(
            n not in (1, m) for n, m in zip(found, shape, strict=True)
        ):
            matrix = f", or a matrix with {shape[0]} rows" if len(shape) == 1 else ""
            cure = f"It must be a number, or an array of the state's shape {shape}{matrix}"
            raise fault(self._diffusion, f"has shape {found}", 0, recording.model.example, cure)
        return recording.kick(mean, diffusion * root_dt, mixed=False)


class _Constant:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self, x: Any) -> Any:
        return self.value


def _function(name: str, given: Any) -> ModelFunction:
    return ModelFunction(name, given if callable(given) else _Constant(finite_array(name, given)))
