"""Chains in discrete time, as matrices over quadrature nodes (Nystrom's method)."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

# A panel has so many nodes, and spans so many deviations of a step. With 11 nodes, the answers
# move by 1e-5 of a run's error bar, or less.
NODES = 8
DEVIATIONS = 3


class Chain(NamedTuple):
    """State 0 is the start. A step goes to another state, or leaves above or below."""

    states: np.ndarray
    moves: np.ndarray
    above: np.ndarray
    below: np.ndarray


def quadrature(low, high, panels):
    """The nodes and weights of Gauss-Legendre rules on equal panels."""
    points, weights = np.polynomial.legendre.leggauss(NODES)
    edges, width = np.linspace(low, high, panels + 1, retstep=True)
    nodes = edges[:-1, None] + width * (1 + points) / 2
    return nodes.ravel(), np.tile(width * weights / 2, panels)


def _resolving(low, high, spread):
    return quadrature(low, high, int(np.ceil((high - low) / (DEVIATIONS * spread))))


def on_a_line(mean, spread, start, low, high, noise=stats.norm):
    """The chain that steps from x to `mean(x) + spread * noise`, while between low and high."""
    nodes, weights = _resolving(low, high, spread)
    states = np.append(start, nodes)
    means = np.array([mean(x) for x in states])
    moves = noise.pdf((states - means[:, None]) / spread) / spread * np.append(0, weights)
    return Chain(
        states, moves, noise.sf((high - means) / spread), noise.cdf((low - means) / spread)
    )


def on_a_plane(mean, spread, start, low, high, reach):
    """The same with normal noise, and a second coordinate that stays well within +-`reach`."""
    along, weights = _resolving(low, high, spread)
    across = np.arange(-reach, reach, spread)  # with no edge to resolve, even spacing is best
    states = np.array([start, *itertools.product(along, across)])
    means = mean(states.T)[..., None]
    to_along = stats.norm.pdf(along, means[0], spread) * weights
    to_across = stats.norm.pdf(across, means[1], spread) * spread
    to_nodes = np.einsum("si,sj->sij", to_along, to_across).reshape(len(states), -1)
    moves = np.pad(to_nodes, [(0, 0), (1, 0)])  # nothing returns to the start
    moves[moves < 1e-18] = 0  # jumps of nine deviations: a path has far likelier ways
    first = stats.norm(means[0, :, 0], spread)
    return Chain(states, sparse.csr_array(moves), first.sf(high), first.cdf(low))


def chance_above_within(chain, steps):
    chance = np.zeros(len(chain.states))
    for _ in range(steps):
        chance = chain.above + chain.moves @ chance
    return chance[0]


def chance_above_first(chain):
    return total_until_exit(chain.moves, chain.above + chain.below, chain.above)


def mean_steps_to_above(chain):
    """For a chain whose lower end is out of reach."""
    return total_until_exit(chain.moves, chain.above, np.ones(len(chain.states)))


def total_until_exit(moves, exits, rewards):
    """The mean reward gathered from state 0 on, given chances or rates of moves and of exits.

    States are removed one by one with no subtraction, after Grassmann, Taksar and Heyman. An
    ordinary solve loses a digit for each decade by which the exit is slower than the moves.
    """
    table = np.column_stack([rewards, exits, moves])
    for state in range(len(table) - 1, 0, -1):
        onward = table[state, : state + 2]
        share = table[:state, state + 2] / onward[1:].sum()
        table[:state, : state + 2] += np.outer(share, onward)
    return table[0, 0] / table[0, 1]


def weighted_moves(chain, log_weight):
    return chain.moves * np.exp(log_weight(chain.states[:, None], chain.states))


def weights_after(chain, log_weight, steps):
    """The mean weight that ends at each state."""
    moves = weighted_moves(chain, log_weight)
    weights = moves[0]
    for _ in range(steps - 1):
        weights = weights @ moves
    return weights


def growth_per_step(chain, log_weight):
    return np.log(largest_eigenvalue(weighted_moves(chain, log_weight)))


def largest_eigenvalue(matrix):
    """Of a matrix with no negative entry, from its 2^25th power.

    LAPACK's eigenvalues can be far out here, since the eigenvectors span so many decades.
    """
    power = matrix
    for _ in range(25):
        power = power @ power
        power /= power.max()
    return (power @ matrix).sum() / power.sum()
