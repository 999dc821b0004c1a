"""Rows for `fit` and `posterior`, on a short autoregression that is seen with an error.

The data hardly tell the noise from the error. So the likelihood has a ridge, which runs towards
small errors, and there the filter is noisy.
"""

import numpy as np
from scipy import optimize, stats

import tdmc
from calibrating.exact import chains, filters
from calibrating.outcomes import Reading
from calibrating.problems.filters import path
from calibrating.problems.rows import Problem, decades, read_estimate, read_normal, row

BOUNDS = {"memory": (-1, 1), "noise": (0, 3), "error": (0, 3)}
GUESS = {"memory": 0.3, "noise": 1.0, "error": 1.0}
# In log-likelihood, for the maximum and a profile. More than 1 would sway a choice by AIC.
TOLERANCE = 1.0
PROFILE_DROP = stats.chi2.ppf(0.95, 1) / 2


def step(x, rng, params):
    return params["memory"] * x + params["noise"] * rng.normal()


def series(draw):
    truth = {"memory": draw.uniform(0.5, 0.95), "noise": decades(draw, 0.4, 1)}
    states = path(lambda x, rng: step(x, rng, truth), 0.0, 40, draw)
    return draw.normal(states, decades(draw, 0.3, 1))


def likelihood(data):
    observe = tdmc.Gaussian(lambda x, params: params["error"])
    return tdmc.Likelihood(tdmc.Markov(step), 0.0, data, observe=observe, params=GUESS, walkers=200)


def on_a_grid(data, bounds, panels):
    """By name, the nodes within the bounds; and then their log-likelihoods and their volumes."""
    rules = [chains.quadrature(low, high, panels) for low, high in bounds.values()]
    nodes, weights = zip(*rules, strict=True)
    grid = dict(zip(bounds, np.meshgrid(*nodes, indexing="ij"), strict=True))
    return grid, filters.autoregression(data, **grid), np.einsum("i,j,k", *weights)


def highest_log_likelihood(data, bounds):
    """Climb from the best node of a grid. Equal bounds hold a parameter still."""
    grid, heights, _ = on_a_grid(data, bounds, panels=4)
    best = [values.flat[heights.argmax()] for values in grid.values()]
    limits = list((bounds | {"error": (1e-6, bounds["error"][1])}).values())  # no 0 / 0
    return -optimize.minimize(lambda p: -filters.autoregression(data, *p), best, bounds=limits).fun


@row
def fit_autoregression(draw):
    """The likelihood at the fit, its height, and the ends of the interval for the memory."""
    data = series(draw)
    highest = highest_log_likelihood(data, BOUNDS)

    def read_end(end):
        drop = highest - highest_log_likelihood(data, BOUNDS | {"memory": (end, end)})
        right = min(drop, PROFILE_DROP) if abs(end) > 0.999 else PROFILE_DROP  # a bound ends it too
        return Reading("drop at an end", drop, right, tolerance=TOLERANCE)

    def read(found):
        reached = filters.autoregression(data, **found.params)
        return [
            read_estimate("log_likelihood", found.log_likelihood, reached),
            Reading("maximum", reached, highest, tolerance=TOLERANCE),
            *map(read_end, found.interval("memory")),
        ]

    return Problem(lambda **options: tdmc.fit(likelihood(data), BOUNDS, **options), read)


@row
def posterior_autoregression(draw):
    """A mean's standard error is the spread of the draws over the root of their effective size."""
    data = series(draw)
    priors = {name: stats.uniform(low, high - low) for name, (low, high) in BOUNDS.items()}
    grid, heights, volumes = on_a_grid(data, BOUNDS, panels=8)
    masses = volumes * np.exp(heights - heights.max())

    def read_mean(found, name):
        draws = found.samples[name]
        stderr = draws.std() / np.sqrt(found.effective_size[name])
        return read_normal(name, draws.mean(), np.average(grid[name], weights=masses), stderr)

    return Problem(
        lambda **options: tdmc.posterior(likelihood(data), priors, **options),
        lambda found: [read_mean(found, name) for name in ("error", "noise", "memory")],
    )
