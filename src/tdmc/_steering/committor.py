"""The chance h of the event from each of some cells, by a Markov state model of a pilot's moves.

Moves count by their weights. The model then carries the same flow to the event as the pilot did,
however coarse its cells, so that its errors do not add up along a path.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from tdmc._compiler import Array
from tdmc._steering.cells import log_sums


@dataclass(frozen=True)
class Transitions:
    """An entry for each move. `carried` is the share of h at its end that counts at its start."""

    log_weights: Array
    carried: Array
    scored: Array

    def log_committor(self, cells: Array, prior: Array, belief: float) -> Array:
        """log h in each cell. `cells` has those of the moves' starts, and then of their ends.

        Each cell's `prior` for log h is worth `belief` moves, and stands where none began.
        """
        count, (starts, ends) = len(prior), np.split(cells, 2)
        masses = log_sums(starts, self.log_weights, count)
        logs = self.log_weights - masses[starts]
        squares = np.bincount(starts, np.exp(2 * logs), count)  # one over the effective moves
        trust = np.where(squares > 0, 1 / (1 + belief * squares), 0.0)
        # A cell carries at most about the whole flow. In units of that, nothing underflows.
        flow = np.logaddexp.reduce(self.log_weights[self.scored])
        units = np.where(squares > 0, np.minimum(flow - masses, 0.0), prior)
        logs -= units[starts]
        scores = np.bincount(starts[self.scored], _exp(logs[self.scored]), count)
        source = trust * scores + (1 - trust) * _exp(prior - units)
        entries = trust[starts] * self.carried * _exp(logs + units[ends])
        moves = sparse.csc_array((entries, (starts, ends)), (count, count))
        leaky = sparse.eye_array(count, format="csc") * (1 + 1e-9)  # or a closed loop is singular
        # Cells come in order of time and level, which keeps the factors thin.
        found = splu(leaky - moves, "NATURAL", diag_pivot_thresh=0).solve(source)
        return np.asarray(np.minimum(units + np.log(np.maximum(found, 1e-30)), 0.0))


def _exp(logs: Array) -> Array:
    return np.asarray(np.exp(np.minimum(logs, 300)))
