"""Rows for `growth_rate`."""

from functools import partial

import numpy as np

import tdmc
from calibrating.exact import chains, networks
from calibrating.problems.rows import decades, estimate_of, row
from calibrating.problems.systems import Gene, Wells, warm_wells


def growth_of(exact, dynamics, start, log_weight):
    job = partial(tdmc.growth_rate, dynamics, start, log_weight=log_weight, duration=100)
    return estimate_of(exact, job)


@row
def growth_rate_wells(draw):
    """The tilted paths may live in another well than the start's."""
    dynamics, start, chain = warm_wells(draw)
    tilt = draw.uniform(-1, 1)

    def log_weight(x, y):
        return Wells.DT * tilt * y

    exact = chains.growth_per_step(chain, log_weight) / Wells.DT
    return growth_of(exact, dynamics, start, log_weight)


@row
def growth_rate_gene(draw):
    """A weight on each protein that is made."""
    gene = Gene(draw)
    tilt = draw.uniform(-0.5, 0.5)

    def log_weight(x, y):
        return tilt * (y[0] > x[0])

    exact = networks.growth_rate(gene.whole_network(), log_weight)
    return growth_of(exact, gene.dynamics(), gene.start, log_weight)


def growth_of_squares(tilt, dt):
    """For dX = -X dt + sqrt(2) dW by Euler steps. The eigenfunction is the exp of a square.

    `shrink` is the step's variance over that of a tilted step, and solves a quadratic.
    """
    memory = (1 - dt) ** 2
    middle = (1 + memory - 4 * tilt * dt**2) / 2
    shrink = middle + np.sqrt(middle**2 - memory)
    return -np.log(shrink) / (2 * dt)


@row
def growth_rate_near_divergence(draw):
    """The growth rate of x^2 is infinite beyond a tilt of 1/4."""
    tilt = 0.25 - decades(draw, 0.005, 0.25)
    spring = tdmc.SDE(lambda x: -x, np.sqrt(2), dt=0.05)
    return growth_of(growth_of_squares(tilt, 0.05), spring, 0.0, lambda x, y: 0.05 * tilt * y * y)
