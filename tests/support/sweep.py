"""Compare a compiled function with NumPy's, SciPy's or Python's own, at many awkward points.

The rules are the same for every function.

1. Where theirs raises an exception, ours must, and nowhere else.
2. Ours has nan and infinities where theirs has.
3. Elsewhere its relative error is at most TOLERANCE, plus the change in their answer when each
   input moves by TOLERANCE of itself. A jump earns nothing, so a knot must fall on the right side.
   A subnormal result counts as zero, as it does in much of SciPy.

A case can ask for more or less, with the fields of `Case`.
"""

import decimal
import itertools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from harness import record, run_recorded

TOLERANCE = 1e-12
LEAST_NORMAL = np.finfo(float).tiny
PI = decimal.Decimal("3.14159265358979323846264338327950288")
LARGEST = np.finfo(float).max


class Case(NamedTuple):
    call: Callable  # of the function under test and one point
    points: np.ndarray
    # It only moves, picks or rounds numbers, so that it has no error at all.
    exact: bool = False
    # A zero must have the right sign.
    signed: bool = False
    # It adds up products, in an order that their library leaves open. That order decides between
    # nan and infinity, and how far they spread. Where theirs gives one, ours must give one or
    # raise. Where theirs is given one, ours may give nan or raise.
    unordered: bool = False
    # Their own errors are relative to the largest entry of the result, as LAPACK documents.
    in_norm: bool = False
    # It adds up constants of this size, such as a spline's coefficients, and has their rounding.
    constants: float = 0.0
    # The true answer, for a function of which theirs loses digits. Either answer will do.
    truth: Callable | None = None


def with_neighbours(values):
    values = np.asarray(values, dtype=float)
    return np.concatenate([values, np.nextafter(values, -np.inf), np.nextafter(values, np.inf)])


def either_sign(values):
    return np.concatenate([values, np.negative(values)])


def grid(*axes):
    return np.array(list(itertools.product(*axes)), dtype=float)


SPECIAL = np.array([0.0, -0.0, np.inf, -np.inf, np.nan])
TINY = [5e-324, 1e-310, LEAST_NORMAL, 1e-200, 1e-160, 1e-17, 1e-8, 1e-5, 1e-3]
HUGE = [1e4, 1e9, 2.0**52 - 0.5, 2.0**53, 1e22, 1e160, 1e300, LARGEST]
MIDDLING = [0.1, 0.3, 1.5, 2.0, 2.5, 3.0, math.pi / 2, math.pi, 10.0, 13.0]
TAILS = [27.0, 37.5, 56.0, 171.0, 172.0, 700.0, 710.0, 745.0, 1024.0]  # where results overflow
FINITE = either_sign([*TINY, *with_neighbours([0.5, 1.0]), *MIDDLING, *TAILS, *HUGE])
NUMBERS = np.concatenate([SPECIAL, FINITE])
FEW_NUMBERS = np.concatenate([SPECIAL, either_sign([1e-310, 1e-9, 0.5, 1, 2, 2.5, 40, 1e9, 1e300])])
INTEGERS = np.array([0, *either_sign([1, 2, 3, 7, 22, 23, 28, 56, 63, 64, 170, 171, 1000])])


def every_size(count=400):
    rng = np.random.default_rng(0)
    sizes = [10 ** rng.uniform(-320, 308, count), 10 ** rng.uniform(-6, 3, count)]
    return np.concatenate([NUMBERS, either_sign(np.concatenate(sizes)), np.arange(-30, 30, 0.5)])


def lines(size, scales=(1e-310, 1e-170, 1e-100, 1e100, 1e170), special=SPECIAL):
    """Ordinary ones, ties, constants, far from the origin, badly scaled, and with nan and so on."""
    rng = np.random.default_rng(size)
    usual = rng.normal(size=(8, size))
    ties = rng.integers(-2, 3, (12, size)) / 2
    found = [usual, abs(usual), ties, np.sort(usual), usual + 1e8, usual * 400]
    found.append(usual * 10 ** rng.uniform(-12, 12, usual.shape))
    found += [usual[:3] * scale for scale in scales]
    found += [np.full((1, size), value) for value in (1.0, 0.375, *special)]
    for value, place in itertools.product(special, rng.permutation(size)[:6]):
        found.append(np.where(np.arange(size) == place, value, usual[:1]))
    if len(special):
        mixed = rng.choice(special, (16, size))
        found.append(np.where(rng.random(mixed.shape) < 0.4, mixed, rng.normal(size=mixed.shape)))
    return np.concatenate(found)


