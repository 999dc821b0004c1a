"""The walker-steps and the time that a call may spend, and what earlier calls have spent.

A checkpoint is resumed by running the job again. So whatever an earlier call decided in the light
of its budget must be decided alike, or the work that followed from it would be of no use.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tdmc._advice import about
from tdmc._errors import positive

FAR_MORE = 10  # times the budget so far: worth a new plan, even if that starts the estimate afresh
BOLDNESS = 3  # times the usual share for learning, once calls of this length have led nowhere
MARGIN = 1.2  # on the budget that is advised, since the pace so far is only a guide


class OutOfBudgetError(Exception):
    """Ends the work in hand. The job then reports what it had before."""


def _limit(name: str, value: float | None) -> float:
    return math.inf if value is None or value == math.inf else positive(name, value)


class Budget:
    """`history` is what `history()` gave in the last call on the same checkpoint, if any."""

    def __init__(self, steps: float | None, seconds: float | None, history: dict[str, Any]) -> None:
        self.steps = _limit("max_walker_steps", steps)
        self.seconds = _limit("max_seconds", seconds)
        self._began = time.monotonic()
        self._deadline = self._began + self.seconds
        self._catching_up = bool(history)
        self._earlier = {"walker_steps": 0, "seconds": 0.0, "credible": True} | history
        self._decisions: dict[str, float] = dict(history.get("decisions", {}))
        self._families: dict[str, int] = dict(history.get("families", {}))
        self._allowed_steps, self._allowed_seconds = history.get("allowed", (0, 0))
        far_more_steps = self.steps > FAR_MORE * self._allowed_steps
        far_more_time = self.seconds > FAR_MORE * self._allowed_seconds
        self._plans_afresh = far_more_steps or far_more_time or not self._earlier["credible"]
        self.steps = max(self.steps, self._earlier["walker_steps"])  # those cost nothing again
        self._outcome: dict[str, Any] = {}
        self._cut_short = False

    def history(self) -> dict[str, Any]:
        return (self._earlier | self._outcome) | {
            "allowed": (max(self._allowed_steps, self.steps), self._allowed_seconds + self.seconds),
            "decisions": dict(self._decisions),
            "families": dict(self._families),
        }

    def finish(self, walker_steps: int, *, credible: bool) -> None:
        seconds = self._seconds_spent()
        self._outcome = {"walker_steps": walker_steps, "seconds": seconds, "credible": credible}

    def _seconds_spent(self) -> float:
        """By all the calls."""
        return float(self._earlier["seconds"] + time.monotonic() - self._began)

    def begin_new_work(self) -> None:
        """Compiling and reading the checkpoint may take half of a call's time, and no more."""
        if self._catching_up:
            self._deadline = max(self._deadline, time.monotonic() + self.seconds / 2)
            self._catching_up = False

    def seconds_left(self) -> float:
        least = self.seconds / 2 if self._catching_up else -math.inf
        return max(self._deadline - time.monotonic(), least)

    @contextmanager
    def keeping_back(self, share: float) -> Iterator[None]:
        """Within this, time runs out early, so that this share of it is left for what follows."""
        kept = share * self.seconds if self.seconds < math.inf else 0.0
        self._deadline -= kept
        try:
            yield
        finally:
            self._cut_short |= self.seconds_left() < 0
            self._deadline += kept

    @property
    def is_out_of_time(self) -> bool:
        return self._cut_short or self.seconds_left() < 0

    def affordable(self, decision: str, spent: int) -> float:
        """The walker-steps that are left for a decision, judging time by the pace so far."""
        pace = max(spent, self._earlier["walker_steps"], 1) / (self._seconds_spent() + 1e-9)
        boldness = 1 if self._earlier["credible"] else BOLDNESS
        return self.decide(decision, min(self.steps - spent, boldness * self.seconds_left() * pace))

    def decide(self, decision: str, steps: float) -> float:
        """`steps`, or as many as an earlier call had at this point."""
        earlier = self._decisions.get(decision)
        if earlier is not None and not (self._plans_afresh and steps > 2 * earlier):
            return earlier
        if self.seconds_left() > 0:
            self._decisions[decision] = float(steps)
        return steps

    def families(self, name: str, count: int) -> int:
        """The most families of one kind that any call has used, this one's `count` included."""
        self._families[name] = max(self._families.get(name, 0), count)
        return self._families[name]

    @property
    def _binding(self) -> tuple[str, float]:
        """The option that has ended the run, and its value."""
        if self.is_out_of_time or self.steps == math.inf:
            return "max_seconds", self.seconds
        return "max_walker_steps", self.steps

    def __str__(self) -> str:
        return "{}={:g}".format(*self._binding)

    def tenfold(self) -> str:
        """A remedy, for work that the budget may have kept too small."""
        option, value = ("max_seconds", self.seconds) if self.seconds < math.inf else self._binding
        return f"try {option}={about(10 * value)}" if value < math.inf else ""

    def advice(self, shortfall: float, walker_steps: int, *, resumes: bool) -> str:
        """For work that needs `shortfall` times what has been spent. That is nan if not known."""
        option, value = self._binding
        again = ", or repeat the call, which goes on from its checkpoint"
        ending = again if resumes and option == "max_seconds" else ""
        if not 0 < shortfall < math.inf:
            guess = f"Try {option}={about(10 * value)}{ending}."
            return f"Too little was done to tell what it needs. {guess}"
        spent = self._seconds_spent() if option == "max_seconds" else walker_steps
        needed = MARGIN * max(shortfall * spent, value)
        return f"It needs about {option}={about(needed)}{ending}."
