"""Rows for `fit` and `posterior`, on a short autoregression that is seen with an error.

The data hardly tell the noise from the error. So if both are free, the likelihood has a ridge.
That runs towards small errors, where the filter is noisy.
"""

from functools import partial, reduce

import numpy as np
from scipy import optimize, stats

import tdmc
from calibrating.exact import chains, filters
from calibrating.outcomes import Reading
from calibrating.problems.filters import path
from calibrating.problems.rows import Problem, decades, read_estimate, read_normal, row

KNOWN_ERROR = {"noise": (0, 3), "memory": (-1, 1)}
RIDGE = {"error": (0, 3)} | KNOWN_ERROR
# In log-likelihood, for the maximum and a profile. More than 1 would sway a choice by AIC.
TOLERANCE = 1.0
PROFILE_DROP = stats.chi2.ppf(0.95, 1) / 2


def step(x, rng, params):
    return params["memory"] * x + params["noise"] * rng.normal()


class Series:
    """Data, with the library's likelihood and the exact one. The error defaults to the true one."""

    def __init__(self, draw):
        truth = {"memory": draw.uniform(0.5, 0.95), "noise": decades(draw, 0.4, 1)}
        self.error = decades(draw, 0.3, 1)
        self.data = draw.normal(path(partial(step, params=truth), 0.0, 40, draw), self.error)

    def likelihood(self):
        observe = tdmc.Gaussian(lambda x, params: params["error"])
        guess = {"memory": 0.3, "noise": 1.0, "error": self.error}
        return tdmc.Likelihood(
            tdmc.Markov(step), 0.0, self.data, observe=observe, params=guess, walkers=200
        )

    def exact(self, params):
        return filters.autoregression(self.data, **{"error": self.error} | dict(params))

    def highest(self, bounds):
        """Climb from the best node of a grid. Equal bounds hold a parameter still."""

        def cost(values):
            return -self.exact(dict(zip(bounds, values, strict=True)))

        nodes, _ = grid(bounds, panels=4)
        best = self.exact(nodes).argmax()
        start = [values.flat[best] for values in nodes.values()]
        limits = np.array(list(bounds.values())) + 1e-9  # no noise and no error would be 0 / 0
        return -optimize.minimize(cost, start, bounds=limits).fun

    def posterior_means(self, bounds):
        """Under priors that are uniform within the bounds."""
        nodes, volumes = grid(bounds, panels=8)
        masses = volumes * np.exp(self.exact(nodes))
        return {name: np.average(values, weights=masses) for name, values in nodes.items()}


def grid(bounds, panels):
    """By name, the nodes within the bounds; and their volumes."""
    rules = [chains.quadrature(low, high, panels) for low, high in bounds.values()]
    nodes, weights = zip(*rules, strict=True)
    named = dict(zip(bounds, np.meshgrid(*nodes, indexing="ij"), strict=True))
    return named, reduce(np.multiply.outer, weights)


def maximum_of(series, bounds, profiles):
    """The likelihood at the fit, its height, and with `profiles` the interval for the memory."""
    highest = series.highest(bounds)

    def job(**options):
        return tdmc.fit(series.likelihood(), bounds, profiles=profiles, **options)

    def read_end(end):
        drop = highest - series.highest(bounds | {"memory": (end, end)})
        at_a_bound = abs(end) > 0.999
        right = min(drop, PROFILE_DROP) if at_a_bound else PROFILE_DROP
        return Reading("drop at an end", drop, right, tolerance=TOLERANCE)

    def read(found):
        reached = series.exact(found.params)
        return [
            read_estimate("log_likelihood", found.log_likelihood, reached),
            Reading("maximum", reached, highest, tolerance=TOLERANCE),
            *map(read_end, found.interval("memory") if profiles else ()),
        ]

    return Problem(job, read)


def posterior_of(series, bounds, draws):
    """A mean's standard error is the spread of the draws over the root of their effective size."""
    priors = {name: stats.uniform(low, high - low) for name, (low, high) in bounds.items()}
    means = series.posterior_means(bounds)

    def job(**options):
        return tdmc.posterior(series.likelihood(), priors, draws=draws, **options)

    def read_mean(found, name):
        samples = found.samples[name]
        stderr = samples.std() / np.sqrt(found.effective_size[name])
        return read_normal(name, samples.mean(), means[name], stderr)

    return Problem(job, lambda found: [read_mean(found, name) for name in bounds])


@row
def fit_known_error(draw):
    return maximum_of(Series(draw), KNOWN_ERROR, profiles=True)


@row
def fit_ridge(draw):
    """With profiles, nearly every run would warn that the filter is too noisy for them."""
    return maximum_of(Series(draw), RIDGE, profiles=False)


@row
def posterior_known_error(draw):
    return posterior_of(Series(draw), KNOWN_ERROR, draws=600)


@row
def posterior_ridge(draw):
    return posterior_of(Series(draw), RIDGE, draws=2000)
