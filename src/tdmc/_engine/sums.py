"""Sums that do not depend on the order of their terms.

The order in which a family's walkers finish depends on which other families share the lanes. Each
term is therefore cut at fixed powers of two, and the pieces are added as integers, exactly. What
lies more than 60 bits below the largest term is left out, whenever that term arrives.
"""

import math

import numpy as np

from tdmc._compiler import Array
from tdmc._compiler.routines import compiled
from tdmc._compiler.routines.vectors import as_word

BITS, PIECES = 30, 3
COUNT, TOP = PIECES, PIECES + 1  # after the pieces: the number of terms, and the highest bin
OFFSET = 1110  # makes every double's bin positive


def _absorb(total: Array, term: float) -> None:
    exponent = (as_word(abs(term)) >> 52) - 1022  # as frexp gives it, but for a denormal
    top = (exponent + OFFSET) // BITS
    if top > total[TOP]:
        shift = top - total[TOP]
        for k in range(PIECES - 1, -1, -1):
            total[k] = total[max(k - shift, 0)] if k >= shift else 0
        total[TOP] = top
    rest = math.ldexp(term, OFFSET - BITS * total[TOP])
    for k in range(PIECES):
        total[k] += int(rest)
        rest = (rest - int(rest)) * 2.0**BITS


@compiled
def _add(pieces: Array, alone: Array, groups: Array, terms: Array) -> None:
    for line in range(len(groups)):
        for column in range(terms.shape[1]):
            term, total = terms[line, column], pieces[groups[line], column]
            if term != 0:
                total[COUNT] += 1
                if total[COUNT] == 1:  # most sums have one term, which is then kept as it is
                    alone[groups[line], column] = term
                    continue
                if total[COUNT] == 2:
                    _absorb(total, alone[groups[line], column])
                _absorb(total, term)


class Sums:
    """A table of sums of finite terms, with a line for each group."""

    def __init__(self, groups: int, columns: int) -> None:
        self._pieces = np.zeros((groups, columns, PIECES + 2), dtype=np.int64)
        self._alone = np.zeros((groups, columns))

    def add(self, groups: Array, terms: Array) -> None:
        _add(self._pieces, self._alone, groups, np.ascontiguousarray(terms))

    def totals(self) -> Array:
        several = self._pieces[..., COUNT] > 1
        pieces, totals = self._pieces[several], self._alone.copy()
        mantissa = sum(pieces[:, k] * 2.0 ** (-BITS * k) for k in reversed(range(PIECES)))
        totals[several] = np.ldexp(mantissa, BITS * pieces[:, TOP] - OFFSET)
        return totals
