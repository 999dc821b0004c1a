"""What a run reported, and what makes that right or wrong."""

import math
from dataclasses import dataclass, field

OUTCOMES = RIGHT, WARNED, FAILED, WRONG, CRASHED = (
    "right",
    "warned",
    "failed",
    "wrong in silence",
    "crashed",
)
SIGMAS = 4  # an honest normal error bar is so far out once in 16,000 times


@dataclass(frozen=True)
class Reading:
    """A number from a result, beside the exact one.

    It is judged by its `stderr`. A number that has none is judged by a `tolerance`.
    """

    name: str
    value: float
    exact: float
    stderr: float | None = None
    interval: tuple[float, float] | None = None  # of 95 %
    tolerance: float | None = None

    def __post_init__(self):
        if math.isnan(self.exact):
            raise ValueError(f"The exact solver gave nan for the {self.name}.")

    @property
    def is_right(self):
        allowed = self.tolerance if self.stderr is None else SIGMAS * self.stderr
        return abs(self.value - self.exact) <= allowed  # false for nan


@dataclass(frozen=True)
class Run:
    """One job on one problem. Its first reading is the one whose interval is counted."""

    row: str
    seed: int
    readings: list[Reading] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # each AccuracyWarning
    converged: bool = True
    failure: str | None = None  # a tdmc.Error
    crash: str | None = None  # any other exception
    walker_steps: int = 0
    seconds: float = 0.0  # of CPU, without the exact solver

    @property
    def outcome(self):
        if self.crash:
            return CRASHED
        if self.failure:
            return FAILED
        unknown = any(reading.stderr == math.inf for reading in self.readings)
        if self.warnings or unknown or not self.converged:
            return WARNED
        return RIGHT if all(reading.is_right for reading in self.readings) else WRONG

    @property
    def covers(self):
        """Whether the 95 % interval holds the exact value. None without one, or if warned."""
        if self.outcome not in (RIGHT, WRONG) or self.readings[0].interval is None:
            return None
        low, high = self.readings[0].interval
        return bool(low <= self.readings[0].exact <= high)
