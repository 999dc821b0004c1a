"""Look for holes in an importance function: places where it is far too low.

Families die in a hole, so they cannot see it. A spread population goes there all the same. Along
each of its lines of descent it keeps the number of families that would be as dense there as it was
itself. Lines that reach the event, and needed far more families than will be run, carry flow that
the estimate would lack.
"""

import math

import numpy as np

from tdmc._steering.spreading import SpreadPopulation

SPARSER = 30  # than the population. Under an exact importance next to no flow is that much sparser


def missed_share(population: SpreadPopulation, families: float, error: float) -> float | None:
    """The share of the probability that so many families, under the population's guide, lack.

    It is 0 if their relative `error` would cover it, and None if the population found too little
    of the probability to tell.
    """
    assert population.guide is not None
    if not population.log_probability > population.guide.log_probability - 3:
        return None
    log_weights, needs = np.hstack(population.arrivals)
    # A population that outnumbers the families is denser everywhere, which shows no hole.
    beyond = needs > math.log(SPARSER * max(families, population.size))
    share = float(np.exp(log_weights[beyond] - population.log_probability).sum())
    return share if share > max(error, 1 / SPARSER) else 0.0