def log_gamma(z):
    """Of a Decimal, to 30 decimal places: Stirling's series, from far up."""
    product = decimal.Decimal(1)
    while z < 200:
        product *= z
        z += 1
    terms = (1, 12), (-1, 360), (1, 1260), (-1, 1680), (1, 1188), (-691, 360360)
    series = sum(top / (bottom * z ** (2 * k + 1)) for k, (top, bottom) in enumerate(terms))
    return (2 * z - 1) / 2 * z.ln() - z + (2 * PI).ln() / 2 + series - product.ln()


def in_a_line(result):
    """A result, or several, as real numbers. The shapes are among them, too small to matter."""
    found = []
    for part in result if isinstance(result, tuple | list) else [result]:
        found += [np.ravel(np.real(part) * 1.0), np.array(np.shape(part)) * 1e-290]
        if np.asarray(part).dtype == complex:
            found.append(np.ravel(np.imag(part)))
    return np.concatenate(found)


def their_answer(function, point):
    """None if it raises an exception."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return function(point.copy())
        except np.linalg.LinAlgError:  # whether LAPACK notices a nan is a matter of luck
            return None if np.isfinite(point).all() else np.full(1, np.nan)
        except (ArithmeticError, ValueError, IndexError, TypeError, StopIteration):
            return None


def is_within(found, expected, allowance):
    with np.errstate(all="ignore"):
        close = abs(found - expected) <= allowance + LEAST_NORMAL
    identical = (found == expected) | (np.isnan(found) & np.isnan(expected))
    return identical | (close & np.isfinite(expected))


def sensitivity(function, point, expected):
    """How far their answer moves with the last digits of the inputs, jumps aside."""
    total = np.zeros_like(expected)
    for place in np.eye(len(point)):
        with np.errstate(all="ignore"):
            moved = [their_answer(function, point * (1 + s * TOLERANCE * place)) for s in (1, -1)]
            changes = [abs(answer - expected) for answer in moved if answer is not None]
        if len(changes) == 2:
            total += np.nan_to_num(np.minimum(*changes), posinf=0.0)
    return total


def is_right(case, function, point, found, expected):
    if case.unordered and expected is not None:
        if not np.isfinite(expected).all():
            return found is None or not np.isfinite(found).all()
        if not np.isfinite(point).all() and (found is None or np.isnan(found).any()):
            return True
    if found is None or expected is None:
        return found is None and expected is None
    if found.shape != expected.shape:
        return False
    if case.signed and np.any((expected == 0) & (np.signbit(found) != np.signbit(expected))):
        return False
    if case.exact:
        return np.array_equal(found, expected, equal_nan=True)
    measure = np.nanmax if case.in_norm else np.asarray
    allowance = TOLERANCE * (measure(abs(expected)) + case.constants)
    if is_within(found, expected, allowance).all():
        return True
    allowance += measure(sensitivity(function, point, expected))
    right = is_within(found, expected, allowance)
    if case.truth is not None and not right.all():
        right |= is_within(found, in_a_line(case.truth(point)), allowance)
    return right.all()


def mistakes(tested, case):
    """A line of text for each point at which the compiled function is wrong."""
    call = case.call

    def function(x):
        return in_a_line(call(tested, x))

    points = np.reshape(case.points, (len(case.points), -1))
    graph, _, result, valid = record(function, points.shape[1:])
    with warnings.catch_warnings(action="ignore"):
        holds, results = run_recorded(graph, result, valid, points)
    wrong, answered = [], 0
    for point, allowed, line in zip(points, holds, results, strict=True):
        found = line if allowed else None
        expected = their_answer(function, point)
        answered += expected is not None
        if not is_right(case, function, point, found, expected):
            wrong.append(f"at {point.tolist()}: {_shown(found)}, not {_shown(expected)}")
    assert answered, "their function raises at every point, so that nothing is compared"
    return wrong


def _shown(line):
    return "an error" if line is None else line.tolist()
