"""The field's own rare events, on the defaults: python benchmarks/published_events.py [NAME ...]"""

import resource
import time
import warnings
from functools import partial

import numpy as np
from measure import main, over_seeds

import published  # isort: skip
import published_more  # isort: skip
import tdmc

warnings.simplefilter("ignore", tdmc.AccuracyWarning)
BUDGET = 1e8
PROBLEMS = published.PROBLEMS | published_more.MORE


def _run(name, coordinate, seed):
    problem, began = PROBLEMS[name], time.process_time()
    options = {"max_walker_steps": BUDGET, "workers": 1, "progress": False}
    found, exact = published.solve(problem, coordinate, rng=seed, **options), problem.exact()
    low, high = found.interval()
    verdict = low <= exact <= high, abs(found.value - exact) / found.stderr, bool(found.warnings)
    costs = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return found.value / exact, *verdict, found.walker_steps, *costs


def row(name, coordinate, seeds):
    runs = over_seeds(partial(_run, name, coordinate), seeds)
    ratios, covers, sigmas, warned, steps, seconds, megabytes = runs.T
    print(
        f"| {name} | {coordinate} | {covers.sum():.0f} | {seeds - warned.sum():.0f} "
        f"| {sigmas[warned == 0].max(initial=0):.1f} "
        f"| {ratios.mean():.3f} ± {ratios.std(ddof=1) / seeds**0.5:.3f} | {np.median(steps):.1e} "
        f"| {np.median(seconds):.1f} | {megabytes.max():.0f} |",
        flush=True,
    )


def table(names, seeds):
    print(
        f"\nOf {seeds} seeds, with a budget of {BUDGET:.0e} walker-steps\n| Problem | Coordinate "
        "| Cover | Unwarned | Worst unwarned, in standard errors | Mean / exact | Walker-steps "
        "| CPU seconds | Peak MB |"
    )
    for name in names:
        for coordinate in "none", *PROBLEMS[name].coordinates:
            row(name, coordinate, seeds)


def benchmarks():
    table([name for name, problem in PROBLEMS.items() if problem.coordinates], 100)


def others():
    table([name for name, problem in PROBLEMS.items() if not problem.coordinates], 10)


def _flip(spins, rng):
    i, j = rng.integers(16), rng.integers(16)
    around = spins[(i + 1) % 16, j] + spins[(i - 1) % 16, j]
    around = around + spins[i, (j + 1) % 16] + spins[i, (j - 1) % 16]
    spins = spins.copy()
    if rng.random() < np.exp(-2 * spins[i, j] * (0.65 * around + 0.11)):
        spins[i, j] = -spins[i, j]
    return spins


def nucleation():
    print("\nNucleation in a 16 x 16 Ising model. Brute force gives (2.0 +- 0.2)e7 flips")
    found = tdmc.passage_time(
        tdmc.Markov(_flip),
        -np.ones((16, 16)),
        hits=lambda spins: spins.sum() >= 0,
        coordinate=np.sum,
        rtol=0.1,
        max_walker_steps=3e8,
        rng=0,
    )
    print(f"  {found}\n  {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    main([benchmarks, others, nucleation])
