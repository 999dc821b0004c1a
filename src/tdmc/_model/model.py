"""A walker's state, and what has been found out about the user's functions of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._compiler import TILE, Array, Value
from tdmc._errors import InputError, SpeedWarning, warn
from tdmc._model.arguments import finite_array
from tdmc._model.function import ModelFunction
from tdmc._model.parameters import Parameters, Params
from tdmc._model.paths import Verdicts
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

    def __init__(self, start: Any, dtype: Callable[..., np.dtype[Any]], params: Params) -> None:
        self.parameters = None if params is None else Parameters(params)
        self.start = (
            self.bound(ModelFunction("start", start, ("rng",))) if callable(start) else None
        )
        if self.start is not None:
            if self.start.batched:
                raise InputError("start(rng) gives one walker's state, so it cannot be batched.")
            start = evaluate(self.start, {"rng": np.random.default_rng(0), "t": 0.0})
        if hasattr(start, "rvs"):
            raise InputError(
                "start is a distribution. Give a function that draws from it, such as "
                "lambda rng: law.rvs(random_state=rng)."
            )
        example = finite_array("start", start)
        self.shape, self.size = example.shape, example.size
        self.dtype = dtype(example, self.bound)
        self.example: Array = example.astype(self.dtype)  # a state to try functions on
        self.observation: Array | None = None  # examples for a filter's functions
        self.inputs: Array | None = None
        self.usual_step = 1.0  # an example of a step's `dt`
        self.walkers = TILE  # in a call of a kernel, if they are known to be fewer
        self.verdicts = Verdicts()
        self.sources: dict[str, str] = {}  # of the files that were traced, which a worker may lack
        self.probes: dict[str, Any] = {}  # of each function, which identify it in a checkpoint
        self.shares_draws = False  # whether a batched function draws for many walkers at once
        self.timed: list[str] = []  # the functions that take the time
        self.warnings: list[str] = []

    def bound(self, function: ModelFunction, *, velocities: bool = False) -> ModelFunction:
        return function.given(
            self.parameters.values if self.parameters else None, velocities=velocities
        )

    def learn_from(self, other: "Model") -> None:
        """Take over what is known of the same functions, with other values of `params`."""
        self.verdicts, self.sources, self.timed = (
            other.verdicts.copy(),
            dict(other.sources),
            list(other.timed),
        )
        self.probes = {name: probe.of(self) for name, probe in other.probes.items()}

    def give_up_on(self, function: ModelFunction, *, differenced: bool) -> None:
        """Say, once, that a function is left to Python, and where and why."""
        verdict = self.verdicts[function]
        if verdict.warned:
            return
        self.verdicts.note(function, warned=True, differenced="it is not vector code" * differenced)
        message = (
            f"{function} cannot be compiled, because {verdict.reason}. "
            f"{verdict.not_jitted}{'. ' * bool(verdict.not_jitted)}"
            "It runs in Python, one walker at a time"
            f"{', and its derivatives are central differences' * differenced}. "
            f"{verdict.cure or 'Write it with plain NumPy operations'}; or let it take all walkers "
            "at once, and wrap it in tdmc.batched."
        )
        self.warnings.append(message)
        warn(message, SpeedWarning)


def attempt(run: Callable[[], Any]) -> Any:
    """The result of `run`, or the exception that it raised."""
    with np.errstate(all="ignore"):
        try:
            return run()
        except Exception as error:
            return error
