"""Compiled loops hand control back to Python often, for progress and for Ctrl-C."""

import time
from collections.abc import Callable

Report = Callable[[float, int], None]  # hears of progress, and of the walker-steps that it took
SLICE_SECONDS = 0.02


class Pace:
    """How many rounds a compiled loop may run before it hands control back to Python."""

    def __init__(self, allowance: int = 16) -> None:
        self.allowance, self._began = allowance, time.perf_counter()

    def lap(self, *, used_up: bool = True) -> None:
        seconds, self._began = time.perf_counter() - self._began, time.perf_counter()
        if seconds > 2 * SLICE_SECONDS:
            self.allowance = max(self.allowance // 2, 1)
        elif used_up and seconds < SLICE_SECONDS:
            self.allowance *= int(min(SLICE_SECONDS / (seconds + 1e-9), 15)) + 1
