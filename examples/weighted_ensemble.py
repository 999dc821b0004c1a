"""The weighted ensemble of Huber and Kim (1996), with bins of one's own: the chance that a particle
has crossed a double well by time 10."""

import numpy as np

import tdmc
from tdmc import core

well = tdmc.Langevin(lambda x: (x**2 - 1) ** 2 / 4, temperature=0.02, dt=0.01)
EDGES = np.linspace(-1, 1, 41)
PER_BIN = 25


def balance(population):
    """Leave the same number of walkers in every bin that has any, and keep the bin's weight."""
    bins = np.digitize(population["x"], EDGES)
    order = np.argsort(bins, kind="stable")
    weights = np.exp(population.log_weights)
    totals = np.bincount(bins, weights)

    # Each occupied bin takes up one unit of a line, and a comb picks PER_BIN walkers from each.
    line = np.cumsum((weights / totals[bins])[order])
    teeth = PER_BIN * np.count_nonzero(totals)
    comb = (np.arange(teeth) + population.rng.random()) * line[-1] / teeth
    parents = order[np.searchsorted(line, comb)]
    population.resample(parents, np.log(totals[bins[parents]] / PER_BIN))


def ensemble(rounds=50, replicas=128, **options):
    stages = [
        core.Select(balance),
        core.Step(well, 0.2, until=lambda x: x >= 1),
        core.Collect("crossed", lambda x: x >= 1),
    ]
    return core.run(-1.0, stages, rounds=rounds, walkers=32 * PER_BIN, replicas=replicas, **options)


if __name__ == "__main__":
    chance = ensemble(rng=0).totals["crossed"]
    print("Probability (exactly 3.0516e-6):", chance)
