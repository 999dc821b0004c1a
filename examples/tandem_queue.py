"""Two queues in a row: the chance that they hold 30 customers before they next stand empty."""

import numpy as np

import tdmc


def step(x, rng):
    """An arrival, a customer passed on, or a departure, in proportion to their rates."""
    first, second = 4.5 * (x[0] > 0), 4.5 * (x[1] > 0)
    u = rng.uniform(0, 1 + first + second)
    return x + np.where(u < 1, [1, 0], np.where(u < 1 + first, [-1, 1], [0, -1]))


overflow = tdmc.probability(
    tdmc.Markov(step),
    (1, 0),
    hits=lambda x: x.sum() >= 30,
    avoids=lambda x: x.sum() == 0,
    coordinate=lambda x: x,
    observables={"lengths": lambda x: x},
    rng=0,
)
print("Probability (exactly 2.634e-18):", overflow)
print("Mean lengths when it happens:", overflow.observables["lengths"])
