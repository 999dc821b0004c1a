"""Markov chains in continuous time, by Gillespie's direct method."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdmc._compiler import Array, Value, apply, as_array, entries, real, where
from tdmc._dynamics.base import Bind, Dynamics
from tdmc._errors import InputError, RoundingWarning, positive, warn
from tdmc._model import (
    Function,
    Model,
    ModelFunction,
    Recording,
    State,
    digest,
    evaluate,
    fault,
    finite_array,
)


class Jumps(Dynamics):
    """A reaction network or a queue: reaction `k` adds `changes[k]`, at the rate `rates(x)[k]`.

    It is simulated exactly, a jump at each step, so times may be any real numbers. Where every
    rate is 0, the state stays.
    """

    _keeps_time = True

    def __init__(self, rates: Function, changes: ArrayLike) -> None:
        super().__init__(1.0)
        self._rates = ModelFunction("rates", rates)
        self.changes = finite_array("changes", changes)
        if not self.changes.ndim:
            raise InputError(f"changes must have a row for each reaction, as in [{changes!r}].")
        # A number that needs more than 40 binary digits is taken to be a rounded one.
        if (inexact := self.changes[np.frexp(self.changes * 1.0)[0] * 2**40 % 1 > 0]).size:
            warn(
                f"changes has {inexact[0]:g}, whose sums are rounded, so a comparison with one of "
                "them can be off by a whole jump. Count in whole numbers, or compare with values "
                "that lie between the sums.",
                RoundingWarning,
            )
        if "t" in self._rates.needs:
            raise InputError(
                f"{self._rates} takes the time, but Jumps is exact only if the rates stay the same "
                "between jumps. Write the step with Markov, thinning a constant upper rate."
            )

    def _settings(self) -> dict[str, Any]:
        return {"dynamics": "Jumps", "changes": {"digest": digest(self.changes)}}

    def _dtype(self, example: Array, bound: Bind) -> np.dtype[Any]:
        row = self.changes[0]
        if row.shape != example.shape and not row.size == example.size == 1:
            raise InputError(
                f"Each row of changes has shape {row.shape}, and start has shape {example.shape}. "
                "Give a row for each reaction, with what it adds to each component."
            )
        whole = example.dtype.kind != "f" and (self.changes == np.rint(self.changes)).all()
        return np.dtype(np.int64 if whole else float)

    def _whole(self, steps: float) -> float:
        return steps

    def _time(self, steps: Value) -> Value:
        return steps

    def _steps(self, name: str, span: float) -> float:
        return positive(name, span, or_zero=True)

    def _steps_per_tick(self, model: Model) -> float:
        x = model.example
        index = np.newaxis if self._rates.batched else ()
        with np.errstate(all="ignore"):
            total = evaluate(
                model.bound(self._rates), {"x": x[index], "t": np.zeros(())[index]}
            ).sum()
        return float(total) if 0 < total < math.inf else 1.0  # the first step reports a bad rate

    def _checked_rates(self, recording: Recording, state: State) -> list[Value]:
        found, count = recording.call(self._rates, state, None), len(self.changes)
        if np.size(found) != count:
            problem = f"gave {np.size(found)} rates for the {count} reactions in changes"
            cure = "Return one rate for each row of changes"
            raise fault(self._rates, problem, 0, recording.model.example, cure)
        rates = [real(rate) for rate in entries(found)]
        for k, rate in enumerate(rates):
            reaction = f"reaction {k} (which adds {self.changes[k].tolist()})"
            problem, cure = f"gave nan or an infinite rate for {reaction}", "Check its arithmetic"
            recording.check(abs(rate) < math.inf, self._rates, problem, state, cure)
            cure = "Make each rate 0 once what the reaction uses up is gone"
            problem = f"gave a negative rate for {reaction}"
            recording.check(rate >= 0, self._rates, problem, state, cure)
        return rates

    def _advance(self, recording: Recording, state: State, dt: Value, end: Value) -> State:
        """The state after the next jump, or at `end` if that comes first."""
        rates = self._checked_rates(recording, state)
        if recording.tilt is not None:
            rates = recording.tilt(state, rates, self.changes)
        totals = list(itertools.accumulate(rates, initial=0.0))
        rng = recording.rng
        arrival = state.t + apply("divide", rng.standard_exponential(), totals[-1])
        jumps = arrival < end
        draw = where(jumps, rng.random() * totals[-1], -1.0)
        change: list[Value] = [0.0] * recording.model.size
        for row, (low, high) in zip(self.changes, itertools.pairwise(totals), strict=True):
            for component in np.flatnonzero(row):
                chosen = (draw >= low) & (draw < high)
                change[component] = where(chosen, float(row.flat[component]), change[component])
        x = state.x + np.reshape(as_array(change), recording.model.shape)
        return State(where(jumps, arrival, end), x)
