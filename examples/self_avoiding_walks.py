"""Count the self-avoiding walks of 20 steps on the square lattice, by Rosenbluth's method."""

import numpy as np

import tdmc

LENGTH = 20
MOVES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
GROWTH = 2.7  # roughly the factor by which the count grows with each step


def free(sites):
    """Which neighbours of the newest site, the first, are still empty."""
    return (sites[0] + MOVES[:, None] != sites).any(axis=2).all(axis=1)


def step(sites, rng):
    choices = np.cumsum(free(sites))
    move = np.sum(choices < rng.random() * choices[-1])
    return np.vstack([sites[0] + np.choose(move, MOVES), sites[:-1]])


count = tdmc.expectation(
    tdmc.Markov(step),
    np.zeros((LENGTH + 1, 2)),
    lambda sites: 1,
    log_weight=lambda sites, after: np.log(np.sum(free(sites))),  # -inf if it is trapped
    log_importance=lambda sites, t: -t * np.log(GROWTH),  # keeps the population steady
    horizon=LENGTH,
    walkers=100_000,
    rng=0,
)
print("Walks (exactly 897,697,164):", count)
