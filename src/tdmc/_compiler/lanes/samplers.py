"""Random draws as inline vector code.

A rejection sampler runs on a generator of its own, seeded with three words of the walker's. Every
draw then takes a fixed number of the walker's words, whatever happens in the other lanes.
"""

import math
from collections.abc import Callable, Sequence

from tdmc._compiler.lanes.bits import advance
from tdmc._compiler.lanes.maths import exp, log_of_normal, stirling
from tdmc._compiler.lanes.normals import normals
from tdmc._compiler.lanes.simple_draws import exponential, uniform
from tdmc._compiler.lanes.vector import (
    REAL,
    WORD,
    Vector,
    floor,
    multiply_add,
    repeat,
    select,
    sqrt,
)

Attempt = Callable[..., tuple[Vector, Vector]]  # random words -> (a proposal, whether accepted)
INVERSION_BELOW = 60.0  # a mean. Above it rejection is quicker, and no likely count is small
TERMS_AT_A_TIME = 8


def _where_wanted(wanted: Vector, otherwise: Vector, work: Callable[[], Vector]) -> Vector:
    """`work()` in those lanes. If there is none, it is not done."""
    return repeat(wanted, [otherwise], lambda _: (wanted ^ wanted, [work()]))[0]


def _until_accepted(wanted: Vector, seed: Sequence[Vector], words: int, attempt: Attempt) -> Vector:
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


def _log1p(x: Vector) -> Vector:
    """For a finite x above -1. What rounding loses of x matters only where 1 + x is near 1."""
    return log_of_normal(x + 1.0) + select(abs(x) < 0.5, (x - ((x + 1.0) - 1.0)) * (1.0 - x), 0.0)


def gamma(shape: Vector, *seed: Vector) -> Vector:
    """Marsaglia and Tsang (2000). A shape below 1 is raised by 1, and the draw scaled back."""
    small = shape < 1.0
    d = select(small, shape + 1.0, shape) - 1 / 3
    c = 1.0 / sqrt(9.0 * d)

    def attempt(first: Vector, test: Vector) -> tuple[Vector, Vector]:
        x, _ = normals(first)
        y = c * x
        excess = y * (3.0 + y * (3.0 + y))  # (1 + y)^3 - 1, without cancelling at a large shape
        accepted = -exponential(test) < 0.5 * x * x + d * (3.0 * _log1p(y) - excess)
        return d * (1.0 + y) * (1.0 + y) * (1.0 + y), accepted & (y > -1.0)

    draw = _until_accepted((shape >= 0.0) & (shape < math.inf), seed[:3], 2, attempt)
    return _where_wanted(small, draw, lambda: draw * exp(-exponential(seed[3]) / shape))


def _invert(
    wanted: Vector, word: Vector, mean: Vector, first: Vector, gain: Callable[[Vector], Vector]
) -> Vector:
    """Walk up a distribution whose mass is `first` at 0, and grows by `gain(k) / k` at k.

    The mass, and what is left of the uniform draw, are kept times k!, which saves all division.
    """

    def body(count: Vector, k: Vector, mass: Vector, rest: Vector) -> tuple[Vector, list[Vector]]:
        for _ in range(TERMS_AT_A_TIME):
            count, k = select(rest > 0.0, count + 1.0, count), k + 1.0
            mass = mass * gain(k)
            rest = multiply_add(rest, k, -mass)
        # Rounding can leave a sliver of the draw above all that the tail holds.
        return (rest > 0.0) & ((k < 2.0 * mean) | (rest < mass)), [count, k, mass, rest]

    zero, rest = word.builder.literal(REAL, 0.0), uniform(word) - first
    return repeat(wanted & (rest > 0.0), [zero, zero, first, rest], body)[0]


def _transformed(word: Vector, a: Vector, b: Vector, centre: Vector) -> tuple[Vector, Vector]:
    """Hörmann's proposal, and the transformation's slope."""
    u = uniform(word) - 0.5
    inverse = 1.0 / (0.5 - abs(u))
    return floor(multiply_add(multiply_add(a + a, inverse, b), u, centre)), multiply_add(
        a * inverse, inverse, b
    )


def poisson(mean: Vector, *seed: Vector) -> Vector:
    """Inversion for a small mean, else the transformed rejection PTRS of Hörmann (1993).

    His squeeze is left out, since in most vectors some lane would need the full test anyway.
    """
    small = (mean >= 0.0) & (mean < INVERSION_BELOW)
    large = (mean >= INVERSION_BELOW) & (mean < math.inf)

    def by_rejection() -> Vector:
        b = 0.931 + 2.53 * sqrt(mean)
        height = (1.1239 + 1.1328 / (b - 3.4)) * math.sqrt(2 * math.pi)

        def attempt(first: Vector, second: Vector) -> tuple[Vector, Vector]:
            k, slope = _transformed(first, 0.02483 * b - 0.059, b, mean + 0.43)
            hat, inverse, gap = uniform(second) * height / slope, 1.0 / (k + 1.0), mean - (k + 1.0)
            mass = k * _log1p(gap * inverse) - gap - stirling(inverse)
            return k, (k >= 0.0) & (0.5 * log_of_normal(hat * hat * (k + 1.0)) <= mass) & (
                k < 9.0 * mean
            )

        return _until_accepted(large, seed, 2, attempt)

    count = _where_wanted(
        small, mean * math.nan, lambda: _invert(small, seed[0], mean, exp(-mean), lambda k: mean)
    )
    return _where_wanted(large, count, by_rejection)


def binomial(n: Vector, chance: Vector, *seed: Vector) -> Vector:
    """Inversion for a small mean, else the transformed rejection BTRS of Hörmann (1993)."""
    flipped = chance > 0.5
    p = select(flipped, 1.0 - chance, chance)
    valid, mean, odds = (n >= 0.0) & (n < math.inf) & (p >= 0.0), n * p, p / (1.0 - p)
    small, large = valid & (mean < INVERSION_BELOW), valid & (mean >= INVERSION_BELOW)

    def by_inversion() -> Vector:
        first, top = exp(n * _log1p(-p)), odds * (n + 1.0)
        return _invert(small, seed[0], mean, first, lambda k: multiply_add(-odds, k, top))

    def by_rejection() -> Vector:
        spread, mode = sqrt(mean * (1.0 - p)), floor(mean + p)
        b = 1.15 + 2.53 * spread
        a, height = 0.0248 * b + 0.01 * p - 0.0873, (2.83 + 5.1 / b) * spread

        def terms(k: Vector) -> tuple[Vector, Vector]:
            """Of Stirling's log of the mass at k: all but one, and what that one needs."""
            below, above = 1.0 / (k + 1.0), 1.0 / (n - k + 1.0)
            most = (k + 0.5) * _log1p((odds * (n - k + 1.0) - (k + 1.0)) * below)
            return most - stirling(below) - stirling(above), above

        at_mode = terms(mode)[0]

        def attempt(first: Vector, second: Vector) -> tuple[Vector, Vector]:
            k, slope = _transformed(first, a, b, mean + 0.5)
            most, above = terms(k)
            mass = most - at_mode + (n + 1.0) * _log1p((k - mode) * above)
            return k, (k >= 0.0) & (k <= n) & (
                log_of_normal(uniform(second) * height / slope) <= mass
            )

        return _until_accepted(large, seed, 2, attempt)

    count = _where_wanted(large, _where_wanted(small, n * math.nan, by_inversion), by_rejection)
    count = select(count > n, n, count)
    return select(flipped, n - count, count)
