"""How many walkers each of the learner's populations gets."""

import numpy as np

from tdmc._jobs.rare.events import Event
from tdmc._jobs.rare.explored import Explored
from tdmc._run import Run
from tdmc._steering.moves import Guide
from tdmc._steering.pilot import MOST_NUMBERS

LEAST_SIZE = 32  # fewer cannot fill even four cells
FIRST_SIZE = 256  # enough to climb some way, and cheap if the event turns out to be easy
GROWTH = 4  # from one pilot to the next, so that the last one has three quarters of the cost
SHORT_PILOT = 50_000  # walker-steps. A fit takes longer than these, so shorter pilots grow faster
USUAL_CHECK = 6000  # walkers. Fewer seldom climb a route that takes only a few large steps
MOST_OVERSPEND = 3  # times its share: what a check may take to reach the usual size
SHARE = 0.2  # of the projected cost of the estimate, for learning, and as much for the check
# The most of the budget that is left for one population. Its trial may take twice as much, and a
# check and the estimate are still to come.
FIRST_PART = 1 / 40
LATER_PART = 1 / 7


def learning_share(guide: Guide) -> float:
    """One or two dimensions leave less to learn, and less room for a hole."""
    return SHARE * min(max(guide.network.dimensions, 1), 3) / 3


class PilotSizes:
    def __init__(self, run: Run, event: Event) -> None:
        self._run = run
        self._event = event
        self._least_check = 0
        self.is_held_by_budget = False  # rather than by memory, in the last call of `most_after`

    def first(self) -> int:
        left = self._run.budget.decide("first pilot", self._run.steps_left())
        affordable = FIRST_PART * left / (self._event.ticks or 1)
        return int(np.clip(affordable, LEAST_SIZE, FIRST_SIZE))

    def most_after(self, last: Explored, number: int) -> float:
        """What memory and the budget allow the next population, at the cost of the last."""
        in_memory = max(MOST_NUMBERS // self._event.fields.size, GROWTH * FIRST_SIZE)
        steps = LATER_PART * self._run.affordable(f"pilot {number}")
        in_budget = steps / last.steps_per_walker
        self.is_held_by_budget = in_budget < in_memory
        return min(in_memory, in_budget)

    def of_next_pilot(self, last: Explored, most: float) -> int:
        growth = np.clip(SHORT_PILOT / last.walker_steps, GROWTH, GROWTH**2)
        return int(min(growth * last.size, most))

    def note_check(self, size: int) -> None:
        """A fit that has learned from this check must pass a larger one."""
        self._least_check = 2 * size

    def can_check(self, most: float) -> bool:
        return most >= max(self._least_check, LEAST_SIZE)

    def can_mend(self, most: float) -> bool:
        return most >= FIRST_SIZE

    def of_check(self, last: Explored, walker_steps: float, most: float) -> int:
        """For a check that should take about so many `walker_steps`."""
        fair = walker_steps / last.steps_per_walker
        usual = min(USUAL_CHECK, MOST_OVERSPEND * fair)
        size = max(fair, usual)
        return int(min(max(size, self._least_check, LEAST_SIZE), most))
