"""A walker's state, and the user's functions of it as they were read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tdmc._compiler import TILE, Array, Value
from tdmc._errors import InputError, SpeedWarning, warn
from tdmc._model.arguments import finite_array
from tdmc._model.function import ModelFunction
from tdmc._model.parameters import Parameters, Params
from tdmc._model.paths import Verdict
from tdmc._model.probe import Examples
from tdmc._model.readings import Readings
from tdmc._model.slow_path import evaluate


@dataclass(frozen=True)
class State:
    """One walker at one time, as nodes of a graph. The arrays all have the shape of `start`."""

    t: Value
    x: Any
    v: Any = None
    force: Any = None


class Model:
    """`dtype` says, of a starting state, what type of number the user's functions should see."""

    def __init__(
        self, start: Any, params: Params, dtype: Callable[..., np.dtype[Any]] | None = None
    ) -> None:
        self.parameters = None if params is None else Parameters(params)
        self.start: ModelFunction | None = None
        if callable(start):
            self.start = self.bound(ModelFunction("start", start, ("rng",)))
            if self.start.batched:
                raise InputError("start(rng) gives one walker's state, so it cannot be batched.")
            start = evaluate(self.start, {"rng": np.random.default_rng(0), "t": 0.0})
        if hasattr(start, "rvs"):
            raise InputError(
                "start is a distribution. Give a function that draws from it, such as "
                "lambda rng: law.rvs(random_state=rng)."
            )
        self.given_start = finite_array("start", start)
        self.shape = self.given_start.shape
        self.size = self.given_start.size
        self.dtype = dtype(self.given_start, self.bound) if dtype else np.dtype(float)
        self.example: Array = self.given_start.astype(self.dtype)  # a state to try functions on
        self.example_data: dict[str, Array] = {}  # a filter's `y` and `inputs`
        self.usual_step = 1.0  # an example of a step's `dt`
        self.walkers = TILE  # in a call of a kernel, if they are known to be fewer
        self.readings = Readings()
        self.warnings: list[str] = []

    @property
    def examples(self) -> Examples:
        return Examples(self.example, self.usual_step, self.example_data, self.parameters)

    def bound(self, function: ModelFunction, *, velocities: bool = False) -> ModelFunction:
        params = self.parameters.values if self.parameters else None
        return function.given(params, velocities=velocities)

    def outside_answers(self) -> dict[str, Any]:
        """What any outside engine gives at the start, to show whether a worker's is the same."""
        return {}

    def typed(self, states: Array) -> Array:
        """As integers if the model counts, unless some step has left a fraction after all."""
        counts = states.astype(self.dtype)
        return counts if np.array_equal(counts, states) else states.copy()

    def with_parameters(self, parameters: Parameters | None) -> Self:
        """The same readings, for other values of `params` of the same form."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), parameters=parameters)
        return twin

    def warn_of_speed(self, function: ModelFunction, verdict: Verdict) -> None:
        """Say, once, that a function is left to Python or is differenced, and why."""
        if not any(known.startswith(f"{function} cannot") for known in self.warnings):
            self.warnings.append(verdict.warning(function))
            warn(self.warnings[-1], SpeedWarning)
