"""The random bit generator: Doty-Humphrey's SFC64, the same as `numpy.random.SFC64`.

It uses operators alone, so the same lines serve kernels and routines.
"""

from typing import Any

GOLDEN = 0x9E3779B97F4A7C15


def advance(a: Any, b: Any, c: Any, counter: Any) -> tuple[Any, Any, Any, Any, Any]:
    """The next word, and the four words of the next state."""
    word = a + b + counter
    return word, b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, counter + 1


def mix(word: Any) -> Any:
    """The output function of SplitMix64, which turns words `GOLDEN` apart into unrelated ones."""
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9
    word = (word ^ (word >> 27)) * 0x94D049BB133111EB
    return word ^ (word >> 31)
