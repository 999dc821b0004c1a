"""Reaction networks, by the master equation."""

from typing import NamedTuple

import numpy as np

from calibrating.exact.chains import largest_eigenvalue, total_until_exit


class Network(NamedTuple):
    """State 0 is the start. `moves` are rates between states, and `hits` those into the target."""

    states: np.ndarray
    moves: np.ndarray
    hits: np.ndarray
    losses: np.ndarray  # the rates into the set to be avoided

    @property
    def generator(self):
        return self.moves - np.diag(self.moves.sum(axis=1) + self.hits + self.losses)


def explore(rates, changes, start, hits, avoids=lambda x: False):
    """Every state that can be reached before `hits` or `avoids`. They must be few."""
    states = [tuple(start)]
    numbers = {states[0]: 0}
    jumps = []
    for source, state in enumerate(states):  # which grows as states are found
        for rate, after in zip(rates(np.array(state)), np.add(state, changes), strict=True):
            if rate == 0:
                continue
            if hits(after):
                jumps.append((source, -2, rate))
            elif avoids(after):
                jumps.append((source, -1, rate))
            else:
                if tuple(after) not in numbers:
                    numbers[tuple(after)] = len(states)
                    states.append(tuple(after))
                jumps.append((source, numbers[tuple(after)], rate))
    table = np.zeros((len(states), len(states) + 2))
    for source, column, rate in jumps:
        table[source, column] += rate
    return Network(np.array(states), table[:, :-2], table[:, -2], table[:, -1])


def propagator(generator, time):
    """exp(generator * time) from positive terms alone, so that its tiny entries are right too."""
    fastest = -generator.diagonal().min()
    # So many pieces that a likely path makes few jumps in each, even to a far state.
    squarings = int(np.ceil(np.log2(max(fastest * time, len(generator)))))
    piece = time / 2**squarings
    shifted = (generator + fastest * np.eye(len(generator))) * piece
    matrix = np.eye(len(generator))
    for order in range(20, 0, -1):
        matrix = np.eye(len(generator)) + shifted @ matrix / order
    return np.linalg.matrix_power(matrix * np.exp(-fastest * piece), 2**squarings)


def chance_to_hit_within(network, time):
    with_target = np.pad(np.column_stack([network.generator, network.hits]), [(0, 1), (0, 0)])
    return propagator(with_target, time)[0, -1]


def chance_to_hit_first(network):
    return total_until_exit(network.moves, network.hits + network.losses, network.hits)


def mean_time_to_hit(network):
    return total_until_exit(network.moves, network.hits, np.ones(len(network.states)))


def growth_rate(network, log_weight):
    """`log_weight(x, y)` is for a jump, and must take states with their components first."""
    components = network.states.T
    factors = np.exp(log_weight(components[:, :, None], components[:, None, :]))
    tilted = network.generator + network.moves * (factors - 1)
    return np.log(largest_eigenvalue(propagator(tilted, 1.0)))
