"""Rows for `passage_time`."""

from functools import partial

import numpy as np

import tdmc
from calibrating.exact import chains, networks
from calibrating.problems.rows import BUDGET, decades, estimate_of, row
from calibrating.problems.systems import Repairs, Wells, loaded_spring


def wait_of(exact, dynamics, start, hits):
    job = partial(tdmc.passage_time, dynamics, start, hits=hits, coordinate="auto", **BUDGET)
    return estimate_of(exact, job)


def to_the_next_well(wells, temperature, first):
    start, goal = wells.centres[first : first + 2]
    exact = Wells.DT * chains.mean_steps_to_above(wells.chain(temperature, start, goal))
    return wait_of(exact, wells.dynamics(temperature), start, lambda x: x >= goal)


@row
def passage_time_barrier(draw):
    """Out of one well, over one barrier."""
    return to_the_next_well(Wells(draw), decades(draw, 0.04, 0.12), first=0)


@row
def passage_time_traps(draw):
    """From the middle well to the third. The first may be a trap."""
    return to_the_next_well(Wells(draw), decades(draw, 0.04, 0.15), first=1)


@row
def passage_time_repairs(draw):
    plant = Repairs(draw)
    exact = networks.mean_time_to_hit(plant.network(plant.is_down))
    return wait_of(exact, plant.dynamics(), plant.start, plant.is_down)


@row
def passage_time_random_start(draw):
    """Each walker keeps the load that it drew, so those with small loads carry the mean."""
    memory = draw.uniform(0.8, 0.95)
    spread = decades(draw, 0.005, 0.15)
    level = draw.uniform(3.5, 5)

    def wait(load):
        kick = load * np.sqrt(1 - memory**2)
        return chains.mean_steps_to_above(
            chains.on_a_line(lambda x: memory * x, kick, 0, -8, level)
        )

    def start(rng):
        return np.array([0, rng.uniform(1 - spread, 1 + spread)])

    loads, weights = chains.quadrature(1 - spread, 1 + spread, panels=1)
    exact = np.average([wait(load) for load in loads], weights=weights)
    return wait_of(exact, loaded_spring(memory), start, lambda x: x[0] > level)
