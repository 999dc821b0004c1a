"""Look for holes in an importance function: places where it is far too low.

Families die in a hole, so they cannot see it. A spread population goes there all the same.

A walker that has risen by r in log-importance has the weight exp(-r) / N among N families. So a
walker of weight w in the population stands for N w exp(r) of theirs, and it takes N = exp(-r) / w
families to put one there. Each line of descent keeps the largest such N along it. Lines that reach
the event, and needed far more families than will be run, carry flow that the estimate would lack.
"""

import math

import numpy as np

from tdmc._steering.spreading import SpreadPopulation

SPARSER = 30  # than the population. Under an exact importance next to no flow is that much sparser
LOG_LEAST_FOUND = -3  # a check that finds under 5 % of the pilot's probability has lost its way


def missed_share(population: SpreadPopulation, families: float, error: float) -> float | None:
    """The share of the probability that so many families, under the population's guide, lack.

    It is 0 if their relative `error` would cover it, and None if the population found too little
    of the probability to tell.
    """
    assert population.guide is not None
    if not population.log_probability > population.guide.log_probability + LOG_LEAST_FOUND:
        return None
    log_weights, log_families_needed = np.hstack(population.arrivals)
    # A population that outnumbers the families is denser everywhere, which shows no hole.
    through_hole = log_families_needed > math.log(SPARSER * max(families, population.size))
    share = float(np.exp(log_weights[through_hole] - population.log_probability).sum())
    return share if share > max(error, 1 / SPARSER) else 0.0
