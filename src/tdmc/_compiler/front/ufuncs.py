"""What each NumPy or SciPy ufunc means for one element, in terms of the graph's operations."""

import math
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from tdmc._compiler.back.foreign import loop_types
from tdmc._compiler.graph import (
    ANY_INTEGER,
    RULES,
    Node,
    OnlyPythonError,
    UntraceableError,
    Value,
    apply,
    both,
    flag,
    floating,
    integer,
    is_flag,
    real,
    span,
    where,
)
from tdmc._compiler.operations import OPERATIONS

LARGEST_UNROLLED_POWER = 32  # beyond it, repeated products lose more digits than `power` does
RULES.update({name: partial(apply, name) for name in OPERATIONS if hasattr(np, name)})
RULES.update({name: partial(apply, name) for name in ("erf", "erfc", "gammaln")})
del RULES["where"], RULES["ufunc"]


def rule_for(ufunc: np.ufunc, result: int = 0) -> Callable[..., Value]:
    """Of one that is not in RULES, the kernel calls the ufunc's own loop."""
    name = ufunc.__name__
    homes = np, np._core.umath, sys.modules.get("scipy.special")  # type: ignore[attr-defined]
    if name in RULES and any(getattr(home, name, None) is ufunc for home in homes):
        return RULES[name]

    def rule(*operands: Value) -> Value:
        types = loop_types(ufunc, [bool(span(operand)) for operand in operands])
        if types is None:
            raise UntraceableError(f"the compiler does not know {name}")
        detail = (ufunc, result, types)
        args = [_where_reached(real(operand)) for operand in operands]
        nodes = [arg for arg in args if isinstance(arg, Node)]
        if not nodes:
            return float(OPERATIONS["ufunc"].meaning(*args, detail))  # type: ignore[misc]
        return nodes[0].graph.node("ufunc", *args, detail=detail)

    return rule


def _where_reached(value: Value) -> Value:
    """SciPy's routines may raise, or take for ever, on the numbers that an `if` keeps from them."""
    if not isinstance(value, Node) or value.shared:
        return value
    return where(value.graph.path, value, math.nan)


def unfused(value: Value) -> Value:
    """`value`, whose last operation now rounds as NumPy's does: with no fused product, and no
    reciprocal for a division."""
    if isinstance(value, Node):
        value.exact = True
    return value


def _add(a: Value, b: Value) -> Value:
    if is_flag(a) and is_flag(b):  # NumPy's booleans give "or", and Python's give a count
        raise OnlyPythonError("it adds two conditions", "Use | for either, or 1.0 * a + b to count")
    return apply("add", a, b)


def _multiply(a: Value, b: Value) -> Value:
    if is_flag(a) and is_flag(b):
        return apply("logical_and", a, b)
    return _power(a, 2) if a is b else apply("multiply", a, b)


def _power(base: Value, exponent: Value) -> Value:
    whole = span(base) and (span(exponent) or ANY_INTEGER)[0] >= 0
    result = power(real(base), real(exponent))
    return integer(result) if whole else floating(result)


def power(base: Value, exponent: Value) -> Value:
    if not isinstance(base, Node) or isinstance(exponent, Node):
        return apply("power", base, exponent)
    if not (2 * exponent).is_integer() or abs(exponent) > LARGEST_UNROLLED_POWER:
        return apply("power", base, exponent)
    if not exponent.is_integer():
        return base.graph.node("half_power", base, detail=exponent)
    if exponent in (0, 1):
        return base if exponent else 1.0
    if exponent % 2 == 0 and base.op == "sqrt" and _is_sum_of_squares(base.args[0]):
        return power(base.args[0], exponent / 2)  # an even power of a distance needs no root
    if exponent % 2 == 0 and base.op == "subtract":
        first, second = base.args
        if isinstance(first, Node) and isinstance(second, Node) and first.id > second.id:
            base = second - first  # both halves of a distance matrix then share their work
    return base.graph.node("whole_power", base, detail=int(exponent))


def _is_sum_of_squares(value: Value) -> bool:
    while isinstance(value, Node) and value.op == "add" and _is_sum_of_squares(value.args[1]):
        value = value.args[0]
    if not isinstance(value, Node):
        return bool(value >= 0)
    return value.op == "whole_power" and value.detail % 2 == 0


def _minimum(a: Value, b: Value) -> Value:
    if all(isinstance(value, Node) and value.op == "sqrt" for value in (a, b)):
        return apply("sqrt", _minimum(a.args[0], b.args[0]))  # the least distance needs one root
    return apply("logical_and" if is_flag(a) and is_flag(b) else "minimum", a, b)


def _exact(*operands: Value) -> None:
    """The last digits of an integer are about to count, so it must have been small enough."""
    for value in operands:
        if isinstance(value, Node):
            problem = (
                "worked with an integer that is nan or above 2**53, past which it is not exact"
            )
            value.graph.require(abs(value) <= 2**53, problem)
        elif abs(value) > 2**53:
            raise OnlyPythonError("it works with integers above 2**53")


def _as_integers(*operands: Value) -> list[Value]:
    for value in operands:
        if not span(value):
            if not (isinstance(value, Node) and value.graph.integer_state):
                raise UntraceableError(
                    "it does bitwise arithmetic on floats", "Put brackets round each comparison"
                )
            value.graph.require(
                apply("floor", value) == value, "did bitwise arithmetic on a fraction"
            )
    whole = [value if span(value) else integer(value) for value in operands]
    _exact(*whole)
    return whole


