"""What a `for` runs over, in a form that can give round k even when k is a node."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from tdmc._compiler.front.arrays import SymbolicArray, Traced, as_array
from tdmc._compiler.front.indexing import checked, get
from tdmc._compiler.front.language.flow import Flow
from tdmc._compiler.front.language.values import is_number
from tdmc._compiler.front.selections import Selection
from tdmc._compiler.graph import CannotMergeError, Node, Value, integer, span

MOST_ITEMS = 10**6
# These read nothing as they go that a loop could change.
SETTLED: Any = (
    *(itertools.combinations, itertools.combinations_with_replacement, itertools.permutations),
    *(itertools.product, np.ndindex, set, frozenset, dict, str, type({}.keys())),
)


@dataclass
class Rounds:
    """`at(k)` is the item of round k, for the walkers with `present(k)`."""

    length: Value
    at: Callable[[Value], Any]
    present: Callable[[Value], Value] | None = None

    def __iter__(self) -> Iterator[Any]:
        """For code that the compiler cannot see into."""
        counts = itertools.takewhile(lambda k: k < self.length, itertools.count())
        return (self.at(k) for k in counts if self.present is None or self.present(k))


def _whole(value: Value) -> Value:
    if not isinstance(value, Node):
        return value.__index__()
    if not span(value):
        value.graph.require(
            np.floor(value) == value, "gave range a fraction", TypeError("range needs integers")
        )
    return value if span(value) and value.kind != "flag" else integer(value)


def counting(*bounds: Value) -> Rounds:
    start, stop, step = map(_whole, (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3])
    unit = not isinstance(step, Node) and step == 1
    distance = stop - start if isinstance(start, Node) or start else stop
    length = distance if unit else -(-distance // step)
    ends = [end for value in (start, stop) for end in span(value) or ()]

    def at(k: Value) -> Value:
        value = (
            k
            if unit and not isinstance(start, Node) and not start
            else start + (k if unit else k * step)
        )
        return integer(value, (min(ends), max(ends) - unit))

    return Rounds(length, at)


def pick(flow: Flow, items: Sequence[Any], position: Value) -> Any:
    """`items[position]`, for a position that is known to be in range."""
    if not isinstance(position, Node):
        return items[position]
    first = items[0]
    if all(map(is_number, items)):
        return get(as_array(list(items)), position)
    if isinstance(first, tuple) and all(
        type(i) is type(first) and len(i) == len(first) for i in items
    ):
        parts = [pick(flow, column, position) for column in zip(*items, strict=True)]
        return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    if all(
        isinstance(i, SymbolicArray)
        and i.buffer is first.buffer
        and i.shape == first.shape
        and i.size
        for i in items
    ):
        shifts = np.array([(item.index - first.index).ravel() for item in items])
        if (shifts == shifts[:, :1]).all():  # such as rows of one array
            return first.view(
                first.index,
                pick(
                    flow,
                    [i.offset + s for i, s in zip(items, shifts[:, 0].tolist(), strict=True)],
                    position,
                ),
            )
    if all(type(i) is list and len(i) == len(first) for i in items):
        flow.heap.frozen |= {id(item): item for item in items}
        chosen = list(pick(flow, [tuple(item) for item in items], position))
        flow.heap.frozen[id(chosen)] = chosen
        return chosen
    options = reversed(list(enumerate(items[:-1])))
    return flow.certain(
        reduce(lambda rest, o: flow.merge(position == o[0], o[1], rest), options, items[-1]),
        "an item",
    )


def item(flow: Flow, items: Sequence[Any], index: Value) -> Any:
    if not items:
        flow.fail("used an index that is out of range", IndexError())
    return pick(flow, items, checked(index, len(items)))


def rounds_of(flow: Flow, iterable: Any) -> Rounds | None:
    """None for an iterator that must be advanced as the loop goes."""
    if isinstance(iterable, Rounds):
        return iterable
    if isinstance(iterable, range):
        return counting(iterable.start, iterable.stop, iterable.step)
    if isinstance(iterable, itertools.count) and repr(iterable) in ("count(0)", "count(1)"):
        first = int(repr(iterable)[-2])
        return Rounds(math.inf, lambda k: first + k)
    if isinstance(iterable, Selection):
        return Rounds(
            len(iterable.rows), lambda k: get(iterable.rows, k), lambda k: get(iterable.mask, k)
        )
    if isinstance(iterable, np.ndarray | Traced) and iterable.dtype.kind in "biufc":
        return Rounds(len(iterable), lambda k: get(flow.heap.seen(iterable), k))
    if isinstance(iterable, SETTLED) and (
        not isinstance(iterable, Iterator) or flow.heap.is_own(iterable)
    ):
        iterable = list(itertools.islice(iterable, MOST_ITEMS + 1))
        if len(iterable) > MOST_ITEMS:
            raise CannotMergeError("it loops over too long a list")
    if not isinstance(iterable, list | tuple):
        return None
    length = len(iterable)

    def at(k: Value) -> Any:
        if len(iterable) != length:
            raise CannotMergeError("it changes the length of a list while it loops over it")
        return flow.heap.seen(pick(flow, iterable, k))

    return Rounds(length, at)


def zipped(parts: list[Rounds], *, strict: bool) -> Rounds:
    lengths = [part.length for part in parts]
    if any(part.present for part in parts) or (strict and len(set(lengths)) > 1):
        raise CannotMergeError("it pairs up items of which there may be more or fewer")
    finite = [n for n in lengths if isinstance(n, Node) or n < math.inf] or [math.inf]
    length = reduce(
        lambda a, b: np.minimum(a, b) if Node in (type(a), type(b)) else min(a, b), finite
    )
    return Rounds(length, lambda k: tuple(part.at(k) for part in parts))


def backwards(rounds: Rounds) -> Rounds:
    present, last = rounds.present, rounds.length - 1
    return Rounds(
        rounds.length, lambda k: rounds.at(last - k), present and (lambda k: present(last - k))
    )
