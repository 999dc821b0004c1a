"""The walker-steps and the time that a call may spend, and what earlier calls have spent.

A checkpoint is resumed by running the job again. So whatever an earlier call decided in the light
of its budget must be decided alike, or the work that followed from it would be of no use.
"""

import math
import time
from typing import Any

from tdmc._errors import positive

FAR_MORE = 10  # times the budget so far: worth a new plan, even if that starts the estimate afresh


class OutOfBudgetError(Exception):
    """Ends the work in hand. The job then reports what it had before."""


def _limit(name: str, value: float | None) -> float:
    return math.inf if value is None or value == math.inf else positive(name, value)


class Budget:
    """`history` is kept in the checkpoint."""

    def __init__(self, steps: float | None, seconds: float | None, history: dict[str, Any]) -> None:
        self.steps = _limit("max_walker_steps", steps)
        self.seconds = _limit("max_seconds", seconds)
        self._began = time.monotonic()
        self._deadline, self._catching_up = self._began + self.seconds, bool(history)
        self._earlier = {"walker_steps": 0, "seconds": 0.0, "credible": True} | history
        self._decisions: dict[str, float] = dict(history.get("decisions", {}))
        self._families: dict[str, int] = dict(history.get("families", {}))
        self._allowed = history.get("allowed", (0, 0))
        self._replans = not self._earlier["credible"] or (
            self.steps > FAR_MORE * self._allowed[0] or self.seconds > FAR_MORE * self._allowed[1]
        )
        self.steps = max(self.steps, self._earlier["walker_steps"])  # those cost nothing again
        self._outcome: dict[str, Any] = {}

    def history(self) -> dict[str, Any]:
        steps, seconds = self._allowed
        return (self._earlier | self._outcome) | {
            "allowed": (max(steps, self.steps), seconds + self.seconds),
            "decisions": dict(self._decisions),
            "families": dict(self._families),
        }

    def finish(self, walker_steps: int, *, credible: bool) -> None:
        seconds = self._earlier["seconds"] + time.monotonic() - self._began
        self._outcome = {"walker_steps": walker_steps, "seconds": seconds, "credible": credible}

    def begin_new_work(self) -> None:
        """Compiling and reading the checkpoint may take half of a call's time, and no more."""
        if self._catching_up:
            self._deadline = max(self._deadline, time.monotonic() + self.seconds / 2)
            self._catching_up = False

    def seconds_left(self) -> float:
        least = self.seconds / 2 if self._catching_up else -math.inf
        return max(self._deadline - time.monotonic(), least)

    def affordable(self, decision: str, spent: int) -> float:
        """The walker-steps that are left for a decision, judging time by the pace so far."""
        seconds = self._earlier["seconds"] + time.monotonic() - self._began
        pace = max(spent, self._earlier["walker_steps"], 1) / (seconds + 1e-9)
        # If calls of this length have led nowhere, give more of each to learning.
        boldness = 1 if self._earlier["credible"] else 3
        return self.decide(decision, min(self.steps - spent, boldness * self.seconds_left() * pace))

    def decide(self, decision: str, steps: float) -> float:
        """`steps`, or as many as an earlier call had at this point."""
        earlier = self._decisions.get(decision)
        if earlier is not None and not (self._replans and steps > 2 * earlier):
            return earlier
        if self.seconds_left() > 0:
            self._decisions[decision] = float(steps)
        return steps

    def families(self, name: str, count: int) -> int:
        """The most families of one kind that any call has used, this one's `count` included."""
        self._families[name] = max(self._families.get(name, 0), count)
        return self._families[name]
