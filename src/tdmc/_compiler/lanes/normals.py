"""Normal draws by the method of Box and Muller (1958), two from each random word.

They are worked out in single precision, which puts twice as many in a register. Each is then right
to about 5e-7 of its pair's radius. The radius comes from all 64 bits where it is large, so the tail
is right as far as a chance of 1e-15, and ends at 9.3. No draw is 0, so a model may divide by one.
"""

import math

from tdmc._compiler.lanes.maths import economised, sine_series
from tdmc._compiler.lanes.vector import (
    HALF_WORD,
    REAL,
    SINGLE,
    Vector,
    copysign,
    multiply_add,
    polynomial,
    sqrt,
)

GOLDEN = 0x9E3779B9  # multiplying by it spreads neighbouring numbers evenly over 32 bits
ROOT_HALF = 0x3F3504F3  # the bits of sqrt(1/2)
MANTISSA = 23  # bits
LEAST_SQUARE = 2.0**-25  # of a radius: the middle of those whose uniform number rounds to 1


def _squared_radius(size: Vector) -> Vector:
    """-2 log(u), where u = size / 2^31 = 2^exponent (1 + f)."""
    shifted = size.convert("bitcast", HALF_WORD) - (ROOT_HALF + (31 << MANTISSA))
    exponent = shifted.signed_shift(MANTISSA).convert("sitofp", SINGLE)
    f = ((shifted & ((1 << MANTISSA) - 1)) + ROOT_HALF).convert("bitcast", SINGLE) - 1.0
    series = economised((-2 * (-1) ** k / (k + 1) for k in range(24)), -0.293, 0.415, 8)
    whole = multiply_add(exponent, -2 * math.log(2), LEAST_SQUARE)
    return multiply_add(f, polynomial(f, series), whole)


def _sine(angle: Vector) -> Vector:
    """Of a signed integer, for which 2^31 is a right angle."""
    x = angle.convert("sitofp", SINGLE) * (math.pi / 2**32)
    square = x * x
    return multiply_add(x * square, polynomial(square, sine_series(math.pi / 2, 4)), x)


def _pair(high: Vector, low: Vector) -> tuple[Vector, Vector]:
    """From the two halves of a word."""
    angle = low | 1
    # These digits count only where `high` is tiny. They must say nothing of the angle's size.
    digits = (angle * GOLDEN).convert("sitofp", SINGLE)
    uniform = multiply_add(digits, 2.0**-32, high.convert("sitofp", SINGLE))
    radius = sqrt(_squared_radius(abs(uniform)))
    # A right angle further round is the cosine, but for its sign, and a spare bit gives that.
    return radius * _sine(angle), copysign(radius, uniform) * _sine(angle ^ (1 << 31))


def normals(*words: Vector) -> list[Vector]:
    """Two for each of one or two words, which share registers. Neither affects the other's."""
    builder, lanes = words[0].builder, words[0].lanes
    together = lanes * len(words)
    builder.lanes = 2 * lanes
    halves = [word.convert("bitcast", HALF_WORD) for word in words]
    low = builder.shuffle(halves[0], halves[-1], range(0, 2 * together, 2))
    high = builder.shuffle(halves[0], halves[-1], range(1, 2 * together, 2))
    pair = _pair(high, low)
    parts = [range(first, first + lanes) for first in range(0, together, lanes)]
    return [builder.shuffle(z, z, part).convert("fpext", REAL) for part in parts for z in pair]
