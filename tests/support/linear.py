"""Linear Gaussian models with parameters, and their exact likelihoods."""

import numpy as np
from scipy import optimize

import tdmc

TRUTH = {"memory": 0.8, "noise": 0.7, "error": 0.6, "level": 3.0}
BOUNDS = {"memory": (-1, 1), "noise": (0, np.inf), "error": (0, np.inf), "level": (None, None)}


def step(x, rng, params):
    return params["memory"] * x + params["noise"] * rng.normal()


def autoregression(rows=150, seed=0, **options):
    """A likelihood, and the exact one, which also takes arrays of values."""
    observe = tdmc.Gaussian(
        lambda x, params: params["error"], of=lambda x, params: x + params["level"]
    )
    model = {"dynamics": tdmc.Markov(step), "start": 0.0, "observe": observe, "params": TRUTH}
    # By NumPy, so that the problem stays the same when the library's own draws change.
    rng, x = np.random.default_rng(seed), 0.0
    states = np.array([x := step(x, rng, TRUTH) for _ in range(rows)])
    data = rng.normal(states + TRUTH["level"], TRUTH["error"])

    def exact(params):
        p, mean, variance, total = TRUTH | params, 0.0, 0.0, 0.0
        for y in data:
            mean, variance = p["memory"] * mean, p["memory"] ** 2 * variance + p["noise"] ** 2
            miss, spread = y - mean - p["level"], variance + p["error"] ** 2
            total = total - (miss**2 / spread + np.log(2 * np.pi * spread)) / 2
            mean, variance = mean + variance / spread * miss, variance * (1 - variance / spread)
        return total

    model["params"] = TRUTH | options.pop("params", {})
    return tdmc.Likelihood(**model, observations=data, **options), exact


def maximum(exact, names, fixed=None, truth=TRUTH):
    def cost(values):
        return -exact(dict(zip(names, values, strict=True)) | (fixed or {}))

    found = optimize.minimize(cost, [truth[name] for name in names], method="Nelder-Mead")
    return -found.fun, dict(zip(names, found.x, strict=True))
