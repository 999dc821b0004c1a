"""Test the kernels' normal draws against the normal law: python benchmarks/normal_draws.py [DRAWS]

By default there are 1e10. Each test prints the chance of a deviation as large as the one seen.
"""

import sys

import numba
import numpy as np
from measure import hardware
from scipy import stats

from tdmc._compiler import Graph, Kernel, Stream, new_block, row_input

WALKERS, AT_A_TIME = 2048, 4  # the draws of one step: two pairs, from two words
PER_UNIT, REACH = 256, 8  # the bins of one draw
GRID = 32  # of equally likely cells along each axis, for two draws
PAIRS = "one word's two draws", "two words' draws", "two steps' draws"


@numba.njit
def count(draws, before, cell_of_bin, bins, grids, moments):
    places = np.empty(AT_A_TIME + 1, np.int64)
    for tile in range(len(draws)):
        for lane in range(draws.shape[2]):
            for k in range(AT_A_TIME):
                z = draws[tile, k, lane]
                places[k] = int((min(max(z, -REACH), REACH) + REACH) * PER_UNIT)
                bins[k % 2, places[k]] += 1
                moments[0] += z
                moments[1] += z * z - 1
                moments[2] += z**4 - 3
            places[AT_A_TIME] = before[tile, lane]
            before[tile, lane] = places[1]
            for grid, other in enumerate((1, 2, AT_A_TIME)):
                grids[grid, cell_of_bin[places[0]], cell_of_bin[places[other]]] += 1


def chi_squared(counts, chances):
    return stats.chisquare(counts.ravel(), counts.sum() * chances.ravel() / chances.sum()).pvalue


def main(total):
    graph = Graph()
    stream = Stream(graph, [row_input(graph, k, "word") for k in range(4)])
    draws = stream.draws("normal", AT_A_TIME, [])
    kernel = Kernel(4 + AT_A_TIME, dict(enumerate([*stream.state, *draws])))
    block, rng = new_block(WALKERS, kernel.rows), np.random.default_rng(0)
    block[:, :4] = rng.integers(2**64, size=block[:, :4].shape, dtype=np.uint64).view(float)

    edges = np.arange(-REACH * PER_UNIT, REACH * PER_UNIT + 1) / PER_UNIT
    chances = np.diff(stats.norm.cdf(edges), append=1)
    cell_of_bin = np.minimum((stats.norm.cdf(edges) * GRID).astype(np.int64), GRID - 1)
    bins, grids, moments = np.zeros((2, len(edges))), np.zeros((3, GRID, GRID)), np.zeros(3)
    before = rng.choice(len(edges), block[:, 0].shape, p=chances / chances.sum())
    for _ in range(int(total / WALKERS / AT_A_TIME)):
        kernel(block, 0, WALKERS)
        count(block[:, 4:], before, cell_of_bin, bins, grids, moments)

    print(f"{hardware()}\n{bins.sum():.3g} draws")
    well_filled = chances * bins.sum() / 2 > 20
    for name, counts in zip(("first", "second"), bins, strict=True):
        chance = chi_squared(counts[well_filled], chances[well_filled])
        print(f"  the {name} of a pair, in {well_filled.sum():,} bins: {chance:.3f}")
    for level in 3, 4, 5, 6:
        beyond = int(bins[:, (edges >= level) | (edges < -level)].sum())
        law = stats.poisson(2 * stats.norm.sf(level) * bins.sum())
        chance = min(2 * law.cdf(beyond), 2 * law.sf(beyond - 1), 1)
        print(f"  beyond {level}: {beyond:,} for {law.mean():,.1f}: {chance:.3f}")
    for power, excess, variance in zip((1, 2, 4), moments, (1, 2, 96), strict=True):
        chance = 2 * stats.norm.sf(abs(excess) / np.sqrt(variance * bins.sum()))
        print(f"  the mean of power {power}: {chance:.3f}")
    cells = np.bincount(cell_of_bin, chances)
    for name, grid in zip(PAIRS, grids, strict=True):
        print(f"  {name} are independent: {chi_squared(grid, np.outer(cells, cells)):.3f}")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 1e10)
