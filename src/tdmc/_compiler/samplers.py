"""Random draws as inline vector code.

A rejection sampler runs on a generator of its own, seeded with three words of the walker's. Every
draw then takes a fixed number of the walker's words, whatever happens in the other lanes.
"""

import math
from collections.abc import Callable
from typing import Any

from tdmc._compiler.bits import advance
from tdmc._compiler.maths import cosine_series, exp, log, log1p, log_of_normal, sine_series
from tdmc._compiler.vector import (
    REAL,
    WORD,
    Vector,
    floor,
    multiply_add,
    polynomial,
    repeat,
    select,
    sqrt,
)

Attempt = Callable[..., tuple[Vector, Vector]]  # random words -> (a proposal, whether accepted)
INVERSION_BELOW = 10.0  # the mean under which transformed rejection does not hold


def _one_to_two(word: Vector) -> Vector:
    return ((word >> 12) | (1023 << 52)).as_real()


def uniform(word: Vector) -> Vector:
    """One of the 2^52 midpoints in (0, 1)."""
    return _one_to_two(word) - (1 - 2.0**-53)


def exponential(word: Vector) -> Vector:
    """Uses all 64 bits, which takes its tail to 44, and a normal's to 9.4 sigma."""
    return -log_of_normal((word | 1).convert("uitofp", REAL), 64)


def normal_pair(half_square: Vector, word: Vector) -> tuple[Vector, Vector]:
    """Box-Muller from an exponential draw: on half a circle, with a spare bit for the other."""
    radius = sqrt(half_square + half_square)
    angle = multiply_add(_one_to_two(word), math.pi, -1.5 * math.pi)
    z = angle * angle
    sine = angle * polynomial(z, [1.0, *sine_series(math.pi / 2, 7)])
    cosine = polynomial(z, [1.0, *cosine_series(math.pi / 2, 7)])
    return radius * sine, radius * (cosine.as_word() ^ (word << 63)).as_real()


def _until_accepted(wanted: Vector, seed: list[Vector], words: int, attempt: Attempt) -> Vector:
    def body(_: Vector, *state: Vector) -> tuple[Vector, list[Vector]]:
        drawn = []
        for _k in range(words):
            word, *following = advance(*state)
            state = tuple(following)
            drawn.append(word)
        proposal, accepted = attempt(*drawn)
        return ~accepted, [proposal, *state]

    builder = wanted.builder
    start = [builder.literal(REAL, math.nan), *seed, builder.literal(WORD, 1)]
    return repeat(wanted, start, body)[0]


def gamma(shape: Vector, *seed: Vector) -> Vector:
    """Marsaglia and Tsang (2000). A shape below 1 is raised by 1, and the draw scaled back."""
    small = shape < 1.0
    d = select(small, shape + 1.0, shape) - 1 / 3
    c = 1.0 / sqrt(9.0 * d)

    def attempt(
        first: Vector, second: Vector, test: Vector, boost: Vector
    ) -> tuple[Vector, Vector]:
        x = normal_pair(exponential(first), second)[0]
        y = c * x
        excess = y * (3.0 + y * (3.0 + y))  # (1 + y)^3 - 1, without cancelling at a large shape
        accepted = -exponential(test) < 0.5 * x * x + d * (3.0 * log1p(y) - excess)
        scale = select(small, exp(-exponential(boost) / shape), 1.0)
        return d * (1.0 + y) * (1.0 + y) * (1.0 + y) * scale, accepted

    return _until_accepted((shape >= 0.0) & (shape < math.inf), list(seed), 4, attempt)


def _log_factorial(k: Vector) -> Vector:
    """Stirling's series, taken 8 further on where k is small."""
    small = k < 8.0
    z = select(small, k + 9.0, k + 1.0)
    skipped = k + 1.0
    for n in range(2, 9):
        skipped *= k + float(n)
    series = polynomial(1.0 / (z * z), (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)) / z
    rest = series + 0.5 * math.log(2 * math.pi) - log_of_normal(select(small, skipped, 1.0))
    return (z - 0.5) * log_of_normal(z) - z + rest


