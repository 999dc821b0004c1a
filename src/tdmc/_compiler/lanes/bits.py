"""The random bit generator: Doty-Humphrey's SFC64, the same as `numpy.random.SFC64`.

It uses operators alone, so the same lines serve vector code and Numba's scalar loops.
"""

from typing import Any

import numpy as np

_1, _3, _11, _24, _40 = (np.uint64(n) for n in (1, 3, 11, 24, 40))
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def advance(a: Any, b: Any, c: Any, counter: Any) -> tuple[Any, Any, Any, Any, Any]:
    """The next word, and the four words of the next state."""
    word = a + b + counter
    return word, b ^ (b >> _11), c + (c << _3), ((c << _24) | (c >> _40)) + word, counter + _1


def mix(word: Any) -> Any:
    """The output function of SplitMix64, which turns words `GOLDEN` apart into unrelated ones."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
