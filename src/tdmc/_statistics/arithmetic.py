"""Arithmetic on estimates: Python's and NumPy's operators, and the reasons to doubt a result."""

import decimal
import hashlib
import math
import numbers
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from tdmc._advice import about
from tdmc._errors import (
    AccuracyWarning,
    InputError,
    ModelWarning,
    RoundingWarning,
    SampleSizeWarning,
    warn,
)
from tdmc._statistics.expansion import (
    CONTEXT,
    Expansion,
    Measurement,
    decimals,
    expand,
    is_finite,
    ln,
)
from tdmc._statistics.operations import RULES, SINGULAR, UNBOUNDED, Bounds, bounds_of
from tdmc._types import Array

# At 4 errors from 0, the second-order term of 1 / x is a quarter of the first. Any closer, and a
# 95 % interval misses more than 7 % of the time.
FEW_ERRORS = 4
UNKNOWN_SEED = "unknown"  # as in a file of release 0.2.0 that holds just a part of a result
BEYOND_A_FLOAT = (
    "A float cannot hold the result, so value and stderr are 0 or infinite. Use .log() for its "
    "logarithm, with an error bar."
)
CORRELATED = (
    "These estimates come from one run, or from runs with one seed, so they may be correlated. The "
    "error bar is the widest that any correlation allows. Take them from runs with seeds of their "
    "own."
)
LOST_IN_ROUNDING = (
    "The result is lost in rounding, as p is in 1 - (1 - p) if it is tiny. Rearrange the formula "
    "so that no large terms cancel."
)
# NumPy's functions that are others in disguise.
ALIASES: dict[np.ufunc, Callable[[Any], Any]] = {
    np.negative: lambda x: -x,
    np.positive: lambda x: +x,
    np.sqrt: lambda x: x**0.5,
    np.square: lambda x: x**2,
    np.reciprocal: lambda x: x.reciprocal(),
    np.log: lambda x: x.log(),
}