def _bitwise(name: str) -> Callable[..., Value]:
    def rule(a: Value, b: Value) -> Value:
        if is_flag(a) and is_flag(b):
            return RULES[f"logical_{name}"](a, b)
        return integer(apply(f"bitwise_{name}", *_as_integers(a, b)))

    return rule


def _shift(sign: int) -> Callable[..., Value]:
    def rule(a: Value, b: Value) -> Value:
        a, b = _as_integers(a, b)
        return integer(apply("floor", apply("multiply", a, apply("exp2", sign * b))))

    return rule


def _isnan(a: Value) -> Value:
    return apply("not_equal", a, a)


def _sign(a: Value) -> Value:
    return where(a > 0, 1, where(a < 0, -1, 0 if span(a) else where(_isnan(a), math.nan, 0.0)))


def _quotient(a: Value, b: Value) -> Value:
    """Of two integers."""
    _exact(a, b)
    ratio = unfused(apply("divide", a, b))
    if isinstance(ratio, Node):
        ratio.graph.require(b != 0, "divided an integer by 0")
    low, high = span(a) or ANY_INTEGER
    bounded = not isinstance(b, Node) and b > 0 and math.isfinite(high - low)
    return integer(apply("floor", ratio), (low // b, high // b) if bounded else ANY_INTEGER)


def _remainder(a: Value, b: Value) -> Value:
    if (dividends := span(a)) and (divisors := span(b)):
        within = (0, divisors[1] - 1) if divisors[0] > 0 else ANY_INTEGER
        if isinstance(a, Node) and -divisors[0] <= dividends[0] and dividends[1] < 2 * divisors[0]:
            return integer(
                where(a < 0, a + b, where(a >= b, a - b, a)), within
            )  # a neighbour on a ring
        return integer(apply("subtract", a, apply("multiply", b, _quotient(a, b))), within)
    rest = apply("fmod", a, b)
    return where(rest == 0, apply("copysign", 0.0, b), where((rest < 0) ^ (b < 0), rest + b, rest))


def _floor_divide(a: Value, b: Value) -> Value:
    if span(a) and span(b):
        return _quotient(a, b)
    # Not floor(a / b): 1 // 0.1 is 9, to agree with the remainder.
    rest = apply("fmod", a, b)
    ratio = unfused(apply("divide", a, b))
    quotient = apply("rint", apply("divide", a - rest, b))
    below = (rest != 0) & ((rest < 0) ^ (b < 0))
    return where(b == 0, ratio, apply("copysign", where(below, quotient - 1, quotient), ratio))


def _logaddexp(a: Value, b: Value) -> Value:
    high, low = where(a > b, a, b), where(a > b, b, a)
    tied_at_infinity = (a == b) & (abs(a) == math.inf)
    return where(tied_at_infinity, a, high + apply("log1p", apply("exp", low - high)))


def _expit(a: Value) -> Value:
    small = apply("exp", where(a < 0, a, -a))  # neither it nor its derivative can overflow
    return where(a < 0, small, 1.0) / (1 + small)


def _logit(p: Value) -> Value:
    central = 2 * apply("arctanh", 2 * p - 1)
    return where(abs(p - 0.5) < 0.25, central, apply("log", apply("divide", p, 1 - p)))


def _xlogy(a: Value, b: Value) -> Value:
    return where(both(a == 0, b == b), 0.0, a * apply("log", b))


def _exprel(a: Value) -> Value:
    ratio = where(a == math.inf, a, apply("divide", apply("expm1", a), a))
    return where(abs(a) < 1e-5, 1 + a / 2 * (1 + a / 3), ratio)  # the series keeps the slope right


_COMPOSED: dict[str, Callable[..., Value]] = {
    "add": _add,
    "multiply": _multiply,
    "minimum": _minimum,
    "maximum": lambda a, b: apply("logical_or" if is_flag(a) and is_flag(b) else "maximum", a, b),
    "absolute": lambda a: a if is_flag(a) else apply("absolute", a),
    "power": _power,
    "float_power": lambda a, b: _power(floating(a), b),
    "square": lambda a: _power(a, 2),
    "reciprocal": lambda a: where(abs(a) == 1, a, 0) if span(a) else apply("divide", 1.0, a),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": lambda a: apply("absolute", floating(a)),
    "sign": _sign,
    "heaviside": lambda a, at_zero: where(a == 0, at_zero, (_sign(a) + 1) / 2),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "fmin": lambda a, b: where((b < a) | _isnan(a), b, a),
    "fmax": lambda a, b: where((b > a) | _isnan(a), b, a),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "logaddexp": _logaddexp,
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "isnan": _isnan,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "logical_xor": lambda a, b: where(a, apply("logical_not", b), flag(b)),
    "signbit": lambda a: apply("copysign", 1.0, a) < 0,
    **{f"bitwise_{name}": _bitwise(name) for name in ("and", "or", "xor")},
    "left_shift": _shift(1),
    "right_shift": _shift(-1),
    "invert": lambda a: apply("logical_not", a) if is_flag(a) else -1 - _as_integers(a)[0],
    "expit": _expit,
    "logit": _logit,
    "log_expit": lambda a: -_logaddexp(0.0, -a),
    "ndtr": lambda a: 0.5 * apply("erfc", -math.sqrt(0.5) * a),
    "xlogy": _xlogy,
    "xlog1py": lambda a, b: where(both(a == 0, b == b), 0.0, a * apply("log1p", b)),
    "entr": lambda a: where(a < 0, -math.inf, -_xlogy(a, a)),
    "exprel": _exprel,
}
RULES.update(_COMPOSED)
