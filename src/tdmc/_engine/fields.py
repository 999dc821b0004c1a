"""Name what a walker carries, and give each part its place.

A walker is a line of floats, and each place in it is a slot. A field is a named run of slots.
"""

import math
from collections.abc import ItemsView, Iterator, Mapping
from typing import NamedTuple

from tdmc._types import Shape


class Field(NamedTuple):
    first: int
    shape: Shape
    size: int
    slots: slice


class Fields(Mapping[str, Field]):
    """Fields side by side, in the order given. It also lays out numbers that all walkers share."""

    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self._fields: dict[str, Field] = {}
        self.size = 0
        for name, shape in shapes.items():
            first, size = self.size, math.prod(shape)
            self._fields[name] = Field(first, tuple(shape), size, slice(first, first + size))
            self.size += size

    def plus(self, shapes: Mapping[str, Shape]) -> "Fields":
        return Fields({name: field.shape for name, field in self.items()} | dict(shapes))

    def __getitem__(self, name: str) -> Field:
        return self._fields[name]

    def items(self) -> ItemsView[str, Field]:
        return self._fields.items()

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)


# What every walker carries. Copying relies on this order.
COMMON = Fields(
    {
        # These last for one step.
        "copies": (),  # the number to leave. If it is negative, that many have finished
        "lowest_ticket": (),  # of the copies after the first
        "weight": (),  # in a controlled population, relative to that of one of the walkers
        # Every copy has these for itself.
        "stream": (4,),  # the state of its random generator
        "ticket": (),
        # Copies inherit these, and all the fields that follow.
        "ancestor": (),  # the place of its ancestor, when the walkers were last marked
        "step": (),  # how many it has taken
        "log_weight": (),  # gained since it last branched
        "log_importance": (),  # of its present state
    }
)
# Their first slots, for compiled loops.
COPIES = COMMON["copies"].first
LOWEST_TICKET = COMMON["lowest_ticket"].first
WEIGHT = COMMON["weight"].first
STREAM = COMMON["stream"].first
TICKET = COMMON["ticket"].first
ANCESTOR = COMMON["ancestor"].first
LOG_WEIGHT = COMMON["log_weight"].first
