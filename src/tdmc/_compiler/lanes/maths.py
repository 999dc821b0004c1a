"""Elementary and special functions as inline vector code, right to a few units in the last place.

Each reduces its argument and sums a short series. Arguments that a model rarely meets, such as an
angle above 1e9, go to the C library through `unless`.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from tdmc._compiler.lanes.vector import (
    Vector,
    copysign,
    fma,
    multiply_add,
    polynomial,
    select,
    sqrt,
    unless,
)

# Constants as sums of doubles, largest first.
HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.497384905065873e-33)
LN2 = (0.6931471805599453, 2.3190468138462996e-17)
LOG10_E = (0.4342944819032518, 1.098319650216765e-17)
TWO_THIRDS = (0.6666666666666666, 3.700743415417188e-17)
ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, left in the low bits
SMALLEST_NORMAL = 2.0**-1022
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
LEAST_FOR_STIRLING = 13.0  # from which on those terms give every digit


def economised(taylor: Iterable[float], low: float, high: float, terms: int) -> list[float]:
    """Shorten a Taylor series to `terms` terms, spreading its error evenly over [low, high]."""
    series = np.array(list(taylor))
    while len(series) > terms:
        ripple = _chebyshev(len(series) - 1, low, high)
        series = (series - ripple * (series[-1] / ripple[-1]))[:-1]
    return list(series)


@cache
def _chebyshev(degree: int, low: float, high: float) -> NDArray[np.float64]:
    """The coefficients of the Chebyshev polynomial of [low, high], lowest power first."""
    x = np.array([-(high + low), 2]) / (high - low)
    if degree < 2:
        return x if degree else np.ones(1)
    before = np.pad(_chebyshev(degree - 2, low, high), (0, 2))
    return 2 * np.convolve(x, _chebyshev(degree - 1, low, high)) - before


def sine_series(largest: float, terms: int) -> list[float]:
    """(sin(x) / x - 1) / x^2, in powers of x^2."""
    taylor = ((-1) ** (k + 1) / math.factorial(2 * k + 3) for k in range(12))
    return economised(taylor, 0, largest**2, terms)


def cosine_series(largest: float, terms: int) -> list[float]:
    """(cos(x) - 1) / x^2, in powers of x^2."""
    taylor = ((-1) ** (k + 1) / math.factorial(2 * k + 2) for k in range(12))
    return economised(taylor, 0, largest**2, terms)


def _reduce_exp(x: Vector, bias: float, low: Vector | None = None) -> tuple[Vector, Vector]:
    """q and a word that ends in k + bias, such that exp(x + low) = (1 + q) 2^k."""
    rounded = multiply_add(x, 1 / LN2[0], ROUNDER + bias)
    k = rounded - (ROUNDER + bias)
    r = fma(k, -LN2[1], fma(k, -LN2[0], x))
    r = r if low is None else r + low
    series = economised((1 / math.factorial(n + 2) for n in range(16)), -0.35, 0.35, 10)
    return multiply_add(r * r, polynomial(r, series), r), rounded.as_word()


def _clamp(x: Vector, low: float, high: float) -> Vector:
    x = select(x > high, high, x)
    return select(x < low, low, x)


def bounded_exp(x: Vector, low: float = -690.0, high: float = 41.0) -> Vector:
    """exp(x), held between 1e-300 and 1e18: cheaper, where the extremes make no difference."""
    q, k = _reduce_exp(_clamp(x, low, high), 1023)
    return multiply_add(q, (k << 52).as_real(), (k << 52).as_real())


def _scaled_exp(x: Vector, low: Vector | None = None) -> tuple[Vector, Vector, Vector]:
    """q, a and b such that exp(x + low) = (1 + q) a b. Two powers of 2 reach the denormals."""
    q, k = _reduce_exp(_clamp(x, -746.0, 710.0), 2 * 1023, low)
    return q, ((k >> 1) << 52).as_real(), ((k - (k >> 1)) << 52).as_real()


def exp(x: Vector, low: Vector | None = None) -> Vector:
    q, a, b = _scaled_exp(x, low)
    return multiply_add(q, a, a) * b


def _exp_of_product(y: Vector, high: Vector, low: Vector) -> Vector:
    """exp(y (high + low)), without rounding the product."""
    product = y * high
    rest = fma(y, low, fma(y, high, -product))
    return exp(product, select(abs(product) < 750.0, rest, 0.0))


def expm1(x: Vector) -> Vector:
    q, a, b = _scaled_exp(x)
    return select(x > 40.0, exp(x), select(x.equals(0.0), x, multiply_add(a * b, q, a * b - 1.0)))


def _split(x: Vector, shift: int = 0) -> tuple[Vector, Vector]:
    """e and m, with m between sqrt(1/2) and sqrt(2), such that a normal x is 2^(e + shift) m."""
    root_half = 0x3FE6A09E667F3BCD
    shifted = x.as_word() + ((1023 << 52) - root_half)
    exponent = ((shifted >> 52) | (1075 << 52)).as_real() - (2.0**52 + 1023 + shift)
    return exponent, ((shifted & ((1 << 52) - 1)) + root_half).as_real()


def _atanh_series(first_power: int, terms: int) -> list[float]:
    return economised((2 / (2 * k + first_power) for k in range(14)), 0, 0.0295, terms)


def _log_mantissa(m: Vector) -> Vector:
    """log(m) = 2 atanh(s), arranged so that the exact m - 1 carries most of it."""
    f = m - 1.0
    s = f / (m + 1.0)
    z = s * s
    return multiply_add(s, multiply_add(z, polynomial(z, _atanh_series(3, 7)), -f), f)


def log_of_normal(x: Vector, shift: int = 0) -> Vector:
    """log(x / 2^shift), for an x known to be positive, finite and not denormal."""
    exponent, m = _split(x, shift)
    return multiply_add(exponent, LN2[0], _log_mantissa(m))


def _logarithm(combine: Callable[[Vector, Vector], Vector], x: Vector) -> Vector:
    tiny = x < SMALLEST_NORMAL
    exponent, m = _split(select(tiny, x * 2.0**54, x))
    value = combine(select(tiny, exponent - 54.0, exponent), m)
    edge = select(x.equals(0.0), -math.inf, select(x > 0.0, x, math.nan))
    return select((x > 0.0) & (x < math.inf), value, edge)


log = partial(_logarithm, lambda e, m: multiply_add(e, LN2[0], _log_mantissa(m)))
log2 = partial(_logarithm, lambda e, m: multiply_add(_log_mantissa(m), 1 / LN2[0], e))


def _two_sum(large: Vector, small: Vector) -> tuple[Vector, Vector]:
    total = large + small
    return total, small - (total - large)


def _long_log(exponent: Vector, m: Vector) -> tuple[Vector, Vector]:
    """log(2^exponent m) as a sum of two doubles, right to about 63 bits."""
    f, bottom = m - 1.0, m + 1.0
    inverse = 1.0 / bottom
    s = f * inverse
    s_low = fma(-s, m - (bottom - 1.0), fma(-s, bottom, f)) * inverse
    z = s * s
    cube = z * s
    cube_low = fma(fma(s, s, -z), s, fma(z, s, -cube))
    third = cube * TWO_THIRDS[0]
    rest = fma(cube, TWO_THIRDS[1], fma(cube_low, TWO_THIRDS[0], fma(cube, TWO_THIRDS[0], -third)))
    rest = multiply_add(cube * z, polynomial(z, _atanh_series(5, 8)), rest)
    rest = multiply_add(s_low, multiply_add(z, 2.0, 2.0), rest)
    whole = exponent * LN2[0]
    rest += fma(exponent, LN2[1], fma(exponent, LN2[0], -whole))
    series, series_low = _two_sum(s + s, third)
    high, low = _two_sum(whole, series)
    return _two_sum(high, low + series_low + rest)


def _log10(exponent: Vector, m: Vector) -> Vector:
    high, low = _long_log(exponent, m)  # so that log10(1000) is exactly 3
    return fma(high, LOG10_E[0], fma(high, LOG10_E[1], low * LOG10_E[0]))


def log1p(x: Vector) -> Vector:
    u = x + 1.0
    lost = select((u > 0.0) & (u < math.inf), (x - (u - 1.0)) / u, 0.0)
    return select(u.equals(1.0), x, log(u) + lost)


def power(x: Vector, y: Vector) -> Vector:
    usual = (x >= SMALLEST_NORMAL) & (x < math.inf) & (abs(y) < math.inf)
    return unless(usual, _exp_of_product(y, *_long_log(*_split(x))), "pow", x, y)


def exp2(x: Vector) -> Vector:
    return _exp_of_product(x, *(x.builder.literal(x.kind, part) for part in LN2))


def cbrt(x: Vector) -> Vector:
    size = abs(x)
    guess = exp(log(size) * (1 / 3))
    root = guess + (size / (guess * guess) - guess) * (1 / 3)
    root -= fma(root * root, root, -size) / (3.0 * root * root)  # lands on whole roots exactly
    return unless((size > 1e-290) & (size < 1e300), copysign(root, x), "cbrt", x)


def hypot(x: Vector, y: Vector) -> Vector:
    square = fma(x, x, y * y)
    return unless((square > 1e-290) & (square < math.inf), sqrt(square), "hypot", x, y)


def fmod(x: Vector, y: Vector) -> Vector:
    quotient = x.builder.intrinsic("trunc", abs(x) / abs(y))
    rest = fma(-quotient, abs(y), abs(x))
    rest = select(rest < 0.0, fma(1.0 - quotient, abs(y), abs(x)), rest)
    return unless((quotient < 2.0**52) & (abs(y) < math.inf), copysign(rest, x), "fmod", x, y)


def _quadrant(x: Vector) -> tuple[Vector, Vector, Vector]:
    """k, sin(r) and cos(r), for x = k pi / 2 + r."""
    rounded = multiply_add(x, 1 / HALF_PI[0], ROUNDER)
    r = x
    for part in HALF_PI:
        r = fma(rounded - ROUNDER, -part, r)
    z = r * r
    sine = multiply_add(r * z, polynomial(z, sine_series(0.79, 6)), r)
    return rounded.as_word(), sine, multiply_add(z, polynomial(z, cosine_series(0.79, 7)), 1.0)


def _trigonometric(name: str, x: Vector) -> Vector:
    k, sine, cosine = _quadrant(x)
    k = k + 1 if name == "cos" else k
    even = (k & 1).equals(0)
    if name == "tan":
        value = select(even, sine, -cosine) / select(even, cosine, sine)
    else:
        value = (select(even, sine, cosine).as_word() ^ ((k & 2) << 62)).as_real()
    value = value if name == "cos" else select(x.equals(0.0), x, value)
    return unless(~(abs(x) > 1e9), value, name, x)


def arctan2(y: Vector, x: Vector) -> Vector:
    steep = abs(y) > abs(x)
    low, high = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    turned = low > high * math.tan(math.pi / 8)  # then measure the angle from the diagonal
    t = select(turned, low - high, low) / select(turned, low + high, high)
    series = economised(((-1) ** (k + 1) / (2 * k + 3) for k in range(24)), 0, 0.172, 11)
    angle = multiply_add(t * t * t, polynomial(t * t, series), t)
    angle = select(turned, angle + HALF_PI[1] / 2 + HALF_PI[0] / 2, angle)
    angle = select(steep, HALF_PI[0] - (angle - HALF_PI[1]), angle)
    angle = select(x < 0.0, 2 * HALF_PI[0] - (angle - 2 * HALF_PI[1]), angle)
    return unless(~((high < 1e-300) | (high > 1e300)), copysign(angle, y), "atan2", y, x)


def sinh(x: Vector) -> Vector:
    e = expm1(abs(x))
    return unless(~(abs(x) > 700.0), copysign(0.5 * (e + e / (e + 1.0)), x), "sinh", x)


def cosh(x: Vector) -> Vector:
    e = exp(abs(x))
    return unless(~(abs(x) > 700.0), multiply_add(e, 0.5, 0.5 / e), "cosh", x)


def tanh(x: Vector) -> Vector:
    e = expm1(2.0 * select(abs(x) > 20.0, 20.0, abs(x)))
    return copysign(e / (e + 2.0), x)


def arcsinh(x: Vector) -> Vector:
    value = log1p(abs(x) + x * x / (1.0 + sqrt(multiply_add(x, x, 1.0))))
    return unless(~(abs(x) > 1e150), copysign(value, x), "asinh", x)


def arccosh(x: Vector) -> Vector:
    value = select(x < 1.0, math.nan, log1p(x - 1.0 + sqrt((x - 1.0) * (x + 1.0))))
    return unless(~(x > 1e150), value, "acosh", x)


def arctanh(x: Vector) -> Vector:
    return copysign(0.5 * log1p(2.0 * abs(x) / (1.0 - abs(x))), x)


# (1 + 2x) exp(x^2) erfc(x) in powers of t = (x - 4) / (x + 4), the variable of Shepherd and
# Laframboise: mpmath.chebyfit with 21 terms on -0.8 <= t <= 0.76.
_SCALED_ERFC = (
    *(1.2329951186255526, -0.13962111684056122, 0.015379652102609534, 0.06809705425453837),
    *(-0.10103906603568723, 0.09373283500384005, -0.06633036582662924, 0.037167515447491264),
    *(-0.01619773388714676, 0.005031970792771301, -0.000757774451094658, -0.00019926115380016138),
    *(0.00015062652676493354, -2.438381192418091e-05, -1.1234733790932208e-05),
    *(5.6758082932514174e-06, 3.1450855761533135e-07, -7.78862885441048e-07),
    *(5.46815372709257e-08, 7.304135129354638e-08, -7.902182864299736e-09),
)


def _central_erf(x: Vector) -> Vector:
    taylor = (2 * (-1) ** k / (math.factorial(k) * (2 * k + 1) * math.pi**0.5) for k in range(16))
    return x * polynomial(x * x, economised(taylor, 0, 0.25, 10))


def _tail_erfc(x: Vector) -> Vector:
    x = select(x > 28.0, 28.0, x)
    scaled = polynomial((x - 4.0) / (x + 4.0), _SCALED_ERFC) / multiply_add(x, 2.0, 1.0)
    return scaled * exp(-(x * x), fma(-x, x, x * x))


def erf(x: Vector) -> Vector:
    return select(abs(x) < 0.5, _central_erf(x), copysign(1.0 - _tail_erfc(abs(x)), x))


def erfc(x: Vector) -> Vector:
    tail = _tail_erfc(abs(x))
    return select(abs(x) < 0.5, 1.0 - _central_erf(x), select(x < 0.0, 2.0 - tail, tail))


def stirling(inverse: Vector) -> Vector:
    """log(Gamma(z)) - (z - 1/2) log(z) + z - log(2 pi) / 2, from 1 / z, for z of 13 or more."""
    return polynomial(inverse * inverse, STIRLING) * inverse


def gammaln(x: Vector) -> Vector:
    """Stirling's series where it needs no help, and a plain factorial for a small count."""
    factorial = x.builder.literal(x.kind, 1.0)
    for n in range(3, 13):
        factorial = select(x >= float(n), float(math.factorial(n - 1)), factorial)
    small = (x >= 1.0) & (x < 13.0) & x.equals(x.builder.intrinsic("floor", x))
    z = select(small, factorial, x)
    logarithm = log_of_normal(z)
    large = multiply_add(
        z - 0.5, logarithm - 1.0, stirling(1.0 / z) + 0.5 * math.log(2 * math.pi / math.e)
    )
    return unless(small | ((x >= 13.0) & (x < 1e300)), select(small, logarithm, large), "lgamma", x)


