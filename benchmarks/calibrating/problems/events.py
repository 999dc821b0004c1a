"""Rows for `probability`. None gives a hint: the importance is the library's to find."""

from functools import partial

import numpy as np
from scipy import optimize, stats

import tdmc
from calibrating.exact import chains, networks
from calibrating.problems.rows import BUDGET, decades, estimate_of, row
from calibrating.problems.systems import Gene, Repairs, Wells, loaded_spring, slow_and_fast


def chance_of(exact, dynamics, start, **event):
    return estimate_of(exact, partial(tdmc.probability, dynamics, start, **event, **BUDGET))


def level_of_mixture(chance, shares, means, spreads):
    """The level that a mixture of normals exceeds with this chance."""
    return optimize.brentq(lambda x: shares @ stats.norm.sf(x, means, spreads) / chance - 1, 0, 1e4)


@row
def probability_wells(draw):
    """From the first well to the third, through the second."""
    wells = Wells(draw)
    temperature = decades(draw, 0.04, 0.15)
    start, _, goal = wells.centres
    exact = chains.chance_above_within(wells.chain(temperature, start, goal), 250)
    event = {"hits": lambda x: x >= goal, "horizon": 250 * Wells.DT}
    return chance_of(exact, wells.dynamics(temperature), start, **event)


@row
def probability_channels(draw):
    """Two wells in a plane, with a hill between them and an unequal pass on each side."""
    height = draw.uniform(0.2, 0.6)
    offset = draw.uniform(-0.1, 0.1)
    temperature = decades(draw, 0.025, 0.06)
    dt = 0.1

    def drift(x):
        hill = 8 * height * np.exp(-4 * (x[0] ** 2 + (x[1] - offset) ** 2))
        return np.array([x[0] - x[0] ** 3 + hill * x[0], -x[1] + hill * (x[1] - offset)])

    noise = np.sqrt(2 * temperature)
    start = [-1.0, 0.0]
    chain = chains.on_a_plane(lambda x: x + dt * drift(x), noise * dt**0.5, start, -2, 0.7, 1.6)
    exact = chains.chance_above_within(chain, 80)
    event = {"hits": lambda x: x[0] >= 0.7, "horizon": 80 * dt}
    return chance_of(exact, tdmc.SDE(drift, noise, dt=dt), start, **event)


@row
def probability_linear(draw):
    move, kick = slow_and_fast(draw, 6)
    chance = decades(draw, 1e-10, 1e-4)
    variance = sum(np.sum((np.linalg.matrix_power(move, k) @ kick)[0] ** 2) for k in range(50))
    level = stats.norm.isf(chance) * np.sqrt(variance)
    dynamics = tdmc.Markov(lambda x, rng: move @ x + kick @ rng.normal(size=6))
    return chance_of(chance, dynamics, np.zeros(6), ends_in=lambda x: x[0] > level, horizon=50)


@row
def probability_queues(draw):
    """Two queues in tandem overflow before they empty."""
    services = draw.uniform(1.5, 5, 2)
    capacity = draw.integers(10, 25)
    changes = [[1, 0], [-1, 1], [0, -1]]

    def rates(queues):
        return [1.0, *(services * (queues > 0))]

    event = {"hits": lambda x: x.sum() >= capacity, "avoids": lambda x: x.sum() == 0}
    exact = networks.chance_to_hit_first(networks.explore(rates, changes, [1, 0], **event))
    return chance_of(exact, tdmc.Jumps(rates, changes), [1, 0], **event)


@row
def probability_gene(draw):
    gene = Gene(draw)
    level = draw.integers(12, 25)
    horizon = decades(draw, 3, 30)

    def hits(x):
        return x[0] >= level

    exact = networks.chance_to_hit_within(gene.network(hits), horizon)
    return chance_of(exact, gene.dynamics(), gene.start, hits=hits, horizon=horizon)


@row
def probability_repairs(draw):
    plant = Repairs(draw)
    horizon = decades(draw, 3, 100)
    exact = networks.chance_to_hit_within(plant.network(plant.is_down), horizon)
    return chance_of(exact, plant.dynamics(), plant.start, hits=plant.is_down, horizon=horizon)


@row
def probability_random_start(draw):
    """The wider the law of the load, the more the event hangs on drawing a large one."""
    memory = draw.uniform(0.9, 0.98)
    spread = decades(draw, 0.02, 0.3)
    chance = decades(draw, 1e-10, 1e-4)
    normals, weights = chains.quadrature(-10, 10, panels=20)
    spreads = np.exp(spread * normals) * np.sqrt(1 - memory**100)
    level = level_of_mixture(chance, weights * stats.norm.pdf(normals), 0, spreads)

    def start(rng):
        return np.array([0, rng.lognormal(0, spread)])

    return chance_of(
        chance, loaded_spring(memory), start, ends_in=lambda x: x[0] > level, horizon=50
    )


@row
def probability_heavy_tails(draw):
    """A walk with Student's steps climbs against its drift: by many steps, or by one leap."""
    freedom = decades(draw, 3, 50)
    drift = draw.uniform(0.2, 0.5)
    level = draw.uniform(10, 25)
    chain = chains.on_a_line(lambda x: x - drift, 1, 0.0, -5, level, stats.t(freedom))
    walk = tdmc.Markov(lambda x, rng: x - drift + rng.standard_t(freedom))
    event = {"hits": lambda x: x > level, "avoids": lambda x: x < -5}
    return chance_of(chains.chance_above_first(chain), walk, 0.0, **event)


@row
def probability_shocks(draw):
    """A loss that diffuses, and now and then jumps."""
    rate = decades(draw, 1e-5, 1)
    size = draw.uniform(0.1, 0.6)
    chance = decades(draw, 1e-10, 1e-4)
    counts = np.arange(40)
    level = level_of_mixture(chance, stats.poisson.pmf(counts, rate), size * counts, 0.2)

    def step(x, rng):
        return x + 0.2 * np.sqrt(0.02) * rng.normal() + size * rng.poisson(0.02 * rate)

    return chance_of(
        chance, tdmc.Markov(step, dt=0.02), 0.0, ends_in=lambda x: x > level, horizon=1
    )
