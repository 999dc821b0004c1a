"""How numbers, arrays and tuples of them reach a routine.

Python hands over an array as its object. Other machine code hands over its address and its lengths,
either as arguments or `packed` in memory.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tdmc._compiler.back.foreign import DATA, SHAPE, address_of
from tdmc._compiler.back.program import TILE
from tdmc._compiler.routines.translation import primitive
from tdmc._compiler.routines.values import DOUBLE, INTEGER, SINGLE, Scalar, View
from tdmc._types import Array

ENTRIES = {"d": DOUBLE, "f": SINGLE} | dict.fromkeys("lLqQ", INTEGER)  # by NumPy's letters
Next = Callable[[str], Scalar]  # gives the next word that was handed over, as this kind


def sort_of(value: Any, leaves: list[Any]) -> Any:
    """All that machine code needs to know of a value. Its numbers and arrays join `leaves`.

    Of an array, that is its type, its number of axes, and whether it is tiled as a block is.
    """
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("A routine's arrays must be contiguous.")
        leaves.append(value)
        return value.dtype.char, value.ndim, value.shape[2:] == (TILE,)
    if isinstance(value, tuple):
        return type(value), *[sort_of(part, leaves) for part in value]
    leaves.append(value)
    return DOUBLE if isinstance(value, float) else INTEGER


def received(sort: Any, word: Next, *, from_python: bool) -> Any:
    """A symbolic value of this sort."""
    if isinstance(sort, str):
        return word(sort)
    if isinstance(sort[0], type):
        values = [received(part, word, from_python=from_python) for part in sort[1:]]
        return getattr(sort[0], "_make", tuple)(values)
    letter, axes, is_tiled = sort
    data = word("ptr")
    if from_python:
        header = View(data, "ptr", (SHAPE + 1,))
        data, lengths = header[DATA], View(header[SHAPE], INTEGER, (axes,))
        shape = [lengths[axis] for axis in range(axes)]
    else:
        shape = [word(INTEGER) for _ in range(axes)]
    return View(data, ENTRIES[letter], (*shape[:2], TILE) if is_tiled else tuple(shape))


def words_of(value: Any) -> Iterator[Any]:
    """What machine code hands over, for a value that is symbolic or not."""
    if isinstance(value, tuple):
        for part in value:
            yield from words_of(part)
    elif isinstance(value, View | np.ndarray):
        yield value.data if isinstance(value, View) else address_of(value)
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
