"""What a job returns."""

import hashlib
import json
import math
import sys
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tdmc._errors import InputError
from tdmc._statistics.arithmetic import UNKNOWN_SEED, Arithmetic, calculate
from tdmc._statistics.expansion import Expansion
from tdmc._storage import Result
from tdmc._types import Array


@dataclass(frozen=True)
class Path:
    """The `states` of one walker at `times`, and the `weight` that it carries in an estimate."""

    times: Array
    states: Array
    weight: float

    def __repr__(self) -> str:
        return (
            f"Path({len(self.times)} states from time {self.times[0]:g} to {self.times[-1]:g}, "
            f"weight {self.weight:.3g})"
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimate(Result, Arithmetic):
    """A number, or an array of them, with its standard error.

    value, stderr: the estimate and its standard error, which is infinite if nothing was observed.
    walker_steps: the cost, pilot runs included.
    warnings: the reasons, if any, to doubt the estimate or to expect it to be slow.
    samples: one for each starting walker, if the families are independent. Their mean is `value`.
    effective_families: how many families (or replicas) carry the estimate.
    largest_share: the share of it that the largest one carries.
    gain: how many times more walker-steps brute force would need for the same error.
    converged: false if a budget ended the run, or nothing was observed.
    importance: the learned `Importance`, which can be passed on as `log_importance`.
    observables, paths: averages and sample paths conditional on the event, if asked for.

    Estimates combine with each other, with numbers and with arrays by + - * / ** and abs.
    """

    value: Any
    stderr: Any
    walker_steps: int
    warnings: tuple[str, ...] = ()
    samples: Array | None = None
    effective_families: float = math.nan
    largest_share: float = math.nan
    gain: float = math.nan
    converged: bool = True
    importance: Any = None
    observables: Mapping[str, "Estimate"] = field(default_factory=dict)
    paths: tuple[Path, ...] = ()
    _freedom: Any = math.inf  # of the Student t that the interval uses
    _bounds: tuple[float, float] = field(default=(-math.inf, math.inf))
    # If a float cannot hold the value: the log of its size, and that log's error.
    _logarithm: tuple[Any, Any] | None = None
    _trace: Array | None = None  # of a growth rate: times, and the log of the population's size
    _seeds: tuple[str, ...] = ()  # names for the random numbers that it rests on
    _expansion: Expansion | None = None  # if arithmetic made it: how it depends on its operands

    def __post_init__(self) -> None:
        super().__post_init__()
        unknown = all(seed.startswith(UNKNOWN_SEED) for seed in self._seeds)
        if unknown and "rng" in self.settings:
            digest = hashlib.sha256(json.dumps(self.settings["rng"]).encode())
            object.__setattr__(self, "_seeds", (digest.hexdigest()[:32],))
        elif not self._seeds:  # made by hand, and so independent of all others
            object.__setattr__(self, "_seeds", (UNKNOWN_SEED + uuid.uuid4().hex,))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval, kept within the values that are possible."""
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        half = stdtrit(self._freedom, (1 + level) / 2) * self.stderr
        centre = np.nan_to_num(self.value)
        low = np.clip(centre - half, *self._bounds)
        high = np.clip(centre + half, *self._bounds)
        return (low, high) if np.ndim(self.value) else (float(low), float(high))

    def reciprocal(self) -> "Estimate":
        """One over the estimate, such as the rate that goes with a passage time."""
        inverse: Estimate = calculate(np.divide, 1, self, like=self)
        return inverse

    def log(self) -> "Estimate":
        """The natural logarithm. It is right even where the value is too small for a float."""
        logarithm: Estimate = calculate(np.log, self, like=self)
        return logarithm

    def plot(self) -> Any:
        """A Matplotlib figure: how the estimate settled, who carries it, and any paths."""
        from tdmc._plots.estimates import estimate_figure

        if self._logarithm is None:
            return estimate_figure(self)
        log, error = self._logarithm
        return estimate_figure(
            replace(self, value=log, stderr=error, _bounds=(-math.inf, math.inf))
        )

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        if spec and self._logarithm:
            return self._figures()
        return f"{self.value:{spec}} +- {self.stderr:{spec}}" if spec else str(self)

    def _figures(self) -> str:
        log, log_error = self._logarithm or (math.nan, math.nan)
        with np.errstate(all="ignore"):
            texts = np.frompyfunc(_figure, 4, 1)(self.value, self.stderr, log, log_error)
        figures = np.array(texts, dtype=object)
        return np.array2string(figures, separator=", ", formatter={"all": str}, threshold=20)

    def __repr__(self) -> str:
        text = self._figures()
        notes = [f"{self.walker_steps:.3g} walker-steps"]
        if self.effective_families > 0:
            notes.append(f"{self.effective_families:.0f} effective families")
        if self.gain > 1.5:
            notes.append(f"{self.gain:.2g} x brute force")
        if not self.converged:
            notes.append("unconverged")
        lines = [f"{text}  ({', '.join(notes)})"]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def _figure(value: float, stderr: float, log: float, log_error: float) -> str:
    if sys.float_info.min <= abs(value) < math.inf or not math.isfinite(log):
        return with_error(value, stderr)
    sign = "-" if math.copysign(1, value) < 0 else ""
    return sign + from_logarithm(log, log_error)


def from_logarithm(log: float, error: float) -> str:
    """Such as "(1.19 +- 0.06)e-399", given the natural logarithm and its error."""
    exponent, fraction = divmod(log / math.log(10), 1)
    return f"({with_error(10**fraction, error * 10**fraction)})e{int(exponent):+03d}"


def with_error(value: float, error: float) -> str:
    """Such as "(1.86 +- 0.02)e-04": the error to two figures, and the value to match."""
    if error == math.inf and (value == 0 or math.isnan(value)):
        return "no hits" if value == 0 else "unknown"
    if not 0 < error < math.inf:
        return f"{value:.10g} +- {error:g}"
    exponent = math.floor(math.log10(max(abs(value), error)))
    exponent = 0 if -2 <= exponent <= 4 else exponent
    digits = min(max(exponent + 1 - math.floor(math.log10(error)), 0), 15)
    text = f"{value / 10.0**exponent:.{digits}f} +- {error / 10.0**exponent:.{digits}f}"
    return f"({text})e{exponent:+03d}" if exponent else text
