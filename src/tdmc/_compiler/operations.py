"""The operations on single numbers. A row gives one's meaning in NumPy, its code and its slopes."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler.lanes import maths, normals, samplers, simple_draws
from tdmc._compiler.lanes.bits import advance
from tdmc._compiler.lanes.vector import Vector, bitwise, intrinsic, select

Formula = Callable[..., Any]


class Term(NamedTuple):
    """`factor * value` where `condition` holds, and elsewhere 0 even if the value is nan."""

    factor: float
    value: Any = None  # None stands for 1
    condition: Any = True


class Operation(NamedTuple):
    """`slopes` has a derivative for each operand, given all of them and then the result.

    With none, the result is constant between jumps. If it is `whole`, integers give an integer,
    whose extremes lie at those of the operands or at 0. `meaning` gets any `detail` last.
    """

    meaning: Formula | None
    code: Formula | None  # None if the scheduler writes it in terms of others
    slopes: tuple[Callable[..., Term], ...] = ()
    kind: str = "real"
    whole: bool = False


def special() -> Any:
    import scipy.special  # slow to import, and most models do without

    return scipy.special


def _over(value: Any) -> Any:
    return np.divide(1.0, value)


def _plus(*_: Any) -> Term:
    return Term(1)


def _minus(*_: Any) -> Term:
    return Term(-1)


def _slope_of_power(x: Any, y: Any) -> Term:
    return Term(y.detail, x ** (y.detail - 1))


def _stirling_rest(n: Any) -> Any:
    """log(n!) - n log(n) + n."""
    direct = special().gammaln(n + 1) - special().xlogy(n, n) + n
    series = 0.5 * np.log(2 * math.pi * n) + np.polyval(maths.STIRLING[::-1], _over(n) ** 2) / n
    return np.where(n < maths.LEAST_FOR_STIRLING, direct, series)


def _function(name: str, *slopes: Callable[..., Term]) -> Operation:
    return Operation(getattr(np, name), getattr(maths, name), slopes)


def _test(meaning: Formula, code: Formula) -> Operation:
    return Operation(meaning, code, kind="flag")


def _draw(code: Formula) -> Operation:
    return Operation(None, code)


OPERATIONS: dict[str, Operation] = {
    # The same number under a name of its own, to differentiate by; or with another type or size.
    "argument": Operation(lambda x, label: x, None, (_plus,)),
    "same": Operation(lambda x: x, None, (_plus,)),
    "add": Operation(np.add, operator.add, (_plus, _plus), whole=True),
    "subtract": Operation(np.subtract, operator.sub, (_plus, _minus), whole=True),
    "multiply": Operation(
        np.multiply,
        operator.mul,
        (lambda a, b, y: Term(1, b), lambda a, b, y: Term(1, a)),
        whole=True,
    ),
    "divide": Operation(
        np.divide,
        operator.truediv,
        (lambda a, b, y: Term(1, _over(b)), lambda a, b, y: Term(-1, y * _over(b))),
    ),
    "negative": Operation(np.negative, operator.neg, (_minus,), whole=True),
    "absolute": Operation(np.absolute, abs, (lambda x, y: Term(1, np.sign(x)),), whole=True),
    "minimum": Operation(
        np.minimum,
        lambda a, b: select(a.differs(a), a, select(a < b, a, b)),
        (lambda a, b, y: Term(1, None, a <= b), lambda a, b, y: Term(1, None, ~(a <= b))),
        whole=True,
    ),
    "maximum": Operation(
        np.maximum,
        lambda a, b: select(a.differs(a), a, select(a > b, a, b)),
        (lambda a, b, y: Term(1, None, a >= b), lambda a, b, y: Term(1, None, ~(a >= b))),
        whole=True,
    ),
    "where": Operation(
        np.where,
        select,
        (_plus, lambda c, a, b, y: Term(1, None, c), lambda c, a, b, y: Term(1, None, ~c)),
    ),
    "less": _test(np.less, operator.lt),
    "less_equal": _test(np.less_equal, operator.le),
    "equal": _test(np.equal, Vector.equals),
    "not_equal": _test(np.not_equal, Vector.differs),
    "logical_and": _test(np.logical_and, operator.and_),
    "logical_or": _test(np.logical_or, operator.or_),
    "logical_not": _test(np.logical_not, operator.invert),
    **{
        name: Operation(getattr(np, name), intrinsic(name))
        for name in ("floor", "ceil", "trunc", "rint")
    },
    **{
        f"bitwise_{name}": Operation(
            lambda a, b, f=f: f(np.asarray(a).astype(int), np.asarray(b).astype(int)), bitwise(f)
        )
        for name, f in (("and", operator.and_), ("or", operator.or_), ("xor", operator.xor))
    },
    "copysign": Operation(
        np.copysign,
        intrinsic("copysign"),
        (lambda a, b, y: Term(1, np.sign(a) * np.sign(y)), lambda a, b, y: Term(0)),
    ),
    "fmod": _function("fmod", _plus, lambda a, b, y: Term(-1, np.rint((a - y) / b))),
    "sqrt": Operation(np.sqrt, intrinsic("sqrt"), (lambda x, y: Term(0.5, _over(y)),)),
    "cbrt": _function("cbrt", lambda x, y: Term(1 / 3, y**-2)),
    "hypot": _function(
        "hypot", lambda a, b, y: Term(1, a / y, y != 0), lambda a, b, y: Term(1, b / y, y != 0)
    ),
    "whole_power": Operation(np.float_power, None, (_slope_of_power,)),
    "half_power": Operation(np.float_power, None, (_slope_of_power,)),
    "power": _function(
        "power",
        lambda a, b, y: Term(1, b * np.power(a, b - 1)),
        lambda a, b, y: Term(1, y * np.log(a), a != 0),
    ),
    "exp": _function("exp", lambda x, y: Term(1, y)),
    "exp2": _function("exp2", lambda x, y: Term(math.log(2), y)),
    "expm1": _function("expm1", lambda x, y: Term(1, np.exp(x))),
    "bounded_exp": Operation(lambda x: np.exp(np.clip(x, -690, 41)), maths.bounded_exp),
    "log": _function("log", lambda x, y: Term(1, _over(x))),
    "log2": _function("log2", lambda x, y: Term(1 / math.log(2), _over(x))),
    "log10": _function("log10", lambda x, y: Term(1 / math.log(10), _over(x))),
    "log1p": _function("log1p", lambda x, y: Term(1, _over(1 + x))),
    "sin": _function("sin", lambda x, y: Term(1, np.cos(x))),
    "cos": _function("cos", lambda x, y: Term(-1, np.sin(x))),
    "tan": _function("tan", lambda x, y: Term(1, 1 + y**2)),
    # No slope at the ends, where a straight bond lies.
    "arcsin": _function("arcsin", lambda x, y: Term(1, ((1 - x) * (1 + x)) ** -0.5, abs(x) != 1)),
    "arccos": _function("arccos", lambda x, y: Term(-1, ((1 - x) * (1 + x)) ** -0.5, abs(x) != 1)),
    "arctan": _function("arctan", lambda x, y: Term(1, _over(1 + x**2))),
    "arctan2": _function(
        "arctan2",
        lambda a, b, y: Term(1, b / (a**2 + b**2)),
        lambda a, b, y: Term(-1, a / (a**2 + b**2)),
    ),
    "sinh": _function("sinh", lambda x, y: Term(1, np.cosh(x))),
    "cosh": _function("cosh", lambda x, y: Term(1, np.sinh(x))),
    "tanh": _function("tanh", lambda x, y: Term(1, 1 - y**2)),
    "arcsinh": _function("arcsinh", lambda x, y: Term(1, _over(np.hypot(x, 1)))),
    "arccosh": _function("arccosh", lambda x, y: Term(1, ((x - 1) * (x + 1)) ** -0.5)),
    "arctanh": _function("arctanh", lambda x, y: Term(1, _over((1 - x) * (1 + x)))),
    "erf": Operation(
        lambda x: special().erf(x),
        maths.erf,
        (lambda x, y: Term(2 / math.sqrt(math.pi), np.exp(-(x**2))),),
    ),
    "erfc": Operation(
        lambda x: special().erfc(x),
        maths.erfc,
        (lambda x, y: Term(-2 / math.sqrt(math.pi), np.exp(-(x**2))),),
    ),
    "gammaln": Operation(
        lambda x: special().gammaln(x), maths.gammaln, (lambda x, y: Term(1, special().psi(x)),)
    ),
    "stirling_rest": Operation(
        _stirling_rest,
        maths.stirling_rest,
        (lambda n, y: Term(1, special().psi(n + 1) - np.log(n), n > 0),),
    ),
    # a d - b c, which keeps its digits where the products cancel.
    "minor": Operation(
        lambda a, b, c, d: np.multiply(a, d) - np.multiply(b, c),
        maths.minor,
        (
            lambda a, b, c, d, y: Term(1, d),
            lambda a, b, c, d, y: Term(-1, c),
            lambda a, b, c, d, y: Term(-1, b),
            lambda a, b, c, d, y: Term(1, a),
        ),
    ),
    "lookup": Operation(lambda index, detail: detail[0].near(index, detail[1]), None),
    # One result of any other ufunc, whose own compiled loop is called. See SPECIAL_SLOPES.
    "ufunc": Operation(lambda *args: _result_of(args[:-1], *args[-1]), None),
    "advance": _draw(advance),
    "uniform": _draw(simple_draws.uniform),
    "exponential": _draw(simple_draws.exponential),
    "normals": _draw(normals.normals),
    "gamma_draw": _draw(samplers.gamma),
    "poisson_draw": _draw(samplers.poisson),
    "binomial_draw": _draw(samplers.binomial),
}


def _result_of(operands: Any, ufunc: np.ufunc, number: int, types: str) -> Any:
    typed = [
        np.asarray(operand if kind == "d" else np.nan_to_num(operand)).astype(kind)
        for operand, kind in zip(operands, types, strict=True)
    ]
    results = ufunc(*typed)
    return results[number] if ufunc.nout > 1 else results


def _ladder(name: str, factor: float, sign: int) -> Formula:
    """The slope of a Bessel function, from the orders on either side."""
    return lambda s, n, x, y: (
        factor * (getattr(s, name)(n - 1, x) + sign * getattr(s, name)(n + 1, x))
    )


def _spherical_slope(s: Any, n: Any, x: Any, y: Any) -> Any:
    lower = s._ufuncs._spherical_jn(round(abs(n - 1)), x)
    higher = s._ufuncs._spherical_jn(round(n + 1), x)
    return (n * lower - (n + 1) * higher) / (2 * n + 1)


def _gamma_density(s: Any, a: Any, x: Any, y: Any) -> Any:
    return np.exp(s.xlogy(a - 1, x) - x - s.gammaln(a))


ROOT_PI = math.sqrt(math.pi)
# The slope in the last operand, given scipy.special, the operands and the result. Any other slope
# of a ufunc is a central difference of that ufunc alone.
SPECIAL_SLOPES: dict[str, Formula] = {
    "gamma": lambda s, x, y: y * s.psi(x),
    "psi": lambda s, x, y: s._ufuncs._zeta(2.0, x),
    "_zeta": lambda s, n, x, y: -n * s._ufuncs._zeta(n + 1, x),
    "log_ndtr": lambda s, x, y: math.sqrt(2) / ROOT_PI / s.erfcx(-x / math.sqrt(2)),
    "ndtri": lambda s, x, y: math.sqrt(2) * ROOT_PI * np.exp(y**2 / 2),
    "erfinv": lambda s, x, y: ROOT_PI / 2 * np.exp(y**2),
    "erfcx": lambda s, x, y: 2 * x * y - 2 / ROOT_PI,
    "dawsn": lambda s, x, y: 1 - 2 * x * y,
    "exp1": lambda s, x, y: -np.exp(-x) / x,
    "expi": lambda s, x, y: np.exp(x) / x,
    "j0": lambda s, x, y: -s.j1(x),
    "j1": lambda s, x, y: (s.j0(x) - s.jv(2.0, x)) / 2,
    "i0": lambda s, x, y: s.i1(x),
    "i1": lambda s, x, y: (s.i0(x) + s.iv(2.0, x)) / 2,
    "k0": lambda s, x, y: -s.k1(x),
    "k1": lambda s, x, y: -s.k0(x) - y / x,
    "jv": _ladder("jv", 0.5, -1),
    "yv": _ladder("yv", 0.5, -1),
    "iv": _ladder("iv", 0.5, 1),
    "kv": _ladder("kv", -0.5, 1),
    "_spherical_jn": _spherical_slope,
    "gammainc": _gamma_density,
    "gammaincc": lambda *args: -_gamma_density(*args),
}
