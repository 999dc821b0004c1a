"""A sample of psi^2, by forward walking: a state counts as much as its descendants weigh."""

import numpy as np

from tdmc._compiler import Array
from tdmc._storage import Entry

MOST_BATCHES, MOST_NUMBERS = 8, 1 << 14  # that are kept; and in each
FEWEST_ANCESTORS = 0.1  # as a share of the walkers. By then the projection has long been complete


def thinned(states: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """At most `count` of the states, drawn evenly by weight, and how often each was drawn."""
    running = np.cumsum(weights)
    counts = np.diff((running * (count / running[-1]) + 0.5).astype(int), prepend=0)
    places = np.flatnonzero(counts)
    return states.take(places, axis=0), counts[places]


class Ancestry:
    """`states` are those at step `since`, and `origins` the place there of each walker's ancestor.

    `batches` holds the earlier ones, a line for each state: its step, its weight, and itself.
    """

    def __init__(self, states: Array, since: int, batches: Array | None = None) -> None:
        self.states, self.since, self.origins = states, since, np.arange(len(states))
        self.batches = np.zeros((0, 2 + states.shape[1])) if batches is None else batches

    @classmethod
    def resume(cls, state: Entry) -> "Ancestry | None":
        if "origins" not in state:
            return None
        found = cls(state["ancestors"], int(state["since"]), state["batches"])
        found.origins = state["origins"]
        return found

    def state(self) -> Entry:
        own = {"ancestors": self.states, "origins": self.origins, "batches": self.batches}
        return own | {"since": np.array(self.since)}

    def _batch(self, weights: Array) -> Array:
        shares = np.bincount(self.origins, weights, len(self.states))
        count = max(min(len(self.states), MOST_NUMBERS // self.states.shape[1]), 64)
        states, counts = thinned(self.states, shares, count)
        return np.column_stack([np.full(len(states), self.since), counts, states])

    def is_ripe(self, weights: Array, step: int) -> bool:
        shares = np.bincount(self.origins, weights)
        ancestors = 1 / float(shares @ shares)
        return step >= 1.25 * self.since or ancestors < FEWEST_ANCESTORS * len(self.states)

    def renewed(self, weights: Array, states: Array, step: int) -> "Ancestry":
        steps = self.batches[:, 0]
        starts = [0, *np.flatnonzero(steps[1:] != steps[:-1]) + 1]
        kept = self.batches[starts[1 - MOST_BATCHES :][0] :]
        return Ancestry(states, step, np.concatenate([kept, self._batch(weights)]))

    def sample(self, settled: int) -> Array:
        """A line for each state since that step, or of the last batch: its weight, and itself."""
        steps = self.batches[:, 0]
        return self.batches[steps >= min(settled, steps.max(initial=0)), 1:]
