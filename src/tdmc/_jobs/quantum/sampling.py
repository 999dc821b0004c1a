"""A sample of psi^2, by forward walking: a state counts as much as its descendants weigh."""

from collections.abc import Sequence

import numpy as np

from tdmc._storage import Entry
from tdmc._types import Array

MOST_BATCHES = 8  # that are kept. With the next, it bounds a replica's sample at about a megabyte
MOST_NUMBERS = 1 << 14  # in a batch
FEWEST_STATES = 64  # in a batch, however large each is
RIPE = 1.25  # times the steps at which a batch began, so the projection lengthens with the run
FEWEST_ANCESTORS = 0.1  # as a share of the walkers. By then the projection has long been complete


def thinned(states: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """At most `count` of the states, drawn evenly by weight, and how often each was drawn.

    That is systematic resampling, with its offset fixed at a half.
    """
    running = np.cumsum(weights)
    drawn_so_far = (running * (count / running[-1]) + 0.5).astype(int)
    counts = np.diff(drawn_so_far, prepend=0)
    places = np.flatnonzero(counts)
    return states.take(places, axis=0), counts[places]


class Ancestry:
    """`states` are those at step `since`, and `origins` the place there of each walker's ancestor.

    `batches` are the earlier ones, each with a line for a state: its step, its weight, and itself.
    """

    def __init__(self, states: Array, since: int, batches: Sequence[Array] = ()) -> None:
        self.states = states
        self.since = since
        self.origins = np.arange(len(states))
        self.batches = batches

    @classmethod
    def resume(cls, state: Entry) -> "Ancestry | None":
        if "origins" not in state:
            return None
        lines = state["batches"]
        batches = np.split(lines, np.flatnonzero(np.diff(lines[:, 0])) + 1) if len(lines) else []
        found = cls(state["ancestors"], int(state["since"]), batches)
        found.origins = state["origins"]
        return found

    def state(self) -> Entry:
        own = {"ancestors": self.states, "origins": self.origins, "batches": self._lines()}
        return own | {"since": np.array(self.since)}

    def _lines(self) -> Array:
        return np.concatenate([np.zeros((0, 2 + self.states.shape[1])), *self.batches])

    def _batch(self, weights: Array) -> Array:
        shares = np.bincount(self.origins, weights, len(self.states))
        room = MOST_NUMBERS // self.states.shape[1]
        count = max(min(len(self.states), room), FEWEST_STATES)
        states, counts = thinned(self.states, shares, count)
        return np.column_stack([np.full(len(states), self.since), counts, states])

    def is_ripe(self, weights: Array, step: int) -> bool:
        """Whether the states have been projected for long enough to be weighed."""
        shares = np.bincount(self.origins, weights)
        effective_ancestors = 1 / float(shares @ shares)
        are_few = effective_ancestors < FEWEST_ANCESTORS * len(self.states)
        return step >= RIPE * self.since or are_few

    def renewed(self, weights: Array, states: Array, step: int) -> "Ancestry":
        """With the present states weighed as a batch, and these to be followed from this step."""
        return Ancestry(states, step, [*self.batches, self._batch(weights)][-MOST_BATCHES:])

    def sample(self, settled: int) -> Array:
        """A line for each state since that step, or of the last batch: its weight, and itself."""
        lines = self._lines()
        earliest = min(settled, lines[:, 0].max(initial=0))
        return lines[lines[:, 0] >= earliest, 1:]
