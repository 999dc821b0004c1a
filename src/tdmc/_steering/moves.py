"""What a pilot records of its walkers, and what one pilot hands on to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdmc._steering.network import Network
from tdmc._types import Array

# The typical change in log h between two resamplings. Much less would spend the pilot's time on
# resampling, and much more would leave most of its walkers with next to no weight.
RISE = 2.5


@dataclass(frozen=True)
class Guide:
    """A fit of log h, by which the next pilot steers some of its walkers."""

    network: Network
    log_probability: float  # by the pilot that it was fitted to. -inf if that only came near
    interval: int  # the steps between resamplings


@dataclass
class Moves:
    """What became of walkers between two resamplings, with an entry or a column for each."""

    starts: Array  # their features, and the guide's log h, as the `Observer` gives them
    ends: Array  # the same; for a walker that ended before the horizon, as at the start
    log_weights: Array
    steps: Array  # that it was allowed
    carried: Array  # 0 for a walker that ended. Otherwise 1, or a discount for the time taken
    finished: Array  # whether it ended in a way that might score
    scored: Array  # whether it met the event
    ticks: Array  # what passed on its clock, if it went on

    def __len__(self) -> int:
        return len(self.scored)

    @classmethod
    def joined(cls, parts: Sequence["Moves"]) -> "Moves":
        by_field = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in by_field))

    def thinned(self, share: float, rng: np.random.Generator) -> "Moves":
        """Each is kept with this chance."""
        kept = np.flatnonzero(rng.random(len(self)) < share)
        return Moves(*(values[..., kept] for values in vars(self).values()))


class TrainingSet(NamedTuple):
    """A pilot's moves, of which some have scored, and the log of the chance of scoring."""

    moves: Moves
    log_probability: float
