"""Remember the last few results of slow work, each under all that it depends on."""

import threading
from collections.abc import Hashable, Sequence
from typing import Any

from tdmc._compiler.tables import Table

# A key keeps alive what it was made of. Either of these takes a few megabytes.
MOST_STEPS, MOST_NUMBERS = 5000, 2**18


def is_small(details: Sequence[Any]) -> bool:
    """Whether a graph or a trace may be remembered, given the `detail` of each of its steps."""
    parts = [part for each in details for part in (each if isinstance(each, tuple) else [each])]
    tables = {id(part): part.values.size for part in parts if isinstance(part, Table)}
    return len(details) <= MOST_STEPS and sum(tables.values()) <= MOST_NUMBERS


class Recent:
    """It holds at most `most`, and forgets first the one that was stored longest ago."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._values: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        return self._values.get(key)

    def store(self, key: Hashable, value: Any) -> None:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._most:
                del self._values[next(iter(self._values))]
