"""A walker's state, and what has been found out about the user's functions of it."""

import linecache
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdmc._compiler import Array, UntraceableError, Value
from tdmc._compiler.emit import TILE
from tdmc._errors import PACKAGE, InputError, SpeedWarning, warn
from tdmc._model.arguments import finite_array
from tdmc._model.function import ModelFunction
from tdmc._model.slow_path import evaluate

_LIBRARIES = (PACKAGE, *(str(Path(np.__file__).parents[1] / name) for name in ("numpy", "scipy")))


@dataclass(frozen=True)
class State:
    """One walker at one time, as nodes of a graph. The arrays all have the shape of `start`."""

    t: Value
    x: Any
    v: Any = None
    force: Any = None


class Model:
    """`dtype` says, of a starting state, what type of number the user's functions should see."""

    def __init__(self, start: Any, dtype: Callable[[Array], np.dtype[Any]]) -> None:
        self.start = ModelFunction("start", start, ("rng",)) if callable(start) else None
        if self.start is not None:
            if self.start.batched:
                raise InputError("start(rng) gives one walker's state, so it cannot be batched.")
            start = evaluate(self.start, {"rng": np.random.default_rng(0), "t": 0.0})
        example = finite_array("start", start)
        self.shape, self.size = example.shape, example.size
        self.dtype = dtype(example)
        self.example: Array = example.astype(self.dtype)  # a state to try functions on
        self.observation: Array | None = None  # examples for a filter's functions
        self.inputs: Array | None = None
        self.walkers = TILE  # in a call of a kernel, if they are known to be fewer
        self.traceable: list[tuple[Any, bool]] = []  # each function tried, and whether it was
        self.identify: dict[str, Callable[[], Any]] = {}  # each function, for a checkpoint
        self.shares_draws = False  # whether a batched function draws for many walkers at once
        self.timed: list[str] = []  # the functions that take the time
        self.warnings: list[str] = []

    def verdict(self, function: ModelFunction) -> bool | None:
        """Whether it can be traced, if that is known yet."""
        return next((can for f, can in reversed(self.traceable) if f is function.function), None)

    def give_up_on(self, function: ModelFunction, error: Exception, *, differenced: bool) -> None:
        """Send a function to the slow path, and say where and why."""
        self.traceable.append((function.function, False))
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
        line = ""
        if own:
            source = linecache.getline(own[-1].filename, own[-1].lineno or 0).strip()
            line = f", at {Path(own[-1].filename).name}, line {own[-1].lineno}"
            line += f" (`{source}`)" if source else ""
        cause = error if isinstance(error, UntraceableError) else error.__cause__
        if isinstance(cause, UntraceableError):
            reason, cure = str(cause), cause.cure
        else:
            reason, cure = f"tracing it raised {error!r}", ""
        cure = cure or "Write it with plain NumPy operations"
        message = (
            f"{function} cannot be compiled, because {reason}{line}. It runs in Python, one walker "
            f"at a time{', and its derivatives are central differences' if differenced else ''}. "
            f"{cure}; or let it take all walkers at once, and wrap it in tdmc.batched."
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
