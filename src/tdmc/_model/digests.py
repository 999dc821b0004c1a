"""Short stand-ins for arrays, by which to compare them. Checkpoints store these."""

import hashlib
from typing import Any

import numpy as np

from tdmc._compiler import Array

GOLDEN = 0.6180339887498949  # its multiples fill (0, 1) evenly, and never repeat


def digest(*arrays: Any) -> str:
    """For arrays that must agree to the last bit."""
    found = hashlib.sha256()
    for array in map(np.asarray, arrays):
        found.update(repr(array.shape).encode() + array.astype("<f8").tobytes())
    return found.hexdigest()[:16]


def text_digest(thing: Any) -> str:
    return hashlib.sha256(repr(thing).encode()).hexdigest()[:16]


def condensed(array: Array, most: int = 16) -> list[float]:
    """The sums of at `most` so many parts, for arrays that may differ by rounding."""
    line = array.astype(float).ravel()
    count = max(min(len(line), most), 1)
    return [float(part.sum()) for part in np.array_split(line, count)]


def unevenly_weighted(array: Array) -> Array:
    """Flattened and weighted, so that its sum shows a change of order."""
    return np.asarray(array.ravel() * (1 + np.arange(array.size) * GOLDEN % 1))
