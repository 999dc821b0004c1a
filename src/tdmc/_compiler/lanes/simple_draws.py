"""The two draws that all others are made from, each from one random word."""

from tdmc._compiler.lanes.maths import log_of_normal
from tdmc._compiler.lanes.vector import REAL, Vector


def uniform(word: Vector) -> Vector:
    """One of the 2^52 midpoints in (0, 1)."""
    return ((word >> 12) | (1023 << 52)).as_real() - (1 - 2.0**-53)


def exponential(word: Vector) -> Vector:
    """Uses all 64 bits, which takes its tail to 44."""
    return -log_of_normal((word | 1).convert("uitofp", REAL), 64)
