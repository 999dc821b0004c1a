"""Filters and fits against exact answers: python benchmarks/inference.py [NAME ...]"""

import resource
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from measure import main, over_seeds, spread
from scipy import stats

import linear  # isort: skip
import tdmc

sys.path.append(str(Path(__file__).parents[1] / "tests" / "jobs" / "filtering"))
import test_hard_models as hard

warnings.simplefilter("ignore", tdmc.AccuracyWarning)
POOR = {"memory": -0.5, "noise": 20.0, "error": 0.01, "level": -40.0}
QUIET = {"workers": 1, "progress": False}


def _shortfall(seed):
    likelihood, exact = linear.autoregression(seed=seed, params=POOR, walkers=500)
    best = tdmc.fit(likelihood, linear.BOUNDS, starts=2, profiles=False, rng=seed, **QUIET)
    return linear.maximum(exact, list(POOR))[0] - exact(best.params)


def maximum():
    print("\nFour parameters from a poor start, on 6 data sets of 150 rows")
    print(f"  Below the exact maximum by {spread(over_seeds(_shortfall, 6), 2)}", flush=True)


def _against_a_grid(seed):
    priors = {"memory": stats.uniform(-1, 2), "noise": stats.lognorm(1)}
    start = {"memory": -0.9, "noise": 30}
    likelihood, exact = linear.autoregression(60, seed, params=start, walkers=150)
    drawn = tdmc.posterior(likelihood, priors, rng=seed, **QUIET)
    axes = np.meshgrid(np.linspace(-1, 1, 300), np.linspace(0.005, 3, 300))
    grid = dict(zip(priors, axes, strict=True))
    weights, found = np.exp(exact(grid)) * priors["noise"].pdf(grid["noise"]), []
    for name, values in grid.items():
        mean, samples = np.average(values, weights=weights), drawn.samples[name]
        std = np.average((values - mean) ** 2, weights=weights) ** 0.5
        found.append([(samples.mean() - mean) / std, samples.std() / std - 1])
    return found


def posterior():
    means, spreads = np.abs(over_seeds(_against_a_grid, 4)).max(axis=(0, 1))
    print("\nTwo parameters against a grid, on 4 data sets of 60 rows")
    print(f"  At worst, a mean is off by {means:.3f} deviations, and a spread by {spreads:.1%}")


def unbiased(calls=10_000):
    likelihood, exact = linear.autoregression(30, walkers=100)
    ratios = np.exp(np.array([likelihood(rng=seed) for seed in range(calls)]) - exact({}))
    print(f"\nThe mean of {calls:,} likelihoods over the exact one, with 100 walkers on 30 rows")
    print(f"  {ratios.mean():.4f} +- {ratios.std() / calls**0.5:.4f}", flush=True)


def guided():
    print("\nThe error of 1,000 guided walkers on 80 rows, observed to 0.001, over 20 seeds")
    for name in hard.LINEAR:
        likelihood, exact = hard.linear(name, 80, 0.001)
        print(f"  {name:<30}{spread([likelihood(rng=k) - exact for k in range(20)], 2)}")


def paths():
    model, _, covariance = hard.random_walk(200)
    found = tdmc.assimilate(**model, walkers=1000, paths=1000, progress=False).paths
    ratios = np.std([path.states for path in found], axis=0) / np.sqrt(np.diag(covariance))
    print("\nThe spread of 1,000 smoothed paths of 200 rows, over the exact one")
    print(f"  All rows {spread(ratios)}; the first 20 {spread(ratios[:20])}", flush=True)


def _lorenz_error(walkers, seed):
    truth = tdmc.simulate(**hard.NOISELESS, rng=seed, **QUIET)
    options = {"walkers": walkers, "jitter": True, "rng": 1000 + seed}
    found = tdmc.assimilate(
        **hard.NOISELESS, observations=truth.observations[0], **options, **QUIET
    )
    return np.sqrt(np.mean((found.mean - truth.states[0]) ** 2, axis=1))[64:].mean()


def jitter():
    print("\nThe RMSE on noiseless Lorenz-63, over 20 truths of 600 rows")
    for walkers in 100, 800:
        errors = over_seeds(partial(_lorenz_error, walkers), 20)
        print(f"  {walkers} walkers: mean {errors.mean():.3f}, median {spread(errors)}", flush=True)


def call_cost():
    likelihood = linear.autoregression()[0]

    def seconds(walkers, calls=100):
        began = time.perf_counter()
        for seed in range(calls):
            likelihood({"memory": 0.7 + seed / 1000}, walkers=walkers, rng=seed)
        return (time.perf_counter() - began) / calls

    few, many = np.array([[seconds(200), seconds(2000)] for _ in range(6)])[1:].T
    print(f"\nA call on 150 rows: {spread(1e3 * few)} ms for 200 walkers, and for 2,000")
    print(f"  {spread(1e3 * many)} ms. For each walker, {spread(10 * few / many)} x as much")


def memory():
    likelihood, peaks = linear.autoregression(10, walkers=32)[0], {}
    for call in range(1, 100_001):
        likelihood({"memory": call / 200_000}, rng=call)
        if call in (1000, 10_000, 100_000):
            peaks[call] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print("\nPeak memory:", *(f"{mb:.1f} MB after {call:,} calls;" for call, mb in peaks.items()))


if __name__ == "__main__":
    main([memory, maximum, posterior, unbiased, guided, paths, jitter, call_cost])