def _invert(wanted: Vector, word: Vector, first: Vector, ratio: Callable[[Vector], Vector]) -> Any:
    """Walk up a distribution whose mass is `first` at 0, and gains a factor `ratio(k)` at k."""

    def body(k: Vector, mass: Vector, u: Vector) -> tuple[Vector, list[Vector]]:
        k, u, mass = k + 1.0, u - mass, mass * ratio(k + 1.0)
        # Rounding can leave a sliver of u above the total mass.
        return (u > mass) & (mass > 1e-18), [k, mass, u]

    u = uniform(word)
    return repeat(wanted & (u > first), [u.builder.literal(REAL, 0.0), first, u], body)[0]


def _transformed(u: Vector, a: Vector, b: Vector, centre: Vector) -> tuple[Vector, Vector, Vector]:
    """Hörmann's proposal, the distance of `u` from its ends, and the transformation's slope."""
    margin = 0.5 - abs(u - 0.5)
    return floor((2.0 * a / margin + b) * (u - 0.5) + centre), margin, a / (margin * margin) + b


def poisson(mean: Vector, *seed: Vector) -> Vector:
    """Inversion for a small mean, else the transformed rejection PTRS of Hörmann (1993)."""
    small = mean < INVERSION_BELOW
    by_inversion = _invert(small & (mean >= 0.0), seed[0], exp(-mean), lambda k: mean / k)

    def attempt(first: Vector, second: Vector) -> tuple[Vector, Vector]:
        b = 0.931 + 2.53 * sqrt(mean)
        k, margin, slope = _transformed(uniform(first), 0.02483 * b - 0.059, b, mean + 0.43)
        v = uniform(second)
        squeezed = (margin >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2.0))
        hat = log(v * (1.1239 + 1.1328 / (b - 3.4)) / slope)
        under = (k >= 0.0) & (hat <= k * log(mean) - mean - _log_factorial(k))
        return k, squeezed | under

    by_rejection = _until_accepted(~small & (mean < math.inf), list(seed), 2, attempt)
    return select(small, by_inversion, by_rejection)


def binomial(n: Vector, chance: Vector, *seed: Vector) -> Vector:
    """Inversion for a small mean, else the transformed rejection BTRS of Hörmann (1993)."""
    flipped = chance > 0.5
    p = select(flipped, 1.0 - chance, chance)
    valid, small = (n >= 0.0) & (n < math.inf) & (p >= 0.0), n * p < INVERSION_BELOW
    odds = p / (1.0 - p)
    by_inversion = _invert(
        valid & small, seed[0], exp(n * log1p(-p)), lambda k: odds * (n + 1.0 - k) / k
    )

    def attempt(first: Vector, second: Vector) -> tuple[Vector, Vector]:
        spread, mode = sqrt(n * p * (1.0 - p)), floor((n + 1.0) * p)
        b = 1.15 + 2.53 * spread
        a = 0.0248 * b + 0.01 * p - 0.0873
        k, margin, slope = _transformed(uniform(first), a, b, n * p + 0.5)
        v = uniform(second)
        squeezed = (margin >= 0.07) & (v <= 0.92 - 4.2 / b)
        height = _log_factorial(mode) - _log_factorial(k) + (k - mode) * log(odds)
        height += _log_factorial_ratio(n - k, k - mode)
        under = log(v * (2.83 + 5.1 / b) * spread / slope) <= height
        return k, (k >= 0.0) & (k <= n) & (squeezed | under)

    count = select(small, by_inversion, _until_accepted(valid & ~small, list(seed), 2, attempt))
    count = select(count > n, n, count)
    return select(flipped, n - count, count)


def _log_factorial_ratio(b: Vector, gap: Vector) -> Vector:
    """log((b + gap)! / b!). With a mole of trials, the plain difference would be all rounding."""
    a = b + gap
    large = (b + 0.5) * log1p(gap / b) + gap * (log(a) - 1.0) + (1.0 / a - 1.0 / b) / 12.0
    return select((a > 1e4) & (b > 1e4), large, _log_factorial(a) - _log_factorial(b))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "advance": advance,
    "uniform": uniform,
    "exponential": exponential,
    "normal_pair": normal_pair,
    "gamma_draw": gamma,
    "poisson_draw": poisson,
    "binomial_draw": binomial,
}
