"""What each NumPy or SciPy ufunc means for one element, in terms of the graph's operations."""

import math
from collections.abc import Callable
from functools import partial

from tdmc._compiler.graph import (
    COMPARISONS,
    LOGIC,
    RULES,
    SPECIAL,
    Node,
    UntraceableError,
    Value,
    apply,
    flag,
    is_flag,
    power,
    real,
    where,
)

PRIMITIVES = {
    *("subtract", "divide", "negative", "absolute", "sqrt", "copysign", "maximum"),
    *("floor", "ceil", "trunc", "rint", "fmod", "cbrt", "hypot"),
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *COMPARISONS,
    *LOGIC,
    *SPECIAL,
}
RULES.update({name: partial(apply, name) for name in PRIMITIVES})


def _add(a: Value, b: Value) -> Value:
    if is_flag(a) and is_flag(b):  # NumPy's booleans give "or", and Python's give a count
        raise UntraceableError(
            "it adds two conditions", "Use | for either, or 1.0 * a + b to count"
        )
    return apply("add", a, b)


def _multiply(a: Value, b: Value) -> Value:
    if is_flag(a) and is_flag(b):
        return apply("logical_and", a, b)
    return power(a, 2) if a is b else apply("multiply", a, b)


def _minimum(a: Value, b: Value) -> Value:
    if all(isinstance(value, Node) and value.op == "sqrt" for value in (a, b)):
        return apply("sqrt", _minimum(a.args[0], b.args[0]))  # the least distance needs one root
    return apply("minimum", a, b)


def _on_flags(name: str) -> Callable[..., Value]:
    def rule(*operands: Value) -> Value:
        if not all(map(is_flag, operands)):
            raise UntraceableError(
                "it does bitwise arithmetic", "Use % and //, or put brackets round each comparison"
            )
        return RULES[name](*operands)

    return rule


def _isnan(a: Value) -> Value:
    return apply("not_equal", a, a)


def _sign(a: Value) -> Value:
    return where(a > 0, 1.0, where(a < 0, -1.0, where(_isnan(a), math.nan, 0.0)))


def _remainder(a: Value, b: Value) -> Value:
    rest = apply("fmod", a, b)
    return where(rest == 0, apply("copysign", 0.0, b), where((rest < 0) ^ (b < 0), rest + b, rest))


def _floor_divide(a: Value, b: Value) -> Value:
    # Not floor(a / b): 1 // 0.1 is 9, to agree with the remainder.
    rest = apply("fmod", a, b)
    quotient = apply("rint", apply("divide", a - rest, b))
    below = (rest != 0) & ((rest < 0) ^ (b < 0))
    return where(b == 0, apply("divide", a, b), where(below, quotient - 1, quotient))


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


_COMPOSED: dict[str, Callable[..., Value]] = {
    "add": _add,
    "multiply": _multiply,
    "minimum": _minimum,
    "power": power,
    "float_power": power,
    "square": lambda a: power(a, 2),
    "reciprocal": lambda a: apply("divide", 1.0, a),
    "positive": real,
    "conjugate": lambda a: a,
    "fabs": RULES["absolute"],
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
    "bitwise_and": _on_flags("logical_and"),
    "bitwise_or": _on_flags("logical_or"),
    "bitwise_xor": _on_flags("logical_xor"),
    "invert": _on_flags("logical_not"),
    "expit": _expit,
    "logit": _logit,
    "log_expit": lambda a: -_logaddexp(0.0, -a),
    "ndtr": lambda a: 0.5 * apply("erfc", -math.sqrt(0.5) * a),
    "xlogy": lambda a, b: where((a == 0) & (b == b), 0.0, a * apply("log", b)),
}
RULES.update(_COMPOSED)
