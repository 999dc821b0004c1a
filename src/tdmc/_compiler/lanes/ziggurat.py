"""Normal draws by the ziggurat of Marsaglia and Tsang (2000), each from one random word.

The density is covered by layers of equal area. A word picks a layer and a point along it, which
is nearly always under the curve. The other lanes are settled one by one, on words hashed from
their own, so that every draw takes the same number of the walker's words.
"""

import math
from functools import cache

import numpy as np

from tdmc._compiler.lanes.bits import GOLDEN, mix
from tdmc._compiler.lanes.maths import bounded_exp
from tdmc._compiler.lanes.simple_draws import exponential, uniform
from tdmc._compiler.lanes.vector import REAL, Builder, Vector, copysign, repeat, select, unless

LAYERS = 2048
TAIL = 4.2170186  # where the lowest layer ends, rounded down so that the top one clears the peak
# The lowest layer goes on beyond that, as the exponential that touches the density there.
AREA = math.exp(-(TAIL**2) / 2) * (TAIL + 1 / TAIL)


@cache
def widths() -> list[float]:
    """Of each layer from the lowest up, and then 0. Each is wholly under the curve as far as the
    next one reaches."""
    found = [TAIL + 1 / TAIL, TAIL]
    while len(found) < LAYERS:
        height = math.exp(-(found[-1] ** 2) / 2) + AREA / found[-1]
        found.append(math.sqrt(-2 * math.log(height)))
    return [*found, 0.0]


@cache
def _table() -> str:
    text = "\\" + np.array(widths()).tobytes().hex("\\")
    return f'@widths = private constant [{8 * (LAYERS + 1)} x i8] c"{text}", align 64'


def _propose(word: Vector) -> tuple[Vector, Vector, Vector]:
    """A point in a layer, whether it is surely under the curve, and the layer's width."""
    word.builder.declarations.add(_table())
    width, covered = word.builder.neighbours("@widths", word & (LAYERS - 1))
    x = (((word >> 12) | (1024 << 52)).as_real() - 3.0) * width
    return x, abs(x) < covered, width


def _at_the_edge(word: Vector, x: Vector, width: Vector) -> tuple[Vector, list[Vector]]:
    """Accept the point, or one in the tail, or else propose another."""
    first, second, third = (mix(word + k * int(GOLDEN) % 2**64) for k in (1, 2, 3))
    in_tail, beyond = width > TAIL, exponential(first) * (1 / TAIL)
    floor = select(in_tail, 0.0, bounded_exp(-0.5 * width * width))
    height = floor + uniform(second) * select(in_tail, 1.0, AREA / width)
    gap = select(in_tail, beyond, x)
    accepted = height < bounded_exp(-0.5 * gap * gap)
    x = select(in_tail, copysign(beyond + TAIL, x), x)
    other, sure, width = _propose(third)
    return ~(accepted | sure), [third, select(accepted, x, other), width]


@cache
def _one_lane() -> frozenset[str]:
    builder = Builder(1, set())
    word = builder.broadcast(REAL, "%word").as_word()
    x, sure, width = _propose(word)
    draw = builder.assign(
        f"extractelement {repeat(~sure, [word, x, width], _at_the_edge)[1]}, i32 0"
    )
    lines = "\n".join(["%spare = alloca i64", *builder.lines, f"ret double {draw}"])
    function = f"define internal double @normal(double %word) nounwind {{\nbody:\n{lines} }}"
    return frozenset({*builder.declarations, function})


def normal(word: Vector) -> Vector:
    x, sure, _ = _propose(word)
    word.builder.declarations |= _one_lane()
    return unless(sure, x, "normal", word.as_real(), defined=True)