def _operator(operation: np.ufunc, *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        if not _is_operand(other):
            return NotImplemented
        return calculate(operation, *((other, self) if reflected else (self, other)))

    return method


class Arithmetic:
    """The operators of `Estimate`."""

    __add__ = _operator(np.add)
    __sub__ = _operator(np.subtract)
    __mul__ = _operator(np.multiply)
    __truediv__ = _operator(np.divide)
    __pow__ = _operator(np.power)
    __radd__ = _operator(np.add, reflected=True)
    __rsub__ = _operator(np.subtract, reflected=True)
    __rmul__ = _operator(np.multiply, reflected=True)
    __rtruediv__ = _operator(np.divide, reflected=True)
    __rpow__ = _operator(np.power, reflected=True)

    def __neg__(self) -> Any:
        return calculate(np.subtract, 0, self)

    def __pos__(self) -> Self:
        return self

    def __abs__(self) -> Any:
        return calculate(np.absolute, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and all(map(_is_operand, inputs)):
            if ufunc in ALIASES:
                return ALIASES[ufunc](self)
            if ufunc in RULES:
                return calculate(ufunc, *inputs)
        if any(isinstance(out, Arithmetic) for out in options.get("out", ())):
            return NotImplemented
        # Anything else, such as `==`, sees an estimate as it sees any object.
        boxed = [np.array(x, object) if isinstance(x, Arithmetic) else x for x in inputs]
        return getattr(ufunc, method)(*boxed, **options)


def _is_operand(thing: Any) -> bool:
    if isinstance(thing, Arithmetic | numbers.Real):
        return True
    is_array = isinstance(thing, np.ndarray | np.generic | list | tuple)
    return is_array and not np.ma.is_masked(thing) and np.asarray(thing).dtype.kind in "biuf"


def calculate(operation: np.ufunc, *operands: Any, like: Any = None) -> Any:
    """An estimate of `operation(*operands)`. It keeps the diagnostics of `like`, if given."""
    estimates: list[Any] = [operand for operand in operands if isinstance(operand, Arithmetic)]
    with decimal.localcontext(CONTEXT), np.errstate(all="ignore"):
        expansions = [_expansion(operand) for operand in operands]
        _check_domain(operation, [expansion.value for expansion in expansions])
        result = expand(RULES[operation], expansions)
        figures = _figures(result)
        doubts = dict(_doubts(operation, expansions, result))
        bounds = bounds_of(operation, [_bounds(operand) for operand in operands])
        freedom = result.freedom()[()]
    for estimate in estimates:
        figures["stderr"] = np.where(np.isnan(estimate.stderr), math.nan, figures["stderr"])[()]
    if figures["_logarithm"] and not any(estimate._logarithm for estimate in estimates):
        doubts[BEYOND_A_FLOAT] = RoundingWarning
    warnings = dict.fromkeys(warning for estimate in estimates for warning in estimate.warnings)
    for doubt, kind in doubts.items():
        if doubt not in warnings:
            warn(doubt, kind)
    runs = {(measurement.seeds, measurement.walker_steps) for measurement in result.measurements}
    fields = figures | {
        "walker_steps": sum(walker_steps for _, walker_steps in runs),
        "warnings": tuple(warnings | dict.fromkeys(doubts)),
        "converged": all(estimate.converged for estimate in estimates),
        "samples": None,
        "_freedom": freedom,
        "_bounds": bounds,
        "_trace": None,
        "_seeds": tuple(sorted({seed for seeds, _ in runs for seed in seeds})),
        "_expansion": result,
    }
    return type(estimates[0])(**fields) if like is None else replace(like, **fields)


def _expansion(operand: Any) -> Expansion:
    if not isinstance(operand, Arithmetic):
        return Expansion.exact(decimals(operand))
    estimate: Any = operand
    known: Expansion | None = estimate._expansion
    # `dataclasses.replace` may have changed the figures since.
    if known and _digest(_figures(known)) == _digest(vars(estimate)):
        return known
    value = decimals(estimate.value)
    stderr = decimals(estimate.stderr)
    if estimate._logarithm:
        log, error = map(decimals, estimate._logarithm)
        lost = ~_fits(value) | (value == 0) | ~is_finite(value)
        value = np.where(lost, decimals(np.copysign(1, estimate.value)) * np.exp(log), value)
        stderr = np.where(lost & (value != 0), error * abs(value), stderr)
    # The samples tell apart two events that happened to be hit equally often.
    name = _digest(vars(estimate), estimate.samples)
    seeds = estimate._seeds or (UNKNOWN_SEED,)  # an old pickle has none
    measurement = Measurement(name, seeds, int(estimate.walker_steps))
    return Expansion.measured(measurement, value, stderr, estimate._freedom)


def _digest(figures: dict[str, Any], samples: Array | None = None) -> str:
    """It is the same for a copy, a pickle and a loaded file."""
    arrays = [figures["value"], figures["stderr"], figures["_logarithm"], samples]
    digest = hashlib.sha256()
    for array in arrays:
        if array is not None:
            digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()[:32]


def _fits(value: Array) -> Array:
    """Whether a float holds it to full precision."""
    in_range = (abs(value) >= sys.float_info.min) & (abs(value) <= sys.float_info.max)
    return np.asarray(in_range | (value == 0) | ~is_finite(value))


def _floats(numbers: Array) -> Any:
    return numbers.astype(float)[..., 0][()]


def _figures(expansion: Expansion) -> dict[str, Any]:
    value = expansion.value
    stderr = expansion.stderr()
    fits = _fits(value)
    logarithm = None if fits.all() else (_floats(ln(abs(value))), _floats(stderr / abs(value)))
    # An error that is too small for a float must not make the value look exact.
    stderr = np.where(fits & (stderr > 0), np.maximum(stderr, decimals(sys.float_info.min)), stderr)
    return {"value": _floats(value), "stderr": _floats(stderr), "_logarithm": logarithm}


def _bounds(operand: Any) -> Bounds:
    if isinstance(operand, Arithmetic):
        low, high = vars(operand)["_bounds"]
        return low, high
    values = np.asarray(operand, float)
    return (values.min(), values.max()) if values.size else UNBOUNDED


def _check_domain(operation: np.ufunc, values: Sequence[Array]) -> None:
    shapes = [value.shape[:-1] for value in values]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"The shapes {shapes[0]} and {shapes[1]} do not broadcast.") from None
    if operation is np.log and np.any(values[0] < 0):
        raise InputError("The estimate is negative, and so has no logarithm.")
    if operation is np.power and np.any((values[0] < 0) & (values[1].astype(float) % 1 > 0)):
        raise InputError("A negative number has no fractional power.")


def _doubts(
    operation: np.ufunc, operands: Sequence[Expansion], result: Expansion
) -> Iterator[tuple[str, type[AccuracyWarning]]]:
    if any(len(group) > 1 for group in result.groups()):
        yield CORRELATED, ModelWarning

    stderr = result.stderr()
    bend = abs(result.bends).sum(axis=-1, keepdims=True) / 2
    culprit, at_fault = SINGULAR.get(operation, ("", None))
    nearness = at_fault(*map(_nearness_to_zero, operands)) if at_fault else 0.0
    is_bent = FEW_ERRORS * bend > stderr
    if np.any(nearness > 1):
        reason = f"{culprit} is within {FEW_ERRORS} standard errors of 0"
        yield _too_noisy(reason, float(np.max(nearness))), SampleSizeWarning
    elif np.any(is_bent):
        reason = "The formula is far from linear within the errors of its estimates"
        excess = np.where(is_bent, FEW_ERRORS * bend / stderr, 0).astype(float)
        yield _too_noisy(reason, float(excess.max())), SampleSizeWarning

    cancelled = result.rounding > abs(result.value) * decimals(sys.float_info.epsilon)
    if np.any(cancelled & (result.rounding > stderr) & (stderr > 0)):
        yield LOST_IN_ROUNDING, RoundingWarning


def _nearness_to_zero(operand: Expansion) -> Array:
    """How many times too large its error is. An infinite one is left out, since it says so."""
    stderr = operand.stderr()
    is_near = is_finite(stderr) & (abs(operand.value) < FEW_ERRORS * stderr)
    return np.where(is_near, FEW_ERRORS * stderr / abs(operand.value), 0).astype(float)


def _too_noisy(reason: str, excess: float) -> str:
    """The errors are `excess` times too large, and fall as the root of the work."""
    work = excess * excess
    how_long = f"at least {about(work)} times as long" if math.isfinite(work) else "for longer"
    return f"{reason}, so the error bar cannot be trusted. Run {how_long}, for a smaller error."
