"""Rows for `expectation`."""

from functools import partial

import numpy as np

import tdmc
from calibrating.exact import chains, networks
from calibrating.problems.rows import decades, estimate_of, row
from calibrating.problems.systems import Gene, Wells, warm_wells


@row
def expectation_network(draw):
    gene = Gene(draw)
    horizon = decades(draw, 1, 30)
    network = gene.whole_network()
    exact = networks.propagator(network.generator, horizon)[0] @ network.states[:, 0]
    job = partial(tdmc.expectation, gene.dynamics(), gene.start, lambda x: x[0], horizon=horizon)
    return estimate_of(exact, job)


@row
def expectation_heavy_tails(draw):
    """The mean of a price from a random start. At high volatility, a few paths carry it."""
    interest = draw.uniform(-0.1, 0.1)
    volatility = decades(draw, 0.2, 2)
    spread = draw.uniform(0.1, 1)
    price = tdmc.SDE(lambda x: interest * x, lambda x: volatility * x, dt=0.02)
    exact = np.exp(spread**2 / 2) * (1 + 0.02 * interest) ** 200
    job = partial(
        tdmc.expectation, price, lambda rng: rng.lognormal(0, spread), lambda x: x, horizon=4
    )
    return estimate_of(exact, job)


@row
def expectation_families(draw):
    """A weight on the distance gone, whose log is of the order of the root of the step."""
    dynamics, start, chain = warm_wells(draw)
    tilt = draw.uniform(-2, 2)

    def log_weight(x, y):
        return tilt * (y - x) - Wells.DT * y**2 / 2

    exact = chains.weights_after(chain, log_weight, 100) @ chain.states**2
    model = dynamics, start, np.square
    job = partial(tdmc.expectation, *model, log_weight=log_weight, horizon=100 * Wells.DT)
    return estimate_of(exact, job)


@row
def expectation_controlled(draw):
    """The weight favours a place that may lie in another well."""
    dynamics, start, chain = warm_wells(draw)
    favourite = draw.uniform(-1.5, 1.5)
    strength = decades(draw, 0.1, 2)

    def log_weight(x, y):
        return -Wells.DT * strength * (y - favourite) ** 2

    exact = np.average(chain.states, weights=chains.weights_after(chain, log_weight, 250))
    model = dynamics, start, lambda x: x
    options = {"log_weight": log_weight, "horizon": 250 * Wells.DT, "normalize": True}
    return estimate_of(exact, partial(tdmc.expectation, *model, **options))
