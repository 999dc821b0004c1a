"""Problems from ten more fields. The models are the papers', and the numbers are chosen here."""

import math
from fractions import Fraction
from functools import cache

import numpy as np
from published import Problem, covariance_after, hit_before, mean_time
from scipy import sparse, stats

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


SCORES, SHARES = np.array([-2, -1, 1, 3]), np.array([0.4, 0.3, 0.2, 0.1])


def high_local_score(length=300, score=50):
    """The best ungapped segment of a random sequence, exactly as in Mercier and Daudin (2001)."""
    moves = np.zeros((score + 1, score + 1))
    for now in range(score):
        np.add.at(moves[now], np.clip(now + SCORES, 0, score), SHARES)
    moves[score, score] = 1
    return np.linalg.matrix_power(moves, length)[0, score]


SPRINGS = np.diff(np.eye(12), axis=0).T @ np.diff(np.eye(12), axis=0)


def stretched_chain():
    """The ends of Rouse's chain of 12 beads, some time after all began at one point."""
    spread = covariance_after(200, np.eye(12) - 0.05 * SPRINGS, 0.1 * np.eye(12), 0 * SPRINGS)
    return stats.norm.sf(17, scale=(spread[0, 0] + spread[-1, -1] - 2 * spread[0, -1]) ** 0.5)


def neuron_fires():
    """A leaky integrate-and-fire neuron, by its Euler kernel on a fine grid."""
    edges = np.linspace(-1.2, 1, 2201)
    middles = (edges[1:] + edges[:-1]) / 2
    below = stats.norm.cdf(edges, 0.95 * middles[:, None] + 0.01, 0.2 * 0.05**0.5)
    quiet, fired = np.diff(stats.norm.cdf(edges, 0.01, 0.2 * 0.05**0.5)), 0.0
    for _ in range(199):
        quiet, fired = quiet @ np.diff(below), fired + quiet @ (1 - below[:, -1])
    return fired


def glauber(spins, rng):
    """One site of a ring of 14 spins in a field, by the heat bath (Glauber, 1963)."""
    field = 0.5 * (np.roll(spins, 1) + np.roll(spins, -1)) - 0.4
    up = rng.random() < 1 / (1 + np.exp(-2 * field))
    return np.where(np.arange(14) == rng.integers(14), np.where(up, 1.0, -1.0), spins)


def ring_reverses():
    number = np.arange(2**14)
    spins = 2.0 * (number[:, None] >> np.arange(14) & 1) - 1
    up = 1 / (1 + np.exp(-np.roll(spins, 1, 1) - np.roll(spins, -1, 1) + 0.8))
    flips = np.where(spins > 0, 1 - up, up) / 14
    flips[-1] = 0
    places = np.repeat(number, 14), (number[:, None] ^ 1 << np.arange(14)).ravel()
    moves = sparse.csr_array((flips.ravel(), places)) + sparse.diags_array(1 - flips.sum(axis=1))
    chances = 1.0 * (number == 0)
    for _ in range(400):
        chances = chances @ moves
    return chances[-1]


def endemic_rates(x):
    """The SIS epidemic, whose extinction time is the subject of Nåsell (1996)."""
    return [2 * x[0] * (100 - x[0]) / 100, x[0]]


ENDEMIC = {"rates": endemic_rates, "changes": [[1], [-1]]}
EXTINCTION = {"start": [50], "hits": lambda x: x[0] == 0}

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
    "a high local score": (
        {
            "dynamics": tdmc.Markov(lambda s, rng: max(s + rng.choice(SCORES, p=SHARES), 0)),
            "start": 0,
            "hits": lambda s: s >= 50,
            "horizon": 300,
        },
        high_local_score,
    ),
    "a polymer stretches": (
        {
            "dynamics": tdmc.Langevin(
                lambda x: np.sum(np.diff(x) ** 2) / 2, temperature=1, dt=0.05
            ),
            "start": np.zeros(12),
            "ends_in": lambda x: x[-1] - x[0] > 17,
            "horizon": 10,
        },
        stretched_chain,
    ),
    "a quiet neuron fires": (
        {
            "dynamics": tdmc.SDE(lambda v: 0.2 - v, 0.2, dt=0.05),
            "start": 0.0,
            "hits": lambda v: v >= 1,
            "horizon": 10,
        },
        neuron_fires,
    ),
    "a ring of spins reverses": (
        {
            "dynamics": tdmc.Markov(glauber),
            "start": -np.ones(14),
            "hits": lambda spins: spins.sum() == 14,
            "horizon": 400,
        },
        ring_reverses,
    ),
    "an endemic disease dies out": (
        {"dynamics": tdmc.Jumps(**ENDEMIC), **EXTINCTION},
        lambda: mean_time(**ENDEMIC, **EXTINCTION),
    ),
}
MORE = {name: Problem(job, cache(exact), {}) for name, (job, exact) in MORE.items()}
