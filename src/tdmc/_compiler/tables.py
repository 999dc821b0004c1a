"""Constant numbers or positions, as a part of a node."""

from typing import Any

import numpy as np

from tdmc._compiler.graph import Node, Value, real


class Table:
    """Numbers that a kernel reads by position. They can change without a new compilation.

    `reach` is the largest shift that `near` will be given.
    """

    def __init__(self, values: Any, reach: int = 0, dtype: Any = float) -> None:
        self.reach = reach
        self.values = np.array(values, dtype=dtype).ravel()
        self._hash = hash(self.values.tobytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.values, self.reach, self.values.dtype)  # each process hashes anew

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Table) or self.reach != other.reach:
            return False
        return self is other or self.values.tobytes() == other.values.tobytes()

    def near(self, index: Value, shift: int = 0) -> Value:
        """The entry at `index + shift`. An index out of range is moved in, so no read can stray."""
        if isinstance(index, Node):
            return index.graph.node("lookup", real(index), detail=(self, shift))
        last = len(self.values) - 1 - self.reach
        return self.values[np.fmin(np.fmax(index, 0), last).astype(int) + shift]

    __getitem__ = near
