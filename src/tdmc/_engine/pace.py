"""Compiled loops hand control back to Python often: for progress, for budgets and for Ctrl-C."""

import time

SLICE_SECONDS = 0.02  # short to a person, and long beside the microseconds that a return costs
FIRST_OPERATIONS = 2e7  # in a first slice, which then takes some milliseconds
FASTEST_GROWTH = 16  # of a slice, since a very short one says little of the speed


class Control:
    """Hears how work is getting on, and may stop it. This one only counts the walker-steps."""

    def __init__(self) -> None:
        self.walker_steps = 0

    def report(self, progress: float, walker_steps: int) -> None:
        """Of the work since the last report. It may raise, to abandon the work."""
        self.walker_steps += walker_steps

    def should_pause(self) -> bool:
        """Whether to stop at the next point from which the work can be taken up again."""
        return False

    def within(self) -> "Control":
        """For a part of the work that cannot pause, and whose progress is in other units."""
        return _Within(self)


class _Within(Control):
    def __init__(self, outer: Control) -> None:
        super().__init__()
        self._outer = outer

    def report(self, progress: float, walker_steps: int) -> None:
        super().report(progress, walker_steps)
        self._outer.report(0, walker_steps)


class Pace:
    """How much work a compiled loop may do before it hands control back."""

    def __init__(self, allowance: int = 16) -> None:
        self.allowance = allowance
        self._began = time.perf_counter()

    @classmethod
    def for_work_of(cls, operations: float) -> "Pace":
        """Where a unit of the allowance takes so many operations."""
        return cls(max(int(FIRST_OPERATIONS / max(operations, 1)), 1))

    @property
    def is_due(self) -> bool:
        return time.perf_counter() - self._began > SLICE_SECONDS

    def lap(self, *, used_up: bool = True) -> None:
        now = time.perf_counter()
        seconds = now - self._began
        self._began = now
        if seconds > 2 * SLICE_SECONDS:
            self.allowance = max(self.allowance // 2, 1)
        elif used_up and seconds < SLICE_SECONDS:
            self.allowance *= min(int(SLICE_SECONDS / (seconds + 1e-9)) + 1, FASTEST_GROWTH)
