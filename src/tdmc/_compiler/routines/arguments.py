"""How numbers, arrays and tuples of them reach a routine.

Python hands over an array as its object. Other machine code hands over its address and its lengths,
either as arguments or `packed` in memory.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler.back.program import TILE
from tdmc._compiler.routines.translation import primitive
from tdmc._compiler.routines.values import DOUBLE, INTEGER, SINGLE, Scalar, View
from tdmc._types import Array

ENTRIES = {"d": DOUBLE, "f": SINGLE} | dict.fromkeys("lLqQ", INTEGER)  # by NumPy's letters
# Where NumPy's C interface puts an array's data and shape, in words from the start of its object.
DATA = object.__basicsize__ // 8
SHAPE = DATA + 2
Next = Callable[[str], Scalar]  # gives the next word that was handed over, as this kind


class ArraySort(NamedTuple):
    kind: str
    axes: int
    tiled: bool  # as a block is. It pays to know the length of a tile


def sort_of(value: Any, leaves: list[Any]) -> Any:
    """All that machine code needs to know of a value. Its numbers and arrays join `leaves`."""
    if isinstance(value, tuple):
        return type(value), *[sort_of(part, leaves) for part in value]
    leaves.append(value)
    if not isinstance(value, np.ndarray):
        return DOUBLE if isinstance(value, float) else INTEGER
    if not value.flags.c_contiguous:
        raise TypeError("A routine's arrays must be contiguous.")
    return ArraySort(ENTRIES[value.dtype.char], value.ndim, value.shape[2:] == (TILE,))


def received(sort: Any, word: Next, *, from_python: bool) -> Any:
    """A symbolic value of this sort."""
    if isinstance(sort, str):
        return word(sort)
    if not isinstance(sort, ArraySort):
        kind, *parts = sort
        values = [received(part, word, from_python=from_python) for part in parts]
        return getattr(kind, "_make", kind)(values)
    data = word("ptr")
    if from_python:
        header = View(data, "ptr", (SHAPE + 1,))
        data, lengths = header[DATA], View(header[SHAPE], INTEGER, (sort.axes,))
        shape = [lengths[axis] for axis in range(sort.axes)]
    else:
        shape = [word(INTEGER) for _ in range(sort.axes)]
    return View(data, sort.kind, (*shape[:2], TILE) if sort.tiled else tuple(shape))


def words_of(value: Any) -> Iterator[Any]:
    """What machine code hands over, for a value that is symbolic or not."""
    if isinstance(value, tuple):
        for part in value:
            yield from words_of(part)
    elif isinstance(value, View | np.ndarray):
        yield value.data if isinstance(value, View) else value.ctypes.data
        yield from value.shape
    else:
        yield value


def packed(value: Any) -> Array:
    """Integers and arrays as one array, which does not keep them alive."""
    return np.array(list(words_of(value)), np.int64).view(float)


def unpacker(example: Any) -> Callable[[Array], Any]:
    """The inverse of `packed`, in a routine, for values like this one."""
    sort = sort_of(example, [])

    def unpack(words: Any) -> Any:
        places = itertools.count()

        def word(kind: str) -> Any:
            return View(words.data, kind, words.shape)[next(places)]

        return received(sort, word, from_python=False)

    return primitive(unpack)
