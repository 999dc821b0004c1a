"""Remember the last few results of slow work, each under all that it depends on."""

import threading
from collections.abc import Hashable
from typing import Any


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
