"""The committor h, or chance of the event, in each of some cells, by a Markov state model.

It solves h = scores + P h, where P has the shares of a cell's moves that end in each cell, and
`scores` the share that reach the event (as in Metzner, Schütte and Vanden-Eijnden 2009).

Moves count by their weights. The model then carries the same flow to the event as the pilot did,
however coarse its cells, so that its errors do not add up along a path.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tdmc._steering.cells import log_sums
from tdmc._types import Array

LEAK = 1e-9  # from every cell, or a closed loop of cells would make the equations singular
LEAST_SCALED = 1e-30  # of h in its cell's units, so that a dead end has a finite logarithm
MOST_EXPONENT = 300  # the product of two such exponentials is still a float


@dataclass(frozen=True)
class Transitions:
    """An entry for each move. `carried` is the share of h at its end that counts at its start."""

    log_weights: Array
    carried: Array
    scored: Array

    def log_committor(self, cells: Array, prior: Array, prior_worth: float) -> Array:
        """log h in each cell. `cells` has those of the moves' starts, and then of their ends.

        Each cell's `prior` for log h counts as `prior_worth` moves, and stands where none began.
        """
        count = len(prior)
        starts, ends = np.split(cells, 2)
        log_masses = log_sums(starts, self.log_weights, count)
        log_shares = self.log_weights - log_masses[starts]
        inverse_sample_size = np.bincount(starts, np.exp(2 * log_shares), count)
        is_visited = inverse_sample_size > 0
        trust = np.where(is_visited, 1 / (1 + prior_worth * inverse_sample_size), 0.0)

        # A cell carries at most about the whole flow, which bounds its h. In units of that bound,
        # nothing underflows, however rare the event.
        log_flow = np.logaddexp.reduce(self.log_weights[self.scored])
        log_units = np.where(is_visited, np.minimum(log_flow - log_masses, 0.0), prior)
        log_shares -= log_units[starts]

        scores = np.bincount(starts[self.scored], _exp(log_shares[self.scored]), count)
        source = trust * scores + (1 - trust) * _exp(prior - log_units)
        entries = trust[starts] * self.carried * _exp(log_shares + log_units[ends])
        transitions = sparse.csc_array((entries, (starts, ends)), (count, count))
        identity = sparse.eye_array(count, format="csc") * (1 + LEAK)
        # Cells come in order of time and level, which keeps the factors thin.
        scaled = splu(identity - transitions, "NATURAL", diag_pivot_thresh=0).solve(source)
        return np.asarray(np.minimum(log_units + np.log(np.maximum(scaled, LEAST_SCALED)), 0.0))


def _exp(logs: Array) -> Array:
    return np.asarray(np.exp(np.minimum(logs, MOST_EXPONENT)))