def stirling_rest(n: Vector) -> Vector:
    """log(n!) - n log(n) + n, at the cost of one logarithm unless n is a small fraction."""
    log_factorial = n.builder.literal(n.kind, 0.0)
    for k in range(2, int(LEAST_FOR_STIRLING)):
        log_factorial = select(n >= float(k), math.log(math.factorial(k)), log_factorial)
    small = n < LEAST_FOR_STIRLING
    whole = n.equals(n.builder.intrinsic("floor", n))
    log_factorial = unless(whole | ~small, log_factorial, "lgamma", n + 1.0)
    logarithm = log(n)
    direct = log_factorial - select(n.equals(0.0), 0.0, n * logarithm) + n
    return select(small, direct, 0.5 * (logarithm + math.log(2 * math.pi)) + stirling(1.0 / n))


def minor(a: Vector, b: Vector, c: Vector, d: Vector) -> Vector:
    """a d - b c, by Kahan's method."""
    product = b * c
    lost = fma(b, c, -product)
    return fma(a, d, -product) - select(abs(product) < math.inf, lost, 0.0)


def arctan(x: Vector) -> Vector:
    return arctan2(x, x.builder.literal(x.kind, 1.0))


def arcsin(x: Vector) -> Vector:
    return arctan2(x, sqrt((1.0 - x) * (1.0 + x)))


def arccos(x: Vector) -> Vector:
    return arctan2(sqrt((1.0 - x) * (1.0 + x)), x)


log10 = partial(_logarithm, _log10)
sin, cos, tan = (partial(_trigonometric, name) for name in ("sin", "cos", "tan"))
