"""What a row is, and the helpers that rows share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from calibrating.outcomes import Reading

ROWS = {}
# Of a rare event. It is in walker-steps, and not seconds, so that a seed fixes the outcome.
BUDGET = {"rtol": 0.1, "max_walker_steps": 30_000_000}


class Problem(NamedTuple):
    job: Callable  # is given rng, workers and progress, and returns the library's result
    read: Callable  # turns that result into a list of `Reading`s


def row(function):
    """Add a row. `function(draw)` returns a `Problem`, and takes all its chance from `draw`.

    Keep shapes the same for every draw, so that a row's problems share their machine code.
    To change what a row draws, rename it: stored runs are matched by name and seed.
    """
    ROWS[function.__name__] = function
    return function


def estimate_of(exact, job):
    """The problem of a job that returns an `Estimate`."""
    return Problem(job, lambda found: [read_estimate("value", found, exact)])


def read_estimate(name, estimate, exact):
    return Reading(
        name, float(estimate.value), float(exact), float(estimate.stderr), estimate.interval()
    )


def read_normal(name, value, exact, stderr):
    """For a number that has a standard error, but no interval of its own."""
    half = stats.norm.ppf(0.975) * stderr
    return Reading(name, float(value), float(exact), float(stderr), (value - half, value + half))


def decades(draw, low, high, size=None):
    """Uniform in the logarithm."""
    return np.exp(draw.uniform(np.log(low), np.log(high), size))
