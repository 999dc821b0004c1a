"""Problems from five more fields. The models are the papers', and the numbers are chosen here."""

import math
from fractions import Fraction

import numpy as np
from published import covariance_after, hit_before, mean_time
from scipy import stats

import tdmc


def fibre_section(delay, rng):
    """Polarisation-mode dispersion (Del Moral and Garnier, 2005): a flight of unit steps."""
    direction = rng.normal(size=3)
    return delay + direction / np.linalg.norm(direction)


def long_flight(steps=30, length=18):
    """By Rayleigh: one component is a sum of uniform numbers, and fixes the law of the length."""

    def power_sum(power):
        terms = range((steps - length) // 2 + 1)
        reach = Fraction(steps - length, 2)
        total = sum((-1) ** k * math.comb(steps, k) * (reach - k) ** power for k in terms)
        return total / math.factorial(power)

    return float(2 * power_sum(steps) + length * power_sum(steps - 1))


def firms(values, rng):
    """First-passage defaults (Carmona, Fouque and Vestal, 2009). A failed firm stays failed."""
    return np.where(values > 36, values * np.exp(-0.001 + 0.06 * rng.normal(size=10)), values)


def many_defaults():
    edges = np.linspace(np.log(36), np.log(90) + 3, 4001)
    middles = (edges[1:] + edges[:-1]) / 2
    moves = np.diff(stats.norm.cdf(edges, middles[:, None] - 0.001, 0.06))
    alive = np.diff(stats.norm.cdf(edges, np.log(90) - 0.001, 0.06))
    for _ in range(49):
        alive = alive @ moves
    return stats.binom.sf(4, 10, 1 - alive.sum())


def repair_rates(down):
    """Three kinds of six components, and one repairer: a highly reliable Markovian system."""
    return np.concatenate([(6 - down) * [0.004, 0.006, 0.008], down / np.maximum(down.sum(), 1)])


REPAIRS = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
FAILURE = {"start": [0, 0, 1], "hits": lambda d: d.max() >= 5, "avoids": lambda d: d.sum() == 0}


def toggle_rates(x):
    """Two genes that repress each other (Gardner, Cantor and Collins, 2000), up to 55 copies."""
    a, b = x
    return [24 * (a < 55) / (1 + (b / 5) ** 2), 24 * (b < 55) / (1 + (a / 5) ** 2), a, b]


TOGGLE = {"rates": toggle_rates, "changes": [[1, 0], [0, 1], [-1, 0], [0, -1]]}
FLIP = {"start": [23, 1], "hits": lambda x: x[1] - x[0] >= 20}


def long_heat_wave():
    """The time average of an Ornstein-Uhlenbeck process (Lestang and others, 2018)."""
    step, noise = np.array([[0.95, 0], [0.05 / 20, 1]]), np.diag([0.05, 0])
    return stats.norm.sf(1.3, scale=covariance_after(400, step, noise, 0 * noise)[1, 1] ** 0.5)


MORE = {
    "an outage in a fibre": (
        {
            "dynamics": tdmc.Markov(fibre_section),
            "start": np.zeros(3),
            "ends_in": lambda delay: np.linalg.norm(delay) > 18,
            "horizon": 30,
        },
        long_flight,
    ),
    "half a portfolio defaults": (
        {
            "dynamics": tdmc.Markov(firms),
            "start": np.full(10, 90.0),
            "ends_in": lambda values: np.sum(values <= 36) >= 5,
            "horizon": 50,
        },
        many_defaults,
    ),
    "a reliable system fails": (
        {"dynamics": tdmc.Jumps(repair_rates, REPAIRS), **FAILURE},
        lambda: hit_before(repair_rates, REPAIRS, **FAILURE),
    ),
    "a genetic switch flips": (
        {"dynamics": tdmc.Jumps(**TOGGLE), **FLIP},
        lambda: mean_time(**TOGGLE, **FLIP),
    ),
    "a long heat wave": (
        {
            "dynamics": tdmc.SDE(lambda x: np.array([-x[0], x[0] / 20]), [1, 0], dt=0.05),
            "start": [0.0, 0.0],
            "ends_in": lambda x: x[1] > 1.3,
            "horizon": 20,
        },
        long_heat_wave,
    ),
}
