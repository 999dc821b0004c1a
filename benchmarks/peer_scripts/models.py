"""The problems that the contenders share. This needs only NumPy, which every environment has."""

from types import MappingProxyType

import numpy as np


class Lorenz:
    DT, NOISE = 1e-4, 0.1
    START = np.array([-5.91652, -5.52332, 24.57231])
    KICK = np.sqrt(2 * DT)
    VARIANCE = NOISE**2 * DT  # of an observed increment
    LOG_NORM = -1.5 * np.log(2 * np.pi * VARIANCE)

    @staticmethod
    def drift(x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


class Volatility:
    """The log-variance follows an autoregression, from its mean. These are particles' defaults."""

    MEAN, MEMORY, KICK = -1.02, 0.9702, 0.178
    GUESS = MappingProxyType({"mean": -1.0, "memory": 0.9, "kick": 0.3})

    @classmethod
    def move(cls, x, normal):
        return cls.MEMORY * x + (1 - cls.MEMORY) * cls.MEAN + cls.KICK * normal

    @staticmethod
    def log_likelihood(x, y, exp=np.exp):
        return -0.5 * (x + y * y * exp(-x) + np.log(2 * np.pi))


class Molecules:
    """A Morse bond, and the q-TIP4P/F water monomer, in atomic units."""

    MASS, DEPTH, RANGE = 1728.25678, 0.20759644, 1.08899142
    BOND, ANGLE = 1.78, np.radians(107.4)
    BENT = BOND * np.array([[0, 0, 0], [1, 0, 0], [np.cos(ANGLE), np.sin(ANGLE), 0]])


class Well:
    DT, TEMPERATURE, START, GOAL, STEPS = 0.01, 0.04, -1.0, 1.0, 1000

    @classmethod
    def advance(cls, x, steps, rng):
        """Move all of `x` in place, and return which walkers reached the goal on the way."""
        highest, kick = x.copy(), np.sqrt(2 * cls.TEMPERATURE * cls.DT)
        for _ in range(steps):
            x *= 1 + cls.DT - cls.DT * x * x
            x += kick * rng.standard_normal(len(x))
            np.maximum(highest, x, out=highest)
        return highest >= cls.GOAL


def generator():
    return np.random.Generator(np.random.SFC64())  # NumPy's fastest


class SEIR:
    """A seasonal epidemic in a town, by days, with noise in its contact rate and weekly reports."""

    NAMES, START = ("S", "E", "I", "R", "cases"), (12_000, 60, 40, 187_900, 0)
    REPORTED, SIZE = 0.5, 20.0

    @staticmethod
    def step(x, t, xp, gamma, poisson, binomial):
        susceptible, exposed, infectious, recovered, cases = x
        people = susceptible + exposed + infectious + recovered
        contact = 3.4 * (1 + 0.1 * xp.cos(2 * np.pi * t / 364)) * gamma(25.0) / 25
        infected = binomial(susceptible, -xp.expm1(-contact * (infectious + 1) / people))
        ill, well = binomial(exposed, 0.12), binomial(infectious, 0.2)
        born = poisson(people / 18_000)
        return (
            susceptible + born - infected,
            exposed + infected - ill,
            infectious + ill - well,
            recovered + well - born,
            cases + ill,
        )
