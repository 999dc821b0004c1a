"""The operations on estimates: their derivatives, where those fail, and their ranges."""

import itertools
import math
import operator
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from tdmc._statistics.expansion import Rule, ln

Bounds = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)

_sign = np.frompyfunc(Decimal(1).copy_sign, 1, 1)
_power = np.frompyfunc(lambda x, y: x**y if y else Decimal(1), 2, 1)  # a decimal 0 ** 0 is nan
# x ** (y - k), given z = x ** y. A division is far quicker than another power.
_lowered = np.frompyfunc(lambda x, y, z, k: z / x**k if x else _power(x, y - k), 4, 1)

RULES: dict[np.ufunc, Rule] = {
    np.add: Rule(operator.add, [lambda x, y, z: 1, lambda x, y, z: 1]),
    np.subtract: Rule(operator.sub, [lambda x, y, z: 1, lambda x, y, z: -1]),
    np.multiply: Rule(
        operator.mul, [lambda x, y, z: y, lambda x, y, z: x], {(0, 1): lambda x, y, z: 1}
    ),
    np.divide: Rule(
        operator.truediv,
        [lambda x, y, z: 1 / y, lambda x, y, z: -z / y],
        {(0, 1): lambda x, y, z: -1 / y**2, (1, 1): lambda x, y, z: 2 * z / y**2},
    ),
    np.power: Rule(
        _power,
        [
            lambda x, y, z: np.where(y == 0, y, y * _lowered(x, y, z, 1)),
            lambda x, y, z: z * ln(x),
        ],
        {
            (0, 0): lambda x, y, z: y * (y - 1) * _lowered(x, y, z, 2),
            (0, 1): lambda x, y, z: _lowered(x, y, z, 1) * (1 + y * ln(x)),
            (1, 1): lambda x, y, z: z * ln(x) ** 2,
        },
    ),
    np.absolute: Rule(abs, [lambda x, z: _sign(x)]),
    np.log: Rule(ln, [lambda x, z: 1 / x], {(0, 0): lambda x, z: -1 / x**2}),
    np.exp: Rule(np.exp, [lambda x, z: z], {(0, 0): lambda x, z: z}),
}

# Operations that are far from linear near 0: what to call the operand, and how near to 0 the one
# at fault is, given how near each is.
SINGULAR: dict[np.ufunc, tuple[str, Callable[..., Any]]] = {
    np.multiply: ("Each factor", np.minimum),
    np.divide: ("The denominator", lambda x, y: y),
    np.power: ("The base of the power", lambda x, y: x),
    np.absolute: ("The argument of abs", lambda x: x),
    np.log: ("The argument of the logarithm", lambda x: x),
}


def bounds_of(operation: np.ufunc, operands: list[Bounds]) -> Bounds:
    """The values that a result can take. Away from 0, its extremes lie at the operands' bounds."""
    low, high = operands[-1] if operation is np.divide else operands[0]
    if operation is np.absolute and low < 0 < high:
        return 0.0, max(-low, high)
    if operation is np.log:
        operands = [(max(low, 0.0), high)]
    if operation is np.power and low < 0:
        return UNBOUNDED
    if operation is np.divide and low < 0 < high:
        return UNBOUNDED
    # A bound of 0 takes the sign of the side that it is approached from, and so does 1 / 0.
    ends = [(least or 0.0, most or -0.0) for least, most in operands]
    corners = [float(operation(*corner)) + 0.0 for corner in itertools.product(*ends)]
    known = [corner for corner in corners if not math.isnan(corner)]
    return (min(known), max(known)) if known else UNBOUNDED
